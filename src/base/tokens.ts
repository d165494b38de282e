import { hash, randomFillSync, timingSafeEqual } from 'node:crypto';

// One call to the generator costs as much as a hundred slices of its output.
const pool = Buffer.allocUnsafeSlow(4096);
let used = pool.length;

function randomText(bytes: number, encoding: 'hex' | 'base64url'): string {
  if (used + bytes > pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  return pool.toString(encoding, used, (used += bytes));
}

/** 192 bits, for cookies and handles. */
export const randomToken = (): string => randomText(24, 'base64url');

/** 160 bits (SAML core 1.3.4), with a prefix because an xs:ID may not start with a digit. */
export const randomId = (): string => `_${randomText(20, 'hex')}`;

/** Short enough to read over the phone. It finds a log line and grants nothing. */
export const randomReference = (): string => randomText(6, 'hex');

/** A one-way name for a tuple. No two tuples share an encoding, whatever their parts hold. */
export const digestOf = (...parts: readonly string[]): string => hash('sha256', JSON.stringify(parts), 'base64url');

export function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(hash('sha256', a, 'buffer'), hash('sha256', b, 'buffer'));
}
