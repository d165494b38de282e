import { type KeyPair, Keystore } from '../../security/keystore/keystore.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { ErrorCode } from '../../util/error-codes.js';
import { readBytes } from '../../util/files.js';
import { escapeControls } from '../../util/text.js';
import { askHidden } from '../input.js';

/** A keystore that a command copies keys from, and never changes. */
export interface SourceKeystore {
  readonly keystore: Keystore;
  /** Unlocks a key. Without an alias, the keystore must have exactly one key. */
  keyPair(alias: string | undefined): Promise<KeyPair>;
}

interface PasswordSearch {
  /** The environment variable that is meant for this password. If it is set, nothing else is tried. */
  readonly variable: string;
  /** The passwords to try before asking. */
  readonly fallbacks: readonly (string | undefined)[];
  readonly question: string;
  readonly wrongPasswordCode: ErrorCode;
}

/** Calls `open` with each possible password until one is right. On a terminal it then asks for the password. */
async function withPassword<T>(
  { variable, fallbacks, question, wrongPasswordCode }: PasswordSearch,
  open: (password: string) => T,
): Promise<T> {
  let message: string | undefined;
  const attempt = (password: string | undefined): T | undefined => {
    try {
      return password === undefined ? undefined : open(password);
    } catch (thrown) {
      const error = signetErrorOrRethrow(thrown);
      if (error.code !== wrongPasswordCode) throw error;
      message = error.message;
      return undefined;
    }
  };
  const given = process.env[variable];
  let result = (given === undefined ? fallbacks : [given]).reduce<T | undefined>(
    (opened, password) => opened ?? attempt(password),
    undefined,
  );
  if (given === undefined && process.stdin.isTTY) result ??= attempt(await askHidden(escapeControls(question)));
  if (result !== undefined) return result;
  throw new SignetError(wrongPasswordCode, message, {
    fix: `Give the password for the keystore that is being imported in ${variable}.`,
  });
}

/** Opens a JKS or PKCS#12 file, with passwords from the environment or a prompt. */
export async function openSourceKeystore(file: string): Promise<SourceKeystore> {
  const bytes = await readBytes(file);
  const { SIGNET_PEM_PASSWORD, SIGNET_KEYSTORE_PASSWORD, SIGNET_KEY_PASSWORD } = process.env;
  const { keystore, password } = await withPassword(
    {
      variable: 'SIGNET_SOURCE_KEYSTORE_PASSWORD',
      fallbacks: ['', SIGNET_PEM_PASSWORD, SIGNET_KEYSTORE_PASSWORD],
      question: `Password of ${file}`,
      wrongPasswordCode: 'KEYSTORE_PASSWORD_WRONG',
    },
    (candidate) => ({ keystore: Keystore.open(bytes, candidate), password: candidate }),
  );
  return {
    keystore,
    async keyPair(alias) {
      const keyAlias = keystore.aliasOfKey(alias);
      return withPassword(
        {
          variable: 'SIGNET_SOURCE_KEY_PASSWORD',
          fallbacks: [SIGNET_KEY_PASSWORD ?? password],
          question: `Password of the key "${keyAlias}" in ${file}`,
          wrongPasswordCode: 'KEY_PASSWORD_WRONG',
        },
        // The keystore's password is always tried too, because only some of its keys may have one of their own.
        (candidate) => keystore.keyPair(keyAlias, candidate, password),
      );
    },
  };
}
