import { Keystore, type KeystoreEntry } from '../../security/keystore/keystore.js';
import { Checks } from '../../util/checks.js';
import { problem, type SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { Report } from './report.js';
import { certificateView, reportOn } from './reporting.js';

export interface Passwords {
  readonly keystore: string;
  readonly key?: string;
}

export function entryView({ alias, type, chain }: KeystoreEntry): object {
  return { alias, type, chainLength: chain.length, chain: chain.map(({ summary }) => certificateView(summary)) };
}

/**
 * Tries to open each private key, with the key password and then with the keystore's. Each key may have its own
 * password, so a wrong password is only a warning, unless a key password was given and it opens no key at all.
 */
function checkKeys(keystore: Keystore, passwords: Passwords, checks: Checks): void {
  const keys = keystore.entries.filter(({ type }) => type === 'privateKey');
  const tryKey = (alias: string, password: string): SignetError | undefined => {
    try {
      return void keystore.keyPair(alias, password);
    } catch (thrown) {
      return signetErrorOrRethrow(thrown);
    }
  };
  const failures = keys.map(({ alias }) => tryKey(alias, passwords.key ?? passwords.keystore));
  const isWrongPassword = (failure: SignetError | undefined): boolean => failure?.code === 'KEY_PASSWORD_WRONG';
  const keyPasswordOpensNoKey = passwords.key !== undefined && failures.every(isWrongPassword);
  for (const [index, { alias }] of keys.entries()) {
    const failure =
      isWrongPassword(failures[index]) && !keyPasswordOpensNoKey ? tryKey(alias, passwords.keystore) : failures[index];
    const name = `Key "${alias}"`;
    if (!failure) checks.pass(name, 'opens, and matches its certificate');
    else if (!isWrongPassword(failure) || keyPasswordOpensNoKey) checks.fail(name, failure);
    else {
      checks.skip(name, 'it has another key password');
      checks.warnings.push(
        problem('KEY_PASSWORD_WRONG', `The key "${alias}" has a key password of its own, so it was not checked.`),
      );
    }
  }
}

export function inspectKeystore(input: Buffer, passwords: Passwords): Promise<Report> {
  const checks = new Checks();
  const fields = { entries: [] as object[] };
  return reportOn('keystore', checks, fields, () => {
    const keystore = checks.run('Format and MAC', () => Keystore.open(input, passwords.keystore));
    fields.entries = keystore.entries.map(entryView);
    checkKeys(keystore, passwords, checks);
  });
}
