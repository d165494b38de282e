import { createPrivateKey, type KeyObject } from 'node:crypto';
import { SignetError, withErrorCode } from '../../util/errors.js';
import {
  type Asn1,
  bmpString,
  bytesIn,
  explicit,
  fromBer,
  implicit,
  integer,
  itemsOf,
  octets,
  oid,
  oidOf,
  sequence,
  set,
  toDer,
} from '../x509/asn1.js';
import { decryptJksKey, isJksKeyAlgorithm, type JksEntry } from './jks.js';
import { decrypt, encrypt, ITERATIONS, macMatches, makeMac, type Password } from './pkcs12-crypto.js';

const DATA = '1.2.840.113549.1.7.1';
const ENCRYPTED_DATA = '1.2.840.113549.1.7.6';
const KEY_BAG = '1.2.840.113549.1.12.10.1.1';
const SHROUDED_KEY_BAG = '1.2.840.113549.1.12.10.1.2';
const CERTIFICATE_BAG = '1.2.840.113549.1.12.10.1.3';
const X509_CERTIFICATE = '1.2.840.113549.1.9.22.1';
const FRIENDLY_NAME = '1.2.840.113549.1.9.20';
const LOCAL_KEY_ID = '1.2.840.113549.1.9.21';
/** keytool shows a certificate as a trustedCertEntry only if it has this attribute. */
const TRUSTED_KEY_USAGE = '2.16.840.1.113894.746875.1.1';
const ANY_USAGE = '2.5.29.37.0';

const UNREADABLE = 'The file is not a readable PKCS#12 keystore';

/** One SafeBag (RFC 7292 section 4.2). It keeps its own encoding, so that rewriting a keystore loses nothing. */
export interface Bag {
  readonly node: Asn1;
  readonly isKey: boolean;
  readonly certificate?: Buffer;
  readonly alias?: string;
  /** The localKeyId attribute, in hexadecimal. A key and its certificate have the same value. */
  readonly keyId?: string;
  /** True if the bag has the attribute that marks a trusted certificate for keytool. */
  readonly trusted: boolean;
}

function readBag(node: Asn1): Bag {
  const [type, wrapper, attributeSet] = itemsOf(node);
  const attributes = new Map(
    (attributeSet ? itemsOf(attributeSet) : []).map(itemsOf).map(([id, values]) => [oidOf(id), itemsOf(values)[0]]),
  );
  const alias = attributes.get(FRIENDLY_NAME)?.value;
  const keyId = attributes.get(LOCAL_KEY_ID);
  return {
    node,
    isKey: [KEY_BAG, SHROUDED_KEY_BAG].includes(oidOf(type)),
    certificate: oidOf(type) === CERTIFICATE_BAG ? bytesIn(itemsOf(itemsOf(wrapper)[0])[1]) : undefined,
    alias: typeof alias === 'string' ? alias.replace(/\0+$/, '') || undefined : undefined,
    keyId: keyId && bytesIn(keyId).toString('hex'),
    trusted: attributes.has(TRUSTED_KEY_USAGE),
  };
}

/** A PKCS#12 file is a SEQUENCE that starts with version 3. */
export const isPkcs12 = (file: Buffer): boolean =>
  /^30(80|81..|82....|83......|[0-7].)020103/.test(file.toString('hex', 0, 8));

/** The empty password has two encodings, and both are tried: '' stands for a single NUL, and null for no bytes. */
const passwordEncodings = (password: string): Password[] => (password === '' ? ['', null] : [password]);

/** Reads the bags in one safe (a SafeContents), which is either plain or encrypted with the keystore's password. */
function readSafe(contentInfo: Asn1, password: Password): Bag[] {
  const [type, content] = itemsOf(contentInfo);
  if (oidOf(type) === DATA) return itemsOf(fromBer(bytesIn(content))).map(readBag);
  // The content is an EncryptedData. Its second field, EncryptedContentInfo, has a type, an algorithm and the
  // ciphertext.
  const [, algorithm, ciphertext] = itemsOf(itemsOf(itemsOf(content)[0])[1]);
  const plaintext = decrypt(algorithm, bytesIn(ciphertext), password);
  if (!plaintext)
    throw new SignetError('KEYSTORE_PASSWORD_WRONG', 'The keystore password does not decrypt its certificates.');
  return itemsOf(fromBer(plaintext)).map(readBag);
}

