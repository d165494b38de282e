import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { inspectCertificates } from '../../src/library/inspect/certificates.js';
import { Certificate } from '../../src/security/x509/certificate.js';
import { Crl } from '../../src/security/revocation/crl.js';
import { openssl } from './tools/openssl.js';

// This is NIST's whole PKITS suite, from Debian's python3-cryptography-vectors. Each signed message contains the
// certificates and CRLs of one case.
const DATA = '/usr/lib/python3/dist-packages/cryptography_vectors/x509/PKITS_data';
const anchors = Certificate.parseFile(readFileSync(`${DATA}/certs/TrustAnchorRootCertificate.crt`));
const names = readdirSync(`${DATA}/smime`).map((file) => file.slice('Signed'.length, -'.eml'.length));

const only = (...numbers: number[]) => ({ policies: numbers.map((number) => `2.16.840.1.101.3.2.1.48.${number}`) });
const explicit = { requireExplicitPolicy: true };

/** The expected results that cannot be derived from a case's name, as [name, policy settings, is valid]. */
const EXPLICIT_CASES: [string, object, boolean][] = [
  ['MissingCRLTest1', {}, false],
  ['AllCertificatesSamePolicyTest1', explicit, true],
  ['AllCertificatesSamePolicyTest1', { ...explicit, ...only(1) }, true],
  ['AllCertificatesSamePolicyTest1', { ...explicit, ...only(2) }, false],
  ['AllCertificatesSamePolicyTest1', { ...explicit, ...only(1, 2) }, true],
  ['AllCertificatesNoPoliciesTest2', {}, true],
  ['AllCertificatesNoPoliciesTest2', explicit, false],
  ['DifferentPoliciesTest3', {}, true],
  ['DifferentPoliciesTest3', explicit, false],
  ['DifferentPoliciesTest3', { ...explicit, ...only(1, 2) }, false],
  ...[4, 5, 7, 8, 9, 12].map((number) => [`DifferentPoliciesTest${number}`, {}, false]),
  ...[{}, only(1)].map((settings) => ['OverlappingPoliciesTest6', settings, true]),
  ['OverlappingPoliciesTest6', only(2), false],
  ...[{}, only(1), only(2)].map((settings) => ['AllCertificatesSamePoliciesTest10', settings, true]),
  ...[{}, only(1)].map((settings) => ['AllCertificatesAnyPolicyTest11', settings, true]),
  ...[1, 2, 3].map((number) => ['AllCertificatesSamePoliciesTest13', only(number), true]),
  ['AnyPolicyTest14', only(1), true],
  ['AnyPolicyTest14', only(2), false],
  ...[15, 16, 17, 19].map((number) => [`UserNoticeQualifierTest${number}`, {}, true]),
  ...[1, 2].map((number) => ['UserNoticeQualifierTest18', only(number), true]),
  ['CPSPointerQualifierTest20', { ...explicit, ...only(1) }, true],
  ['ValidPolicyMappingTest1', only(1), true],
  ['ValidPolicyMappingTest1', only(2), false],
  ['ValidPolicyMappingTest1', { inhibitPolicyMapping: true }, false],
  ['InvalidPolicyMappingTest2', { inhibitPolicyMapping: true }, false],
  ['ValidPolicyMappingTest3', only(1), false],
  ['ValidPolicyMappingTest3', only(2), true],
  ...[5, 6].flatMap((number) => [
    [`ValidPolicyMappingTest${number}`, only(1), true],
    [`ValidPolicyMappingTest${number}`, only(6), false],
  ]),
  ...[1, 2].map((number) => ['ValidPolicyMappingTest12', only(number), true]),
  ['inhibitAnyPolicyTest3', {}, true],
  ['inhibitAnyPolicyTest3', { inhibitAnyPolicy: true }, false],
];
const cases = [
  ...names.flatMap((name) => (/^(Valid|Invalid)/.test(name) ? [[name, {}, name[0] === 'V']] : [])),
  ...EXPLICIT_CASES,
];

test('each of the 224 certification paths has an expected result', () =>
  expect([names.length, new Set(cases.map(([name]) => name)).size]).toEqual([224, 224]));

test.each(cases)(
  '%s with the policy settings %j gives NIST’s expected result, unless it uses DSA',
  async (name, policy, isValid) => {
    const message = await openssl(['smime', '-pk7out', '-in', `${DATA}/smime/Signed${name}.eml`]);
    const bundle = Buffer.from((await openssl(['pkcs7', '-print_certs'], { input: message.stdout })).stdout);
    const [signer, ...others] = bundle
      .toString()
      .match(/-----BEGIN CERTIFICATE[^]*?END CERTIFICATE-----\n/g)
      .reverse();
    const { problems } = await inspectCertificates(Buffer.from(signer + others.join('')), {
      anchors,
      crls: Crl.parseFile(bundle),
      policy,
      legacy: [],
      now: Date.parse('2020-01-01'),
    });
    if (name.includes('DSA')) expect(problems).toMatchObject([{ message: expect.stringContaining('DSA') }]);
    else expect(problems).toMatchObject(isValid ? [] : [{ message: expect.stringMatching(/^Certificate "/) }]);
  },
);
