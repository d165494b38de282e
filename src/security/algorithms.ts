import { constants, type KeyObject, type SignKeyObjectInput } from 'node:crypto';
import { SignetError } from '../util/errors.js';
import type { Hash } from './keystore/private-key.js';
import { type LegacyAlgorithm, requireLegacyAllowed } from './x509/keys.js';

const DSIG = 'http://www.w3.org/2000/09/xmldsig#';
const DSIG_MORE = 'http://www.w3.org/2001/04/xmldsig-more#';
const C14N11 = 'http://www.w3.org/2006/12/xml-c14n11';
const XENC = 'http://www.w3.org/2001/04/xmlenc#';
const XENC11 = 'http://www.w3.org/2009/xmlenc11#';

export const ENVELOPED_SIGNATURE = `${DSIG}enveloped-signature`;
export const ELEMENT_TYPE = `${XENC}Element`;
export const ENCRYPTED_KEY_TYPE = `${XENC}EncryptedKey`;

interface Algorithm {
  readonly uri: string;
  /**
   * If set, the algorithm is accepted in incoming messages only when the allowLegacyAlgorithms setting lists this
   * value.
   */
  readonly legacy?: LegacyAlgorithm;
}

export const DIGESTS = {
  sha1: { uri: `${DSIG}sha1`, legacy: 'SHA1' },
  sha256: { uri: `${XENC}sha256` },
  sha384: { uri: `${DSIG_MORE}sha384` },
  sha512: { uri: `${XENC}sha512` },
} as const satisfies Record<Hash, Algorithm>;

/** The mask generation functions of RSA-OAEP, by the hash that MGF1 uses. */
export const MASK_FUNCTIONS = {
  sha1: { uri: `${XENC11}mgf1sha1` },
  sha256: { uri: `${XENC11}mgf1sha256` },
  sha384: { uri: `${XENC11}mgf1sha384` },
  sha512: { uri: `${XENC11}mgf1sha512` },
} as const satisfies Record<Hash, Algorithm>;

/** The signature algorithms. `key` is the type of key that an algorithm needs, as Node names it. */
export const SIGNATURES = {
  RSA_SHA1: { uri: `${DSIG}rsa-sha1`, key: 'rsa', hash: 'sha1', legacy: 'SHA1' },
  RSA_SHA256: { uri: `${DSIG_MORE}rsa-sha256`, key: 'rsa', hash: 'sha256' },
  RSA_SHA384: { uri: `${DSIG_MORE}rsa-sha384`, key: 'rsa', hash: 'sha384' },
  RSA_SHA512: { uri: `${DSIG_MORE}rsa-sha512`, key: 'rsa', hash: 'sha512' },
  RSA_PSS_SHA256: { uri: 'http://www.w3.org/2007/05/xmldsig-more#sha256-rsa-MGF1', key: 'rsa', hash: 'sha256' },
  ECDSA_SHA256: { uri: `${DSIG_MORE}ecdsa-sha256`, key: 'ec', hash: 'sha256' },
  ECDSA_SHA384: { uri: `${DSIG_MORE}ecdsa-sha384`, key: 'ec', hash: 'sha384' },
  ECDSA_SHA512: { uri: `${DSIG_MORE}ecdsa-sha512`, key: 'ec', hash: 'sha512' },
} as const satisfies Record<string, Algorithm & { key: string; hash: Hash }>;
export type SignatureAlgorithm = keyof typeof SIGNATURES;

