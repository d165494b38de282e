import { domainToASCII } from 'node:url';
import { signingRequest } from '../../security/keystore/csr.js';
import { isEncryptedPem, keyPairFrom, parseKeyFile } from '../../security/keystore/key-file.js';
import { isKeystore, type KeyPair, type Keystore } from '../../security/keystore/keystore.js';
import { certificatesInReply } from '../../security/keystore/pkcs7.js';
import { type Certificate, leafCertificates } from '../../security/x509/certificate.js';
import { describeKey, isSupportedKey } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { askHidden } from '../input.js';
import { print, UsageError } from '../output.js';
import { editKeystore, readKeystore } from './keystore.js';
import { openSourceKeystore } from './source-keystore.js';

export interface ImportOptions {
  readonly alias?: string;
  /** The path of a JKS or PKCS#12 file to copy from. */
  readonly keystore?: string;
  /** The alias of the entry to copy, if it is to have another alias here. */
  readonly sourceAlias?: string;
  /** The path of a private key file. */
  readonly key?: string;
  /** The paths of certificate files. */
  readonly certificate?: readonly string[];
}

const printPem = (pem: string): void => print(pem.trimEnd().split('\n'));
/** Returns the password of a private key, which is the keystore's password unless SIGNET_KEY_PASSWORD is set. */
const keyPasswordOr = (keystorePassword: string): string => process.env.SIGNET_KEY_PASSWORD ?? keystorePassword;

export async function exportCertificate(
  file: string,
  { alias, chain: includeChain }: { alias: string; chain?: boolean },
): Promise<void> {
  const { keystore } = await readKeystore(file);
  const certificate = keystore.certificate(alias);
  const fullChain = includeChain && keystore.entries.find((entry) => entry.chain[0] === certificate)?.chain;
  printPem((fullChain || [certificate]).map(({ pem }) => pem).join(''));
}

export async function csr(
  file: string,
  { alias, name, dns = [] }: { alias: string; name?: string; dns?: string[] },
): Promise<void> {
  const hosts = dns.map(domainToASCII);
  if (!hosts.every((host) => /^(\*\.)?[\w-]+(\.[\w-]+)*$/.test(host)))
    throw new UsageError('Each --dns must be a host name.');
  const { keystore, password } = await readKeystore(file);
  printPem(signingRequest(keystore.keyPair(alias, keyPasswordOr(password)), name, hosts));
}

function requireSupported(pair: KeyPair, alias?: string): KeyPair {
  const { key } = pair.certificate.summary;
  if (isSupportedKey(key)) return pair;
  const subject = alias === undefined ? 'This' : `"${alias}"`;
  throw new SignetError('KEY_UNSUITABLE', `${subject} is a ${describeKey(key)} key, which Signet cannot use.`);
}

export async function readKeyPair(keyFile: string, certificates: readonly Certificate[]): Promise<KeyPair> {
  const bytes = await readBytes(keyFile);
  const shouldPrompt = isEncryptedPem(bytes) && process.stdin.isTTY;
  const passphrase =
    process.env.SIGNET_PEM_PASSWORD ?? (shouldPrompt ? await askHidden(`Password of ${keyFile}`) : undefined);
  return requireSupported(keyPairFrom(parseKeyFile(bytes, passphrase), certificates));
}

/**
 * Imports certificates that come without a private key. If the alias names a private key in the keystore, they are
 * taken as a CA's answer to a signing request, and replace that key's chain. Otherwise the leaf certificate is added as
 * a trusted entry, which has no private key.
 */
