import { expect, test } from 'vitest';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { derAt, readUnsignedInteger, TAG } from '../../../src/security/x509/der.js';
import { extension } from '../../../src/security/x509/generate.js';
import { OctetString } from '@peculiar/asn1-schema';
import { issue } from '../../support/keys.js';

test.each([
  ['an indefinite length', '30800000', 'length is malformed'],
  ['a length of five bytes', '30850000000000', 'length is malformed'],
  ['a truncated length', '308200', 'length is malformed'],
  ['content that runs past its parent', '300200', 'cut short'],
  ['an unexpected tag', '3100', 'wrong type'],
])('DER with %s is refused', (_, hex, message) => {
  expect(() => derAt(Buffer.from(`${hex}0000`, 'hex'), 0, hex.length / 2, TAG.sequence)).toThrow(message);
});

test('a CRL number must be 1 to 64 bytes long', () => {
  const numberOf = (length) => () => readUnsignedInteger(Buffer.from([TAG.integer, length, ...Array(length).fill(0)]));
  expect(numberOf(64)()).toBe(0n);
  for (const length of [0, 65]) expect(numberOf(length)).toThrow('out of range');
});

test('a certificate of over 32 KiB is refused', () => {
  const withFiller = (bytes) => issue('large', { extensions: [extension('1.2.3', false, new OctetString(bytes))] });
  expect(withFiller(30_000).certificate).toBeInstanceOf(Certificate);
  expect(() => withFiller(33_000)).toThrow('larger than');
});
