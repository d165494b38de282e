import { beforeAll, describe, expect, test } from 'vitest';
import { qualify } from '../../../src/util/qualified-ids.js';
import { Agent } from '../../support/agent.js';
import { app, broker, logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import { requestingContext } from '../../support/factors.js';
import { postSoap, requestUrl, sessionOf } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { contextClass, FORMAT, MockIdp, nameId, status } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { idp, METADATA_PATH, Site, sp, template, user } from '../../support/site.js';
import { attributeIn, instant, statusOf, textIn, verifiesWithXmlCrypto } from '../../support/xml.js';

const one = new MockIdp('one');
const two = new MockIdp('two');

describe('with one upstream IdP', () => {
  let site;
  beforeAll(async () => (site = await broker([one])));
  const requestingClass = (name) => ({
    body: `<samlp:RequestedAuthnContext><saml:AuthnContextClassRef>${contextClass(name)}</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>`,
  });

  test('the broker reissues the assertion with its own keys, and keeps the upstream AuthnContext and AuthnInstant', async () => {
    const parts = { context: contextClass('X509'), authn: { AuthnInstant: '2020-01-01T00:00:00Z' } };
    const { agent, answered } = await logInThroughBroker(site, one, { parts });
    expect(verifiesWithXmlCrypto(answered, key('idp signing'), 2)).toBe(true);
    expect(
      ['NameID', 'AttributeValue', 'AuthnContextClassRef', 'AuthenticatingAuthority'].map((name) =>
        textIn(answered, name),
      ),
    ).toEqual([`${one.entityId}!alice`, 'alice@example.org', parts.context, one.entityId]);
    expect(attributeIn(answered, 'AuthnInstant')).toBe(parts.authn.AuthnInstant);
    expect((await agent.get(requestUrl(site, app))).message.to).toBe(app.acs);
    const query = app.sign(
      app.message('AttributeQuery', {}, `<saml:Subject>${nameId(`${one.entityId}!alice`)}</saml:Subject>`),
    );
    expect((await postSoap(site, `${site.idp}/AttributeService`, query)).body).toContain('alice@example.org');
  });

  test('ForceAuthn goes upstream despite a session, and must be honoured there', async () => {
    const { agent } = await logInThroughBroker(site, one);
    const { asked, answered } = await logInThroughBroker(site, one, {
      agent,
      request: { header: { ForceAuthn: true } },
      parts: { authn: { AuthnInstant: instant(-600) } },
    });
    expect([attributeIn(asked, 'ForceAuthn'), statusOf(answered)]).toEqual(['true', ['Responder', 'AuthnFailed']]);
    expect(site.lastRefusal.code).toBe('AUTHN_NOT_FRESH');
  });

  test('IsPassive goes upstream, and NoPassive comes back', async () => {
    const { asked, answered } = await logInThroughBroker(site, one, {
      request: { header: { IsPassive: true } },
      reply: (to) => one.response(to, '', {}, status('Responder', 'NoPassive')),
    });
    expect([attributeIn(asked, 'IsPassive'), statusOf(answered)]).toEqual(['true', ['Responder', 'NoPassive']]);
  });

  test('a stronger AuthnContext is requested upstream, and is asserted only if the upstream IdP asserts it', async () => {
    const { agent } = await logInThroughBroker(site, one);
    const weak = await logInThroughBroker(site, one, { agent, request: requestingClass('X509') });
    expect([textIn(weak.asked, 'AuthnContextClassRef'), statusOf(weak.answered)]).toEqual([
      contextClass('X509'),
      ['Responder', 'NoAuthnContext'],
    ]);
    expect(
      statusOf(
        (
          await logInThroughBroker(site, one, {
            agent,
            request: requestingClass('X509'),
            parts: { context: contextClass('X509') },
          })
        ).answered,
      ),
    ).toEqual(['Success']);
  });

  test.each([
    ['Count="0">', /ProxyCountExceeded/],
    ['><saml:Audience>urn:other</saml:Audience>', /ProxyCountExceeded/],
    [
      `Count="2"><saml:Audience>${app.entityId}</saml:Audience>`,
      /<saml:ProxyRestriction Count="1"><saml:Audience>https:\/\/app/,
    ],
  ])('enforces and passes on the upstream ProxyRestriction %s', async (restriction, expected) => {
    const { answered } = await logInThroughBroker(site, one, {
      parts: { moreConditions: `<saml:ProxyRestriction ${restriction}</saml:ProxyRestriction>` },
    });
    expect(answered).toMatch(expected);
  });

  test('ProxyCount is decremented, and 0 gets ProxyCountExceeded', async () => {
    const scoping = (count) => ({ body: `<samlp:Scoping ProxyCount="${count}"/>` });
    expect(attributeIn((await logInThroughBroker(site, one, { request: scoping(1) })).asked, 'ProxyCount')).toBe('0');
    expect(statusOf((await site.agent().get(requestUrl(site, app, scoping(0)))).message.xml)).toContain(
      'ProxyCountExceeded',
    );
  });

  test('the broker accepts no password, and removing an upstream IdP ends its users’ sessions', async () => {
    const own = await broker([one, two]);
    const { agent } = await logInThroughBroker(own, one);
    expect((await agent.post(`${own.idp}/login`, { username: 'alice', password: 'wonderland' })).status).toBe(405);
    await own.change('SamlSPEndpoint', 'sp', { peerSamlMetadataIds: ['two'] });
    expect((await agent.get(requestUrl(own, app))).message.to).toBe(`${two.url}/sso`);
  });
});

test.each([{}, { format: 'persistent' }, { format: 'persistent', from: 'mail' }, { format: 'emailAddress' }])(
  'users of two upstreams never collide, with nameId %j',
  async (rule) => {
    const site = await broker([one, two], { nameId: rule });
    const names = [];
    for (const upstream of [one, two, one])
      names.push(textIn((await logInThroughBroker(site, upstream)).answered, 'NameID'));
    expect([names[0] === names[1], names[0] === names[2]]).toEqual([false, true]);
  },
);

test('no issuer can produce another issuer’s qualified user ID', () => {
  expect(new Set([qualify('a!b', 'c'), qualify('a', 'b!c'), qualify('a%21b', 'c')]).size).toBe(3);
});

test('a persistent NameID is not made from a transient one', async () => {
  const site = await broker([one], { nameId: { format: 'persistent' } });
  expect(
    statusOf(
      (await logInThroughBroker(site, one, { parts: { subject: nameId('_x', { Format: FORMAT.transient }) } }))
        .answered,
    ),
  ).toEqual(['Responder']);
});

test('logout propagates both upstream and downstream along a chain of three servers', async () => {
  const ports = [await freePort(), await freePort(), await freePort()];
  const at = (name, index, role) => ({
    type: 'SamlMetadata',
    key: name,
    url: `http://localhost:${ports[index]}/saml-${role}${METADATA_PATH}`,
  });
  const [home, middle, last] = await Promise.all(
    [
      [idp({ peerSamlMetadataIds: ['down'] }), template(), at('down', 1, 'sp')],
      [
        sp({ peerSamlMetadataIds: ['up'] }),
        idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['down'], encryptAssertions: true }),
        upstreamUsers,
        template(),
        at('up', 0, 'idp'),
        at('down', 2, 'sp'),
      ],
      [sp({ peerSamlMetadataIds: ['up'] }), at('up', 1, 'idp')],
    ].map((objects, index) => Site.start(objects, { port: ports[index] })),
  );
  await eventually(() =>
    [home, middle, last].every(({ config }) => [...config.feeds.values()].every(({ document }) => document)),
  );
  for (const start of [last.sp, middle.idp, middle.sp, home.idp]) {
    const agent = new Agent();
    await agent.logIn(`${last.sp}/login`);
    expect((await sessionOf(agent, last.sp)).userId).toBe(`${home.idp}!alice`);
    expect((await agent.logOut(`${start}/logout`)).body).toContain('<h1>Logged out');
    expect([
      await sessionOf(agent, last.sp),
      await sessionOf(agent, middle.sp),
      (await agent.open(`${last.sp}/login`)).asksForPassword,
    ]).toEqual([undefined, undefined, true]);
  }
});