function withCertificates(
  keystore: Keystore,
  alias: string,
  certificates: readonly Certificate[],
  keyPassword: string,
): Keystore {
  if (keystore.hasKey(alias)) {
    const pair = keyPairFrom(keystore.keyPair(alias, keyPassword).privateKey, certificates);
    print(
      `"${alias}" keeps its key, and gets the new certificate. A peer that holds the old certificate, or its fingerprint, may need the new one.`,
    );
    return keystore.withoutKey(alias).withKeyPair(alias, pair, keyPassword);
  }
  // A certificate for one of the keystore's own keys is refused under another alias, which is probably mistyped.
  const keyFingerprints = new Set(certificates.map(({ summary }) => summary.keyFingerprint));
  const matchingEntry = keystore.entries.find(
    ({ type, chain: [entryCertificate] }) =>
      type === 'privateKey' && entryCertificate && keyFingerprints.has(entryCertificate.summary.keyFingerprint),
  );
  if (matchingEntry)
    throw new SignetError(
      'KEYSTORE_ALIAS_MISSING',
      `The keystore has no key "${alias}", but this certificate is for its key "${matchingEntry.alias}".`,
      {
        fix: 'Give that alias.',
      },
    );
  const [leaf, secondLeaf] = leafCertificates(certificates);
  if (!leaf || secondLeaf) throw new UsageError('Without --key, give one certificate or one chain.');
  print(`No key has the alias "${alias}", so it becomes a certificate without a key.`);
  return keystore.withTrustedCertificate(alias, leaf);
}

/** Returns the entries to copy, each as its alias in the source and its new alias. */
function aliasesToCopy(source: Keystore, { alias, sourceAlias }: ImportOptions): { from: string; to: string }[] {
  const wanted = sourceAlias ?? alias;
  if (wanted === undefined) return source.entries.map((entry) => ({ from: entry.alias, to: entry.alias }));
  // If the source lacks the alias in `--alias`, that is the new alias for the source's only key.
  const from = source.has(wanted) ? wanted : source.aliasOfKey(sourceAlias);
  return [{ from, to: alias ?? wanted }];
}

/** Copies entries from a JKS or PKCS#12 file. Nothing is written unless every one of them can be copied. */
async function importFromKeystore(file: string, sourceFile: string, options: ImportOptions): Promise<void> {
  const source = await openSourceKeystore(sourceFile);
  const copies: { alias: string; content: KeyPair | Certificate }[] = [];
  for (const { from, to } of aliasesToCopy(source.keystore, options)) {
    const content = source.keystore.hasKey(from)
      ? requireSupported(await source.keyPair(from), from)
      : source.keystore.certificate(from);
    copies.push({ alias: to, content });
  }
  if (copies.length === 0) throw new SignetError('KEYSTORE_ALIAS_MISSING', `${sourceFile} has no entries.`);
  await editKeystore(file, (keystore, password) =>
    copies.reduce(
      (edited, { alias, content }) =>
        'privateKey' in content
          ? edited.withKeyPair(alias, content, keyPasswordOr(password))
          : edited.withTrustedCertificate(alias, content),
      keystore,
    ),
  );
}

async function readCertificates(file: string): Promise<Certificate[]> {
  const bytes = await readBytes(file);
  if (isKeystore(bytes)) throw new UsageError(`${file} is a keystore, so give it as --keystore.`);
  return certificatesInReply(bytes);
}

export async function importKey(file: string, options: ImportOptions): Promise<void> {
  const { alias, key: keyFile, certificate: certificateFiles = [] } = options;
  if (alias?.trim() === '') throw new UsageError('--alias must not be empty.');
  // A keystore is accepted as --key too, because it is the file that has the key.
  const sourceFile = options.keystore ?? (keyFile && isKeystore(await readBytes(keyFile)) ? keyFile : undefined);
  if (sourceFile !== undefined) {
    if ([keyFile ?? sourceFile, ...certificateFiles].some((other) => other !== sourceFile))
      throw new UsageError(`${sourceFile} is a keystore, which has both keys and certificates. Give only --keystore.`);
    return importFromKeystore(file, sourceFile, options);
  }
  if (options.sourceAlias !== undefined) throw new UsageError('--source-alias needs --keystore.');
  if (alias === undefined || certificateFiles.length === 0)
    throw new UsageError('Give --alias and --certificate, or else --keystore.');
  const certificates = (await Promise.all(certificateFiles.map(readCertificates))).flat();
  const pair = keyFile === undefined ? undefined : await readKeyPair(keyFile, certificates);
  await editKeystore(file, (keystore, password) =>
    pair
      ? keystore.withKeyPair(alias, pair, keyPasswordOr(password))
      : withCertificates(keystore, alias, certificates, keyPasswordOr(password)),
  );
}
