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

const TYPICAL_CERTIFICATES = [
  rsa('plain', { issuer }),
  rsa('Služba = 秘密', { notAfter: Date.parse('2051-01-01') }),
  rsa('ca', { extensions: caExtensions(1) }),
  rsa('ca that may not sign', { extensions: usageExtensions(x509.KeyUsageFlags.digitalSignature, { cA: true }) }),
  rsa('bare', { extensions: [] }),
];

test('quickSummary matches OpenSSL for typical RSA certificates, and returns undefined for others', () => {
  for (const { der, summary } of TYPICAL_CERTIFICATES) expect(quickSummary(der)).toEqual(summary);
  for (const { der } of [issue('ec').certificate, rsa('a, b')]) expect(quickSummary(der)).toBeUndefined();
});

test('quickSummary matches OpenSSL or returns undefined, for any common name', () =>
  fc.assert(
    fc.property(fc.oneof(legalText, fc.string()), (name) => {
      const { der, summary } = rsa(name || 'x');
      expect(quickSummary(der) ?? summary).toEqual(summary);
    }),
  ));

test('quickSummary reads a mutated certificate only if OpenSSL does, agrees with it, and never misses a CA', () => {
  const summarised = TYPICAL_CERTIFICATES.flatMap(({ der }) => fc.sample(byteMutationsOf(der), 1200)).filter(
    quickSummary,
  );
  expect(summarised.length).toBeGreaterThan(1000);
  for (const der of summarised) {
    const quick = quickSummary(der);
    const { summary } = Certificate.parse(der);
    expect(quick).toEqual({ ...summary, isCa: summary.isCa || quick.isCa });
  }
});

test('a PEM certificate embedded in an extension is not mistaken for the outer certificate', () => {
  const hidden = extension('1.2.3', false, new OctetString(Buffer.from(`\n${TYPICAL_CERTIFICATES[2].pem}`)));
  const { der, summary } = rsa('outer', { extensions: [hidden] });
  expect([summary.subject, quickSummary(der)]).toEqual(['CN=outer', summary]);
});
