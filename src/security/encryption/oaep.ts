import { constants, hash, type KeyObject, publicEncrypt, randomBytes } from 'node:crypto';
import type { Hash } from '../keystore/private-key.js';

/** The mask generation function MGF1 (RFC 8017 appendix B.2.1). */
export function mgf1(seed: Buffer, length: number, digest: Hash): Buffer {
  const blocks: Buffer[] = [];
  for (let bytesMade = 0; bytesMade < length; bytesMade += blocks[0]?.length ?? length) {
    const counter = Buffer.alloc(4);
    counter.writeUInt32BE(blocks.length);
    blocks.push(hash(digest, Buffer.concat([seed, counter]), 'buffer'));
  }
  return Buffer.concat(blocks, length);
}

export const xor = (a: Buffer, b: Buffer): Buffer => Buffer.from(a.map((byte, index) => byte ^ b.readUInt8(index)));

/**
 * RSA-OAEP encryption (RFC 8017 section 7.1.1). The padding is built here only when the digest and the hash of the mask
 * function differ, which Node does not support.
 */
export function encryptOaep(secret: Buffer, key: KeyObject, digest: Hash, maskHash: Hash): Buffer {
  if (digest === maskHash) return publicEncrypt({ key, oaepHash: digest }, secret);
  // The OAEP label is always empty.
  const labelHash = hash(digest, '', 'buffer');
  const blockBytes = Math.ceil((key.asymmetricKeyDetails?.modulusLength ?? 0) / 8);
  const filler = Buffer.alloc(blockBytes - secret.length - 2 * labelHash.length - 2);
  const seed = randomBytes(labelHash.length);
  const data = Buffer.concat([labelHash, filler, Buffer.of(1), secret]);
  const maskedData = xor(data, mgf1(seed, data.length, maskHash));
  const maskedSeed = xor(seed, mgf1(maskedData, seed.length, maskHash));
  return publicEncrypt(
    { key, padding: constants.RSA_NO_PADDING },
    Buffer.concat([Buffer.of(0), maskedSeed, maskedData]),
  );
}
