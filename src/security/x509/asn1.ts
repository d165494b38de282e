import { createRequire } from 'node:module';
import type forge from 'node-forge';

/**
 * A node of one of node-forge's ASN.1 trees. The functions below read and build such nodes, and the readers throw if a
 * part is missing or malformed.
 */
export type Asn1 = forge.asn1.Asn1;

// Only the ASN.1 module is loaded, because the whole package takes ten times as long to load.
const asn1 = createRequire(import.meta.url)('node-forge/lib/asn1.js') as typeof forge.asn1;
const { UNIVERSAL, CONTEXT_SPECIFIC } = asn1.Class;

export function fromBer(bytes: Buffer): Asn1 {
  // The typings know only the older boolean form of this argument.
  const options = { strict: true, parseAllBytes: false, decodeBitStrings: false } as unknown as boolean;
  return asn1.fromDer(bytes.toString('latin1'), options);
}

export const toDer = (node: Asn1): Buffer => Buffer.from(asn1.toDer(node).getBytes(), 'latin1');

export function itemsOf(node: Asn1 | undefined): Asn1[] {
  if (!Array.isArray(node?.value)) throw new Error('a list is missing');
  return node.value;
}

/**
 * Returns the bytes of an ASN.1 string. A node with children gives their bytes joined together, which handles both an
 * explicit tag around a string and a string that BER splits into chunks, as Windows does.
 */
export function bytesIn(node: Asn1 | undefined): Buffer {
  if (!node) throw new Error('a string is missing');
  return Array.isArray(node.value) ? Buffer.concat(node.value.map(bytesIn)) : Buffer.from(node.value, 'latin1');
}

export function oidOf(node: Asn1 | undefined): string {
  if (node?.type !== asn1.Type.OID || typeof node.value !== 'string') throw new Error('an identifier is missing');
  return asn1.derToOid(node.value);
}

export function integerOf(node: Asn1 | undefined): number {
  const bytes = bytesIn(node);
  return bytes.readUIntBE(0, bytes.length);
}

export const isSequence = (node: Asn1): boolean => node.type === asn1.Type.SEQUENCE;

/** Finds the item that has the context-specific tag `[tag]`. */
export const tagged = (items: Asn1[], tag: number): Asn1 | undefined =>
  items.find((item) => item.tagClass === CONTEXT_SPECIFIC && Number(item.type) === tag);

const primitive = (type: forge.asn1.Type, value: string): Asn1 => asn1.create(UNIVERSAL, type, false, value);

export const sequence = (...items: Asn1[]): Asn1 => asn1.create(UNIVERSAL, asn1.Type.SEQUENCE, true, items);
export const set = (...items: Asn1[]): Asn1 => asn1.create(UNIVERSAL, asn1.Type.SET, true, items);
/** Wraps an item in the tag `[0] EXPLICIT`. */
export const explicit = (item: Asn1): Asn1 => asn1.create(CONTEXT_SPECIFIC, 0, true, [item]);
/** Builds an OCTET STRING with the tag `[0] IMPLICIT`. */
export const implicit = (bytes: Buffer): Asn1 => asn1.create(CONTEXT_SPECIFIC, 0, false, bytes.toString('latin1'));
export const oid = (id: string): Asn1 => primitive(asn1.Type.OID, asn1.oidToDer(id).getBytes());
export const octets = (bytes: Buffer): Asn1 => primitive(asn1.Type.OCTETSTRING, bytes.toString('latin1'));
export const integer = (value: number): Asn1 => primitive(asn1.Type.INTEGER, asn1.integerToDer(value).getBytes());
export const bmpString = (text: string): Asn1 => primitive(asn1.Type.BMPSTRING, text);
export const asn1Null = (): Asn1 => primitive(asn1.Type.NULL, '');
