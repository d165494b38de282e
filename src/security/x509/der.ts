/** One DER value, as offsets into its buffer. Nothing is copied, so a list of any length can be walked quickly. */
export interface Der {
  readonly tag: number;
  /** The offset of the value's tag. */
  readonly start: number;
  readonly content: number;
  readonly end: number;
}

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

/** Reads the value at `start`. It throws if the value extends past `limit`, or if its tag is not the expected one. */
export function derAt(bytes: Buffer, start: number, limit: number, expected?: number): Der {
  const [tag = 0, first = 0x80] = [bytes[start], bytes[start + 1]];
  const lengthBytes = first < 0x80 ? 0 : first - 0x80;
  const content = start + 2 + lengthBytes;
  if (first === 0x80 || lengthBytes > 4 || content > limit) throw new Error('a length is malformed');
  const end = content + (lengthBytes === 0 ? first : bytes.readUIntBE(start + 2, lengthBytes));
  if (end > limit) throw new Error('a value is cut short');
  if (expected !== undefined && tag !== expected) throw new Error('a value has the wrong type');
  return { tag, start, content, end };
}

const MAX_PARTS = 64;

/** Returns the fields of a SEQUENCE. Their number is limited, so do not use it for a long list. */
export function partsOf(bytes: Buffer, { content, end }: Der): Der[] {
  const parts: Der[] = [];
  for (let at = content; at < end; at = parts.at(-1)?.end ?? end)
    if (parts.push(derAt(bytes, at, end)) > MAX_PARTS) throw new Error('a value has too many parts');
  return parts;
}

export const encodingOf = (bytes: Buffer, { start, end }: Der): Buffer => bytes.subarray(start, end);

export const contentOf = (bytes: Buffer, { content, end }: Der): Buffer => bytes.subarray(content, end);

export function sequenceOf(parts: readonly Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const header = Buffer.of(TAG.sequence, 0x84, 0, 0, 0, 0);
  header.writeUInt32BE(content.length, 2);
  return Buffer.concat([header, content]);
}

/** Reads a non-negative INTEGER of any size. */
export function readUnsignedInteger(bytes: Buffer): bigint {
  const content = contentOf(bytes, derAt(bytes, 0, bytes.length, TAG.integer));
  if (content.length === 0 || content.length > 64 || content.readInt8(0) < 0)
    throw new Error('a number is out of range');
  return BigInt(`0x${content.toString('hex')}`);
}
