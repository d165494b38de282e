import type { KeyObject } from 'node:crypto';
import { SignetError } from '../../util/errors.js';

/** The weak algorithms and key sizes that are rejected unless the allowLegacyAlgorithms setting lists them. */
export const LEGACY_ALGORITHMS = ['SHA1', 'RSA1_5', 'RSA_1024', 'TRIPLEDES'] as const;
export type LegacyAlgorithm = (typeof LEGACY_ALGORITHMS)[number];

/** The keys that Signet can generate. */
export const KEY_TYPES = ['rsa-2048', 'rsa-3072', 'rsa-4096', 'ec-256', 'ec-384', 'ec-521'] as const;
export type KeyType = (typeof KEY_TYPES)[number];

export interface KeyProperties {
  /** Node's name for the key type, such as `rsa` or `ec`. */
  readonly type: string;
  /** The size of the modulus or curve. It is 0 if the key has neither a modulus nor a supported curve. */
  readonly bits: number;
}

const CURVE_BITS: Record<string, number> = { prime256v1: 256, secp384r1: 384, secp521r1: 521 };
/** The size is limited so that a sender cannot make verification slow with a huge key of its own. */
const MAX_RSA_BITS = 8192;

export function keyProperties(key: KeyObject): KeyProperties {
  const { modulusLength, namedCurve = '' } = key.asymmetricKeyDetails ?? {};
  return { type: key.asymmetricKeyType ?? 'unknown', bits: modulusLength ?? CURVE_BITS[namedCurve] ?? 0 };
}

export const describeKey = ({ type, bits }: KeyProperties): string => `${type.toUpperCase()}${bits ? `-${bits}` : ''}`;

export const isShortRsa = ({ type, bits }: KeyProperties): boolean => type.startsWith('rsa') && bits < 2048;

/**
 * True for RSA keys within the size limits, and for EC keys on P-256, P-384 or P-521. The minimum is 1023 bits because
 * the modulus of a nominal 1024-bit key can be one bit shorter.
 */
export function isSupportedKey({ type, bits }: KeyProperties): boolean {
  return type.startsWith('rsa') ? bits >= 1023 && bits <= MAX_RSA_BITS : type === 'ec' && bits > 0;
}

/**
 * Throws unless the admin has allowed this legacy algorithm. `usage` begins the message, and says where it was used.
 */
export function requireLegacyAllowed(name: LegacyAlgorithm, allowed: readonly LegacyAlgorithm[], usage: string): void {
  if (allowed.includes(name)) return;
  // RSA1_5 decryption uses the private key of the endpoint (the local IdP or SP), so the admin allows RSA1_5 in the
  // endpoint's settings, not in a peer's.
  const settingOwner = name === 'RSA1_5' ? 'the endpoint’s' : 'this peer’s';
  throw new SignetError('ALGORITHM_LEGACY', `${usage}, which needs "${name}" in allowLegacyAlgorithms.`, {
    received: name,
    fix: `Have the peer use a current algorithm or key, or add "${name}" to ${settingOwner} allowLegacyAlgorithms.`,
  });
}

/**
 * Throws if the key is unsupported, or is a short RSA key that is not allowed. `owner` names the key's certificate in
 * the message.
 */
export function requireAcceptableKey(key: KeyProperties, allowed: readonly LegacyAlgorithm[], owner: string): void {
  if (!isSupportedKey(key)) {
    throw new SignetError('ALGORITHM_UNSUPPORTED', `${owner} has a ${describeKey(key)} key, which is not supported.`, {
      fix: `Use RSA of 2048 to ${MAX_RSA_BITS} bits, or EC on P-256, P-384 or P-521.`,
    });
  }
  if (isShortRsa(key)) requireLegacyAllowed('RSA_1024', allowed, `${owner} has an ${describeKey(key)} key`);
}

/** Returns an EC key's uncompressed point, the form that both XML Signature and PKCS#11 use. */
export function ecPointOf(key: KeyObject): Buffer {
  const { x = '', y = '' } = key.export({ format: 'jwk' });
  return Buffer.concat([Buffer.of(4), Buffer.from(x, 'base64url'), Buffer.from(y, 'base64url')]);
}
