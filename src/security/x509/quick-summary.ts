import { isUtf8 } from 'node:buffer';
import { hash } from 'node:crypto';
import type { CertificateSummary } from './certificate.js';
import { contentOf, type Der, derAt, partsOf, TAG } from './der.js';

// Parsing certificates with OpenSSL 3 would take two fifths of the time of loading a federation's aggregate. This file
// reads an ordinary certificate directly, and gives the same `CertificateSummary` as `Certificate.parse`, which uses
// OpenSSL. The summary only describes the certificate: OpenSSL still parses it before its key is used.

const BIT_STRING = 3;
const NULL = 5;
const SET = 0x31;
const VERSION = 0xa0;
const EXTENSIONS = 0xa3;
/** The tags of UTF8String, PrintableString and IA5String. */
const [UTF8_TAG, ...ASCII_TAGS] = [12, 19, 22];
/** The content of the AlgorithmIdentifier for rsaEncryption, in hexadecimal. */
const RSA_ENCRYPTION = '06092a864886f70d0101010500';
/** Matches the content of the AlgorithmIdentifier for RSA with SHA-1, SHA-256, SHA-384 or SHA-512. */
const SHA_WITH_RSA = /^06092a864886f70d0101(05|0b|0c|0d)0500$/;
const BASIC_CONSTRAINTS = '551d13';
const KEY_USAGE = '551d0f';
/** The keyCertSign bit in the first byte of keyUsage. */
const KEY_CERT_SIGN = 4;
const MAX_BYTES = 8192;

/** OpenSSL's names for the attribute types in a distinguished name, by the OID's content in hexadecimal. */
const ATTRIBUTE_LABELS: Readonly<Record<string, string>> = {
  '550403': 'CN',
  '550405': 'serialNumber',
  '550406': 'C',
  '550407': 'L',
  '550408': 'ST',
  '55040a': 'O',
  '55040b': 'OU',
  '2a864886f70d010901': 'emailAddress',
  '0992268993f22c640119': 'DC',
};

