import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';

const IV_BYTES = 12;
const TAG_BYTES = 16;

/** Derives an independent 256-bit key for each purpose from one secret. */
export const deriveKey = (secret: string | Buffer, purpose: string): Buffer =>
  // The salt is fixed. Changing it would change every derived key, so that existing data could not be decrypted.
  Buffer.from(hkdfSync('sha256', secret, 'signet', purpose, 32));

/** Encrypts a value's JSON with AES-256-GCM, and returns the IV, tag and ciphertext as base64url. */
export function encryptJson(value: unknown, key: Buffer, associatedData = ''): string {
  const iv = randomBytes(IV_BYTES);
  const cipher = createCipheriv('aes-256-gcm', key, iv).setAAD(Buffer.from(associatedData));
  const content = Buffer.concat([cipher.update(JSON.stringify(value)), cipher.final()]);
  return Buffer.concat([iv, cipher.getAuthTag(), content]).toString('base64url');
}

/** Returns undefined if the key or the associated data differs, or if the text was changed. */
export function decryptJson<T>(text: string, key: Buffer, associatedData = ''): T | undefined {
  try {
    const bytes = Buffer.from(text, 'base64url');
    const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, IV_BYTES), { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.from(associatedData)).setAuthTag(bytes.subarray(IV_BYTES, IV_BYTES + TAG_BYTES));
    return JSON.parse(
      Buffer.concat([decipher.update(bytes.subarray(IV_BYTES + TAG_BYTES)), decipher.final()]).toString(),
    ) as T;
  } catch {
    return undefined;
  }
}
