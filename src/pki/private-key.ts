import { constants, diffieHellman, type KeyObject, privateDecrypt, sign } from 'node:crypto';
import { memoize } from '../base/memo.js';
import type { Certificate } from './certificate.js';
import type { KeyPair } from './keystore/keystore.js';

export type Hash = 'sha1' | 'sha256' | 'sha384' | 'sha512';

/** PSS has a salt as long as its hash, and ECDSA gives r and s side by side. */
export interface SignatureScheme {
  readonly hash: Hash;
  readonly isPss?: boolean;
}

export type RsaPadding =
  | { readonly scheme: 'oaep'; readonly digest: Hash; readonly mask: Hash; readonly label: Buffer }
  | { readonly scheme: 'pkcs1' | 'none' };

/** `unsupported` depends on the padding alone, never on the ciphertext. */
export type Decryption = Buffer | 'invalid' | 'unsupported';

/** All that the pipelines do with a private key, wherever it is. A device that cannot be reached throws. */
export interface PrivateKey {
  sign(data: Buffer, scheme: SignatureScheme): Promise<Buffer>;
  decrypt(ciphertext: Buffer, padding: RsaPadding): Promise<Decryption>;
  /** ECDH with a key on the same curve. */
  agree(other: KeyObject): Promise<Buffer | 'invalid'>;
  /**
   * Only for a key in a device, whose faults can look like a bad ciphertext. It tests the key, reconnects if need be, and
   * throws if the key still does not work. A test that passed within `maxAgeMs` is not repeated.
   */
  requireWorking?(maxAgeMs?: number): Promise<void>;
}

/** A key as an endpoint uses it. */
export interface Credential {
  readonly key: PrivateKey;
  readonly certificate: Certificate;
  /** The certificate, then its issuers. */
  readonly chain: readonly Certificate[];
}

/** Node allows PKCS#1 v1.5 decryption only on an OpenSSL that hides bad padding by itself: 3.2 and later. */
const NATIVE_PKCS1 = constants.OPENSSL_VERSION_NUMBER >= 0x30200000;

function optionsFor(padding: RsaPadding): object | undefined {
  // Node cannot give OAEP's digest and its mask function different hashes.
  if (padding.scheme === 'oaep')
    return padding.digest === padding.mask ? { oaepHash: padding.digest, oaepLabel: padding.label } : undefined;
  if (padding.scheme === 'none') return { padding: constants.RSA_NO_PADDING };
  return NATIVE_PKCS1 ? { padding: constants.RSA_PKCS1_PADDING } : undefined;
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

  /** On the thread pool, so that other requests go on meanwhile. */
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

export const softwareCredential = memoize(({ privateKey, certificate, chain }: KeyPair): Credential => ({
  key: new SoftwareKey(privateKey),
  certificate,
  chain,
}));

/** What holds a device open, with the way to let go of it. It is opened again at its next use. */
export const openDevices = new Set<{ release(): Promise<void> }>();

export const releaseDevices = (): Promise<unknown> => Promise.all([...openDevices].map((device) => device.release()));