/** Matches text in which OpenSSL would escape nothing. */
const NEEDS_NO_ESCAPING = /^(?![ #])[^\p{Cc},+"\\<>;]+(?<! )$/u;
const TIME = /^\d{4}(0[1-9]|1[0-2])\d\d([01]\d|2[0-3])[0-5]\d[0-5]\dZ$/;

/** Abandons the quick summary, so that the certificate is left to OpenSSL. */
function assertOrdinary(condition: unknown): asserts condition {
  if (!condition) throw new Error('The certificate is too unusual for a quick summary.');
}

const hexOf = (der: Buffer, { content, end }: Der): string => der.toString('hex', content, end);

/** Returns a value's fields, which must have exactly these tags. The tag 0 matches any tag. */
function fieldsWithTags<const Tags extends number[]>(
  der: Buffer,
  value: Der,
  ...tags: Tags
): { [At in keyof Tags]: Der } {
  const parts = partsOf(der, value);
  assertOrdinary(parts.length === tags.length && parts.every(({ tag }, index) => tag === (tags[index] || tag)));
  return parts as { [At in keyof Tags]: Der };
}

function nameIn(der: Buffer, name: Der): string {
  const parts = partsOf(der, name).map((set) => {
    const [type, value] = fieldsWithTags(der, fieldsWithTags(der, set, TAG.sequence)[0], TAG.oid, 0);
    const label = ATTRIBUTE_LABELS[hexOf(der, type)];
    const bytes = contentOf(der, value);
    const text = bytes.toString();
    assertOrdinary(set.tag === SET && label && NEEDS_NO_ESCAPING.test(text) && isUtf8(bytes));
    assertOrdinary(value.tag === UTF8_TAG || (ASCII_TAGS.includes(value.tag) && text.length === bytes.length));
    return `${label}=${text}`;
  });
  return parts.reverse().join(', ');
}

function timeIn(der: Buffer, { tag, content, end }: Der): number {
  const text = der.toString('latin1', content, end);
  // UTCTime has a two-digit year, in which 00 to 49 mean 2000 to 2049.
  const fourDigitYearTime = tag === TAG.utcTime ? `${text < '5' ? 20 : 19}${text}` : tag === TAG.time ? text : '';
  const part = (offset: number, length = 2): number => Number(fourDigitYearTime.slice(offset, offset + length));
  assertOrdinary(TIME.test(fourDigitYearTime));
  const year = part(0, 4);
  const day = part(6);
  const time = Date.UTC(year, part(4) - 1, day, part(8), part(10), part(12));
  assertOrdinary(year >= 1970 && new Date(time).getUTCDate() === day);
  return time;
}

/** Returns a positive INTEGER's bytes, without the leading zero that marks its sign. */
function positiveIntegerIn(der: Buffer, integer: Der): Buffer {
  const bytes = contentOf(der, integer);
  const [first = 0x80, second = 0] = [bytes[0], bytes[1]];
  assertOrdinary(first < 0x80 && (first > 0 || second >= 0x80));
  return first === 0 ? bytes.subarray(1) : bytes;
}

function keyIn(der: Buffer, info: Der): Pick<CertificateSummary, 'key' | 'keyFingerprint'> {
  const [algorithm, bits] = fieldsWithTags(der, info, TAG.sequence, BIT_STRING);
  // The first byte of the BIT STRING counts its unused bits, and the RSAPublicKey follows it.
  const [key] = fieldsWithTags(der, { ...bits, content: bits.content + 1 }, TAG.sequence);
  const [modulus, exponent] = fieldsWithTags(der, key, TAG.integer, TAG.integer);
  const n = positiveIntegerIn(der, modulus);
  const e = positiveIntegerIn(der, exponent);
  assertOrdinary(hexOf(der, algorithm) === RSA_ENCRYPTION && der[bits.content] === 0 && e.length <= 4);
  return {
    keyFingerprint: hash('sha256', `${n.toString('base64url')}.${e.toString('base64url')}`),
    key: { type: 'rsa', bits: (n.length - 1) * 8 + 32 - Math.clz32(n[0] ?? 0) },
  };
}

/**
 * True if basicConstraints says cA, and keyUsage is absent or has keyCertSign. OpenSSL reports "not a CA" if any
 * extension is damaged. This function does not parse the other extensions, so it might report a CA in that case. It
 * never misses a certificate that OpenSSL would treat as a CA.
 */
function isCaFromExtensions(der: Buffer, wrapper: Der): boolean {
  const values = new Map<string, string>();
  for (const extension of partsOf(der, fieldsWithTags(der, wrapper, TAG.sequence)[0])) {
    const [id, ...rest] = partsOf(der, extension);
    const [value, critical] = rest.reverse();
    assertOrdinary(
      extension.tag === TAG.sequence && id?.tag === TAG.oid && value?.tag === TAG.octets && rest.length <= 2,
    );
    assertOrdinary(
      // The OID must be complete, have no 0x80 byte (which could be a redundant leading zero), and not repeat an
      // earlier extension's OID.
      /^(([89a-f].)*[0-7].)+$/.test(hexOf(der, id)) &&
        !contentOf(der, id).includes(0x80) &&
        !values.has(hexOf(der, id)),
    );
    assertOrdinary(!critical || (critical.tag === TAG.boolean && critical.end - critical.content === 1));
    values.set(hexOf(der, id), hexOf(der, value));
  }
  // The defaults stand for absent extensions: an empty basicConstraints, and a keyUsage that allows everything.
  const [constraints = '3000', usage = '030200ff'] = [values.get(BASIC_CONSTRAINTS), values.get(KEY_USAGE)];
  assertOrdinary(
    // basicConstraints must be empty, or have only cA, or have a true cA and a one-byte path length. keyUsage must have
    // one byte of flags. If the BIT STRING's count of unused bits includes keyCertSign, that bit must be zero.
    /^30(00|03010100|030101ff|060101ff0201[0-7].)$/.test(constraints) && /^03020[0-2]..$|^03020[3-7].[08]$/.test(usage),
  );
  // 0101ff is the BOOLEAN true of cA, which follows the four hexadecimal digits of the SEQUENCE's header.
  return constraints.startsWith('0101ff', 4) && (parseInt(usage.slice(-2), 16) & KEY_CERT_SIGN) !== 0;
}

function summarise(der: Buffer): CertificateSummary {
  const { sequence } = TAG;
  // The buffer is treated as the content of an imaginary value, to check that it holds exactly one SEQUENCE.
  const [certificate] = fieldsWithTags(der, { tag: NULL, start: 0, content: 0, end: der.length }, sequence);
  const [body, outerAlgorithm, signature] = fieldsWithTags(der, certificate, sequence, sequence, BIT_STRING);
  const version = derAt(der, body.content, body.end, VERSION);
  // A version 3 TBSCertificate has seven fields before its optional ones.
  const hasExtensions = partsOf(der, body).length > 7;
  const [, serial, algorithm, issuerName, validity, subjectName, key, extensions] = fieldsWithTags(
    der,
    body,
    ...([VERSION, TAG.integer, sequence, sequence, sequence, sequence, sequence] as const),
    ...(hasExtensions ? [EXTENSIONS] : []),
  );
  // 020102 is the INTEGER 2, which means X.509 version 3.
  assertOrdinary(hexOf(der, version) === '020102' && der[signature.content] === 0 && der.length <= MAX_BYTES);
  assertOrdinary(SHA_WITH_RSA.test(hexOf(der, algorithm)) && hexOf(der, algorithm) === hexOf(der, outerAlgorithm));
  // OpenSSL would re-encode a length that is not in its shortest form, which would change the fingerprint. A four-byte
  // header is the shortest form only for a content of more than 255 bytes.
  assertOrdinary(
    [certificate, body, signature].every(({ start, content, end }) => content - start === 4 && end - content > 0xff),
  );
  assertOrdinary(outerAlgorithm.content - outerAlgorithm.start === 2 && positiveIntegerIn(der, serial));
  const [notBefore, notAfter] = fieldsWithTags(der, validity, 0, 0);
  const subject = nameIn(der, subjectName);
  const issuer = nameIn(der, issuerName);
  return {
    base64: der.toString('base64'),
    subject,
    // Equal names share one string, which saves memory.
    issuer: issuer === subject ? subject : issuer,
    fingerprint: hash('sha256', der),
    ...keyIn(der, key),
    notBefore: timeIn(der, notBefore),
    notAfter: timeIn(der, notAfter),
    isCa: extensions !== undefined && isCaFromExtensions(der, extensions),
    isSelfIssued: subject === issuer,
  };
}

/** Returns undefined unless the certificate is version 3, with an RSA key and names that need no escaping. */
export function quickSummary(der: Buffer): CertificateSummary | undefined {
  try {
    return summarise(der);
  } catch {
    return undefined;
  }
}
