export interface SaltedKey {
  readonly salt: Buffer;
  /** The output of the hash function for the correct password. */
  readonly key: Buffer;
}

export interface ScryptHash extends SaltedKey {
  readonly scheme: 'scrypt';
  /** `logCost` is the base-2 logarithm of scrypt's N. `blockSize` and `parallelism` are its r and p. */
  readonly cost: { readonly logCost: number; readonly blockSize: number; readonly parallelism: number };
}

export interface Pbkdf2Hash extends SaltedKey {
  readonly scheme: 'pbkdf2';
  readonly cost: { readonly digest: keyof typeof DIGEST_BYTES; readonly rounds: number };
}

/** Signet writes scrypt. The other schemes are for users who were imported from another product. */
export type PasswordHash =
  | ScryptHash
  | Pbkdf2Hash
  | (SaltedKey &
      (
        | { readonly scheme: 'bcrypt'; readonly cost: { readonly logCost: number } }
        | { readonly scheme: 'argon2id'; readonly cost: Readonly<Record<'kibibytes' | 'passes' | 'lanes', number>> }
        | { readonly scheme: 'ssha'; readonly cost?: undefined }
      ));

/** Why a hash cannot be used. It completes the sentence "The hash …", and never quotes the hash. */
type Fault = string;

export const MAX_MEMORY_BYTES = 256 * 1024 * 1024;
const MAX_BCRYPT_COST = 14;
const MAX_PBKDF2_ROUNDS = 2_000_000;
/** A 64-byte key, as Keycloak stores it, is four blocks of SHA-1. */
const MAX_PBKDF2_WORK = 4 * MAX_PBKDF2_ROUNDS;
const MAX_ARGON2_PASSES = 10;
const MAX_ARGON2_LANES = 255;
const MIN_ARGON2_SALT_BYTES = 8;
const MIN_KEY_BYTES = 16;
const MAX_SALT_OR_KEY_BYTES = 1024;

export const DIGEST_BYTES = { sha1: 20, sha256: 32, sha512: 64 };

/** Returns how many HMACs a check computes. PBKDF2 runs all its rounds again for each digest-sized block of the key. */
export const pbkdf2Work = ({ cost, key }: Pbkdf2Hash): number =>
  cost.rounds * Math.ceil(key.length / DIGEST_BYTES[cost.digest]);

/** Matches a scrypt hash in the PHC string format, and captures log2(N), r, p, the salt and the derived key. */
const PHC_SCRYPT_HASH = /^\$scrypt\$ln=(1\d),r=([1-9]\d?),p=([1-9]\d?)\$([A-Za-z0-9+/]{11,})\$([A-Za-z0-9+/]{22,})$/;

export function parseScrypt(text: string): ScryptHash | undefined {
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
  return { scheme: 'scrypt', cost, salt: Buffer.from(salt, 'base64'), key: Buffer.from(key, 'base64') };
}

/** Decodes base64 with or without padding. passlib writes "." for "+". */
function decodeField(text = ''): Buffer | undefined {
  const digits = /^([A-Za-z0-9+./]+)={0,2}$/.exec(text)?.[1];
  return digits && digits.length % 4 !== 1 ? Buffer.from(digits.replaceAll('.', '+'), 'base64') : undefined;
}

function parseSaltAndKey(saltText: string | undefined, keyText: string | undefined): SaltedKey | Fault {
  const salt = decodeField(saltText);
  const key = decodeField(keyText);
  if (!salt || !key) return `has a ${salt ? 'key' : 'salt'} that is not base64`;
  // Wrong passwords would match a short key by chance.
  if (key.length < MIN_KEY_BYTES) return `has a key of ${key.length} bytes, and the least is ${MIN_KEY_BYTES}`;
  if (Math.max(salt.length, key.length) > MAX_SALT_OR_KEY_BYTES)
    return `has a salt or key of more than ${MAX_SALT_OR_KEY_BYTES} bytes`;
  return { salt, key };
}

const BCRYPT_DIGITS = './ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789';
const BASE64_DIGITS = `${BCRYPT_DIGITS.slice(2)}+/`;

/** bcrypt's encoding is base64 with the digits in another order. */
const decodeBcryptField = (text: string): Buffer =>
  Buffer.from(
    text.replace(/./g, (digit) => BASE64_DIGITS.charAt(BCRYPT_DIGITS.indexOf(digit))),
    'base64',
  );

/** The three prefixes give the same result for any UTF-8 password. They record which old bugs a producer had fixed. */
function parseBcrypt(text: string): PasswordHash | Fault {
  const [, costText, salt, key] = /^\$2[aby]\$(\d\d)\$([./A-Za-z0-9]{22})([./A-Za-z0-9]{31})$/.exec(text) ?? [];
  if (!salt || !key) return 'is not bcrypt’s 60 characters: a prefix, a two-digit cost, "$", and the salt and key';
  const logCost = Number(costText);
  if (logCost < 4 || logCost > MAX_BCRYPT_COST)
    return `has the bcrypt cost ${logCost}, which is not from 4 to ${MAX_BCRYPT_COST}`;
  return { scheme: 'bcrypt', cost: { logCost }, salt: decodeBcryptField(salt), key: decodeBcryptField(key) };
}

