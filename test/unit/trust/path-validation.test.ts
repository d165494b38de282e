import * as x509 from '@peculiar/asn1-x509';
import { describe, expect, test } from 'vitest';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { extension, usageExtensions } from '../../../src/security/x509/generate.js';
import { parseName } from '../../../src/security/x509/names.js';
import { TrustEngine } from '../../../src/security/cert-path/trust-engine.js';
import { explicitPolicyAfter } from '../../support/certificate-authority.js';
import { caExtensions, crl, DAY, issue, issueCa, signerExtensions } from '../../support/keys.js';

const root = issueCa('root');
const certificates = (pairs) => pairs.map(({ certificate }) => certificate);
const trustIn = (anchors, rules = {}) =>
  new TrustEngine({
    certificates: certificates(anchors),
    validatePaths: true,
    signerSubjects: [],
    crls: [],
    legacy: [],
    ...rules,
  });

function verdict(signer, pool, rules = {}, anchors = [root]) {
  try {
    return trustIn(anchors, rules)
      .accept(signer.certificate, certificates(pool), Date.now())
      .path.map(({ summary }) => summary.subject.slice(3))
      .join(' < ');
  } catch ({ code, message }) {
    return `${code} ${message}`;
  }
}

/** Validates the path leaf < ca < root, with the given options for the CA and the leaf. */
function validateChain(caOptions = {}, leafOptions = {}, rules = () => ({})) {
  const ca = issueCa('ca', { issuer: root, ...caOptions });
  const leaf = issue('leaf', { issuer: ca, ...leafOptions });
  return verdict(leaf, [ca], rules(ca, leaf));
}

const caWith = (...more) => ({ extensions: [...caExtensions(), ...more] });
const leafWith = (...more) => ({ extensions: [...signerExtensions(), ...more] });
const unknownExtension = (critical) => extension('1.2.3.4', critical, new x509.BasicConstraints());
const policies = extension(
  x509.id_ce_certificatePolicies,
  true,
  new x509.CertificatePolicies([new x509.PolicyInformation({ policyIdentifier: '1.2.3' })]),
);
const VALID = /^leaf < ca < root$/;

test.each([
  ['a plain path', VALID, {}, {}],
  [
    'critical certificatePolicies and an unknown extension that is not critical',
    VALID,
    caWith(policies),
    leafWith(policies, unknownExtension(false)),
  ],
  ['an expired CA', /^CERTIFICATE_EXPIRED Certificate "CN=ca"/, { notAfter: Date.now() - 1000 }, {}],
  [
    'a signer that is not valid yet',
    /^CERTIFICATE_NOT_YET_VALID Certificate "CN=leaf"/,
    {},
    { notBefore: Date.now() + DAY },
  ],
  [
    'a CA that the root did not sign',
    /^CERTIFICATE_SIGNATURE_INVALID Certificate "CN=ca"/,
    { issuer: issueCa('root') },
    {},
  ],
  [
    'a CA whose issuer name does not match the root',
    /^CERTIFICATE_PATH_NOT_FOUND Certificate "CN=ca" names the issuer "CN=other"/,
    { issuer: issueCa('other', { privateKey: root.privateKey }) },
    {},
  ],
  [
    'an issuer name that differs only in letter case and spacing',
    VALID,
    { issuer: issueCa(' ROOT ', { privateKey: root.privateKey }) },
    {},
  ],
  [
    'an issuer that is not a CA',
    /^CERTIFICATE_NOT_CA Certificate "CN=ca"/,
    { extensions: usageExtensions(x509.KeyUsageFlags.keyCertSign) },
    {},
  ],
  ['an issuer with no extensions', /^CERTIFICATE_NOT_CA/, { extensions: [] }, {}],
  [
    'a CA without keyCertSign',
    /^CERTIFICATE_KEY_USAGE Certificate "CN=ca"/,
    { extensions: usageExtensions(x509.KeyUsageFlags.cRLSign, { cA: true }) },
    {},
  ],
  [
    'a signer without digitalSignature',
    /^CERTIFICATE_KEY_USAGE Certificate "CN=leaf"/,
    {},
    { extensions: usageExtensions(x509.KeyUsageFlags.keyEncipherment) },
  ],
  [
    'an unknown critical extension',
    /^CERTIFICATE_EXTENSION_UNKNOWN .*1\.2\.3\.4/,
    {},
    leafWith(unknownExtension(true)),
  ],
  ['a repeated extension', /^CERTIFICATE_MALFORMED/, {}, leafWith(unknownExtension(false), unknownExtension(false))],
  [
    'a policy constraint that is not met',
    /^CERTIFICATE_POLICY_UNMET Certificate "CN=ca".* has no certificatePolicies.* required by "CN=ca"/,
    caWith(explicitPolicyAfter(0)),
    {},
  ],
  ['a negative policy constraint', /^CERTIFICATE_MALFORMED .*no count/, caWith(explicitPolicyAfter(0xff)), {}],
  ['a CA with a short key', /^ALGORITHM_LEGACY Certificate "CN=ca"/, { type: 'rsa-1024' }, {}],
  ['a signer with a short key', /^ALGORITHM_LEGACY Certificate "CN=leaf"/, {}, { type: 'rsa-1024' }],
])('%s', (_, expected, ca, leaf) => expect(validateChain(ca, leaf)).toMatch(expected));

