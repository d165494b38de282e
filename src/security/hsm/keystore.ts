import {
  constants,
  diffieHellman,
  generateKeyPairSync,
  type KeyObject,
  publicEncrypt,
  randomBytes,
  verify,
} from 'node:crypto';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import type { KeystoreContents, KeystoreEntry, KeyUse } from '../keystore/keystore.js';
import type { Credential, Decryption, PrivateKey, RsaPadding, SignatureScheme } from '../keystore/private-key.js';
import { buildChain, Certificate, leafCertificates } from '../x509/certificate.js';
import { ecPointOf, isSupportedKey } from '../x509/keys.js';
import type { KeyName, TokenContents } from './messages.js';
import { Token, type TokenAccess } from './token.js';

type StoredKey = TokenContents['keys'][number];

/** A private key that stays on a token, which is PKCS#11's term for an HSM or one of its partitions. */
class HsmKey implements PrivateKey {
  private runningTest?: Promise<void>;
  /**
   * When the key passed its latest test, by `performance.now()`. The value is -Infinity before the first test, during a
   * test, and after a failed test.
   */
  private passedAt = -Infinity;

  constructor(
    private readonly token: Token,
    private readonly name: KeyName,
    private readonly certificate: Certificate,
    private readonly keyUse: KeyUse,
  ) {}

  /** Tests the key, unless a test passed within `maxAgeMs`. Concurrent callers share one test. */
  requireWorking(maxAgeMs = 0): Promise<void> {
    if (performance.now() - this.passedAt < maxAgeMs) return Promise.resolve();
    return (this.runningTest ??= this.test().finally(() => (this.runningTest = undefined)));
  }

  sign(data: Buffer, scheme: SignatureScheme): Promise<Buffer> {
    return this.token.run({ kind: 'sign', key: this.name, data, scheme });
  }

  /**
   * Rejects a ciphertext that is longer than the modulus and pads a shorter one with zeros, because after a wrong
   * length some tokens do not end the PKCS#11 decrypt operation. The length is not secret.
   */
  async decrypt(data: Buffer, padding: RsaPadding): Promise<Decryption> {
    const length = Math.ceil(this.certificate.summary.key.bits / 8);
    if (data.length > length) return 'invalid';
    const padded = (bytes: Buffer): Buffer => Buffer.concat([Buffer.alloc(Math.max(0, length - bytes.length)), bytes]);
    const result = await this.token.run({ kind: 'decrypt', key: this.name, data: padded(data), padding });
    // A token may drop the leading zeros of a raw RSA result, but the caller needs the whole block to check the
    // padding.
    return padding.scheme === 'none' && typeof result !== 'string' ? padded(result) : result;
  }

  agree(publicKey: KeyObject): Promise<Buffer | 'invalid'> {
    return this.token.run({ kind: 'agree', key: this.name, point: ecPointOf(publicKey) });
  }

  private async test(): Promise<void> {
    this.passedAt = -Infinity;
    await this.token.requirePassingTest(() =>
      passesSelfTest({ key: this, certificate: this.certificate }, this.keyUse),
    );
    this.passedAt = performance.now();
  }
}

/**
 * True if `value`, a modulus or EC point from the token, is the certificate's public key. Only the end of the value is
 * compared, because a token may put a zero before a modulus, or a DER header before a point.
 */
function matchesPublicValue({ publicKey }: Certificate, value: Buffer): boolean {
  if (!['rsa', 'ec'].includes(publicKey.asymmetricKeyType ?? '')) return false;
  const certificateValue =
    publicKey.asymmetricKeyType === 'ec'
      ? ecPointOf(publicKey)
      : Buffer.from(publicKey.export({ format: 'jwk' }).n ?? '', 'base64url');
  return value.subarray(-certificateValue.length).equals(certificateValue);
}

/**
 * Performs the key's operation once on test data. This shows that the token permits it, and that the key matches the
 * certificate.
 */
async function passesSelfTest(
  { key, certificate: { publicKey } }: Omit<Credential, 'chain'>,
  keyUse: KeyUse,
): Promise<boolean> {
  const sample = randomBytes(32);
  const resultEquals = (result: Decryption, expected: Buffer): boolean =>
    typeof result !== 'string' && result.equals(expected);
  if (keyUse === 'signing')
    return verify(
      'sha256',
      sample,
      { key: publicKey, dsaEncoding: 'ieee-p1363' },
      await key.sign(sample, { hash: 'sha256' }),
    );
  if (publicKey.asymmetricKeyType === 'ec') {
    const ephemeral = generateKeyPairSync('ec', { namedCurve: publicKey.asymmetricKeyDetails?.namedCurve ?? '' });
    return resultEquals(
      await key.agree(ephemeral.publicKey),
      diffieHellman({ privateKey: ephemeral.privateKey, publicKey }),
    );
  }
  // Tokens differ in the RSA mechanisms that they support, so the key passes if OAEP with either hash or raw RSA works.
  for (const digest of ['sha1', 'sha256'] as const) {
    const ciphertext = publicEncrypt({ key: publicKey, oaepHash: digest }, sample);
    if (
      resultEquals(
        await key.decrypt(ciphertext, { scheme: 'oaep', digest, mask: digest, label: Buffer.alloc(0) }),
        sample,
      )
    )
      return true;
  }
  const block = Buffer.concat([
    Buffer.alloc(Math.ceil((publicKey.asymmetricKeyDetails?.modulusLength ?? 0) / 8) - sample.length),
    sample,
  ]);
  return resultEquals(
    await key.decrypt(publicEncrypt({ key: publicKey, padding: constants.RSA_NO_PADDING }, block), { scheme: 'none' }),
    block,
  );
}

