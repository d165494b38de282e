import { deflateRawSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { persistentId } from '../../../src/idp/name-ids.js';
import { idpSite, requestUrl, responseFor } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { bindingUri, contextClass, FORMAT, MockSp, nameId, service } from '../../support/mock-peers.js';
import { filePeer, idp, Site, template } from '../../support/site.js';
import {
  attributeIn,
  base64,
  encryptXml,
  instant,
  statusOf,
  textIn,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const sp = new MockSp('sp');
const second = new MockSp('second');
let site;

beforeAll(async () => {
  const consumers = [
    service('AssertionConsumerService', 'Artifact', `${sp.url}/artifact`, { index: 4, isDefault: true }),
    service('AssertionConsumerService', 'POST', `${sp.url}/first`, { index: 5 }),
    service('AssertionConsumerService', 'POST', sp.acs, { index: 7, isDefault: true }),
  ].join('');
  const objects = [
    idp({
      peerSamlMetadataIds: ['sp', 'second'],
      ssoServiceSamlAssertionConstructionTemplateIds: ['template', 'for-second'],
    }),
    template(),
    template({
      key: 'for-second',
      assertionConsumerServiceUrls: [second.acs],
      attributes: [{ name: 'urn:example:role', value: 'member' }],
    }),
    filePeer('sp'),
    filePeer('second'),
  ];
  site = await Site.start(objects, { files: { ...sp.files({ consumers }), ...second.files() } });
});

test('a login releases what the template lists, and xml-crypto verifies both signatures', async () => {
  const xml = await responseFor(site, sp, site.agent(), { header: { ID: '_asked' } });
  expect(verifiesWithXmlCrypto(xml, key('idp signing'), 2)).toBe(true);
  expect(xml.match(/InResponseTo="_asked"/g)).toHaveLength(2);
  expect([...xml.matchAll(/AttributeValue>([^<]+)/g)].map((match) => match[1])).toEqual([
    'alice@example.org',
    'staff',
    'admins',
  ]);
  expect(textIn(xml, 'Audience')).toBe(sp.entityId);
  expect(Date.parse(attributeIn(xml, 'NotBefore'))).toBeLessThan(Date.parse(attributeIn(xml, 'IssueInstant')));
});

test('a login to a second SP needs no password, and gets its own template and SessionIndex', async () => {
  const agent = site.agent();
  const first = await responseFor(site, sp, agent);
  const { xml } = (await agent.get(requestUrl(site, second))).message;
  expect(xml).toContain('Name="urn:example:role" NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:uri"');
  expect(xml).not.toContain('alice@example.org');
  expect(attributeIn(xml, 'SessionIndex')).not.toBe(attributeIn(first, 'SessionIndex'));
});

test.each([
  ['plain', (xml) => xml],
  ['deflated, as passport-saml sends it', deflateRawSync],
])('a cross-site POST, %s, finds the session', async (_, encode) => {
  const agent = site.agent();
  await responseFor(site, sp, agent);
  const posted = agent.post(
    `${site.idp}/SingleSignOnService`,
    { SAMLRequest: base64(encode(sp.message('AuthnRequest'))) },
    { crossSite: true },
  );
  expect(statusOf((await agent.follow(posted, sp.url)).message.xml)).toEqual(['Success']);
});

test('an IdP-initiated login works, and the IdP’s home page lists the applications', async () => {
  const agent = site.agent();
  const { message } = await agent.logIn(`${site.idp}/login?sp=${encodeURIComponent(sp.entityId)}&RelayState=there`, {
    stopAt: sp.url,
  });
  expect([message.to, message.fields.RelayState, attributeIn(message.xml, 'InResponseTo')]).toEqual([
    sp.acs,
    'there',
    undefined,
  ]);
  expect((await agent.get(`${site.idp}/`)).body.match(/login\?sp=/g)).toHaveLength(2);
  expect((await agent.get(`${site.idp}/login?sp=nobody`)).code).toBe('ISSUER_UNKNOWN');
});

test('a long RelayState is returned unchanged, and is HTML-escaped', async () => {
  const relayState = `"><script>&amp;é+ ${'x'.repeat(500)}`;
  const page = await site.agent().logIn(requestUrl(site, sp, { relayState }), { stopAt: sp.url });
  expect([page.message.fields.RelayState, page.body.match(/<script>/g).length]).toEqual([relayState, 1]);
});

test('an old AuthnRequest is accepted, because users bookmark login URLs', async () => {
  expect(statusOf(await responseFor(site, sp, site.agent(), { header: { IssueInstant: instant(-1e6) } }))).toEqual([
    'Success',
  ]);
});

describe('choosing the ACS', () => {
  test.each([
    [{}, '/acs'],
    [{ AssertionConsumerServiceIndex: 5 }, '/first'],
    [{ AssertionConsumerServiceURL: 'https://sp.invalid:443/first' }, '/first'],
  ])('%j leads to %s', async (header, path) =>
    expect(attributeIn(await responseFor(site, sp, site.agent(), { header }), 'Destination')).toBe(sp.url + path),
  );

  test.each([
    { AssertionConsumerServiceURL: 'https://elsewhere.invalid/acs' },
    { AssertionConsumerServiceURL: second.acs },
    { AssertionConsumerServiceIndex: 0 },
  ])('%j is refused, though signed, and nothing is sent', async (header) => {
    const page = await site.agent().get(requestUrl(site, sp, { header, signer: sp.signing }));
    expect([page.status, page.code, page.message]).toEqual([403, 'ACS_UNKNOWN', undefined]);
  });
});

describe('AuthnRequest options', () => {
  const policy = (format, more = '') => ({ body: `<samlp:NameIDPolicy Format="${format}"${more}/>` });
  const context = (name, comparison = 'exact') => ({
    body: `<samlp:RequestedAuthnContext Comparison="${comparison}"><saml:AuthnContextClassRef>${contextClass(name)}</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>`,
  });

  test.each([
    [{ header: { IsPassive: true } }, ['Responder', 'NoPassive']],
    [{ header: { Version: '3.0' } }, ['VersionMismatch']],
    [{ header: { ProtocolBinding: bindingUri('Artifact') } }, ['Requester', 'UnsupportedBinding']],
    [policy(FORMAT.persistent), ['Requester', 'InvalidNameIDPolicy']],
    [policy(FORMAT.transient, ` SPNameQualifier="${second.entityId}"`), ['Requester', 'InvalidNameIDPolicy']],
    [context('X509'), ['Responder', 'NoAuthnContext']],
    [context('X509', 'minimum'), ['Responder', 'NoAuthnContext']],
    [context('PasswordProtectedTransport', 'better'), ['Responder', 'NoAuthnContext']],
  ])('%j gets a signed %j, before any password', async (options, status) => {
    const { xml } = (await site.agent().get(requestUrl(site, sp, options))).message;
    expect([statusOf(xml), verifiesWithXmlCrypto(xml, key('idp signing'))]).toEqual([status, true]);
    expect(textIn(xml, 'StatusMessage')).toContain(site.lastRefusal.reference);
  });

  test.each([
    [{}, 'PasswordProtectedTransport'],
    [context('Password'), 'Password'],
    [context('unspecified'), 'unspecified'],
    [context('Password', 'minimum'), 'PasswordProtectedTransport'],
    [context('Password', 'better'), 'PasswordProtectedTransport'],
    [context('X509', 'maximum'), 'PasswordProtectedTransport'],
  ])('%j is answered with the AuthnContext class %s', async (options, name) =>
    expect(textIn(await responseFor(site, sp, site.agent(), options), 'AuthnContextClassRef')).toBe(contextClass(name)),
  );

  test('over plain http off loopback, a login is only Password', async () => {
    const plain = await idpSite(sp, { server: { publicUrl: 'http://sso.invalid' } });
    expect(textIn(await responseFor(plain, sp), 'AuthnContextClassRef')).toBe(contextClass('Password'));
    expect(statusOf(await responseFor(plain, sp, plain.agent(), context('PasswordProtectedTransport')))).toContain(
      'NoAuthnContext',
    );
  });

  test('with a session, IsPassive succeeds and ForceAuthn asks again', async () => {
    const agent = site.agent();
    await responseFor(site, sp, agent);
    const ask = (header) => agent.get(requestUrl(site, sp, { header }));
    expect(statusOf((await ask({ IsPassive: true })).message.xml)).toEqual(['Success']);
    expect(statusOf((await ask({ IsPassive: true, ForceAuthn: true })).message.xml)).toContain('NoPassive');
    const forced = await ask({ ForceAuthn: 1 });
    expect(forced.asksForPassword).toBe(true);
    expect((await agent.get(`${site.idp}/login?request=${forced.form.fields.request}`)).asksForPassword).toBe(true);
  });

  test('a request for one user is not answered for another', async () => {
    const withSubject = (subject) => ({ body: `<saml:Subject>${subject}</saml:Subject>` });
    expect(statusOf(await responseFor(site, sp, site.agent(), withSubject(nameId('bob'))))).toEqual([
      'Responder',
      'AuthnFailed',
    ]);
    const probing = { body: withSubject(nameId('alice')).body + policy(FORMAT.transient).body };
    expect(statusOf(await responseFor(site, sp, site.agent(), probing))).toEqual(['Responder', 'AuthnFailed']);
    const encryptedSubject = withSubject(encryptXml('EncryptedID', nameId('alice'), key('idp decryption')));
    expect(statusOf(await responseFor(site, sp, site.agent(), { ...encryptedSubject, signer: sp.signing }))).toEqual([
      'Success',
    ]);
    expect((await site.agent().get(requestUrl(site, sp, encryptedSubject))).code).toBe('SIGNATURE_MISSING');
  });

  test('transient is always met: the same within a session, and different for each SP and session', async () => {
    const agent = site.agent();
    const ask = async (peer, browser) =>
      textIn(await responseFor(site, peer, browser, policy(FORMAT.transient)), 'NameID');
    const names = [await ask(sp, agent), await ask(sp, agent), await ask(second, agent), await ask(sp, site.agent())];
    expect([names[0] === names[1], new Set(names).size]).toEqual([true, 3]);
  });

  test('ignoreNameIdPolicy sends the template’s format', async () => {
    const lenient = await idpSite(sp, { peer: { ignoreNameIdPolicy: true } });
    expect(textIn(await responseFor(lenient, sp, lenient.agent(), policy(FORMAT.persistent)), 'NameID')).toBe('alice');
  });
});

describe('templates', () => {
  test.each([
    [{ format: 'emailAddress' }, FORMAT.emailAddress, 'alice@example.org'],
    [{ format: 'urn:example:custom', from: 'groups' }, 'urn:example:custom', 'staff'],
    [{ format: 'persistent', from: 'mail', pairwise: false }, FORMAT.persistent, 'alice@example.org'],
    [{ format: 'persistent' }, FORMAT.persistent, persistentId('secret', sp.entityId, 'alice')],
    [
      { format: 'persistent', from: 'mail' },
      FORMAT.persistent,
      persistentId('secret', sp.entityId, 'alice@example.org'),
    ],
  ])('nameId %j', async (rule, format, value) => {
    const xml = await responseFor(
      await idpSite(sp, { idp: { persistentIdSecret: 'secret' }, template: { nameId: rule } }),
      sp,
    );
    expect([attributeIn(xml, 'Format'), textIn(xml, 'NameID')]).toEqual([format, value]);
  });

  test('persistent NameIDs never change', () => {
    // printf '["urn:sp","alice"]' | openssl dgst -sha256 -hmac secret
    expect(persistentId('secret', 'urn:sp', 'alice')).toBe(
      'c6cf7b1ab3064d6b77df35a9babc932a3da3f6f71c318f70db02b3013ceebda9',
    );
  });

  test('an empty AttributeStatement is never emitted', async () => {
    expect(await responseFor(await idpSite(sp, { template: { attributes: [{ name: 'absent' }] } }), sp)).toMatch(
      /AuthnStatement><\/saml:Assertion>/,
    );
  });

  test.each([
    [{ attributes: [{ name: 'absent', mandatory: true }] }, 'ATTRIBUTE_MISSING'],
    [{ nameId: { from: 'absent' } }, 'ATTRIBUTE_MISSING'],
    [{ assertionConsumerServiceUrls: [second.acs] }, 'TEMPLATE_MISSING'],
  ])('%j gives a failure status', async (rule, code) => {
    const own = await idpSite(sp, { template: rule });
    expect([statusOf(await responseFor(own, sp))[0], own.lastRefusal.code]).toEqual(['Responder', code]);
  });
});

test('requireAttributes admits matching users, and shows the others an access denied page', async () => {
  const own = await idpSite(sp, { peer: { requireAttributes: { groups: ['admins', 'owners'] } } });
  expect(statusOf(await responseFor(own, sp))).toEqual(['Success']);
  const bob = own.agent();
  const page = await bob.logIn(requestUrl(own, sp), { username: 'bob', password: 'builder' });
  expect([page.status, page.code, page.message]).toEqual([403, 'ACCESS_DENIED', undefined]);
  expect(statusOf((await bob.get(requestUrl(own, sp, { header: { IsPassive: true } }))).message.xml)).toEqual([
    'Responder',
    'RequestDenied',
  ]);
  expect((await bob.get(`${own.idp}/`)).body).toContain('No application is open to you');
});

test('an ACS that is removed from the metadata during a login gets no Response', async () => {
  const own = await idpSite(sp);
  const agent = own.agent();
  const form = await agent.get(requestUrl(own, sp));
  own.folder.write('metadata/sp.xml', sp.metadata().replace('/acs"', '/moved"'));
  await own.reload();
  expect((await agent.submit(form, { username: 'alice', password: 'wonderland' })).code).toBe('ACS_UNKNOWN');
});

test('an AuthnRequest whose contents are too large to store is refused', async () => {
  const peer = new MockSp('wishing');
  const own = await idpSite(peer);
  const body = `<samlp:RequestedAuthnContext><saml:AuthnContextClassRef>${'x'.repeat(20_000)}</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>`;
  await own.agent().get(requestUrl(own, peer, { body }));
  expect(own.lastRefusal.msg).toContain('are longer than');
});