describe('path length', () => {
  const upper = issueCa('upper', { issuer: root, extensions: caExtensions(0) });

  test('counts the CAs below the constraint, even when the constraint is on the trust anchor', () => {
    const lower = issueCa('lower', { issuer: upper });
    for (const anchor of [root, upper])
      expect(verdict(issue('leaf', { issuer: lower }), [upper, lower], {}, [anchor])).toMatch(
        /^CERTIFICATE_PATH_LENGTH Certificate "CN=upper"/,
      );
  });

  test('does not count a self-issued certificate', () => {
    const renewed = issueCa('upper', { issuer: upper });
    expect(verdict(issue('leaf', { issuer: renewed }), [upper, renewed])).toBe('leaf < upper < upper < root');
  });
});

describe('name constraints', () => {
  const subtrees = (name) => new x509.GeneralSubtrees([new x509.GeneralSubtree({ base: new x509.GeneralName(name) })]);
  const directory = (value) =>
    new x509.Name([
      new x509.RelativeDistinguishedName([
        new x509.AttributeTypeAndValue({ type: '2.5.4.3', value: new x509.AttributeValue({ printableString: value }) }),
      ]),
    ]);
  const outcome = (kind, base, name) => {
    const constraints = extension(
      x509.id_ce_nameConstraints,
      true,
      new x509.NameConstraints({ [kind]: subtrees(base) }),
    );
    const alternative = extension(
      x509.id_ce_subjectAltName,
      false,
      new x509.SubjectAlternativeName([new x509.GeneralName(name)]),
    );
    return validateChain(caWith(constraints), leafWith(alternative));
  };
  const VIOLATED = /^CERTIFICATE_NAME_CONSTRAINT Certificate "CN=leaf"/;

  test.each([
    ['dNSName', 'example.org', 'IdP.example.org', 'badexample.org'],
    ['rfc822Name', 'example.org', 'a@example.org', 'a@sub.example.org'],
    ['rfc822Name', '.example.org', 'a@sub.example.org', 'a@example.org'],
    ['rfc822Name', 'a@example.org', 'a@Example.org', 'b@example.org'],
    ['rfc822Name', 'a@example.org', 'a@example.org', 'a@example.com'],
    ['iPAddress', '192.0.2.0/24', '192.0.2.7', '2001:db8::1'],
    ['uniformResourceIdentifier', '.example.org', 'https://a.example.org:1/x', 'https://elsewhere.org/.example.org'],
    ['iPAddress', '192.0.2.0/24', '192.0.2.7', '192.0.3.7'],
  ])('the %s constraint %s matches %s but not %s', (form, base, inside, outside) => {
    expect(outcome('permittedSubtrees', { [form]: base }, { [form]: inside })).toMatch(VALID);
    expect(outcome('permittedSubtrees', { [form]: base }, { [form]: outside })).toMatch(VIOLATED);
    expect(outcome('excludedSubtrees', { [form]: base }, { [form]: inside })).toMatch(VIOLATED);
    expect(outcome('excludedSubtrees', { [form]: base }, { [form]: outside })).toMatch(VALID);
  });

  test.each([
    ['rfc822Name', 'example.org', 'a@example.org@elsewhere.org'],
    ['rfc822Name', 'example.org', 'example.org'],
    ['uniformResourceIdentifier', '.example.org', 'https://192.0.2.1/'],
    ['uniformResourceIdentifier', '.example.org', 'https://[2001:db8::1]/'],
    ['uniformResourceIdentifier', '.example.org', 'urn:example'],
  ])('under the %s constraint %s, permitted or excluded, %s cannot be evaluated and is refused', (form, base, name) => {
    for (const kind of ['permittedSubtrees', 'excludedSubtrees'])
      expect(outcome(kind, { [form]: base }, { [form]: name })).toMatch(VIOLATED);
  });

  test('an empty dNSName excludes every DNS name, a constraint ignores other name forms, and a wildcard does not widen what is permitted', () => {
    expect(outcome('excludedSubtrees', { dNSName: '' }, { dNSName: 'example.org' })).toMatch(VIOLATED);
    expect(outcome('excludedSubtrees', { dNSName: 'example.org' }, { rfc822Name: 'a@example.org' })).toMatch(VALID);
    expect(outcome('permittedSubtrees', { dNSName: 'a.example.org' }, { dNSName: '*.example.org' })).toMatch(VIOLATED);
  });

  test('the subject DN is constrained, a wildcard cannot evade an exclusion, and an unsupported name form is refused', () => {
    expect(outcome('permittedSubtrees', { directoryName: directory('LEAF') }, { dNSName: 'x' })).toMatch(VALID);
    expect(outcome('permittedSubtrees', { directoryName: directory('other') }, { dNSName: 'x' })).toMatch(VIOLATED);
    expect(outcome('excludedSubtrees', { dNSName: 'secret.example.org' }, { dNSName: '*.example.org' })).toMatch(
      VIOLATED,
    );
    expect(outcome('excludedSubtrees', { registeredID: '1.2.3' }, { registeredID: '1.2.4' })).toMatch(VIOLATED);
  });
});

