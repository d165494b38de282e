import { type KeyPair, Keystore } from '../../security/keystore/keystore.js';
import { certificatesInReply } from '../../security/keystore/pkcs7.js';
import { isBareKey } from '../../security/x509/bare-key.js';
import {
  buildChain,
  Certificate,
  type CertificateSummary,
  describeCertificate,
} from '../../security/x509/certificate.js';
import { SignetError } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { textOf } from '../../xml/dom.js';
import type { NewEndpoint } from '../init/new-folder.js';
import { readKeyPair } from '../keys/import-export.js';
import { openSourceKeystore } from '../keys/source-keystore.js';
import { UsageError } from '../output.js';
import type { OldEntity } from './old-metadata.js';

/** The paths of the files with the old product's keys. */
export interface KeyOptions {
  readonly key?: readonly string[];
  readonly certificate?: readonly string[];
  readonly keystore?: readonly string[];
}

export interface OldKeys {
  readonly keys: NewEndpoint['keys'];
  readonly canSign: boolean;
  /** A sentence for each published key that Signet will not use. */
  readonly unserved: readonly string[];
}

const hasSameKey = (a: CertificateSummary, b: CertificateSummary): boolean => a.keyFingerprint === b.keyFingerprint;
const describeAll = (certificates: readonly CertificateSummary[]): string =>
  [...new Set(certificates.map(describeCertificate))].join('; ') || 'none';

function mismatchError(
  message: string,
  published: readonly CertificateSummary[],
  given: readonly CertificateSummary[],
): SignetError {
  return new SignetError('KEY_CERTIFICATE_MISMATCH', `${message} Nothing was written.`, {
    expected: describeAll(published),
    received: describeAll(given),
    fix: 'Give the key that the old product uses, and the metadata that its peers have now.',
  });
}

/** Reads the given keys. Each file must hold a key that is published. A keystore's other keys are left out. */
async function readPublishedKeys(options: KeyOptions, published: readonly CertificateSummary[]): Promise<KeyPair[]> {
  const { key: keyFiles = [], certificate: certificateFiles = [], keystore: keystoreFiles = [] } = options;
  if (keyFiles.length > 0 !== certificateFiles.length > 0) throw new UsageError('--key and --certificate go together.');
  const isPublished = (summary: CertificateSummary): boolean => published.some((other) => hasSameKey(other, summary));
  const certificates = (await Promise.all(certificateFiles.map(readBytes))).flatMap(certificatesInReply);
  const pairs: KeyPair[] = [];
  for (const file of keyFiles) {
    const pair = await readKeyPair(file, certificates);
    const { summary } = pair.certificate;
    if (!isPublished(summary))
      throw mismatchError(`The key in ${file} does not match any certificate in the old metadata.`, published, [
        summary,
      ]);
    pairs.push(pair);
  }
  for (const file of keystoreFiles) {
    const source = await openSourceKeystore(file);
    const entries = source.keystore.entries.flatMap(({ alias, type, chain: [certificate] }) =>
      type === 'privateKey' && certificate ? { alias, summary: certificate.summary } : [],
    );
    const matching = entries.filter(({ summary }) => isPublished(summary));
    if (matching.length === 0)
      throw mismatchError(
        `No key in ${file} matches a certificate in the old metadata.`,
        published,
        entries.map(({ summary }) => summary),
      );
    for (const { alias } of matching) pairs.push(await source.keyPair(alias));
  }
  return pairs;
}

/**
 * Returns the keys that one of these certificates publishes. If a key came with another certificate, such as a renewed
 * one, it gets the published certificate instead, because some peers compare the whole certificate.
 */
function keysPublishedIn(certificates: readonly CertificateSummary[], pairs: readonly KeyPair[]): KeyPair[] {
  const byKey = new Map<string, KeyPair>();
  for (const pair of pairs) {
    const own = pair.certificate.summary;
    const matching = certificates.filter((summary) => hasSameKey(summary, own));
    const published = matching.find(({ fingerprint }) => fingerprint === own.fingerprint) ?? matching[0];
    if (!published || byKey.has(own.keyFingerprint)) continue;
    const certificate = isBareKey(published)
      ? pair.certificate
      : Certificate.parse(Buffer.from(published.base64, 'base64'));
    byKey.set(own.keyFingerprint, { ...pair, certificate, chain: buildChain(certificate, pair.chain) });
  }
  return [...byKey.values()];
}

