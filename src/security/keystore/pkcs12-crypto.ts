import { createCipheriv, createDecipheriv, createHmac, hash, pbkdf2Sync, randomBytes } from 'node:crypto';
import { createRequire } from 'node:module';
import type Forge from 'node-forge';
import {
  type Asn1,
  asn1Null,
  bytesIn,
  integer,
  integerOf,
  isSequence,
  itemsOf,
  octets,
  oid,
  oidOf,
  sequence,
} from '../x509/asn1.js';
import { HASH_OIDS } from '../x509/signed-data.js';

const PBES2 = '1.2.840.113549.1.5.13';
const PBKDF2 = '1.2.840.113549.1.5.12';
const HMAC_SHA256 = '1.2.840.113549.2.9';
const AES_256_CBC = '2.16.840.1.101.3.4.1.42';
const SHA256 = '2.16.840.1.101.3.4.2.1';

/** The hashes of PBKDF2's pseudorandom functions, by the OID of each HMAC. */
const PRFS: Record<string, string> = {
  '1.2.840.113549.2.7': 'sha1',
  [HMAC_SHA256]: 'sha256',
  '1.2.840.113549.2.10': 'sha384',
  '1.2.840.113549.2.11': 'sha512',
};

interface Cipher {
  readonly name: string;
  readonly keyBytes: number;
}

const TRIPLE_DES = { name: 'des-ede3-cbc', keyBytes: 24 };
const PBES2_CIPHERS: Record<string, Cipher> = {
  '2.16.840.1.101.3.4.1.2': { name: 'aes-128-cbc', keyBytes: 16 },
  '2.16.840.1.101.3.4.1.22': { name: 'aes-192-cbc', keyBytes: 24 },
  [AES_256_CBC]: { name: 'aes-256-cbc', keyBytes: 32 },
  '1.2.840.113549.3.7': TRIPLE_DES,
};
/** PKCS#12's own password-based encryption schemes, which predate PBES2 (RFC 7292 appendix C). */
const LEGACY_CIPHERS: Record<string, Cipher> = {
  '1.2.840.113549.1.12.1.3': TRIPLE_DES,
  '1.2.840.113549.1.12.1.5': { name: 'rc2', keyBytes: 16 },
  '1.2.840.113549.1.12.1.6': { name: 'rc2', keyBytes: 5 },
};

/** The iteration count that keytool uses. */
export const ITERATIONS = 10_000;
/** The iteration count that a file asks for is limited, so that a damaged file cannot hang the process. */
const MAX_ITERATIONS = 1_000_000;

/**
 * PKCS#12 encodes a password in UTF-16 with a terminating NUL. For the empty password, some tools write only that NUL
 * and others write no bytes at all. Here '' stands for the first encoding, and null for the second.
 */
export type Password = string | null;

function iterationsOf(node: Asn1 | undefined): number {
  // An omitted iteration count defaults to 1 (RFC 7292 section 4).
  const count = node ? integerOf(node) : 1;
  if (count < 1 || count > MAX_ITERATIONS) throw new Error(`it asks for ${count} iterations`);
  return count;
}

function lookUpAlgorithm<T>(table: Record<string, T>, node: Asn1 | undefined): T {
  const found = table[oidOf(node)];
  if (found === undefined) throw new Error(`it uses the algorithm ${oidOf(node)}, which is not supported`);
  return found;
}

/**
 * The key derivation of RFC 7292 appendix B.2. The purpose is 1 for a key, 2 for an IV and 3 for a MAC. The version
 * in node-forge is not used, because it hashes in JavaScript and would add 65 ms to startup for each keystore.
 */
function pkcs12Kdf(
  password: Password,
  salt: Buffer,
  purpose: number,
  iterations: number,
  length: number,
  digest: string,
): Buffer {
  const blockBytes = digest === 'sha1' || digest === 'sha256' ? 64 : 128;
  const repeatToWholeBlocks = (bytes: Buffer): Buffer =>
    Buffer.alloc(Math.ceil(bytes.length / blockBytes) * blockBytes, bytes);
  const secret = Buffer.from(password === null ? '' : `${password}\0`, 'utf16le').swap16();
  const input = Buffer.concat([repeatToWholeBlocks(salt), repeatToWholeBlocks(secret)]);
  let output = Buffer.alloc(0);
  while (output.length < length) {
    let part: Buffer = Buffer.concat([Buffer.alloc(blockBytes, purpose), input]);
    for (let round = 0; round < iterations; round++) part = hash(digest, part, 'buffer');
    output = Buffer.concat([output, part]);
    // Each block of `input` becomes block + B + 1 (big-endian), where B is `part` repeated to the length of a block.
    for (let index = input.length - 1, carry = 0; index >= 0; index--) {
      const offset = index % blockBytes;
      carry =
        (offset === blockBytes - 1 ? 1 : carry >> 8) + input.readUInt8(index) + part.readUInt8(offset % part.length);
      input[index] = carry & 0xff;
    }
  }
  return output.subarray(0, length);
}

