import { Keystore, type KeystoreEntry } from '../../security/keystore/keystore.js';
import { Checks } from '../../util/checks.js';
import { problem, type SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { Report } from './report.js';
import { certificateView, reportOn } from './reporting.js';

export interface Passwords {
  readonly keystore: string;
  /** The password of the private keys, if it differs from the password of the keystore. */
  readonly key?: string;
}

export function entryView({ alias, type, chain }: KeystoreEntry): object {
  return { alias, type, chainLength: chain.length, chain: chain.map(({ summary }) => certificateView(summary)) };
}

/**
 * Tries to open each private key, first with `passwords.key` if it was given, and then with the keystore's password.
 * Each key can have a different password, so a key that neither password opens gets only a warning. But if
 * `passwords.key` opens no key at all, it is taken to be wrong, and every key fails.
 */
function checkKeys(keystore: Keystore, passwords: Passwords, checks: Checks): void {
  const keys = keystore.entries.filter(({ type }) => type === 'privateKey');
  const errorOpeningKey = (alias: string, password: string): SignetError | undefined => {
    try {
      return void keystore.keyPair(alias, password);
    } catch (thrown) {
      return signetErrorOrRethrow(thrown);
    }
  };
  const firstAttemptErrors = keys.map(({ alias }) => errorOpeningKey(alias, passwords.key ?? passwords.keystore));
  const isWrongPassword = (failure: SignetError | undefined): boolean => failure?.code === 'KEY_PASSWORD_WRONG';
  const keyPasswordOpensNoKey = passwords.key !== undefined && firstAttemptErrors.every(isWrongPassword);
  for (const [index, { alias }] of keys.entries()) {
    const failure =
      isWrongPassword(firstAttemptErrors[index]) && !keyPasswordOpensNoKey
        ? errorOpeningKey(alias, passwords.keystore)
        : firstAttemptErrors[index];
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
