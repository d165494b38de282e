import { randomBytes, scrypt, type ScryptOptions, timingSafeEqual } from 'node:crypto';
import { MAX_MEMORY_BYTES, type ScryptHash } from './hash-formats.js';

/** One of OWASP's equivalent scrypt settings; it takes 32 MiB for each hash. */
const DEFAULT_COST = { logCost: 15, blockSize: 8, parallelism: 3 };

/**
 * Returns the arguments that hash a password with the cost, salt and output length of a given hash. The password is
 * Unicode-normalised, because keyboards differ in how they compose accented letters.
 */
export function scryptArguments(
  password: string,
  { cost, salt, key }: ScryptHash,
): [string, Buffer, number, ScryptOptions] {
  const options = { N: 2 ** cost.logCost, r: cost.blockSize, p: cost.parallelism, maxmem: 2 * MAX_MEMORY_BYTES };
  return [password.normalize(), salt, key.length, options];
}

function derive(password: string, hash: ScryptHash): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(...scryptArguments(password, hash), (error, derived) => (error ? reject(error) : resolve(derived)));
  });
}

/** Returns a hash of the default cost that no password matches. */
export const randomScryptHash = (): ScryptHash => ({
  scheme: 'scrypt',
  cost: DEFAULT_COST,
  salt: randomBytes(16),
  key: randomBytes(32),
});

export async function hashPassword(password: string): Promise<string> {
  // The random hash supplies the default cost, a random salt and the key length.
  const hash = randomScryptHash();
  const { logCost, blockSize, parallelism } = hash.cost;
  const unpadded = (bytes: Buffer): string => bytes.toString('base64').replace(/=+$/, '');
  return `$scrypt$ln=${logCost},r=${blockSize},p=${parallelism}$${unpadded(hash.salt)}$${unpadded(await derive(password, hash))}`;
}

/** Checks a password on Node's thread pool. */
export async function matchesScrypt(password: string, hash: ScryptHash): Promise<boolean> {
  return timingSafeEqual(await derive(password, hash), hash.key);
}