describe('revocation', () => {
  const onlyCas = extension(
    x509.id_ce_issuingDistributionPoint,
    true,
    new x509.IssuingDistributionPoint({ onlyContainsCACerts: true }),
  );

  test.each([
    ['current CRLs', VALID, (ca) => [crl(root), crl(ca)]],
    [
      'a revoked signer',
      /^CERTIFICATE_REVOKED Certificate "CN=leaf"/,
      (ca, leaf) => [crl(root), crl(ca), crl(ca, { revoked: [leaf] })],
    ],
    ['a revoked CA', /^CERTIFICATE_REVOKED Certificate "CN=ca"/, (ca) => [crl(root, { revoked: [ca] }), crl(ca)]],
    ['no CRL for the CA', /^CRL_UNAVAILABLE Certificate "CN=ca"/, (ca) => [crl(ca)]],
    ['a stale CRL', /^CRL_UNAVAILABLE .* expired at/, (ca) => [crl(root), crl(ca, { nextUpdate: Date.now() - 1000 })]],
    [
      'a CRL with a thisUpdate in the future',
      /^CRL_UNAVAILABLE .* in the future/,
      (ca) => [crl(root), crl(ca, { thisUpdate: Date.now() + 60_000 })],
    ],
    ['a forged CRL', /^CRL_UNAVAILABLE .* signature/, (ca) => [crl(root), crl(ca, { signer: issueCa('ca') })]],
    ['a CRL for CAs only', /^CRL_UNAVAILABLE .* covers other/, (ca) => [crl(root), crl(ca, { extensions: [onlyCas] })]],
    [
      'a CRL with an unknown critical extension',
      /^CRL_UNAVAILABLE .*1\.2\.3\.4/,
      (ca) => [crl(root), crl(ca, { extensions: [unknownExtension(true)] })],
    ],
  ])('%s', (_, expected, crls) =>
    expect(validateChain({}, {}, (ca, leaf) => ({ crls: crls(ca, leaf) }))).toMatch(expected),
  );

  test('a separate CRL signer needs a path of its own', () => {
    const ca = issueCa('ca', { issuer: root });
    const withSigner = (signer) =>
      verdict(issue('leaf', { issuer: ca }), [signer, ca], { crls: [crl(root), crl(ca, { signer })] });
    expect(withSigner(issueCa('ca', { issuer: root }))).toMatch(VALID);
    expect(withSigner(issueCa('ca'))).toMatch(/^CRL_UNAVAILABLE/);
    expect(withSigner(issueCa('another ca', { issuer: root }))).toMatch(/^CRL_UNAVAILABLE/);
    expect(withSigner(issueCa('ca', { issuer: root, type: 'rsa-1024' }))).toMatch(/RSA_1024/);
    // Only the CRL that this signer itself signed could show that it is unrevoked.
    expect(withSigner(issueCa('ca', { issuer: ca }))).toMatch(/^CRL_UNAVAILABLE/);
    expect(withSigner(issue('ca', { issuer: root }))).toMatch(/^CRL_UNAVAILABLE .*cRLSign/);
  });

  test('a CRL with thousands of entries is read', () => {
    const leaf = issue('leaf', { issuer: root });
    const other = issue('other', { issuer: root });
    expect(verdict(leaf, [], { crls: [crl(root, { revoked: [...Array(4000).fill(other), leaf] })] })).toMatch(
      /^CERTIFICATE_REVOKED/,
    );
  });
});

describe('building a path', () => {
  test('skips an expired duplicate and unrelated certificates, and ignores certificates above the trust anchor', () => {
    const ca = issueCa('ca', { issuer: root });
    const expiredDuplicate = issueCa('ca', { issuer: root, privateKey: ca.privateKey, notAfter: Date.now() - 1000 });
    const leaf = issue('leaf', { issuer: ca });
    expect(verdict(leaf, [root, issueCa('ca'), expiredDuplicate, leaf, ca])).toMatch(VALID);
    expect(verdict(leaf, [issueCa('root', { notAfter: Date.now() - 1000 }), ca], {}, [ca])).toBe('leaf < ca');
    expect(verdict(leaf, [], {}, [expiredDuplicate])).toMatch(/^CERTIFICATE_EXPIRED/);
  });

  test('stops at its work budget when the certificates form a loop', () => {
    const loop = Array.from({ length: 9 }, () => issueCa('loop'));
    expect(verdict(issue('leaf', { issuer: loop[0] }), loop)).toMatch(/^CERTIFICATE_PATH_TOO_COMPLEX/);
  });
});

