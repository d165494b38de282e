import { constants, diffieHellman, type KeyObject, privateDecrypt, sign } from 'node:crypto';
import { memoize } from '../../util/memoize.js';
import type { Certificate } from '../x509/certificate.js';
import type { KeyPair } from './keystore.js';

export type Hash = 'sha1' | 'sha256' | 'sha384' | 'sha512';

/** How to sign. A PSS salt is as long as the hash, and an ECDSA signature is r followed by s (IEEE P1363, not DER). */
export interface SignatureScheme {
  readonly hash: Hash;
  readonly isPss?: boolean;
}

/** The scheme 'none' is raw RSA, after which the caller removes the padding itself. */
export type RsaPadding =
  | { readonly scheme: 'oaep'; readonly digest: Hash; readonly mask: Hash; readonly label: Buffer }
  | { readonly scheme: 'pkcs1' | 'none' };

/**
 * The plaintext, or 'invalid' if the ciphertext did not decrypt, or 'unsupported' if the key cannot use that padding
 * scheme. 'unsupported' never depends on the ciphertext, so acting on it creates no padding oracle.
 */
export type Decryption = Buffer | 'invalid' | 'unsupported';

/**
 * The private-key operations that signing and decryption need, for a key in memory or in an HSM. They throw if the HSM
 * cannot be reached.
 */
export interface PrivateKey {
  sign(data: Buffer, scheme: SignatureScheme): Promise<Buffer>;
  decrypt(ciphertext: Buffer, padding: RsaPadding): Promise<Decryption>;
  /** Performs ECDH with a public key on the same curve. */
  agree(publicKey: KeyObject): Promise<Buffer | 'invalid'>;
  /**
   * Tests the key, reconnects if needed, and throws if the key still does not work. The test is skipped if a test
   * passed within `maxAgeMs`. Callers use it to tell an HSM failure from a bad ciphertext. A key in memory lacks this
   * method, so its presence shows that the key is in an HSM.
   */
  requireWorking?(maxAgeMs?: number): Promise<void>;
}

/** A private key with its certificate chain. */
export interface Credential {
  readonly key: PrivateKey;
  readonly certificate: Certificate;
  /** The certificate, followed by its issuers. */
  readonly chain: readonly Certificate[];
}

/**
 * Node allows PKCS#1 v1.5 decryption only with OpenSSL 3.2 or later, which returns random-looking bytes for bad padding
 * instead of an error (implicit rejection).
 */
const NODE_DECRYPTS_PKCS1 = constants.OPENSSL_VERSION_NUMBER >= 0x30200000;

/** Returns Node's options for a padding scheme, or undefined if Node does not support that scheme. */
function optionsFor(padding: RsaPadding): object | undefined {
  // Node cannot give OAEP's digest and its mask function different hashes.
  if (padding.scheme === 'oaep')
    return padding.digest === padding.mask ? { oaepHash: padding.digest, oaepLabel: padding.label } : undefined;
  if (padding.scheme === 'none') return { padding: constants.RSA_NO_PADDING };
  return NODE_DECRYPTS_PKCS1 ? { padding: constants.RSA_PKCS1_PADDING } : undefined;
}

function resultOrInvalid(operation: () => Buffer): Buffer | 'invalid' {
  try {
    return operation();
  } catch {
    return 'invalid';
  }
}

class SoftwareKey implements PrivateKey {
  constructor(private readonly key: KeyObject) {}

  /** Signs on the thread pool, so that the event loop keeps serving other requests. */
  sign(data: Buffer, { hash, isPss }: SignatureScheme): Promise<Buffer> {
    const { key } = this;
    const options = isPss
      ? { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST }
      : { key, dsaEncoding: 'ieee-p1363' as const };
    return new Promise((resolve, reject) =>
      sign(hash, data, options, (error, signature) => (error ? reject(error) : resolve(signature))),
    );
  }

  decrypt(ciphertext: Buffer, padding: RsaPadding): Promise<Decryption> {
    const options = optionsFor(padding);
    return Promise.resolve(
      options ? resultOrInvalid(() => privateDecrypt({ key: this.key, ...options }, ciphertext)) : 'unsupported',
    );
  }

  agree(publicKey: KeyObject): Promise<Buffer | 'invalid'> {
    return Promise.resolve(resultOrInvalid(() => diffieHellman({ privateKey: this.key, publicKey })));
  }
}

/** Returns the credential for a key pair that is in memory rather than in an HSM. */
export const softwareCredential = memoize(({ privateKey, certificate, chain }: KeyPair): Credential => ({
  key: new SoftwareKey(privateKey),
  certificate,
  chain,
}));

/**
 * The open HSM connections, so that they can be closed at shutdown. A closed connection is reopened on its next use.
 */
export const openHsmTokens = new Set<{ release(): Promise<void> }>();

export const releaseHsmTokens = (): Promise<unknown> => Promise.all([...openHsmTokens].map((token) => token.release()));