function mac(content: Buffer, password: Password, salt: Buffer, iterations: number, digest: string): Buffer {
  const key = pkcs12Kdf(password, salt, 3, iterations, hash(digest, '', 'buffer').length, digest);
  return createHmac(digest, key).update(content).digest();
}

export function macMatches(macData: Asn1, content: Buffer, password: Password): boolean {
  const [digestInfo, salt, iterations] = itemsOf(macData);
  const [algorithm, digest] = itemsOf(digestInfo);
  const hashName = lookUpAlgorithm(HASH_OIDS, itemsOf(algorithm)[0]);
  return mac(content, password, bytesIn(salt), iterationsOf(iterations), hashName).equals(bytesIn(digest));
}

export function makeMac(content: Buffer, password: string, iterations = ITERATIONS): Asn1 {
  const salt = randomBytes(20);
  const digest = mac(content, password, salt, iterations, 'sha256');
  return sequence(sequence(sequence(oid(SHA256), asn1Null()), octets(digest)), octets(salt), integer(iterations));
}

/** Derives the cipher, key and IV from an encryption AlgorithmIdentifier and the password. */
function deriveCipherKey(algorithm: Asn1 | undefined, password: Password): { cipher: Cipher; key: Buffer; iv: Buffer } {
  const [scheme, parameters] = itemsOf(algorithm);
  if (oidOf(scheme) !== PBES2) {
    const cipher = lookUpAlgorithm(LEGACY_CIPHERS, scheme);
    const [salt, iterations] = itemsOf(parameters);
    const derive = (purpose: number, length: number): Buffer =>
      pkcs12Kdf(password, bytesIn(salt), purpose, iterationsOf(iterations), length, 'sha1');
    return { cipher, key: derive(1, cipher.keyBytes), iv: derive(2, 8) };
  }
  const [derivation, encryption] = itemsOf(parameters).map(itemsOf);
  // This call only rejects a key derivation other than PBKDF2.
  lookUpAlgorithm({ [PBKDF2]: true }, derivation?.[0]);
  const [salt, iterations, ...rest] = itemsOf(derivation?.[1]);
  // The optional fields are keyLength, an INTEGER, and the pseudorandom function, a SEQUENCE that defaults to
  // HMAC-SHA1.
  const prf = rest.find(isSequence);
  const cipher = lookUpAlgorithm(PBES2_CIPHERS, encryption?.[0]);
  const hashName = prf ? lookUpAlgorithm(PRFS, itemsOf(prf)[0]) : 'sha1';
  // PBES2 takes the password as UTF-8, where the rest of PKCS#12 takes UTF-16.
  const key = pbkdf2Sync(password ?? '', bytesIn(salt), iterationsOf(iterations), cipher.keyBytes, hashName);
  return { cipher, key, iv: bytesIn(encryption?.[1]) };
}

/** Returns undefined when invalid padding shows that the password is wrong. */
export function decrypt(algorithm: Asn1 | undefined, ciphertext: Buffer, password: Password): Buffer | undefined {
  const { cipher, key, iv } = deriveCipherKey(algorithm, password);
  if (cipher.name === 'rc2') {
    // OpenSSL 3, and so Node, no longer has RC2.
    const forge = createRequire(import.meta.url)('node-forge') as typeof Forge;
    const rc2 = forge.rc2.createDecryptionCipher(key.toString('latin1'), key.length * 8);
    rc2.start(iv.toString('latin1'));
    rc2.update(forge.util.createBuffer(ciphertext.toString('latin1')));
    return rc2.finish() ? Buffer.from(rc2.output.getBytes(), 'latin1') : undefined;
  }
  const decipher = createDecipheriv(cipher.name, key, iv);
  try {
    return Buffer.concat([decipher.update(ciphertext), decipher.final()]);
  } catch {
    return undefined;
  }
}

export function encrypt(
  plaintext: Buffer,
  password: string,
  iterations: number,
): { algorithm: Asn1; ciphertext: Buffer } {
  const settings = sequence(octets(randomBytes(20)), integer(iterations), sequence(oid(HMAC_SHA256), asn1Null()));
  const scheme = sequence(sequence(oid(PBKDF2), settings), sequence(oid(AES_256_CBC), octets(randomBytes(16))));
  const algorithm = sequence(oid(PBES2), scheme);
  const { cipher, key, iv } = deriveCipherKey(algorithm, password);
  const encipher = createCipheriv(cipher.name, key, iv);
  return { algorithm, ciphertext: Buffer.concat([encipher.update(plaintext), encipher.final()]) };
}