describe('trust in the certificates that metadata lists', () => {
  const expired = { notAfter: Date.now() - 1000 };

  test('without path validation, a key in the metadata is trusted whatever its dates, and no other key is', () => {
    const old = issue('old', expired);
    const off = { validatePaths: false };
    expect(verdict(old, [], off, [old])).toBe('old');
    expect(verdict(issue('leaf', { issuer: root }), [], off)).toMatch(/^SIGNER_UNTRUSTED/);
  });

  test('a listed self-signed certificate is validated against itself, and any other listed certificate is trusted as it is', () => {
    const old = issue('old', expired);
    const issued = issue('issued', { issuer: root, ...expired });
    const good = issue('good');
    const der = Buffer.from(good.certificate.der);
    der[der.length - 1] ^= 1;
    const broken = { certificate: Certificate.parse(der) };
    expect([old, broken, issued, good].map((one) => verdict(one, [], {}, [one]).split(' ')[0])).toEqual([
      'CERTIFICATE_EXPIRED',
      'CERTIFICATE_SIGNATURE_INVALID',
      'issued',
      'good',
    ]);
    expect(verdict(old, [], {}, [old, issue('renewed', { privateKey: old.privateKey })])).toBe('renewed');
  });

  test('a listed certificate can act as an issuer only if it is a CA', () => {
    const listed = issue('listed');
    expect(verdict(issue('leaf', { issuer: listed }), [], {}, [listed])).toMatch(/^SIGNER_UNTRUSTED/);
    expect(verdict(issue('leaf', { issuer: listed }), [], {}, [root, listed])).toMatch(/^CERTIFICATE_NOT_CA/);
  });

  test('signerSubjects restricts the signer’s subject, and a comma inside a value does not start another RDN', () => {
    const pinned = (text, name) => verdict(issue(name, { issuer: root }), [], { signerSubjects: [parseName(text)] });
    expect(pinned('cn = LEAF', 'leaf')).toBe('leaf < root');
    expect(verdict(issue('b', { issuer: root }), [], { signerSubjects: ['CN=a', 'CN=b'].map(parseName) })).toBe(
      'b < root',
    );
    expect(pinned('CN=leaf', 'leaf2')).toMatch(/^SIGNER_SUBJECT_MISMATCH/);
    expect(pinned('CN=leaf, O=Acme', 'leaf, O=Acme')).toMatch(/^SIGNER_SUBJECT_MISMATCH/);
    expect(pinned('CN=leaf\\, Inc', 'leaf, Inc')).toMatch(/< root$/);
  });
});

test.each([
  ['the signer’s certificate', { notAfter: Date.now() + DAY / 2 }, {}, 'CERTIFICATE_EXPIRED'],
  ['a CRL', {}, { nextUpdate: Date.now() + DAY / 2 }, 'CRL_UNAVAILABLE'],
])(
  'a cached path validation expires with %s, and does not replace the signature check',
  (_, leafOptions, crlOptions, code) => {
    const leaf = issue('leaf', { issuer: root, ...leafOptions });
    const trust = trustIn([root], { crls: [crl(root, crlOptions)] });
    const signerAt = (now, key = leaf.certificate.publicKey) =>
      trust.findTrustedSigner((candidate) => candidate.equals(key), [leaf.certificate.summary.base64], now);
    expect(signerAt(Date.now())).toBe(signerAt(Date.now() + 1000));
    expect(() => signerAt(Date.now(), issue('other').certificate.publicKey)).toThrow(
      expect.objectContaining({ code: 'SIGNATURE_INVALID' }),
    );
    expect(() => signerAt(Date.now() + DAY * 0.6)).toThrow(expect.objectContaining({ code }));
  },
);

test('a cached path validation is not used if the clock is set back to before it was made', () => {
  const { certificate } = issue('leaf', { issuer: root, notBefore: Date.now() - 60_000 });
  const trust = trustIn([root]);
  const signerAt = (now) =>
    trust.findTrustedSigner((key) => key.equals(certificate.publicKey), [certificate.summary.base64], now);
  expect(signerAt(Date.now()).basis).toBe('certificate path');
  expect(() => signerAt(Date.now() - 120_000)).toThrow(expect.objectContaining({ code: 'CERTIFICATE_NOT_YET_VALID' }));
});
