import { constants, type KeyObject, verify } from 'node:crypto';
import type { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import { SignetError } from '../../util/errors.js';
import { fromBer, itemsOf, oidOf, tagged } from './asn1.js';
import { type LegacyAlgorithm, requireLegacyAllowed } from './keys.js';

/** The signed part of a certificate, CRL or OCSP answer, exactly as it was encoded, with its signature. */
export interface SignedData {
  readonly bytes: Buffer;
  readonly algorithm: AlgorithmIdentifier;
  readonly signature: Buffer;
}

export const SHA256_WITH_RSA = '1.2.840.113549.1.1.11';
export const ECDSA_WITH_SHA256 = '1.2.840.10045.4.3.2';
const RSA_PSS = '1.2.840.113549.1.1.10';

/** The supported signature algorithms, by OID. `key` is the type of key that an algorithm needs, as Node names it. */
const ALGORITHMS: Record<string, { key: string; hash: string }> = {
  '1.2.840.113549.1.1.5': { key: 'rsa', hash: 'sha1' },
  '1.3.14.3.2.29': { key: 'rsa', hash: 'sha1' },
  [SHA256_WITH_RSA]: { key: 'rsa', hash: 'sha256' },
  '1.2.840.113549.1.1.12': { key: 'rsa', hash: 'sha384' },
  '1.2.840.113549.1.1.13': { key: 'rsa', hash: 'sha512' },
  '1.2.840.10045.4.1': { key: 'ec', hash: 'sha1' },
  [ECDSA_WITH_SHA256]: { key: 'ec', hash: 'sha256' },
  '1.2.840.10045.4.3.3': { key: 'ec', hash: 'sha384' },
  '1.2.840.10045.4.3.4': { key: 'ec', hash: 'sha512' },
};

/** The names of some unsupported algorithms, for error messages. */
const UNSUPPORTED_ALGORITHM_NAMES: Record<string, string> = {
  '1.2.840.113549.1.1.2': 'MD2',
  '1.2.840.113549.1.1.4': 'MD5',
  '1.2.840.10040.4.3': 'DSA',
  '2.16.840.1.101.3.4.3.1': 'DSA',
  '2.16.840.1.101.3.4.3.2': 'DSA',
  '1.3.101.112': 'Ed25519',
};

export const HASH_OIDS: Record<string, string> = {
  '1.3.14.3.2.26': 'sha1',
  '2.16.840.1.101.3.4.2.1': 'sha256',
  '2.16.840.1.101.3.4.2.2': 'sha384',
  '2.16.840.1.101.3.4.2.3': 'sha512',
};

/**
 * Returns the hash of an RSASSA-PSS signature (RFC 4055 section 3.1). A signature whose mask function uses another hash
 * will not verify.
 */
function pssHash({ parameters }: AlgorithmIdentifier): string | undefined {
  try {
    const hashAlgorithmField = tagged(itemsOf(fromBer(Buffer.from(parameters ?? new ArrayBuffer(0)))), 0);
    return hashAlgorithmField ? HASH_OIDS[oidOf(itemsOf(itemsOf(hashAlgorithmField)[0])[0])] : 'sha1';
  } catch {
    return undefined;
  }
}

/**
 * Verifies the signature, and throws if its algorithm is unsupported or is a legacy algorithm that is not allowed.
 * `label` names the signed object in error messages.
 */
export function isSignedBy(
  data: SignedData,
  key: KeyObject,
  legacy: readonly LegacyAlgorithm[],
  label: string,
): boolean {
  const oid = data.algorithm.algorithm;
  // RSA-PSS is not in the table, because its parameters name its hash. Any other OID that is not there gets no hash,
  // and is rejected.
  const { key: keyType = 'rsa', hash } = ALGORITHMS[oid] ?? {
    hash: oid === RSA_PSS ? pssHash(data.algorithm) : undefined,
  };
  if (!hash) {
    throw new SignetError(
      'ALGORITHM_UNSUPPORTED',
      `${label} is signed with ${UNSUPPORTED_ALGORITHM_NAMES[oid] ?? oid}, which is not supported.`,
      {
        fix: 'Have it reissued with RSA or ECDSA and SHA-256.',
      },
    );
  }
  if (hash === 'sha1') requireLegacyAllowed('SHA1', legacy, `${label} is signed with SHA-1`);
  // `startsWith` lets Node's key type 'rsa-pss' count as 'rsa'.
  if (!key.asymmetricKeyType?.startsWith(keyType)) return false;
  try {
    const padding = oid === RSA_PSS ? constants.RSA_PKCS1_PSS_PADDING : undefined;
    return verify(hash, data.bytes, { key, padding }, data.signature);
  } catch {
    return false;
  }
}
