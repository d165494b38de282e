import { OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Certificate } from '../../src/security/x509/certificate.js';
import { extension, usageExtensions } from '../../src/security/x509/generate.js';
import { quickSummary } from '../../src/security/x509/quick-summary.js';
import { caExtensions, issue, key } from '../support/keys.js';
import { byteMutationsOf, legalText } from '../support/mutations.js';

const issuer = key('idp');
const rsa = (name, options = {}) => issue(name, { privateKey: issuer.privateKey, ...options }).certificate;

const USUAL = [
  rsa('plain', { issuer }),
  rsa('Služba = 秘密', { notAfter: Date.parse('2051-01-01') }),
  rsa('ca', { extensions: caExtensions(1) }),
  rsa('ca that may not sign', { extensions: usageExtensions(x509.KeyUsageFlags.digitalSignature, { cA: true }) }),
  rsa('bare', { extensions: [] }),
];

test('the usual certificates get OpenSSL’s summary, and others get none', () => {
  for (const { der, summary } of USUAL) expect(quickSummary(der)).toEqual(summary);
  for (const { der } of [issue('ec').certificate, rsa('a, b')]) expect(quickSummary(der)).toBeUndefined();
});

test('whatever the name, a summary is OpenSSL’s', () =>
  fc.assert(
    fc.property(fc.oneof(legalText, fc.string()), (name) => {
      const { der, summary } = rsa(name || 'x');
      expect(quickSummary(der) ?? summary).toEqual(summary);
    }),
  ));

test('a mutated certificate gets a summary only if OpenSSL reads it, and the same, never missing a CA', () => {
  const read = USUAL.flatMap(({ der }) => fc.sample(byteMutationsOf(der), 1200)).filter(quickSummary);
  expect(read.length).toBeGreaterThan(1000);
  for (const der of read) {
    const quick = quickSummary(der);
    const { summary } = Certificate.parse(der);
    expect(quick).toEqual({ ...summary, isCa: summary.isCa || quick.isCa });
  }
});

test('a certificate in PEM that is hidden inside another is never taken for it', () => {
  const hidden = extension('1.2.3', false, new OctetString(Buffer.from(`\n${USUAL[2].pem}`)));
  const { der, summary } = rsa('outer', { extensions: [hidden] });
  expect([summary.subject, quickSummary(der)]).toEqual(['CN=outer', summary]);
});