export const CANONICALIZATIONS = {
  exclusive: { uri: 'http://www.w3.org/2001/10/xml-exc-c14n#', exclusive: true, comments: false },
  exclusiveWithComments: {
    uri: 'http://www.w3.org/2001/10/xml-exc-c14n#WithComments',
    exclusive: true,
    comments: true,
  },
  inclusive: { uri: 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315', exclusive: false, comments: false },
  inclusiveWithComments: {
    uri: 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments',
    exclusive: false,
    comments: true,
  },
  inclusive11: { uri: C14N11, exclusive: false, comments: false, version11: true },
  inclusive11WithComments: { uri: `${C14N11}#WithComments`, exclusive: false, comments: true, version11: true },
} as const;

export const KEY_TRANSPORTS = {
  RSA_OAEP: { uri: `${XENC}rsa-oaep-mgf1p` },
  RSA_OAEP_11: { uri: `${XENC11}rsa-oaep` },
  RSA1_5: { uri: `${XENC}rsa-1_5`, legacy: 'RSA1_5' },
} as const satisfies Record<string, Algorithm>;
export type KeyTransport = keyof typeof KEY_TRANSPORTS;

export const KEY_AGREEMENTS = { ECDH_ES: { uri: `${XENC11}ECDH-ES` } } as const;
export const KEY_DERIVATIONS = { CONCAT_KDF: { uri: `${XENC11}ConcatKDF` } } as const;

/** The key wrap algorithms for ECDH-ES, strongest first. */
export const KEY_WRAPS = {
  KW_AES_256: { uri: `${XENC}kw-aes256`, name: 'id-aes256-wrap', keyBytes: 32 },
  KW_AES_192: { uri: `${XENC}kw-aes192`, name: 'id-aes192-wrap', keyBytes: 24 },
  KW_AES_128: { uri: `${XENC}kw-aes128`, name: 'id-aes128-wrap', keyBytes: 16 },
} as const;
export type KeyWrap = keyof typeof KEY_WRAPS;

/** How a content key is encrypted for its recipient: by RSA key transport or by key agreement. */
export type KeyEncryption = KeyTransport | keyof typeof KEY_AGREEMENTS;

/** The content ciphers, strongest first. For CBC the IV is one block. `name` is Node's name for the cipher. */
export const CIPHERS = {
  AES_256_GCM: { uri: `${XENC11}aes256-gcm`, name: 'aes-256-gcm', keyBytes: 32, ivBytes: 12, gcm: true },
  AES_192_GCM: { uri: `${XENC11}aes192-gcm`, name: 'aes-192-gcm', keyBytes: 24, ivBytes: 12, gcm: true },
  AES_128_GCM: { uri: `${XENC11}aes128-gcm`, name: 'aes-128-gcm', keyBytes: 16, ivBytes: 12, gcm: true },
  AES_256_CBC: { uri: `${XENC}aes256-cbc`, name: 'aes-256-cbc', keyBytes: 32, ivBytes: 16, gcm: false },
  AES_192_CBC: { uri: `${XENC}aes192-cbc`, name: 'aes-192-cbc', keyBytes: 24, ivBytes: 16, gcm: false },
  AES_128_CBC: { uri: `${XENC}aes128-cbc`, name: 'aes-128-cbc', keyBytes: 16, ivBytes: 16, gcm: false },
} as const;
export type Cipher = keyof typeof CIPHERS;

/** The ciphers that Signet can decrypt. It never encrypts with Triple DES. */
export const INBOUND_CIPHERS = {
  ...CIPHERS,
  TRIPLEDES: {
    uri: `${XENC}tripledes-cbc`,
    name: 'des-ede3-cbc',
    keyBytes: 24,
    ivBytes: 8,
    gcm: false,
    legacy: 'TRIPLEDES',
  },
} as const;
export type InboundCipher = keyof typeof INBOUND_CIPHERS;

export const GCM_TAG_BYTES = 16;

export const namesOf = <Name extends string>(table: Record<Name, unknown>): Name[] => Object.keys(table) as Name[];

/**
 * The names that the blockedAlgorithms setting accepts. They are all in capitals, so the digest `sha1` is `SHA1` there.
 */
export const BLOCKABLE = [DIGESTS, SIGNATURES, KEY_TRANSPORTS, KEY_AGREEMENTS, KEY_WRAPS, INBOUND_CIPHERS]
  .flatMap((table) => Object.keys(table))
  .map((name) => name.toUpperCase());

export const isBlocked = (name: string, blocked: readonly string[] = []): boolean =>
  blocked.length > 0 && blocked.includes(name.toUpperCase());

export const findAlgorithm = <Name extends string>(
  table: Record<Name, Algorithm>,
  uri: string | undefined,
): Name | undefined => namesOf(table).find((candidate) => table[candidate].uri === uri);

/**
 * The admin's changes to the default set of algorithms. `legacy` lists the weak algorithms that are allowed, and
 * `blocked` lists the algorithms that are forbidden.
 */
export interface AlgorithmPolicy {
  readonly legacy: readonly LegacyAlgorithm[];
  readonly blocked?: readonly string[];
}

/**
 * Returns the table's name for an algorithm URI from a sender, and throws if the policy does not allow it. Anything
 * that is not in the table, including HMAC, is rejected. `purpose` is a word for error messages, such as "digest".
 */
export function requireAllowedAlgorithm<Name extends string>(
  table: Record<Name, Algorithm>,
  uri: string | undefined,
  purpose: string,
  { legacy: allowedLegacy, blocked }: AlgorithmPolicy,
): Name {
  const name = findAlgorithm(table, uri);
  if (!name) {
    const details = { expected: namesOf(table).join(', '), received: uri ?? 'none' };
    throw new SignetError('ALGORITHM_UNSUPPORTED', `The ${purpose} algorithm is not supported.`, details);
  }
  if (isBlocked(name, blocked))
    throw new SignetError('ALGORITHM_BLOCKED', `The ${purpose} algorithm is ${uri}, which blockedAlgorithms lists.`);
  const { legacy } = table[name];
  if (legacy) requireLegacyAllowed(legacy, allowedLegacy, `The ${purpose} algorithm is ${uri}`);
  return name;
}

/**
 * Returns Node's key options for a signature algorithm. XML Signature encodes ECDSA as r followed by s, and uses PSS
 * with a salt as long as the hash (RFC 6931).
 */
export function keyOptions(algorithm: SignatureAlgorithm, key: KeyObject): SignKeyObjectInput {
  if (algorithm === 'RSA_PSS_SHA256') return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
  return SIGNATURES[algorithm].key === 'ec' ? { key, dsaEncoding: 'ieee-p1363' } : { key };
}
