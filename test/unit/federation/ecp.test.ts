import { describe, expect, test } from 'vitest';
import { attributesIn, basic, ECP, ECP_CLIENT, PAOS } from '../../support/federation.js';
import { userWithTotp } from '../../support/factors.js';
import { idpSite, requestUrl, sessionOf, spSite } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { bindingUri, consumersAt, MockIdp, MockSp, service } from '../../support/mock-peers.js';
import { ALICE_ATTRIBUTES, METADATA_PATH, idpAndSp, Site, user } from '../../support/site.js';
import { attributeIn, base64, NS, statusOf, textIn, verifiesWithXmlCrypto } from '../../support/xml.js';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { softwareCredential } from '../../../src/security/keystore/private-key.js';
import { descendants } from '../../../src/xml/dom.js';
import { parseXml } from '../../../src/xml/parse.js';
import { Decryptor } from '../../../src/security/encryption/decrypt.js';

const app = new MockSp('app');
const home = new MockIdp('home');
const ALICE = basic('alice', 'wonderland');
const envelope = (body: string, headers = '') =>
  `<s:Envelope xmlns:s="${NS.soap}"><s:Header>${headers}</s:Header><s:Body>${body}</s:Body></s:Envelope>`;
const bodyOf = (xml: string) => /<soap:Body>([^]*)<\/soap:Body>/.exec(xml)[1];
const relayState = (text: string) => `<RelayState xmlns="${ECP}" s:mustUnderstand="1">${text}</RelayState>`;
const toIdp = (site, body: string, headers = {}, agent = site.agent()) =>
  agent.request(`${site.idp}/SingleSignOnService/SOAP`, {
    method: 'POST',
    body,
    headers: { 'content-type': 'text/xml', ...headers },
  });
const toSp = (site, agent, body: string, type = PAOS) =>
  agent.request(`${site.sp}/AssertionConsumerService`, { method: 'POST', body, headers: { 'content-type': type } });

test('a client logs in to Signet’s SP at Signet’s IdP, from their metadata alone', async () => {
  const site = await (
    await Site.create(idpAndSp({ idp: { enableEcp: true, encryptAssertions: true }, sp: { enableEcp: true } }))
  ).spawn();
  const agent = site.agent();
  const paosRequest = await agent.get(`${site.sp}/login?returnTo=/deep`, ECP_CLIENT);
  expect([paosRequest.headers['content-type'], attributeIn(paosRequest.body, 'Loc')]).toEqual([
    PAOS,
    `${site.idp}/SingleSignOnService/SOAP`,
  ]);
  const answer = await toIdp(site, envelope(bodyOf(paosRequest.body)), ALICE);
  expect(attributeIn(answer.body, 'AssertionConsumerServiceURL')).toBe(
    attributeIn(paosRequest.body, 'responseConsumerURL'),
  );
  expect(answer.body).toContain('<ecp:RequestAuthenticated');
  const back = envelope(bodyOf(answer.body), relayState(textIn(paosRequest.body, 'RelayState')));
  expect((await toSp(site, agent, back)).location).toBe(`${site.url}/deep`);
  expect((await sessionOf(agent, site.sp)).attributes).toEqual(ALICE_ATTRIBUTES);
  expect((await toSp(site, site.agent(), back)).body).toContain('<faultstring>The message has been used before');
});

test('without enableEcp neither the IdP nor the SP supports ECP', async () => {
  const site = await Site.start(idpAndSp());
  expect([
    (await toIdp(site, '<a/>', ALICE)).status,
    (await site.agent().get(`${site.sp}/login`, ECP_CLIENT)).status,
  ]).toEqual([404, 303]);
  expect((await toSp(site, site.agent(), envelope(home.login({ sp: site.sp })))).body).toContain('BINDING_INVALID');
});