function parseArgon2id(text: string): PasswordHash | Fault {
  const [, version, parameters = '', salt, key] =
    /^\$argon2id\$(?:v=(\d+)\$)?((?:[mtp]=\d{1,10},){2}[mtp]=\d{1,10})\$([^$]*)\$([^$]*)$/.exec(text) ?? [];
  // Producers differ in the order of the three parameters.
  const [kibibytes, passes, lanes] = ['m', 't', 'p'].map((name) =>
    Number(new RegExp(`${name}=(\\d+)`).exec(parameters)?.[1]),
  );
  if (!kibibytes || !passes || !lanes) return 'is not of the form $argon2id$v=19$m=N,t=N,p=N$SALT$KEY, with N above 0';
  // A hash without a version is of version 16, which gives other keys.
  if (version !== '19') return 'is not of Argon2 version 1.3, which is written v=19';
  if (kibibytes * 1024 > MAX_MEMORY_BYTES) return `needs ${kibibytes} KiB for Argon2, and the most is 256 MiB`;
  if (passes > MAX_ARGON2_PASSES) return `has ${passes} passes of Argon2, and the most is ${MAX_ARGON2_PASSES}`;
  if (lanes > MAX_ARGON2_LANES || kibibytes < 8 * lanes)
    return `has ${lanes} lanes of Argon2, but p may be at most ${MAX_ARGON2_LANES}, and at most an eighth of m`;
  const fields = parseSaltAndKey(salt, key);
  if (typeof fields === 'string') return fields;
  if (fields.salt.length < MIN_ARGON2_SALT_BYTES) return `has a salt of less than ${MIN_ARGON2_SALT_BYTES} bytes`;
  return { scheme: 'argon2id', cost: { kibibytes, passes, lanes }, ...fields };
}

/** passlib leaves out "i=" and "-sha1". Some other producers add the key's length, as ",l=32". */
function parsePbkdf2(text: string): PasswordHash | Fault {
  const [, digest = 'sha1', roundsText, keyLength, salt, key] =
    /^\$pbkdf2(?:-(sha1|sha256|sha512))?\$(?:i=)?(\d{1,10})(?:,l=(\d+))?\$([^$]*)\$([^$]*)$/.exec(text) ?? [];
  if (!roundsText) return 'is not of the form $pbkdf2-sha256$i=N$SALT$KEY, with sha1, sha256 or sha512';
  const rounds = Number(roundsText);
  if (rounds < 1 || rounds > MAX_PBKDF2_ROUNDS)
    return `has ${rounds} rounds of PBKDF2, which is not from 1 to ${MAX_PBKDF2_ROUNDS}`;
  const fields = parseSaltAndKey(salt, key);
  if (typeof fields === 'string') return fields;
  if (keyLength && Number(keyLength) !== fields.key.length) return 'has a key of another length than its "l" says';
  const hash = { scheme: 'pbkdf2', cost: { digest, rounds }, ...fields } as Pbkdf2Hash;
  return pbkdf2Work(hash) > MAX_PBKDF2_WORK
    ? `has so long a key that a check would take more than ${MAX_PBKDF2_WORK} rounds of PBKDF2 in all`
    : hash;
}

/** The value is the SHA-1 of the password and the salt, followed by the salt. */
function parseSsha(text: string): PasswordHash | Fault {
  const bytes = decodeField(text.slice('{SSHA}'.length));
  if (!bytes || bytes.length <= DIGEST_BYTES.sha1 || bytes.length > MAX_SALT_OR_KEY_BYTES)
    return 'is not {SSHA} followed by the base64 of a 20-byte digest and a salt';
  return { scheme: 'ssha', key: bytes.subarray(0, DIGEST_BYTES.sha1), salt: bytes.subarray(DIGEST_BYTES.sha1) };
}

/**
 * True if the text starts as other products' hashes do: with `$NAME$`, `{NAME}` or Django's `NAME$COST$`, or with the
 * "!" or "*" that marks a locked account.
 */
export const isImportedHash = (text: string): boolean =>
  /^\s*(?:\$(?!scrypt\$)[\w-]+\$|\{[\w-]+\}|\w+\$[^$]*\$|[!*](?:$|[!*$]))/.test(text);

/** Parses another product's hash, or returns the reason why it cannot be used. */
export function parseImportedHash(text: string): PasswordHash | Fault {
  if (/\s/.test(text)) return 'contains white space';
  if (/^\$2[aby]\$/.test(text)) return parseBcrypt(text);
  if (text.startsWith('$argon2id$')) return parseArgon2id(text);
  if (text.startsWith('$pbkdf2')) return parsePbkdf2(text);
  if (/^\{SSHA\}/i.test(text)) return parseSsha(text);
  if (/^\{\w+\}\$(?:2[aby]|argon2id)\$/.test(text)) return 'must be written without the name in braces at its start';
  return 'is not scrypt, bcrypt ($2a$, $2b$ or $2y$), $argon2id$, $pbkdf2-…$ or {SSHA}';
}