test('only the IdP that was asked can make the broker report a failure', async () => {
  const site = await broker([one, two]);
  const { answered, code } = await logInThroughBroker(site, one, {
    reply: (to) => two.response(to, '', {}, status('Responder')),
  });
  expect([answered, code]).toEqual([undefined, 'STATUS_NOT_SUCCESS']);
});

test('a brokered session does not become a local user’s when the user source changes', async () => {
  const site = await broker([one]);
  const { agent } = await logInThroughBroker(site, one);
  site.folder.write('users/users.json', { users: [user(`${one.entityId}!alice`, 'another person’s')] });
  await site.change('SamlIdPEndpoint', 'idp', { userSourceId: 'users' });
  expect((await agent.get(requestUrl(site, app))).asksForPassword).toBe(true);
});

test('requireSecondFactor at a broker works with node-saml’s default request, and single sign-on works afterwards', async () => {
  const provider = new MockIdp('provider');
  const mfa = 'https://refeds.org/profile/mfa';
  const site = await broker([provider]);
  await site.change('SamlMetadata', 'app', { requireSecondFactor: true });
  const request = requestingContext([contextClass('PasswordProtectedTransport')]);
  const { agent, asked, answered } = await logInThroughBroker(site, provider, { request, parts: { context: mfa } });
  expect(asked).toContain(mfa);
  expect(textIn(answered, 'AuthnContextClassRef')).toBe(mfa);
  expect((await agent.get(requestUrl(site, app, request))).message.to).toBe(app.acs);
  expect(statusOf((await logInThroughBroker(site, provider, { request })).answered).at(-1)).toBe('NoAuthnContext');
});