describe('as IdP', () => {
  const consumers = consumersAt(app.acs) + service('AssertionConsumerService', 'PAOS', `${app.url}/paos`, { index: 1 });
  const siteFor = (more = {}) =>
    idpSite(app, { ...more, idp: { enableEcp: true, ...more.idp }, metadata: { consumers } });
  const request = (header = {}, body = '') =>
    app.message('AuthnRequest', { ProtocolBinding: bindingUri('PAOS'), ...header }, body);
  const ask = (site, headers = ALICE, xml = request(), soapHeaders = '') =>
    toIdp(site, envelope(xml, soapHeaders), headers);
  const FACTORS = (required) => ({
    idp: { secondFactor: { required, secret: 'a secret that is long enough' } },
    server: { store: { directory: 'store' } },
  });

  test('HTTP Basic earns a bearer assertion for the PAOS ACS, and no session in a browser', async () => {
    const site = await siteFor();
    const agent = site.agent();
    const { body } = await toIdp(site, envelope(request()), ALICE, agent);
    expect([
      attributesIn(body),
      attributeIn(body, 'Recipient'),
      verifiesWithXmlCrypto(body, key('idp signing'), 2),
    ]).toEqual([ALICE_ATTRIBUTES, `${app.url}/paos`, true]);
    expect(body).not.toMatch(/GeneratedKey|RequestAuthenticated/);
    expect((await agent.open(requestUrl(site, app), app.url)).asksForPassword).toBe(true);
    await agent.logIn(`${site.idp}/login`);
    expect((await toIdp(site, envelope(request()), {}, agent)).status).toBe(401);
    expect((await agent.get(site.idp + METADATA_PATH)).body).toContain(
      `Location="${site.idp}/SingleSignOnService/SOAP"`,
    );
  });

  test('a Basic password may contain a colon, and may be in UTF-8 or Latin-1', async () => {
    const site = await siteFor({ files: { 'users/users.json': { users: [user('zoë', 'a:é')] } } });
    for (const encoding of ['utf8', 'latin1']) {
      const authorization = `basic ${Buffer.from('zoë:a:é', encoding).toString('base64')}`;
      expect(textIn((await ask(site, { authorization })).body, 'NameID')).toBe('zoë');
    }
  });

  test('ECP shares the password throttle with the login form', async () => {
    const site = await siteFor({ server: { throttle: { attemptsPerAccount: 3 } } });
    const wrong = await ask(site, basic('alice', 'x'));
    expect([wrong.status, wrong.headers['www-authenticate']]).toEqual([401, expect.stringMatching(/^Basic /)]);
    for (const password of ['y', 'z']) await site.agent().logIn(`${site.idp}/login`, { password });
    expect([(await ask(site)).status, (await site.agent().logIn(`${site.idp}/login`)).status]).toEqual([429, 429]);
  });

  test.each([
    ['secondFactor.required', FACTORS('always'), ''],
    ['requireSecondFactor', { ...FACTORS('whenAsked'), peer: { requireSecondFactor: true } }, ''],
    [
      'a request for MFA',
      FACTORS('whenAsked'),
      '<samlp:RequestedAuthnContext><saml:AuthnContextClassRef>https://refeds.org/profile/mfa</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>',
    ],
  ])('ECP does not bypass %s', async (_, options, body) => {
    expect(statusOf((await ask(await siteFor(options), ALICE, request({}, body))).body)).toEqual([
      'Responder',
      'NoAuthnContext',
    ]);
  });

  test('ECP does not bypass the second factor of an enrolled user', async () => {
    const site = await siteFor(FACTORS('whenEnrolled'));
    expect(statusOf((await ask(site)).body)).toEqual(['Success']);
    await userWithTotp(site);
    expect(statusOf((await ask(site)).body)).toEqual(['Responder', 'NoAuthnContext']);
  });

  test.each([
    ['consent', { template: { askConsent: true } }, 'CONSENT_NEEDED'],
    ['an access rule', { peer: { requireAttributes: { groups: ['nobody'] } } }, 'ACCESS_DENIED'],
  ])('ECP enforces %s', async (_, options, code) => {
    const site = await siteFor(options);
    expect([statusOf((await ask(site)).body), site.lastRefusal.code]).toEqual([['Responder', 'RequestDenied'], code]);
  });

  test('the AuthnRequest gets the usual checks, and is answered only for a PAOS ACS in the metadata', async () => {
    const site = await siteFor();
    const codeFor = async (xml) => (await ask(site, ALICE, xml), site.lastRefusal.code);
    expect(await codeFor(request({ AssertionConsumerServiceURL: app.acs }))).toBe('ACS_UNKNOWN');
    expect(await codeFor(request({ Destination: `${site.idp}/SingleSignOnService` }))).toBe('DESTINATION_MISMATCH');
    expect(await codeFor(home.sign(request()))).toBe('SIGNER_UNTRUSTED');
    expect(statusOf((await ask(site, {}, request({ IsPassive: true }))).body)).toEqual(['Responder', 'NoPassive']);
    const throughBrowser = await site
      .agent()
      .get(requestUrl(site, app, { header: { AssertionConsumerServiceIndex: 1 } }));
    expect(throughBrowser.code).toBe('ACS_UNKNOWN');
  });

  const channelBinding = (data: string, type = 'tls-server-end-point') =>
    `<ChannelBindings xmlns="urn:oasis:names:tc:SAML:protocol:ext:channel-binding" Type="${type}">${base64(data)}</ChannelBindings>`;
  const requestWithBinding = (data: string) =>
    request({}, `<samlp:Extensions>${channelBinding(data)}</samlp:Extensions>`);

  test('channel bindings that agree are confirmed to the client and the SP', async () => {
    const { body } = await ask(
      await siteFor(),
      ALICE,
      app.sign(requestWithBinding('same')),
      channelBinding('other', 'tls-unique') + channelBinding('same').replace(' Type', ' s:mustUnderstand="1" Type'),
    );
    expect(body).toMatch(
      /<soap:Header>.*<cb:ChannelBindings [^>]*Type="tls-server-end-point".*<saml:Advice><cb:ChannelBindings [^>]*Type="tls-server-end-point"/,
    );
    expect(verifiesWithXmlCrypto(body, key('idp signing'), 2)).toBe(true);
  });

  test.each([
    ['differ', app.sign(requestWithBinding('one')), channelBinding('another')],
    ['differ in type', app.sign(requestWithBinding('same')), channelBinding('same', 'tls-unique')],
    ['are empty', app.sign(requestWithBinding('')), channelBinding('')],
    ['come only from the SP', app.sign(requestWithBinding('one')), ''],
    ['come only from the client', app.sign(request()), channelBinding('one')],
    ['are in an unsigned request', requestWithBinding('same'), channelBinding('same')],
  ])('channel bindings that %s are refused', async (_, xml, soapHeaders) => {
    const { body } = await ask(await siteFor(), ALICE, xml, soapHeaders);
    expect([statusOf(body), body.includes('ext:channel-binding"'), body.includes('Assertion ')]).toEqual([
      ['Requester'],
      true,
      false,
    ]);
  });

  test('an encrypted assertion has a fresh GeneratedKey, of which the client gets a copy', async () => {
    const site = await siteFor({ idp: { encryptAssertions: true } });
    const first = (await ask(site)).body;
    const second = (await ask(site)).body;
    const encrypted = descendants(parseXml(Buffer.from(first), 'message', DEFAULT_LIMITS)).find(
      ({ localName }) => localName === 'EncryptedAssertion',
    );
    const rules = {
      keys: [softwareCredential(app.signing)],
      recipient: app.entityId,
      legacy: [],
      refuseUnsignedCbc: true,
      limits: DEFAULT_LIMITS,
    };
    const assertion = (
      await new Decryptor(rules, new Set()).decryptElement(encrypted, 'saml:Assertion', true)
    ).content.toString();
    const copy = textIn(first, 'GeneratedKey');
    expect([
      textIn(assertion, 'GeneratedKey'),
      Buffer.from(copy, 'base64').length,
      textIn(second, 'GeneratedKey') === copy,
    ]).toEqual([copy, 32, false]);
  });
});

