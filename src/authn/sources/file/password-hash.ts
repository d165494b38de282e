import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';

export interface PasswordHash {
  /** The base-2 logarithm of scrypt's N. `blockSize` and `parallelism` are its r and p. */
  readonly logCost: number;
  readonly blockSize: number;
  readonly parallelism: number;
  readonly salt: Buffer;
  /** The output of scrypt for the correct password. */
  readonly key: Buffer;
}

/** One of OWASP's equivalent scrypt settings; it takes 32 MiB for each hash. */
const DEFAULT_COST = { logCost: 15, blockSize: 8, parallelism: 3 };
const MAX_MEMORY_BYTES = 256 * 1024 * 1024;

/** Matches a scrypt hash in the PHC string format, and captures log2(N), r, p, the salt and the derived key. */
const PHC_SCRYPT_HASH = /^\$scrypt\$ln=(1\d),r=([1-9]\d?),p=([1-9]\d?)\$([A-Za-z0-9+/]{11,})\$([A-Za-z0-9+/]{22,})$/;

export function parseHash(text: string): PasswordHash | undefined {
  const [, logCost, blockSize, parallelism, salt, key] = PHC_SCRYPT_HASH.exec(text) ?? [];
  const cost = { logCost: Number(logCost), blockSize: Number(blockSize), parallelism: Number(parallelism) };
  // scrypt needs 128 * N * r bytes of memory, and RFC 7914 section 2 requires N to be less than 2^(16 * r).
  if (
    !salt ||
    !key ||
    128 * 2 ** cost.logCost * cost.blockSize > MAX_MEMORY_BYTES ||
    cost.logCost >= 16 * cost.blockSize
  )
    return undefined;
  return { ...cost, salt: Buffer.from(salt, 'base64'), key: Buffer.from(key, 'base64') };
}

/**
 * Hashes a password with the cost, salt and output length of a given hash. The password is Unicode-normalised, because
 * keyboards differ in how they compose accented letters.
 */
function derive(password: string, { logCost, blockSize, parallelism, salt, key }: PasswordHash): Promise<Buffer> {
  const options = { N: 2 ** logCost, r: blockSize, p: parallelism, maxmem: 2 * MAX_MEMORY_BYTES };
  return new Promise((resolve, reject) => {
    scrypt(password.normalize(), salt, key.length, options, (error, derived) =>
      error ? reject(error) : resolve(derived),
    );
  });
}

/** Returns a random hash that no password matches, and that takes as long to check as a real hash of this cost. */
export function decoyHash(cost: Omit<PasswordHash, 'salt' | 'key'> = DEFAULT_COST): PasswordHash {
  return { ...cost, salt: randomBytes(16), key: randomBytes(32) };
}

export async function hashPassword(password: string): Promise<string> {
  // The decoy supplies the default cost, a random salt and the key length.
  const hash = decoyHash();
  const unpadded = (bytes: Buffer): string => bytes.toString('base64').replace(/=+$/, '');
  return `$scrypt$ln=${hash.logCost},r=${hash.blockSize},p=${hash.parallelism}$${unpadded(hash.salt)}$${unpadded(await derive(password, hash))}`;
}

export async function passwordMatches(password: string, hash: PasswordHash): Promise<boolean> {
  return timingSafeEqual(await derive(password, hash), hash.key);
}
