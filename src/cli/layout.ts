import { randomBytes } from 'node:crypto';
import type { Kind } from '../config/schema/kinds.js';
import { Keystore } from '../security/keystore/keystore.js';
import { generateKeyPair } from '../security/x509/generate.js';
import { jsonText } from './json-edit.js';
import { withNewKey } from './keys/keystore.js';

/** This path and the next are relative to the configuration folder. */
export const SCHEMA_FILE = 'schema/signet.schema.json';
export const USERS_FILE = 'users/users.json';

/** A configuration object, as a command writes it. */
export interface NewObject {
  readonly type: Kind;
  readonly key?: string;
  readonly [property: string]: unknown;
}

/**
 * Returns the text of a file with this one object. Each object gets its own file, because a file with a list of objects
 * has no place for the `$schema` property, which editors use for completion and validation.
 */
export const objectFile = (object: NewObject): string => jsonText({ $schema: `./${SCHEMA_FILE}`, ...object });

/** Returns the content of a new secret file: 256 random bits as text, and a line break. */
export const newSecret = (): string => `${randomBytes(32).toString('base64url')}\n`;

/**
 * Returns a new PKCS#12 file with two keys, whose aliases are `signing` and `decryption`. With `chain`, the signing
 * certificate is issued by a new intermediate and root CA instead of being self-signed.
 */
export function newKeystore(commonName: string, password: string, days: number, chain = false): Buffer {
  const keyOptions = { type: 'rsa-2048', days } as const;
  const signing = generateKeyPair({ ...keyOptions, commonName, chain }, Date.now());
  const decryption = generateKeyPair(
    { ...keyOptions, commonName: `${commonName} decryption`, chain: false },
    Date.now(),
  );
  return withNewKey(Keystore.empty(password), 'signing', signing).withKeyPair('decryption', decryption).toFile();
}
