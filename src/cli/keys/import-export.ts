import { domainToASCII } from 'node:url';
import { signingRequest } from '../../security/keystore/csr.js';
import { isEncryptedPem, keyPairFrom, parseKeyFile } from '../../security/keystore/key-file.js';
import type { KeyPair, Keystore } from '../../security/keystore/keystore.js';
import { certificatesInReply } from '../../security/keystore/pkcs7.js';
import { type Certificate, leafCertificates } from '../../security/x509/certificate.js';
import { describeKey, isSupportedKey } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { askHidden } from '../input.js';
import { print, UsageError } from '../output.js';
import { editKeystore, readKeystore } from './keystore.js';

export interface ImportOptions {
  readonly alias: string;
  readonly key?: string;
  readonly certificate: readonly string[];
}

const printPem = (pem: string): void => print(pem.trimEnd().split('\n'));
const keyPasswordOr = (password: string): string => process.env.SIGNET_KEY_PASSWORD ?? password;

export async function exportCertificate(
  file: string,
  { alias, chain }: { alias: string; chain?: boolean },
): Promise<void> {
  const { keystore } = await readKeystore(file);
  const certificate = keystore.certificate(alias);
  const fullChain = chain && keystore.entries.find((entry) => entry.chain[0] === certificate)?.chain;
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

async function readKeyPair(keyFile: string, certificates: readonly Certificate[]): Promise<KeyPair> {
  const bytes = await readBytes(keyFile);
  const shouldPrompt = isEncryptedPem(bytes) && process.stdin.isTTY;
  const passphrase =
    process.env.SIGNET_PEM_PASSWORD ?? (shouldPrompt ? await askHidden(`Password of ${keyFile}`) : undefined);
  const pair = keyPairFrom(parseKeyFile(bytes, passphrase), certificates);
  const { key } = pair.certificate.summary;
  if (!isSupportedKey(key))
    throw new SignetError('KEY_UNSUITABLE', `This is a ${describeKey(key)} key, which Signet cannot use.`);
  return pair;
}

/**
 * If the alias names a key, this replaces the key's certificates with a CA's reply. Otherwise it adds the leaf
 * certificate as a trusted entry without a key.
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

export async function importKey(file: string, { alias, key, certificate }: ImportOptions): Promise<void> {
  if (alias.trim() === '') throw new UsageError('--alias must not be empty.');
  const certificates = (await Promise.all(certificate.map(readBytes))).flatMap(certificatesInReply);
  const pair = key === undefined ? undefined : await readKeyPair(key, certificates);
  await editKeystore(file, (keystore, password) =>
    pair
      ? keystore.withKeyPair(alias, pair, keyPasswordOr(password))
      : withCertificates(keystore, alias, certificates, keyPasswordOr(password)),
  );
}
