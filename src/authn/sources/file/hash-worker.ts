// The entry point of a worker thread that checks passwords. `hash-workers.ts` starts it.
import { createHash, pbkdf2Sync, scryptSync, timingSafeEqual } from 'node:crypto';
import { parentPort } from 'node:worker_threads';
import type { PasswordHash } from './hash-formats.js';
import { scryptArguments } from './password-hash.js';

export interface HashJob {
  readonly password: string;
  readonly hash: PasswordHash;
  /** The hashes to compute too if the password is wrong, only for the time that they take. */
  readonly decoys: readonly PasswordHash[];
}

/** bcrypt ignores the rest of a longer password, and so did the product that made the hash. */
const BCRYPT_PASSWORD_BYTES = 72;

async function derive(password: string, hash: PasswordHash): Promise<Uint8Array> {
  const { salt, key } = hash;
  // Other products hashed the password as it was typed, so it is not normalised for their schemes.
  const typed = Buffer.from(password);
  switch (hash.scheme) {
    case 'scrypt':
      return scryptSync(...scryptArguments(password, hash));
    case 'pbkdf2':
      return pbkdf2Sync(typed, salt, hash.cost.rounds, key.length, hash.cost.digest);
    case 'ssha':
      return createHash('sha1').update(typed).update(salt).digest();
    case 'bcrypt': {
      const { bcrypt } = await import('hash-wasm');
      const output = await bcrypt({
        password: typed.subarray(0, BCRYPT_PASSWORD_BYTES),
        salt,
        costFactor: hash.cost.logCost,
        outputType: 'binary',
      });
      // A bcrypt hash stores 23 of the 24 bytes.
      return output.subarray(0, key.length);
    }
    case 'argon2id': {
      const { argon2id } = await import('hash-wasm');
      const { kibibytes: memorySize, passes: iterations, lanes: parallelism } = hash.cost;
      const hashLength = key.length;
      return argon2id({ password: typed, salt, memorySize, iterations, parallelism, hashLength, outputType: 'binary' });
    }
  }
}

/**
 * An imported hash of the empty password opens no account. A NUL would make several passwords match one hash: bcrypt
 * repeats a password with a NUL after each copy, and PBKDF2 pads a password with NULs.
 */
const canMatch = (password: string, { scheme }: PasswordHash): boolean =>
  scheme === 'scrypt' || (password !== '' && !password.includes('\0'));

async function matches(password: string, hash: PasswordHash): Promise<boolean> {
  const isPossible = canMatch(password, hash);
  // A password that cannot match is replaced rather than skipped, so that it takes the usual time.
  return timingSafeEqual(await derive(isPossible ? password : '-', hash), hash.key) && isPossible;
}

async function check({ password, hash, decoys }: HashJob): Promise<boolean> {
  if (await matches(password, hash)) return true;
  for (const decoy of decoys) await matches(password, decoy);
  return false;
}

// A failure is thrown outside the promise, so that it ends this thread whatever --unhandled-rejections says. The main
// thread then gets it as an 'error' event.
function answer(job: HashJob): void {
  check(job).then(
    (isMatch) => parentPort?.postMessage(isMatch),
    (thrown: unknown) =>
      process.nextTick(() => {
        throw thrown;
      }),
  );
}

parentPort?.on('message', answer);
