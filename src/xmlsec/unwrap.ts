import { constants, createHmac, hash, type KeyObject, privateDecrypt, randomBytes } from 'node:crypto';
import type { Hash, KeyTransport } from './algorithms.js';
import { mgf1, xor } from './oaep.js';

export interface WrappedKey {
  readonly transport: KeyTransport;
  readonly digest: Hash;
  readonly maskHash: Hash;
  readonly label: Buffer;
  readonly ciphertext: Buffer;
}

/** 0xff when the byte is zero, else 0, with no branch. */
const zeroMask = (byte: number): number => ((byte - 1) >> 8) & 0xff;

/** The key, and a byte that is zero only if it is right. The key's length is known, so no separator is searched for. */
type Unpadded = [key: Buffer, faults: number];

/** RFC 8017 section 7.1.2. */
function unpadOaep(block: Buffer, keyBytes: number, { digest, maskHash, label }: WrappedKey): Unpadded {
  const labelHash = hash(digest, label, 'buffer');
  const [maskedSeed, maskedData] = [block.subarray(1, 1 + labelHash.length), block.subarray(1 + labelHash.length)];
  const seed = xor(maskedSeed, mgf1(maskedData, maskedSeed.length, maskHash));
  const data = xor(maskedData, mgf1(seed, maskedData.length, maskHash));
  const expected = Buffer.concat([
    labelHash,
    Buffer.alloc(data.length - labelHash.length - keyBytes - 1),
    Buffer.of(1),
  ]);
  return [
    data.subarray(-keyBytes),
    expected.reduce((faults, byte, at) => faults | (byte ^ data.readUInt8(at)), block.readUInt8(0)),
  ];
}

/** RFC 8017 section 7.2.2. */
function unpadPkcs1(block: Buffer, keyBytes: number): Unpadded {
  const separator = block.length - keyBytes - 1;
  const frame = block.readUInt8(0) | (block.readUInt8(1) ^ 2) | block.readUInt8(separator);
  return [
    block.subarray(-keyBytes),
    block.subarray(2, separator).reduce((faults, byte) => faults | zeroMask(byte), frame),
  ];
}

/** Node allows PKCS#1 v1.5 decryption only on an OpenSSL that hides bad padding by itself: 3.2 and later. */
const NATIVE_PKCS1 = constants.OPENSSL_VERSION_NUMBER >= 0x30200000;

function decryptAndUnpad(wrapped: WrappedKey, key: KeyObject, keyBytes: number): Unpadded {
  const { transport, digest, maskHash, label, ciphertext } = wrapped;
  const pkcs1 = transport === 'RSA1_5';
  // Node cannot give OAEP's digest and its mask function different hashes.
  if (pkcs1 ? NATIVE_PKCS1 : digest === maskHash) {
    const options = pkcs1 ? { padding: constants.RSA_PKCS1_PADDING } : { oaepHash: digest, oaepLabel: label };
    const plain = privateDecrypt({ key, ...options }, ciphertext);
    return [Buffer.concat([plain], keyBytes), Number(plain.length !== keyBytes)];
  }
  const block = privateDecrypt({ key, padding: constants.RSA_NO_PADDING }, ciphertext);
  return pkcs1 ? unpadPkcs1(block, keyBytes) : unpadOaep(block, keyBytes, wrapped);
}

const REJECTION_SECRET = randomBytes(32);

/**
 * Always returns a key: on any failure an unpredictable one, which then fails to decrypt like any wrong key.
 * It is the same for the same ciphertext, so that asking twice tells nothing either (Bleichenbacher, Manger).
 */
export function unwrapKey(wrapped: WrappedKey, privateKey: KeyObject, keyBytes: number): Buffer {
  const substitute = createHmac('sha256', REJECTION_SECRET).update(wrapped.ciphertext).digest().subarray(0, keyBytes);
  try {
    const [key, faults] = decryptAndUnpad(wrapped, privateKey, keyBytes);
    const keep = zeroMask(faults);
    return Buffer.from(substitute.map((byte, at) => (key.readUInt8(at) & keep) | (byte & ~keep)));
  } catch {
    return substitute;
  }
}
