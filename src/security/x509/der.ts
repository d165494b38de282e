/** One DER value, as offsets into its buffer. Nothing is copied, so a list of any length can be walked quickly. */
export interface Der {
  readonly tag: number;
  /** The offset of the value's tag. */
  readonly start: number;
  /** The offset of the value's content, after its tag and length. */
  readonly content: number;
  readonly end: number;
}

/** The DER tags. `octets` is OCTET STRING, and `time` is GeneralizedTime. */
export const TAG = {
  boolean: 1,
  integer: 2,
  octets: 4,
  oid: 6,
  enumerated: 10,
  sequence: 0x30,
  utcTime: 23,
  time: 24,
} as const;

/**
 * Reads the value at `start`. It throws if the value extends past `limit`, or if its tag is not the expected one.
 * `limit` is an offset, usually the end of the enclosing value.
 */
export function derAt(bytes: Buffer, start: number, limit: number, expectedTag?: number): Der {
  // A first length byte below 0x80 is the length itself, and a higher one gives the number of length bytes that follow.
  // 0x80 is BER's indefinite length, which is rejected. A missing length byte defaults to 0x80, so that it is rejected
  // too.
  const [tag = 0, firstLengthByte = 0x80] = [bytes[start], bytes[start + 1]];
  const lengthBytes = firstLengthByte < 0x80 ? 0 : firstLengthByte - 0x80;
  const content = start + 2 + lengthBytes;
  if (firstLengthByte === 0x80 || lengthBytes > 4 || content > limit) throw new Error('a length is malformed');
  const end = content + (lengthBytes === 0 ? firstLengthByte : bytes.readUIntBE(start + 2, lengthBytes));
  if (end > limit) throw new Error('a value is cut short');
  if (expectedTag !== undefined && tag !== expectedTag) throw new Error('a value has the wrong type');
  return { tag, start, content, end };
}

const MAX_PARTS = 64;

/** Returns the fields of a SEQUENCE. Their number is limited, so do not use it for a long list. */
export function partsOf(bytes: Buffer, { content, end }: Der): Der[] {
  const parts: Der[] = [];
  for (let offset = content; offset < end; offset = parts.at(-1)?.end ?? end)
    if (parts.push(derAt(bytes, offset, end)) > MAX_PARTS) throw new Error('a value has too many parts');
  return parts;
}

export const encodingOf = (bytes: Buffer, { start, end }: Der): Buffer => bytes.subarray(start, end);

export const contentOf = (bytes: Buffer, { content, end }: Der): Buffer => bytes.subarray(content, end);

export function sequenceOf(parts: readonly Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  // 0x84 says that a four-byte length follows. That is valid BER, but not the shortest form that DER requires.
  const header = Buffer.of(TAG.sequence, 0x84, 0, 0, 0, 0);
  header.writeUInt32BE(content.length, 2);
  return Buffer.concat([header, content]);
}

/** Reads a non-negative INTEGER of at most 64 bytes. */
export function readUnsignedInteger(bytes: Buffer): bigint {
  const content = contentOf(bytes, derAt(bytes, 0, bytes.length, TAG.integer));
  if (content.length === 0 || content.length > 64 || content.readInt8(0) < 0)
    throw new Error('a number is out of range');
  return BigInt(`0x${content.toString('hex')}`);
}
