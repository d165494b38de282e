import { OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { describe, expect, test } from 'vitest';
import { extension, usageExtensions } from '../../../src/security/x509/generate.js';
import { ocspRequest } from '../../../src/security/revocation/ocsp.js';
import { crlAt, OCSP_SIGNING, ocspAnswer, repository, responderAt } from '../../support/certificate-authority.js';
import { caExtensions, crlFile, DAY, issue, issueCa, signerExtensions } from '../../support/keys.js';
import { signerBelow, siteTrusting } from '../../support/revocation.js';

const root = issueCa('root');
const MINUTE = 60_000;
const responder = (options = {}) =>
  issue('responder', { issuer: root, extensions: [...signerExtensions(), OCSP_SIGNING], ...options });

async function setUp(options = {}) {
  const ca = await repository();
  const signer = signerBelow(root, [responderAt(ca.urlOf('ocsp'))]);
  const serveResponse = (more) => (ca.at.ocsp = Buffer.isBuffer(more) ? more : ocspAnswer(root, signer, more));
  serveResponse(options);
  const site = await (await siteTrusting([root], { revocation: 'ocsp' })).start();
  return { ca, signer, site, answer: serveResponse };
}

test.each([
  ['good and signed by the CA', {}, 'in'],
  ['good and signed by a delegated responder', { signer: responder() }, 'in'],
  ['good with a thisUpdate slightly in the future', { thisUpdate: Date.now() + 2 * MINUTE }, 'in'],
  ['revoked', { status: 'keyCompromise' }, 'CERTIFICATE_REVOKED'],
  [
    'revoked and weeks old',
    { status: 'superseded', thisUpdate: Date.now() - 20 * DAY, nextUpdate: null },
    'CERTIFICATE_REVOKED',
  ],
  ['revoked with certificateHold', { status: 'certificateHold' }, 'CERTIFICATE_REVOKED'],
  ['unknown', { status: 'unknown' }, 'OCSP_UNAVAILABLE'],
])('an OCSP response that is %s decides the login, and is cached', async (_, options, outcome) => {
  const { ca, signer, site } = await setUp(options);
  expect([await site.logIn(signer), await site.logIn(signer), ca.asked]).toEqual([outcome, outcome, ['ocsp']]);
});

const wrongHash = new OctetString(Buffer.alloc(20));
const critical = extension('1.2.3.4', true, new x509.CRLNumber(1));

test.each([
  ['has expired', { thisUpdate: Date.now() - DAY, nextUpdate: Date.now() - MINUTE }, /expired/],
  ['is old, and has no nextUpdate', { thisUpdate: Date.now() - 20 * MINUTE, nextUpdate: null }, /expired/],
  ['is weeks old, whatever its nextUpdate', { thisUpdate: Date.now() - 11 * DAY }, /expired/],
  ['has a thisUpdate in the future', { thisUpdate: Date.now() + 60 * MINUTE }, /future/],
  ['is about another serial number', { certId: { serialNumber: Uint8Array.of(1).buffer } }, /not about/],
  ['has the wrong issuerNameHash', { certId: { issuerNameHash: wrongHash } }, /not about/],
  ['has the wrong issuerKeyHash', { certId: { issuerKeyHash: wrongHash } }, /not about/],
  ['has two SingleResponses for the certificate', { twice: true }, /not about just/],
  ['has an unknown critical extension', { single: { singleExtensions: [critical] } }, /1\.2\.3\.4/],
  ['has a bad signature', { hash: 'sha384' }, /signed neither/],
  [
    'is signed by an end-entity certificate without OCSPSigning',
    { signer: responder({ extensions: signerExtensions() }) },
    /OCSPSigning/,
  ],
  [
    'comes from a responder whose keyUsage does not allow signing',
    { signer: responder({ extensions: [...usageExtensions(x509.KeyUsageFlags.keyAgreement), OCSP_SIGNING] }) },
    /key usages/,
  ],
  ['comes from another CA’s responder', { signer: responder({ issuer: issueCa('other') }) }, /did not issue/],
  [
    'comes from the responder of a CA with the same name',
    { signer: responder({ issuer: issueCa('root') }) },
    /signature/,
  ],
  ['comes from an expired responder', { signer: responder({ notAfter: Date.now() - MINUTE }) }, /expired/],
  ['comes from a responder that is not valid yet', { signer: responder({ notBefore: Date.now() + DAY }) }, /valid/],
  ['comes from a responder with a short key', { signer: responder({ type: 'rsa-1024' }) }, /RSA/],
  [
    'comes from a responder with an unknown critical extension',
    { signer: responder({ extensions: [OCSP_SIGNING, critical] }) },
    /1\.2\.3\.4/,
  ],
  ['has the responseStatus tryLater', Buffer.from('30030a0103', 'hex'), /tryLater/],
  ['is too large', Buffer.alloc(70_000), /limits\.ocspBytes/],
])('a "good" OCSP response that %s is not accepted', async (_, options, reason) => {
  const { signer, site } = await setUp(options);
  expect(await site.logIn(signer)).toBe('OCSP_UNAVAILABLE');
  expect(site.lastRefusal.msg).toMatch(reason);
});

test('a revocation is picked up and is permanent; a certificateHold can be lifted, but not by an older response', async () => {
  const { signer, site, answer: serveResponse } = await setUp();
  const outcomes = [await site.logIn(signer)];
  for (const [status, seconds] of [
    ['certificateHold', 40],
    ['good', 50],
    ['good', 30],
    ['keyCompromise', 20],
    ['good', 10],
  ]) {
    serveResponse({ status, thisUpdate: Date.now() - seconds * 1000 });
    await site.fetchAgain();
    outcomes.push(await site.logIn(signer));
  }
  expect(outcomes.map((outcome) => outcome === 'in')).toEqual([true, false, false, true, false, false]);
});

test.each([
  ['its nextUpdate', { nextUpdate: Date.now() + 60 * MINUTE }],
  ['its responder’s certificate expires', { signer: responder({ notAfter: Date.now() + 60 * MINUTE }) }],
])('in an outage the cached OCSP response is used until %s, and then only that peer is refused', async (_, options) => {
  const { ca, signer, site } = await setUp(options);
  await site.logIn(signer);
  delete ca.at.ocsp;
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
  site.clockOffset = 61 * MINUTE;
  expect([await site.logIn(signer), await site.bystanderLogsIn()]).toEqual(['OCSP_UNAVAILABLE', 'in']);
});

test('a CA certificate that names no OCSP responder is checked by CRL', async () => {
  const { ca, site } = await setUp();
  const intermediate = issueCa('below', { issuer: root, extensions: [...caExtensions(), crlAt(ca.urlOf('crl'))] });
  const signer = signerBelow(intermediate, [responderAt(ca.urlOf('ocsp'))]);
  Object.assign(ca.at, { crl: crlFile(root), ocsp: ocspAnswer(intermediate, signer) });
  expect([await site.logIn(signer), ca.asked]).toEqual(['in', ['crl', 'ocsp']]);
  ca.at.crl = crlFile(root, { revoked: [intermediate], thisUpdate: Date.now() - MINUTE });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

test('a "good" OCSP response does not override a CRL that lists the certificate', async () => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = crlFile(root, { revoked: [signer] });
  await site.change('SamlMetadata', 'idp', { crlUrls: [ca.urlOf('crl')] });
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

test('a newer OCSP response that has already expired does not replace a current one', async () => {
  const { signer, site, answer: serveResponse } = await setUp();
  await site.logIn(signer);
  serveResponse({ thisUpdate: Date.now() - 30_000, nextUpdate: Date.now() - 10_000 });
  expect([await site.fetchAgain(), await site.logIn(signer)]).toEqual([expect.stringContaining('expired'), 'in']);
});

test.each([
  ['11 days', 11, 'in'],
  ['a year', 365, 'in'],
  ['more than a year', 367, 'OCSP_UNAVAILABLE'],
])('an OCSP response about a CA is accepted for up to a year: one that is %s old', async (_, days, outcome) => {
  const { ca, site } = await setUp();
  const intermediate = issueCa('below', { issuer: root, extensions: [...caExtensions(), responderAt(ca.urlOf('ca'))] });
  const signer = signerBelow(intermediate, [responderAt(ca.urlOf('ocsp'))]);
  ca.at.ca = ocspAnswer(root, intermediate, { thisUpdate: Date.now() - days * DAY });
  ca.at.ocsp = ocspAnswer(intermediate, signer);
  expect(await site.logIn(signer)).toBe(outcome);
});

test('an old "good" OCSP response about a CA does not hide a CRL that revokes it', async () => {
  const { ca, site } = await setUp();
  const extensions = [...caExtensions(), responderAt(ca.urlOf('ca')), crlAt(ca.urlOf('crl'))];
  const intermediate = issueCa('below', { issuer: root, extensions });
  const signer = signerBelow(intermediate, [responderAt(ca.urlOf('ocsp'))]);
  ca.at.ca = ocspAnswer(root, intermediate, { thisUpdate: Date.now() - 11 * DAY });
  Object.assign(ca.at, { ocsp: ocspAnswer(intermediate, signer), crl: crlFile(root, { revoked: [intermediate] }) });
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

test('a certificate’s CRL is fetched and used only when its OCSP responder gives no current response', async () => {
  const ca = await repository();
  const [answered, good, bad, uncovered] = ['ocsp', 'down', 'down', 'down'].map((name, at) =>
    signerBelow(root, [responderAt(ca.urlOf(name)), crlAt(ca.urlOf(at < 3 ? 'crl' : 'gone'))]),
  );
  Object.assign(ca.at, { ocsp: ocspAnswer(root, answered), crl: crlFile(root, { revoked: [bad] }) });
  const site = await (await siteTrusting([root], { revocation: 'ocsp' })).spawn();
  expect([await site.logIn(answered), ca.asked]).toEqual(['in', ['ocsp']]);
  expect([await site.logIn(good), await site.logIn(bad), await site.logIn(uncovered)]).toEqual([
    'in',
    'CERTIFICATE_REVOKED',
    'OCSP_UNAVAILABLE',
  ]);
});

describe('in an OCSP responder outage', () => {
  async function countLoginsDuringOutage(count: number, server = {}) {
    const ca = await repository();
    const signers = Array.from({ length: count }, (_, at) => signerBelow(root, [responderAt(ca.urlOf(`n${at}`))]));
    for (const [at, signer] of signers.entries()) ca.at[`n${at}`] = ocspAnswer(root, signer);
    const site = await (await siteTrusting([root], { revocation: 'ocsp' }, { server })).spawn();
    const countLogins = async () => {
      let admitted = 0;
      for (const signer of signers) if ((await site.logIn(signer)) === 'in') admitted++;
      return admitted;
    };
    expect(await countLogins()).toBe(count);
    for (const name of Object.keys(ca.at)) delete ca.at[name];
    return countLogins();
  }

  test('40 signers under one CA still log in from cached responses', async () =>
    expect(await countLoginsDuringOutage(40)).toBe(40));

  test('failed lookups evict at most one response from a full cache', async () =>
    expect(await countLoginsDuringOutage(8, { limits: { revocationAnswers: 6 } })).toBe(5));
});

test.each([
  ['a short request is sent by GET', 'ocsp', ['GET', 'POST'], ['GET']],
  ['a request is retried by POST if the responder refuses GET', 'ocsp', ['POST'], ['GET', 'POST']],
  ['a request of over 255 bytes is sent by POST', 'o'.repeat(160), ['GET', 'POST'], ['POST']],
])('%s', async (_, name, allowed, expected) => {
  const ca = await repository();
  const seen = [];
  const signer = signerBelow(root, [responderAt(ca.urlOf(name))]);
  ca.at[name] = (response, request, method) => {
    seen.push([method, request]);
    response.writeHead(allowed.includes(method) ? 200 : 405).end(ocspAnswer(root, signer));
  };
  const site = await (await siteTrusting([root], { revocation: 'ocsp' })).start();
  const request = ocspRequest({ certificate: signer.certificate, issuer: root.certificate, legacy: [] });
  expect([await site.logIn(signer), seen]).toEqual(['in', expected.map((method) => [method, request])]);
});

test('many responses under one anchor are refreshed at no more than 32 a second', async () => {
  const ca = await repository();
  const signers = Array.from({ length: 64 }, (_, index) => signerBelow(root, [responderAt(ca.urlOf(`n${index}`))]));
  for (const [index, signer] of signers.entries()) ca.at[`n${index}`] = ocspAnswer(root, signer);
  const site = await (await siteTrusting([root], { revocation: 'ocsp', refreshSeconds: 1 })).start();
  for (const signer of signers) expect(await site.logIn(signer)).toBe('in');
  const [fetcher] = site.watches();
  const before = Date.now();
  await fetcher.refreshNow();
  expect(fetcher.nextFetchAt - before).toBeGreaterThanOrEqual(2000);
  await site.stop();
});
