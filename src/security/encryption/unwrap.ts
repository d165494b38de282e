import { createHmac, hash, randomBytes } from 'node:crypto';
import { SignetError } from '../../util/errors.js';
import type { KeyTransport } from '../algorithms.js';
import type { Credential, Hash } from '../keystore/private-key.js';
import { ecPointOf } from '../x509/keys.js';
import { type AgreedKey, unwrapAgreed } from './key-agreement.js';
import { mgf1, xor } from './oaep.js';

/**
 * An encrypted content key, as an EncryptedKey element gives it. The content key is the symmetric key that decrypts the
 * XML.
 */
export type WrappedKey = TransportedKey | AgreedKey;

/**
 * Returns a cache key made of everything that affects the result of unwrapping, apart from the private key and the
 * content key's length.
 */
export function wrappedKeyId(wrapped: WrappedKey): string {
  const parameters =
    wrapped.transport === 'ECDH_ES'
      ? [wrapped.wrap, wrapped.otherInfo.toString('hex'), ecPointOf(wrapped.originatorKey).toString('hex')]
      : [wrapped.maskHash, wrapped.label.toString('hex')];
  return [wrapped.transport, wrapped.digest, ...parameters, wrapped.ciphertext.toString('hex')].join();
}

/** A content key that is encrypted with the recipient's RSA key. */
interface TransportedKey {
  readonly transport: KeyTransport;
  readonly digest: Hash;
  readonly maskHash: Hash;
  readonly label: Buffer;
  readonly ciphertext: Buffer;
}

/** Returns 0xff when the byte is zero and 0 otherwise, without branching. */
const zeroMask = (byte: number): number => ((byte - 1) >> 8) & 0xff;

/**
 * The content key, and a byte that is zero only if the padding was valid. The key's length is known in advance, so the
 * key is taken from the end of the block. A search for the end of the padding would take a time that depends on the
 * secret bytes.
 */
type Unpadded = [key: Buffer, errorBits: number];

/** Removes OAEP padding (RFC 8017 section 7.1.2), without branching on the decrypted bytes. */
function unpadOaep(block: Buffer, keyBytes: number, { digest, maskHash, label }: TransportedKey): Unpadded {
  const labelHash = hash(digest, label, 'buffer');
  const maskedSeed = block.subarray(1, 1 + labelHash.length);
  const maskedData = block.subarray(1 + labelHash.length);
  const seed = xor(maskedSeed, mgf1(maskedData, maskedSeed.length, maskHash));
  const data = xor(maskedData, mgf1(seed, maskedData.length, maskHash));
  const expected = Buffer.concat([
    labelHash,
    Buffer.alloc(data.length - labelHash.length - keyBytes - 1),
    Buffer.of(1),
  ]);
  return [
    data.subarray(-keyBytes),
    expected.reduce((errorBits, byte, index) => errorBits | (byte ^ data.readUInt8(index)), block.readUInt8(0)),
  ];
}

/** Removes PKCS#1 v1.5 padding (RFC 8017 section 7.2.2), without branching on the decrypted bytes. */
function unpadPkcs1(block: Buffer, keyBytes: number): Unpadded {
  const separator = block.length - keyBytes - 1;
  // A valid block is 0x00, 0x02, non-zero padding bytes, 0x00, and then the key.
  const fixedByteErrors = block.readUInt8(0) | (block.readUInt8(1) ^ 2) | block.readUInt8(separator);
  return [
    block.subarray(-keyBytes),
    block.subarray(2, separator).reduce((errorBits, byte) => errorBits | zeroMask(byte), fixedByteErrors),
  ];
}

/**
 * Lets the private key remove the padding if it supports the scheme. Otherwise the private key does raw RSA, and the
 * padding is removed here. Returns undefined if the decryption gave no bytes.
 */
async function decryptAndUnpad(
  wrapped: TransportedKey,
  { key, certificate }: Credential,
  keyBytes: number,
): Promise<Unpadded | undefined> {
  const { transport, digest, maskHash: mask, label, ciphertext } = wrapped;
  if (certificate.summary.key.type !== 'rsa') return undefined;
  const isPkcs1 = transport === 'RSA1_5';
  const plaintext = await key.decrypt(
    ciphertext,
    isPkcs1 ? { scheme: 'pkcs1' } : { scheme: 'oaep', digest, mask, label },
  );
  if (plaintext !== 'unsupported') return plaintext === 'invalid' ? undefined : withLengthCheck(plaintext, keyBytes);
  const block = await key.decrypt(ciphertext, { scheme: 'none' });
  if (block === 'unsupported')
    throw new SignetError(
      'ALGORITHM_UNSUPPORTED',
      `The HSM can do neither ${transport} with ${digest} and ${mask}, nor raw RSA.`,
      {
        fix: 'Have the peer use rsa-oaep-mgf1p with SHA-1, or allow that mechanism on the token.',
      },
    ).disguisedAs('DECRYPTION_FAILED');
  try {
    return block === 'invalid'
      ? undefined
      : isPkcs1
        ? unpadPkcs1(block, keyBytes)
        : unpadOaep(block, keyBytes, wrapped);
  } catch {
    // The RSA block is too short to hold the content key and the padding for that hash.
    return undefined;
  }
}

/** Pads or truncates a key to the expected length, and sets the error bits if it had another length. */
const withLengthCheck = (key: Buffer | undefined, keyBytes: number): Unpadded | undefined =>
  key && [Buffer.concat([key], keyBytes), Number(key.length !== keyBytes)];

/** The secret from which `unwrapKey` derives its decoy keys. */
const DECOY_SECRET = randomBytes(32);

/**
 * Returns the content key. If unwrapping fails, it returns an unpredictable decoy key, which then fails to decrypt like
 * any wrong key. The decoy is the same for the same ciphertext, so repeating a request reveals nothing either. This
 * defends against the padding oracle attacks of Bleichenbacher and Manger.
 */
export async function unwrapKey(wrapped: WrappedKey, credential: Credential, keyBytes: number): Promise<Buffer> {
  const decoyKey = createHmac('sha256', DECOY_SECRET).update(wrapped.ciphertext).digest().subarray(0, keyBytes);
  const unpadded =
    wrapped.transport === 'ECDH_ES'
      ? withLengthCheck(await unwrapAgreed(wrapped, credential), keyBytes)
      : await decryptAndUnpad(wrapped, credential, keyBytes);
  // A failure that gave no bytes at all is treated like invalid padding, for which `errorBits` is not zero.
  const [key, errorBits] = unpadded ?? [decoyKey, 1];
  // A bit mask selects the real key or the decoy, so that the timing does not reveal whether the padding was valid.
  const realKeyMask = zeroMask(errorBits);
  return Buffer.from(decoyKey.map((byte, index) => (key.readUInt8(index) & realKeyMask) | (byte & ~realKeyMask)));
}