export function readPkcs12(file: Buffer, password: string): Bag[] {
  if (!isPkcs12(file) && file.includes('-----BEGIN ')) throw new SignetError('KEYSTORE_IS_PEM');
  if (!isPkcs12(file)) throw new SignetError('KEYSTORE_MALFORMED');
  return withErrorCode('KEYSTORE_MALFORMED', UNREADABLE, () => {
    const [, authenticatedSafe, macData] = itemsOf(fromBer(file));
    const content = bytesIn(itemsOf(authenticatedSafe)[1]);
    // A MAC is required with a password, because otherwise removing the MAC would disable the integrity check.
    if (!macData && password !== '')
      throw new Error('it has no MAC, so its integrity cannot be checked with the password');
    const encodedPassword = passwordEncodings(password).find(
      (candidate) => !macData || macMatches(macData, content, candidate),
    );
    if (encodedPassword === undefined)
      throw new SignetError(
        'KEYSTORE_PASSWORD_WRONG',
        password === '' ? 'The keystore has a password, and none was given.' : undefined,
      );
    return itemsOf(fromBer(content)).flatMap((safe) => readSafe(safe, encodedPassword));
  });
}

/** Returns undefined when the password is wrong. */
export function openKeyBag({ node }: Bag, password: string): KeyObject | undefined {
  const plaintexts = withErrorCode('KEYSTORE_MALFORMED', UNREADABLE, () => {
    const [type, wrapper] = itemsOf(node);
    const parts = itemsOf(itemsOf(wrapper)[0]);
    // A plain key bag is not encrypted. A shrouded key bag has an encryption algorithm, followed by the ciphertext.
    if (oidOf(type) === KEY_BAG) return [toDer(sequence(...parts))];
    if (isJksKeyAlgorithm(parts[0])) return [decryptJksKey(parts[1], password)];
    return passwordEncodings(password).map((encodedPassword) => decrypt(parts[0], bytesIn(parts[1]), encodedPassword));
  });
  for (const key of plaintexts) {
    try {
      if (key) return createPrivateKey({ key, format: 'der', type: 'pkcs8' });
    } catch {
      // About one wrong password in 256 gives random bytes with valid padding, so an unreadable key means a wrong
      // password.
    }
  }
  return undefined;
}

interface BagLabels {
  readonly alias?: string;
  readonly keyId?: Buffer;
  readonly trusted?: boolean;
}

function makeBag(type: string, value: Asn1, { alias, keyId, trusted }: BagLabels): Bag {
  const attributes = [
    ...(alias ? [sequence(oid(FRIENDLY_NAME), set(bmpString(alias)))] : []),
    ...(keyId ? [sequence(oid(LOCAL_KEY_ID), set(octets(keyId)))] : []),
    ...(trusted ? [sequence(oid(TRUSTED_KEY_USAGE), set(oid(ANY_USAGE)))] : []),
  ];
  return readBag(sequence(oid(type), explicit(value), ...(attributes.length > 0 ? [set(...attributes)] : [])));
}

export function keyBag(key: KeyObject, password: string, labels: BagLabels, iterations = ITERATIONS): Bag {
  const { algorithm, ciphertext } = encrypt(key.export({ type: 'pkcs8', format: 'der' }), password, iterations);
  return makeBag(SHROUDED_KEY_BAG, sequence(algorithm, octets(ciphertext)), labels);
}

export function certificateBag(der: Buffer, labels: BagLabels): Bag {
  return makeBag(CERTIFICATE_BAG, sequence(oid(X509_CERTIFICATE), explicit(octets(der))), labels);
}

/** Returns the bags that would hold a JKS entry in a PKCS#12 file. A key keeps its JKS encryption. */
export function bagsOfJksEntry({ alias, encryptedKey, chain }: JksEntry, index: number): Bag[] {
  if (!encryptedKey) return chain.map((der) => certificateBag(der, { alias, trusted: true }));
  const labels = { alias, keyId: Buffer.from(String(index)) };
  return [
    makeBag(SHROUDED_KEY_BAG, encryptedKey, labels),
    ...chain.map((der, position) => certificateBag(der, position === 0 ? labels : {})),
  ];
}

/**
 * Writes the layout that current keytool and OpenSSL use: one plain list of bags (a safe) for the keys, which have
 * their own encryption, one encrypted safe for the other bags, and a SHA-256 MAC.
 */
export function writePkcs12(bags: readonly Bag[], password: string, iterations = ITERATIONS): Buffer {
  const encodeSafe = (holdsKeys: boolean): Buffer =>
    toDer(sequence(...bags.filter(({ isKey }) => isKey === holdsKeys).map(({ node }) => node)));
  const data = (bytes: Buffer): Asn1 => sequence(oid(DATA), explicit(octets(bytes)));
  const { algorithm, ciphertext } = encrypt(encodeSafe(false), password, iterations);
  const encrypted = sequence(
    oid(ENCRYPTED_DATA),
    explicit(sequence(integer(0), sequence(oid(DATA), algorithm, implicit(ciphertext)))),
  );
  const content = toDer(sequence(data(encodeSafe(true)), encrypted));
  return toDer(sequence(integer(3), data(content), makeMac(content, password, iterations)));
}
