import { hash, randomFillSync, timingSafeEqual } from 'node:crypto';

// Random bytes are generated in bulk, because each call to the generator costs as much as a hundred reads from this
// buffer.
const randomBuffer = Buffer.allocUnsafeSlow(4096);
// The buffer starts out as used up, so that the first call fills it.
let usedBytes = randomBuffer.length;

function randomText(bytes: number, encoding: 'hex' | 'base64url'): string {
  if (usedBytes + bytes > randomBuffer.length) {
    randomFillSync(randomBuffer);
    usedBytes = 0;
  }
  return randomBuffer.toString(encoding, usedBytes, (usedBytes += bytes));
}

/** Returns 192 random bits, for cookie values and other identifiers that must not be guessable. */
export const randomToken = (): string => randomText(24, 'base64url');

/**
 * Returns a SAML ID of 160 random bits (core 1.3.4). The prefix is needed because an xs:ID may not start with a digit.
 */
export const randomId = (): string => `_${randomText(20, 'hex')}`;

/** True if the text has the form that `randomId` gives. */
export const isRandomId = (text: string): boolean => /^_[\da-f]{40}$/.test(text);

/** Returns a reference that is short enough to read over the phone. It identifies a log line and grants no access. */
export const randomReference = (): string => randomText(6, 'hex');

/** Hashes a tuple of strings. The JSON encoding keeps different tuples distinct, whatever their parts contain. */
export const digestOf = (...parts: readonly string[]): string => hash('sha256', JSON.stringify(parts), 'base64url');

/** Compares two secrets in constant time. They are hashed first, because timingSafeEqual needs equal lengths. */
export function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(hash('sha256', a, 'buffer'), hash('sha256', b, 'buffer'));
}