/** True if the attribute authority publishes signing certificates, and that of `signing` is not among them. */
function hasOtherAttributeAuthorityKey({ select }: OldEntity, signing: KeyPair): boolean {
  const published = select(
    'md:AttributeAuthorityDescriptor/md:KeyDescriptor[not(@use = "encryption")]//ds:X509Certificate',
  );
  return (
    published.length > 0 &&
    !published.some((node) => textOf(node).replace(/\s/g, '') === signing.certificate.summary.base64)
  );
}

/** Matches the given private keys to the certificates in the old metadata, and plans a keystore that holds them. */
export async function keysOf(old: OldEntity, options: KeyOptions): Promise<OldKeys> {
  const { signingCertificates, encryptionKeys } = old.metadata;
  const encryptionCertificates = encryptionKeys.map(({ certificate }) => certificate);
  const published = [...signingCertificates, ...encryptionCertificates];
  if (old.role === 'idp' && signingCertificates.length === 0)
    throw new SignetError(
      'METADATA_INVALID',
      'The old IdP’s metadata has no usable signing certificate to compare the key with.',
      {
        fix: 'Add the certificate that its SPs trust. signet inspect says why a KeyDescriptor is passed over.',
      },
    );
  const pairs = await readPublishedKeys(options, published);
  if (pairs.length === 0 && published.length > 0)
    throw new UsageError('Give the old product’s key with --key and --certificate, or with --keystore.');
  // Of several published signing keys, the one that was given first signs.
  const [signing] = keysPublishedIn(signingCertificates, pairs);
  if (!signing && signingCertificates.length > 0)
    throw mismatchError(
      'The given key is published only for encryption, so peers would refuse its signatures.',
      signingCertificates,
      pairs.map(({ certificate }) => certificate.summary),
    );
  const decryption = keysPublishedIn(encryptionCertificates, pairs);
  const decryptionAliases = decryption.map((_, index) => (index === 0 ? 'decryption' : `decryption-${index + 1}`));
  const [decryptionKeyAlias, ...previousAliases] = decryptionAliases;
  const toFile = (password: string): Buffer => {
    let keystore = Keystore.empty(password);
    if (signing) keystore = keystore.withKeyPair('signing', signing);
    for (const [index, pair] of decryption.entries())
      keystore = keystore.withKeyPair(decryptionAliases[index] ?? '', pair);
    return keystore.toFile();
  };
  const aliases = {
    signingKeyAlias: signing && 'signing',
    decryptionKeyAlias,
    previousDecryptionKeyAliases: previousAliases.length > 0 ? previousAliases : undefined,
  };
  const unusedIn = (certificates: readonly CertificateSummary[], used: readonly KeyPair[]): string[] => [
    ...new Set(
      certificates
        .filter((summary) => !used.some(({ certificate }) => hasSameKey(certificate.summary, summary)))
        .map(describeCertificate),
    ),
  ];
  return {
    keys: pairs.length > 0 ? { aliases, toFile } : undefined,
    canSign: signing !== undefined,
    unserved: [
      ...unusedIn(encryptionCertificates, decryption).map(
        (name) =>
          `The encryption certificate ${name}. Its key was not given, so whatever a peer encrypts to it is refused.`,
      ),
      ...unusedIn(signingCertificates, signing ? [signing] : []).map(
        (name) => `The further signing certificate ${name}. Signet signs with one key, which each peer must have.`,
      ),
      ...(signing && old.role === 'idp' && hasOtherAttributeAuthorityKey(old, signing)
        ? ['The attribute authority’s own signing key. Signet signs the answers to queries with the IdP’s key.']
        : []),
    ],
  };
}
