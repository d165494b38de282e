import { expect } from 'vitest';
import { mustRun, signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { PASSWORD } from '../../support/keys.js';
import { openssl, type PemPair } from './openssl.js';

export const newFile = (name = 'store.p12') => new Folder().path(name);

/** Runs keytool in English, because tests parse its output. */
export const keytool = (file: string, args: string[], password = PASSWORD) =>
  mustRun('keytool', [
    ...['-J-XX:TieredStopAtLevel=1', '-J-Duser.language=en', '-noprompt', ...args],
    ...['-keystore', file, '-storepass', password],
  ]);

export async function opensslKeystore({ key, certificate }: PemPair, args: string[] = [], password = PASSWORD) {
  const file = newFile();
  await openssl([
    'pkcs12',
    '-export',
    '-inkey',
    key,
    '-in',
    certificate,
    '-out',
    file,
    '-passout',
    `pass:${password}`,
    ...args,
  ]);
  return file;
}

export const passwords = (keystore = PASSWORD, key?: string) => ({
  env: { SIGNET_KEYSTORE_PASSWORD: keystore, SIGNET_KEY_PASSWORD: key },
});

export async function inspect(file: string, password?: string, keyPassword?: string) {
  const { status, json } = await signet(['inspect', file, '--json'], passwords(password, keyPassword));
  return { status, ...json() };
}

export const codesOf = (problems: { code: string }[]) => problems.map(({ code }) => code);

export const privateKey = (alias: string, chainLength = 1) => ({ alias, type: 'privateKey', chainLength });
export const trusted = (alias: string) => ({ alias, type: 'trustedCertificate', chainLength: 1 });

/** Expects `inspect` and `keys list` to show these entries, and `inspect` to decrypt every key. */
export async function expectEntries(file: string, entries: { alias: string; type: string }[], password?: string) {
  const [report, list] = await Promise.all([
    inspect(file, password),
    signet(['keys', 'list', file], passwords(password)),
  ]);
  expect(report).toMatchObject({ status: 0, kind: 'keystore', accepted: true, problems: [], warnings: [], entries });
  expect(list.stdout.match(/^\S.*/gm)).toEqual(entries.map(({ alias, type }) => `${alias} (${type})`));
}