describe('as SP', () => {
  async function begin() {
    const site = await spSite(home, { sp: { enableEcp: true } });
    const { body } = await site.agent().get(`${site.sp}/login`, ECP_CLIENT);
    return { site, secret: textIn(body, 'RelayState'), to: { sp: site.sp, requestId: attributeIn(body, 'ID') } };
  }

  test('the Response passes the usual checks, and needs the RelayState that only the client knows', async () => {
    const { site, secret, to } = await begin();
    const agent = site.agent();
    const codeFor = async (xml, soapHeaders) => (
      await toSp(site, agent, envelope(xml, soapHeaders)),
      site.lastRefusal.code
    );
    expect(await codeFor(home.response(to, home.assertion(to)), relayState(secret))).toBe('SIGNATURE_MISSING');
    expect([await codeFor(home.login(to), ''), await codeFor(home.login(to), relayState('guess'))]).toEqual([
      'BROWSER_MISMATCH',
      'BROWSER_MISMATCH',
    ]);
    expect(await codeFor(home.login(to), relayState('x'.repeat(5000)))).toBe('LIMIT_EXCEEDED');
    await toSp(site, agent, envelope(home.login(to), relayState(secret)));
    expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
  });

  test('an HTML form cannot submit an ECP Response to log a browser in', async () => {
    const { site, secret, to } = await begin();
    const victim = site.agent();
    const posted = await victim.follow(
      victim.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse: base64(home.login(to)), RelayState: secret }),
    );
    const asText = await toSp(site, victim, envelope(home.login(to), relayState(secret)), 'text/plain');
    expect([posted.code, asText.status, await sessionOf(victim, site.sp)]).toEqual([
      'BROWSER_MISMATCH',
      400,
      undefined,
    ]);
  });
});
