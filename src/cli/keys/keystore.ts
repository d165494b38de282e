import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { entryView } from '../../library/inspect/keystore.js';
import { isJks } from '../../security/keystore/jks.js';
import { jksIsReadOnly, type KeyPair, Keystore, type KeystoreEntry } from '../../security/keystore/keystore.js';
import { generateKeyPair } from '../../security/x509/generate.js';
import { describeKey, type KeyType } from '../../security/x509/keys.js';
import { readBytes, writeAtomically } from '../../util/files.js';
import { decodeSecret, formatInstant } from '../../util/text.js';
import { replaceWithBackup, withFileLock } from '../edit.js';
import { keystorePassword } from '../input.js';
import { print, printJson, UsageError } from '../output.js';

export const KEYSTORE_PASSWORD_FILE = 'keystore.password';

export interface GenerateOptions {
  readonly alias: string;
  readonly name?: string;
  /** True to issue the certificate from a new intermediate and root CA, instead of self-signing it. */
  readonly chain?: boolean;
  readonly type: KeyType;
  readonly days: number;
}

/**
 * Adds a key pair. If its chain has an intermediate and a root CA, each of their certificates also gets an alias of its
 * own, so that the configuration can name either one to publish in the metadata as the trust anchor.
 */
export function withNewKey(keystore: Keystore, alias: string, pair: KeyPair, keyPassword?: string): Keystore {
  const [, intermediate, root] = pair.chain;
  const withKey = keystore.withKeyPair(alias, pair, keyPassword);
  if (!intermediate || !root) return withKey;
  return withKey
    .withTrustedCertificate(`${alias}.intermediate.trusted`, intermediate)
    .withTrustedCertificate(`${alias}.root.trusted`, root);
}

function entryLines({ alias, type, chain }: KeystoreEntry): string[] {
  const certificateLines = chain.flatMap(({ summary: { subject, key, notAfter, fingerprint } }) => [
    `  ${subject}`,
    `    ${describeKey(key)}, until ${formatInstant(notAfter)}, SHA-256 ${fingerprint}`,
  ]);
  return [`${alias} (${type})`, ...certificateLines];
}

/**
 * Returns the password in the keystore.password file that `signet init --url` writes beside its keystores. Returns
 * undefined if there is no such file, or if the keystore exists and that password does not open it.
 */
async function passwordFromFile(keystoreFile: string): Promise<string | undefined> {
  try {
    const password = decodeSecret(await readBytes(join(dirname(keystoreFile), KEYSTORE_PASSWORD_FILE)));
    if (existsSync(keystoreFile)) Keystore.open(await readBytes(keystoreFile), password);
    return password;
  } catch {
    return undefined;
  }
}

/** Takes the password from the environment, the password file or a prompt. It is undefined if none is available. */
const passwordFor = async (file: string): Promise<string | undefined> =>
  process.env.SIGNET_KEYSTORE_PASSWORD ?? (await passwordFromFile(file)) ?? keystorePassword(!existsSync(file));

export async function readKeystore(file: string): Promise<{ keystore: Keystore; password: string }> {
  // If no password is available, the empty password is tried.
  const [bytes, password = ''] = [await readBytes(file), await passwordFor(file)];
  return { keystore: Keystore.open(bytes, password), password };
}

/** Edits a keystore, and creates it if it does not exist. */
export async function editKeystore(
  file: string,
  edit: (keystore: Keystore, password: string) => Keystore,
): Promise<void> {
  // A JKS file is refused before its password is asked for.
  if (existsSync(file) && isJks(await readBytes(file))) throw jksIsReadOnly();
  const password = await passwordFor(file);
  if (password === undefined) throw new UsageError('Set SIGNET_KEYSTORE_PASSWORD, or run this in a terminal.');
  await withFileLock(file, async () => {
    const oldContent = existsSync(file) ? await readBytes(file) : undefined;
    const keystore = edit(oldContent ? Keystore.open(oldContent, password) : Keystore.empty(password), password);
    if (oldContent) print(`Kept the old keystore as ${await replaceWithBackup(file, oldContent, keystore.toFile())}`);
    else await writeAtomically(file, keystore.toFile());
    print([`Wrote ${file}:`, ...keystore.entries.flatMap(entryLines)]);
  });
}

export async function list(file: string, json = false): Promise<void> {
  const { entries } = (await readKeystore(file)).keystore;
  if (json) printJson({ entries: entries.map(entryView) });
  else print(entries.flatMap(entryLines));
}

export async function generate(
  file: string,
  { alias, name = alias, chain = false, type, days }: GenerateOptions,
): Promise<void> {
  if (alias.trim() === '' || name.trim() === '') throw new UsageError('--alias and --name must not be empty.');
  const pair = generateKeyPair({ commonName: name, type, days, chain }, Date.now());
  await editKeystore(file, (keystore) => withNewKey(keystore, alias, pair, process.env.SIGNET_KEY_PASSWORD));
}
