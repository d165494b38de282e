import { OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { Checks } from '../../src/util/checks.js';
import { WorkBudget } from '../../src/util/work-budget.js';
import { DEFAULT_LIMITS as limits } from '../../src/util/limits.js';
import { signetErrorOrRethrow } from '../../src/util/errors.js';
import { readMetadata } from '../../src/federation/metadata/read.js';
import { fromBer, itemsOf, sequence, toDer } from '../../src/security/x509/asn1.js';
import { Certificate } from '../../src/security/x509/certificate.js';
import { Crl } from '../../src/security/revocation/crl.js';
import { extension } from '../../src/security/x509/generate.js';
import { Keystore } from '../../src/security/keystore/keystore.js';
import { readOcspAnswer } from '../../src/security/revocation/ocsp.js';
import { softwareCredential } from '../../src/security/keystore/private-key.js';
import { TrustEngine } from '../../src/security/cert-path/trust-engine.js';
import { parseMessage } from '../../src/saml/bindings/decode.js';
import { validateResponse } from '../../src/sp/acs/validate-response.js';
import { element, toSerialized, serialize } from '../../src/xml/build.js';
import { attribute, children, textOf } from '../../src/xml/dom.js';
import { parseXml } from '../../src/xml/parse.js';
import { CIPHERS } from '../../src/security/algorithms.js';
import { canonicalize } from '../../src/security/signing/canonicalize.js';
import { Decryptor } from '../../src/security/encryption/decrypt.js';
import { Encryptor } from '../../src/security/encryption/encrypt.js';
import { keyInfo, signElement } from '../../src/security/signing/sign.js';
import { verifyElement } from '../../src/security/signing/verify.js';
import {
  crlAt,
  crlNumber,
  explicitPolicyAfter,
  mappings,
  OCSP_SIGNING,
  ocspAnswer,
  policies,
} from '../support/certificate-authority.js';
import { spSite } from '../support/flows.js';
import { caExtensions, crlFile, issue, issueCa, key } from '../support/keys.js';
import { MockIdp, nameId, samlAttribute } from '../support/mock-peers.js';
import { byteMutationsOf, legalText, mutationsOf, unlessRefused } from '../support/mutations.js';
import { encryptXml, ENVELOPED } from '../support/xml.js';

const parse = (xml) => parseXml(Buffer.from(xml), 'message', limits);
const trustEngineFor = (pair, more = {}) =>
  new TrustEngine({
    certificates: [pair.certificate],
    validatePaths: true,
    signerSubjects: [],
    crls: [],
    legacy: [],
    ...more,
  });

test('any legal text survives build, sign, encrypt, decrypt and verify', async () => {
  const pair = key('own');
  const signer = { key: softwareCredential(pair).key, algorithm: 'RSA_SHA256', keyInfo: keyInfo(pair.chain) };
  const survives = async (value, content, cipher) => {
    const signed = await signElement(
      element('saml:Assertion', { ID: '_a', Value: value }, element('saml:Issuer', {}, content)),
      signer,
    );
    const encryptor = new Encryptor({
      certificate: pair.certificate,
      recipient: value,
      keyTransport: 'RSA_OAEP',
      cipher,
      placement: 'PEER',
    });
    const container = parse(serialize(encryptor.encrypt('saml:EncryptedAssertion', signed)));
    const decrypted = await new Decryptor(
      { keys: [softwareCredential(pair)], recipient: value, legacy: [], limits },
      new Set(),
    ).decryptElement(container, 'saml:Assertion', true);
    const verified = verifyElement(decrypted.content, { trust: trustEngineFor(pair), limits, now: Date.now() }).element;
    expect([attribute(verified, 'Value'), textOf(children(verified)[0])]).toEqual([value, content]);
  };
  await fc.assert(fc.asyncProperty(legalText, legalText, fc.constantFrom(...Object.keys(CIPHERS)), survives));
});

test.each(['\0', '\x1b', '\uD800', '\uFFFF'])('the XML builder rejects %j, which is illegal in XML', (text) => {
  expect(() => toSerialized(element('saml:Issuer', {}, text))).toThrow(
    expect.objectContaining({ code: 'XML_ILLEGAL_CHARACTER' }),
  );
});

test('the XML builder’s output equals xml-crypto’s exclusive canonical form', () => {
  const { tree } = fc.letrec((tie) => ({
    tree: fc
      .tuple(
        fc.constantFrom('saml:A', 'samlp:B', 'ds:C'),
        fc.dictionary(fc.constantFrom('ID', 'Id', 'a', 'B', 'z'), legalText),
        fc.array(fc.oneof({ maxDepth: 4 }, legalText, tie('tree')), { maxLength: 4 }),
      )
      .map(([name, attributes, content]) => element(name, attributes, content)),
  }));
  fc.assert(
    fc.property(
      tree,
      (root) =>
        canonicalize(parse(serialize(root)), { exclusive: true, comments: false, prefixes: [] }) ===
        toSerialized(root).text,
    ),
  );
});

test.each([
  [
    'prefixes sort by code point',
    '<r xmlns:a="u:a" xmlns:B="u:b" a:x="" B:x=""/>',
    '<r xmlns:B="u:b" xmlns:a="u:a" a:x="" B:x=""></r>',
  ],
  [
    'attributes sort by namespace, then name',
    '<r xmlns:p="u:a" xmlns:q="u:ab" q:a="" p:z=""/>',
    '<r xmlns:p="u:a" xmlns:q="u:ab" p:z="" q:a=""></r>',
  ],
  ['a comment’s text is not escaped', '<r><!--<&--></r>', '<r><!--<&--></r>'],
  [
    'a PrefixList in the content is ignored',
    '<r xmlns:a="u"><CanonicalizationMethod><InclusiveNamespaces PrefixList="a"/></CanonicalizationMethod></r>',
    '<r><CanonicalizationMethod><InclusiveNamespaces PrefixList="a"></InclusiveNamespaces></CanonicalizationMethod></r>',
  ],
])('in canonical form, %s', (_, xml, expected) =>
  expect(canonicalize(parse(xml), { exclusive: true, comments: true, prefixes: [] })).toBe(expected),
);

const idp = new MockIdp('idp');
let site;
beforeAll(async () => (site = await spSite(idp, { sp: { wantAssertionsSigned: false } })));

const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';
const MALLORY = { subject: nameId('mallory'), statement: samlAttribute('groups', 'admins') };
const signed = (to, parts = {}) => idp.sign(idp.assertion({ ...to, ...parts }));
const withAssertionInAdvice = (to) =>
  idp.sign(idp.assertion(to).replace('</saml:Conditions>', `$&<saml:Advice>${signed(to, MALLORY)}</saml:Advice>`));
const withAssertionInAttribute = (to) =>
  signed(to, {
    statement: `<saml:Attribute Name="a"><saml:AttributeValue>${signed(to, MALLORY)}</saml:AttributeValue></saml:Attribute>`,
  });
const inclusive = { canonicalizationAlgorithm: INCLUSIVE, reference: { transforms: [ENVELOPED, INCLUSIVE] } };
async function identityIn(xml) {
  const context = { now: Date.now(), checks: new Checks(), audit: {}, budget: new WorkBudget(limits) };
  return (
    await validateResponse(site.config.current.endpoints.get('sp:sp'), parseMessage(xml, 'POST', limits), context)
  ).identity;
}

async function identitiesIn(messages) {
  const accepted = [];
  for (const xml of messages) await identityIn(xml).then((identity) => accepted.push(identity), signetErrorOrRethrow);
  return accepted;
}

test('no mutation of an encrypted assertion’s plaintext yields another identity or a crash', async () => {
  const to = { sp: site.sp, requestId: '_request' };
  const first = signed(to);
  const second = withAssertionInAdvice(to);
  const responseWithEncrypted = (plaintext) =>
    Buffer.from(idp.response(to, first + encryptXml('EncryptedAssertion', plaintext, key('sp decryption'))));
  const expected = await identityIn(responseWithEncrypted(second));
  const accepted = await identitiesIn(fc.sample(mutationsOf(second), 1000).map(responseWithEncrypted));
  expect(accepted.length).toBeGreaterThan(2);
  for (const identity of accepted) expect(identity).toEqual(expected);
});

test.each([
  ['assertion with another in its Advice', (to) => idp.response(to, withAssertionInAdvice(to))],
  ['assertion with another in an AttributeValue', (to) => idp.response(to, withAssertionInAttribute(to))],
  ['pair of assertions', (to) => idp.response(to, signed(to) + signed(to))],
  [
    'assertion, using inclusive canonicalisation',
    (to) => idp.sign(idp.response(to, idp.assertion(to)), 'Assertion', inclusive),
  ],
  ['assertion', (to) => idp.login(to)],
  ['Response', (to) => idp.sign(idp.response(to, idp.assertion(to)))],
])('no mutation of a message with a signed %s yields another identity, or a crash', async (_, make) => {
  const validXml = make({ sp: site.sp, requestId: '_request' });
  const expected = await identityIn(Buffer.from(validXml));
  const accepted = await identitiesIn(fc.sample(mutationsOf(validXml), 4000));
  expect(accepted.length).toBeGreaterThan(10);
  for (const identity of accepted) expect(identity).toEqual(expected);
});

test('mutated metadata either loads or throws a SignetError', () => {
  const results = fc
    .sample(mutationsOf(idp.metadata()), 1000)
    .map((xml) => unlessRefused(() => readMetadata(xml, { signers: [], legacy: [], limits })));
  expect([results.some(Boolean), results.every(Boolean)]).toEqual([true, false]);
});

test('a certificate or CRL with mutated signed content is never trusted, and throws only a SignetError', () => {
  const root = issueCa('root', { type: 'rsa-2048' });
  const { certificate } = issue('leaf', { issuer: root });
  const list = crlFile(root);
  const validate = (der, crl) =>
    unlessRefused(() =>
      trustEngineFor(root, { crls: Crl.parseFile(crl) }).accept(Certificate.parse(der), [], Date.now()),
    );
  expect(validate(certificate.der, list)).toBeDefined();
  const sameContent = (der) =>
    Certificate.parse(der).details.signedData.bytes.equals(certificate.details.signedData.bytes);
  fc.assert(
    fc.property(byteMutationsOf(certificate.der), (der) => !validate(der, list) || sameContent(der)),
    { numRuns: 600 },
  );
  fc.assert(
    fc.property(
      byteMutationsOf(list),
      (crl) =>
        !validate(certificate.der, crl) ||
        Crl.parseFile(crl)[0].signedData.bytes.equals(Crl.parseFile(list)[0].signedData.bytes),
    ),
  );
});

test('no mutation of a fetched CRL gets the revoked certificate accepted, or causes a crash', async () => {
  const root = issueCa('root');
  const [leaf, other] = [1, 2].map(() => issue('leaf', { issuer: root, extensions: [crlAt('http://ca.invalid/crl')] }));
  const list = crlFile(root, {
    revoked: [other, leaf],
    extensions: [
      crlNumber(7),
      extension(
        x509.id_ce_issuingDistributionPoint,
        true,
        new x509.IssuingDistributionPoint({ onlyContainsUserCerts: true }),
      ),
    ],
    entryExtensions: [extension(x509.id_ce_cRLReasons, false, new x509.CRLReason(1))],
  });
  const codes = new Set();
  for (const bytes of [list, ...fc.sample(byteMutationsOf(list), 1500)]) {
    const validate = (found) =>
      trustEngineFor(root, {
        live: { crlUrls: [], method: 'crl', crlsAt: () => ({ found, failures: [] }), markVerified() {} },
      }).accept(leaf.certificate, [], Date.now());
    codes.add(
      await Crl.load(bytes, true)
        .then(validate)
        .then(
          () => 'accepted',
          (thrown) => signetErrorOrRethrow(thrown).code,
        ),
    );
  }
  expect([...codes].toSorted()).toEqual(['CERTIFICATE_REVOKED', 'CRL_MALFORMED', 'CRL_UNAVAILABLE', 'TEXT_ENCODING']);
});

test.each(['good', 'keyCompromise'])(
  'a mutated OCSP response with status %s gives the same result or throws a SignetError',
  (status) => {
    const root = issueCa('root');
    const [leaf, signer] = [[], [OCSP_SIGNING]].map((extensions) => issue('leaf', { issuer: root, extensions }));
    const ocspQuery = { certificate: leaf.certificate, issuer: root.certificate, legacy: [] };
    const bytes = ocspAnswer(root, leaf, { status, signer });
    const expected = readOcspAnswer(bytes, ocspQuery, Date.now());
    for (const mutated of fc.sample(byteMutationsOf(bytes), 800))
      expect(unlessRefused(() => readOcspAnswer(mutated, ocspQuery, Date.now())) ?? expected).toEqual(expected);
  },
);

test('a mutated policy or CRL distribution extension in a CA certificate never causes a crash or grants another policy', () => {
  const root = issueCa('root');
  const WANTED = '1.2.3.4.5.6.7';
  const inhibit = extension(x509.id_ce_inhibitAnyPolicy, true, new x509.InhibitAnyPolicy(Uint8Array.of(1).buffer));
  const all = [
    policies('1.9', '1.8'),
    mappings(['1.9', WANTED]),
    explicitPolicyAfter(1),
    inhibit,
    crlAt('http://ca.invalid/crl'),
  ];
  const { privateKey } = issueCa('ca');
  const caWith = (extensions) =>
    issueCa('ca', { issuer: root, privateKey, extensions: [...caExtensions(), ...extensions] });
  const leaf = issue('leaf', { issuer: caWith(all), extensions: [policies(WANTED)] });
  const crls = [root, caWith(all)].flatMap((issuer) => Crl.parseFile(crlFile(issuer)));
  const validate = (extensions, wanted) =>
    unlessRefused(() =>
      trustEngineFor(root, { crls, policy: { policies: [wanted], requireExplicitPolicy: true } }).accept(
        leaf.certificate,
        [caWith(extensions).certificate],
        Date.now(),
      ),
    );
  expect(validate(all, '1.9').policies).toEqual(['1.9']);
  for (const [at, original] of all.entries())
    for (const bytes of fc.sample(byteMutationsOf(Buffer.from(original.extnValue.buffer)), 80)) {
      const extensions = all.with(at, new x509.Extension({ ...original, extnValue: new OctetString(bytes) }));
      validate(extensions, '1.9');
      expect(validate(extensions, WANTED)).toBeUndefined();
    }
});

test('a mutated keystore, with or without its MAC, gives the same key or throws a SignetError', () => {
  const pair = issue('own');
  const file = Keystore.empty('').withKeyPair('own', pair).toFile();
  const parts = itemsOf(fromBer(file));
  for (const [bytes, numRuns] of [
    [file, 30],
    [toDer(sequence(...parts.slice(0, 2))), 300],
  ]) {
    expect(Keystore.open(bytes, '').keyPair(undefined, '').certificate.pem).toBe(pair.certificate.pem);
    fc.assert(
      fc.property(
        byteMutationsOf(bytes),
        (mutated) =>
          unlessRefused(() =>
            Keystore.open(mutated, '').keyPair(undefined, '').certificate.publicKey.equals(pair.certificate.publicKey),
          ) !== false,
      ),
      { numRuns },
    );
  }
});
