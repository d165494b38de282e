import type { AttributeValue, Name } from '@peculiar/asn1-x509';
import { SignetError } from '../../util/errors.js';

export interface DistinguishedName {
  /** The name as RFC 4514 and keytool write it, with the most specific part first. */
  readonly text: string;
  /** Each RDN in a form that compares with `===`, from the root down. */
  readonly rdns: readonly string[];
  /** A comparison key, which is equal for names that match. */
  readonly id: string;
  readonly commonName?: string;
  readonly emailAddresses: readonly string[];
}

const TYPES: Record<string, string> = {
  '2.5.4.3': 'CN',
  '2.5.4.4': 'SN',
  '2.5.4.5': 'SERIALNUMBER',
  '2.5.4.6': 'C',
  '2.5.4.7': 'L',
  '2.5.4.8': 'ST',
  '2.5.4.9': 'STREET',
  '2.5.4.10': 'O',
  '2.5.4.11': 'OU',
  '2.5.4.12': 'TITLE',
  '2.5.4.42': 'GN',
  '0.9.2342.19200300.100.1.1': 'UID',
  '0.9.2342.19200300.100.1.25': 'DC',
  '1.2.840.113549.1.9.1': 'EMAILADDRESS',
};
/** The names that Windows and keytool use for some attribute types. */
const SYNONYMS: Record<string, string> = { E: 'EMAILADDRESS', S: 'ST', T: 'TITLE', SURNAME: 'SN', GIVENNAME: 'GN' };

/** A relative distinguished name (RDN), which is one component of a name. It usually has a single attribute. */
type Rdn = readonly (readonly [type: string, value: string])[];

/**
 * Normalises a value for comparison, because names match regardless of string type, letter case and spacing (RFC 5280
 * section 7.1).
 */
const normalizeValue = (value: string): string => value.normalize('NFKC').toLowerCase().replace(/\s+/g, ' ').trim();

function fromRdns(rdns: readonly Rdn[]): DistinguishedName {
  const valuesOf = (wantedType: string): string[] =>
    rdns.flat().flatMap(([type, value]) => (type === wantedType ? [value] : []));
  const write = (rdn: Rdn): string =>
    rdn.map(([type, value]) => `${type}=${value.replace(/[\\,+"]/g, '\\$&')}`).join('+');
  const comparable = rdns.map((rdn) =>
    JSON.stringify(rdn.map(([type, value]) => `${type}=${normalizeValue(value)}`).sort()),
  );
  return {
    text: rdns.map(write).reverse().join(', '),
    rdns: comparable,
    id: comparable.join(),
    commonName: valuesOf('CN').at(-1),
    emailAddresses: valuesOf('EMAILADDRESS'),
  };
}

/** A value that is not of a string type is written as "#" and its encoding in hexadecimal, as in RFC 4514. */
const textOf = (value: AttributeValue): string =>
  value.anyValue ? `#${Buffer.from(value.anyValue).toString('hex')}` : value.toString();

export function readName(name: Name): DistinguishedName {
  // Unicode normalisation takes quadratic time on a crafted value, so the length is bounded. X.520 allows far less than
  // this.
  if (name.some((rdn) => rdn.some(({ value }) => textOf(value).length > 1024))) {
    throw new SignetError('CERTIFICATE_MALFORMED', 'A part of a name is longer than 1024 characters.');
  }
  return fromRdns(
    Array.from(name, (rdn) => Array.from(rdn, ({ type, value }) => [TYPES[type] ?? type, textOf(value)])),
  );
}

/** Parses a name such as `CN=idp, O=Acme`. Returns undefined if the text is not a distinguished name. */
export function parseName(text: string): DistinguishedName | undefined {
  // The groups are the attribute type, a quoted value, an unquoted value, and the separator that follows.
  const attributePattern = /\s*([A-Za-z]+|[\d.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"\s*|((?:[^,+"\\]|\\.)*))([,+]|$)/y;
  const rdns: [string, string][][] = [[]];
  while (attributePattern.lastIndex < text.length) {
    const match = attributePattern.exec(text);
    if (!match) return undefined;
    const type = (match[1] ?? '').toUpperCase();
    rdns[0]?.push([SYNONYMS[type] ?? TYPES[type] ?? type, unescape(match[2] ?? match[3] ?? '')]);
    // A comma starts a new RDN, and a plus continues the current RDN. The text has the root last, so RDNs are
    // prepended.
    if (match[4] === ',') rdns.unshift([]);
  }
  return rdns[0]?.length ? fromRdns(rdns) : undefined;
}

function unescape(value: string): string {
  return value.replace(/((?:\\[\da-f]{2})+)|\\(.)/gi, (_, hex?: string, character?: string) =>
    hex ? Buffer.from(hex.replaceAll('\\', ''), 'hex').toString() : (character ?? ''),
  );
}

/** Tools print a name's RDNs in either order, so a name that an admin typed matches in both orders. */
export function sameNameEitherOrder(a: DistinguishedName, b: DistinguishedName): boolean {
  return a.id === b.id || a.id === b.rdns.toReversed().join();
}
