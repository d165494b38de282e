import { createPublicKey, type KeyObject } from 'node:crypto';
import { withErrorCode } from '../util/errors.js';
import { element, type XmlElement } from '../xml/build.js';
import { attribute, bytesOf, children, type Element, requiredChild } from '../xml/dom.js';
import type { QName } from '../xml/namespaces.js';
import { ecPointOf } from './x509/keys.js';

const MALFORMED = 'CERTIFICATE_MALFORMED';
/** The limit on one decoded value, such as a modulus. It is far more than any supported key needs. */
const MAX_KEY_BYTES = 4096;
const CURVES: Readonly<Record<string, string>> = {
  'urn:oid:1.2.840.10045.3.1.7': 'P-256',
  'urn:oid:1.3.132.0.34': 'P-384',
  'urn:oid:1.3.132.0.35': 'P-521',
};

function boundedBytes(node: Element): Buffer {
  const bytes = bytesOf(node, MALFORMED);
  if (bytes.length === 0 || bytes.length > MAX_KEY_BYTES)
    throw new Error(`its ${node.localName} has ${bytes.length} bytes`);
  return bytes;
}

function rsaKey(value: Element): KeyObject {
  const part = (name: QName): string => boundedBytes(requiredChild(value, name, MALFORMED)).toString('base64url');
  return createPublicKey({ format: 'jwk', key: { kty: 'RSA', n: part('ds:Modulus'), e: part('ds:Exponent') } });
}

/** Reads an ECKeyValue. It need not check that the point is on the curve, because `createPublicKey` does. */
function ecKey(value: Element): KeyObject {
  const crv = CURVES[attribute(requiredChild(value, 'ds11:NamedCurve', MALFORMED), 'URI') ?? ''];
  const point = boundedBytes(requiredChild(value, 'ds11:PublicKey', MALFORMED));
  const yOffset = (point.length + 1) / 2;
  // An uncompressed point is the byte 4, followed by x and y.
  if (!crv || point[0] !== 4) throw new Error('it is not an uncompressed point on a NIST P-curve');
  const [x, y] = [point.subarray(1, yOffset), point.subarray(yOffset)].map((half) => half.toString('base64url'));
  return createPublicKey({ format: 'jwk', key: { kty: 'EC', crv, x, y } });
}

function derKey(value: Element): KeyObject {
  const key = createPublicKey({ format: 'der', type: 'spki', key: boundedBytes(value) });
  // Node accepts the point at infinity, and then aborts the process when asked for the key's details. Exporting such a
  // key throws an ordinary error, so the key is exported here only as a check.
  key.export({ format: 'der', type: 'spki' });
  return key;
}

export function ecKeyValue(key: KeyObject): XmlElement {
  const { crv } = key.export({ format: 'jwk' });
  const curve = element('ds11:NamedCurve', { URI: Object.keys(CURVES).find((uri) => CURVES[uri] === crv) });
  return element(
    'ds:KeyValue',
    {},
    element('ds11:ECKeyValue', {}, curve, element('ds11:PublicKey', {}, ecPointOf(key).toString('base64'))),
  );
}

/** Returns the key that a KeyInfo gives without a certificate, in any of XML Signature 1.1's forms. */
export function readKeyValue(keyInfos: Element[]): KeyObject | undefined {
  const values = keyInfos.flatMap((info) => children(info, 'ds:KeyValue'));
  const first = (parents: Element[], name: QName): Element | undefined =>
    parents.flatMap((parent) => children(parent, name))[0];
  const rsa = first(values, 'ds:RSAKeyValue');
  const ec = first(values, 'ds11:ECKeyValue');
  const der = first(keyInfos, 'ds11:DEREncodedKeyValue');
  return withErrorCode(MALFORMED, 'Its key cannot be read', () =>
    rsa ? rsaKey(rsa) : ec ? ecKey(ec) : der && derKey(der),
  );
}
