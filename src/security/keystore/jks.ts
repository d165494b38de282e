import { hash, timingSafeEqual } from 'node:crypto';
import { SignetError, withErrorCode } from '../../util/errors.js';
import { type Asn1, bytesIn, fromBer, itemsOf, oidOf } from '../x509/asn1.js';

/** One entry of a JKS file. An entry without a key is a trusted certificate. */
export interface JksEntry {
  readonly alias: string;
  /** The private key, as a PKCS#8 EncryptedPrivateKeyInfo. */
  readonly encryptedKey?: Asn1;
  /** The certificates in DER. A key's own certificate comes first. */
  readonly chain: readonly Buffer[];
}

const PRIVATE_KEY_TAG = 1;
const TRUSTED_CERTIFICATE_TAG = 2;
const SHA1_BYTES = 20;
/** The OID of Sun's proprietary encryption of the keys in a JKS file. */
const KEY_PROTECTOR = '1.3.6.1.4.1.42.2.17.1.1';
/** The fixed text that Java hashes between the password and the file's content. */
const DIGEST_PHRASE = Buffer.from('Mighty Aphrodite');

export const isJks = (file: Buffer): boolean => file.toString('hex', 0, 4) === 'feedfeed';
export const isJceks = (file: Buffer): boolean => file.toString('hex', 0, 4) === 'cececece';

const sha1 = (...parts: Buffer[]): Buffer => hash('sha1', Buffer.concat(parts), 'buffer');
const utf16BigEndian = (password: string): Buffer => Buffer.from(password, 'utf16le').swap16();

/** Reads the values that Java's DataOutputStream writes. */
class DataReader {
  offset = 0;

  constructor(private readonly file: Buffer) {}

  bytes(length: number): Buffer {
    if (length > this.file.length - this.offset) throw new Error('it ends too early');
    return this.file.subarray(this.offset, (this.offset += length));
  }

  integer(): number {
    return this.bytes(4).readUInt32BE();
  }

  /** Reads Java's modified UTF-8, which encodes each UTF-16 code unit by itself, in one to three bytes. */
  text(): string {
    const encoded = this.bytes(this.bytes(2).readUInt16BE()).toString('latin1');
    return encoded.replace(/[\xc0-\xdf].|[\xe0-\xef]../gs, (sequence) => {
      const [lead = 0, ...rest] = Buffer.from(sequence, 'latin1');
      return String.fromCharCode(rest.reduce((unit, byte) => (unit << 6) | (byte & 0x3f), lead & 0x1f));
    });
  }
}

function readEntry(reader: DataReader, version: number): JksEntry {
  const readCertificate = (): Buffer => {
    if (version === 2 && !/^X\.?509$/i.test(reader.text())) throw new Error('it has a certificate that is not X.509');
    return reader.bytes(reader.integer());
  };
  const tag = reader.integer();
  const alias = reader.text();
  // The entry's creation time is not needed.
  reader.bytes(8);
  if (tag === TRUSTED_CERTIFICATE_TAG) return { alias, chain: [readCertificate()] };
  if (tag !== PRIVATE_KEY_TAG) throw new Error('it has an entry of an unknown type');
  const encryptedKey = fromBer(reader.bytes(reader.integer()));
  const chain: Buffer[] = [];
  for (let remaining = reader.integer(); remaining > 0; remaining--) chain.push(readCertificate());
  return { alias, encryptedKey, chain };
}

/** Reads a JKS file. Its integrity digest is always verified, with the empty password too. */
export function readJks(file: Buffer, password: string): JksEntry[] {
  const reader = new DataReader(file);
  const entries: JksEntry[] = [];
  // The structure is read first, so that a truncated file is not reported as a wrong password.
  const storedDigest = withErrorCode('KEYSTORE_MALFORMED', 'The file is not a readable JKS keystore', () => {
    // The magic number is skipped.
    reader.bytes(4);
    const version = reader.integer();
    if (version !== 1 && version !== 2) throw new Error(`its version is ${version}, not 1 or 2`);
    for (let remaining = reader.integer(); remaining > 0; remaining--) entries.push(readEntry(reader, version));
    return reader.bytes(SHA1_BYTES);
  });
  const content = file.subarray(0, reader.offset - SHA1_BYTES);
  if (timingSafeEqual(sha1(utf16BigEndian(password), DIGEST_PHRASE, content), storedDigest)) return entries;
  throw new SignetError(
    'KEYSTORE_PASSWORD_WRONG',
    password === ''
      ? 'The keystore has a password, and none was given.'
      : 'The keystore password is wrong, or the file was altered: its integrity digest does not match.',
  );
}

export const isJksKeyAlgorithm = (algorithm: Asn1 | undefined): boolean =>
  oidOf(itemsOf(algorithm)[0]) === KEY_PROTECTOR;

/**
 * Returns a key as PKCS#8, or undefined if the password is wrong. The encrypted data is a salt, the key XORed with a
 * chain of SHA-1 digests that starts from that salt, and a digest of the password and the key.
 */
export function decryptJksKey(encryptedData: Asn1 | undefined, password: string): Buffer | undefined {
  const data = bytesIn(encryptedData);
  if (data.length <= 2 * SHA1_BYTES) throw new Error('an encrypted key is too short');
  const passwordBytes = utf16BigEndian(password);
  const key = Buffer.from(data.subarray(SHA1_BYTES, -SHA1_BYTES));
  let block = data.subarray(0, SHA1_BYTES);
  for (const [index, byte] of key.entries()) {
    if (index % SHA1_BYTES === 0) block = sha1(passwordBytes, block);
    key[index] = byte ^ block.readUInt8(index % SHA1_BYTES);
  }
  return timingSafeEqual(sha1(passwordBytes, key), data.subarray(-SHA1_BYTES)) ? key : undefined;
}