/** Presents a PKCS#11 token as a keystore, with labels as aliases. */
export class HsmKeystore implements KeystoreContents {
  readonly entries: readonly KeystoreEntry[];
  private readonly tokenCertificates: readonly (KeyName & { certificate: Certificate })[];

  /** `externalCertificates` are certificates from a file, for keys that have none on the token. */
  private constructor(
    private readonly token: Token,
    private readonly contents: TokenContents,
    private readonly externalCertificates: readonly Certificate[],
  ) {
    // A certificate that cannot be parsed is skipped, because it may belong to another application.
    this.tokenCertificates = contents.certificates.flatMap(({ der, ...name }) => {
      try {
        return { ...name, certificate: Certificate.parse(der) };
      } catch (thrown) {
        signetErrorOrRethrow(thrown);
        return [];
      }
    });
    const keyEntries = contents.keys.map((key) => ({
      alias: key.label,
      type: 'privateKey' as const,
      chain: this.chainOf(key),
    }));
    const standaloneCertificates = this.tokenCertificates.filter(
      ({ label }) => !keyEntries.some(({ alias }) => alias === label),
    );
    this.entries = [
      ...keyEntries,
      ...standaloneCertificates.map(({ label, certificate }) => ({
        alias: label,
        type: 'trustedCertificate' as const,
        chain: [certificate],
      })),
    ];
  }

  static async open(
    access: TokenAccess,
    externalCertificates: readonly Certificate[],
    { hsmSeconds }: Limits,
  ): Promise<HsmKeystore> {
    const token = Token.forAccess(access, hsmSeconds);
    return new HsmKeystore(token, await token.run({ kind: 'list' }), externalCertificates);
  }

  async credential(alias: string | undefined, keyUse: KeyUse): Promise<Credential> {
    const { label, id, publicValue } = this.keyNamed(alias);
    const chain = this.chainOf({ label, id, publicValue });
    const [certificate] = chain;
    if (!certificate)
      throw new SignetError('KEY_CERTIFICATE_MISMATCH', `The private key "${label}" has no certificate.`, {
        fix: 'Put its certificate on the token under the same label, or in the Keystore’s certificateFile.',
      });
    const credential = {
      key: new HsmKey(this.token, { label, id }, certificate, keyUse),
      certificate,
      chain,
    };
    // The self-test is skipped for a key whose type or size Signet does not support.
    if (!isSupportedKey(certificate.summary.key) || (await passesSelfTest(credential, keyUse))) return credential;
    // During a reload the connection may be an old one that has failed, so reconnect and test again.
    await this.token.disconnect();
    if (await passesSelfTest(credential, keyUse)) return credential;
    throw new SignetError(
      'KEY_CERTIFICATE_MISMATCH',
      `The private key "${label}" does not belong to "${certificate.summary.subject}", or the token does not allow it for ${keyUse}.`,
      {
        fix: 'Check its certificate, and its attributes CKA_SIGN, CKA_DECRYPT or CKA_DERIVE.',
      },
    );
  }

  certificate(alias: string): Certificate {
    const found = this.entries.find((entry) => entry.alias === alias)?.chain[0];
    if (!found) throw this.aliasMissingError(`no certificate with the label "${alias}"`);
    return found;
  }

  has(alias: string): boolean {
    return this.entries.some((entry) => entry.alias === alias);
  }

  aliasOfKey(alias: string | undefined): string {
    return this.keyNamed(alias).label;
  }

  private keyNamed(alias: string | undefined): StoredKey {
    const found = this.contents.keys.filter(({ label }) => alias === undefined || label === alias);
    if (found[0] && found.length === 1) return found[0];
    throw this.aliasMissingError(
      alias === undefined
        ? `${found.length} private keys, and no alias says which to use`
        : `${found.length || 'no'} private keys with the label "${alias}"`,
    );
  }

  /**
   * Returns the key's certificate, followed by its issuers. A certificate with the key's public value is preferred.
   * Among several of those, a certificate with the key's label comes first, then one with its ID, and then the newest.
   * If no certificate has the public value, the label or ID alone decides. If that fails too and the token does not
   * expose the public value, the first leaf among the external certificates is used.
   */
  private chainOf({ label, id, publicValue }: StoredKey): Certificate[] {
    const allCertificates = [
      ...this.tokenCertificates.map(({ certificate }) => certificate),
      ...this.externalCertificates,
    ];
    const newestFirst = (certificates: Certificate[]): Certificate[] =>
      certificates.toSorted((a, b) => b.summary.notBefore - a.summary.notBefore);
    const certificatesWhere = (matches: (name: KeyName) => boolean): Certificate[] =>
      newestFirst(this.tokenCertificates.filter(matches).map(({ certificate }) => certificate));
    const sameLabelOrId = [
      ...certificatesWhere((name) => name.label === label),
      ...certificatesWhere((name) => id !== '' && name.id === id),
    ];
    const leaf =
      (publicValue &&
        [...sameLabelOrId, ...newestFirst(allCertificates)].find((candidate) =>
          matchesPublicValue(candidate, publicValue),
        )) ??
      sameLabelOrId[0] ??
      (publicValue ? undefined : leafCertificates(this.externalCertificates)[0]);
    return leaf ? buildChain(leaf, allCertificates) : [];
  }

  private aliasMissingError(what: string): SignetError {
    const labels = this.entries.map(({ alias, type }) => `"${alias}" (${type})`).join(', ') || 'none';
    return new SignetError('KEYSTORE_ALIAS_MISSING', `The token has ${what}. Its labels are: ${labels}.`, {
      fix: 'Use one of those labels. They are case-sensitive.',
    });
  }
}
