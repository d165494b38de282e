import { expect, test } from 'vitest';
import { app, logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import {
  beginAtSp,
  expectRefusal,
  postResponse,
  postSoap,
  requestUrl,
  sessionOf,
  tryLogin,
} from '../../support/flows.js';
import { aggregate, MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { metadataServer } from '../../support/net.js';
import { idp, sp, template } from '../../support/site.js';
import { logInFrom, queryAttributes, siteWith, userFrom } from '../../support/sources.js';
import { base64, newId, statusOf } from '../../support/xml.js';

const a = new MockIdp('a');
const b = new MockIdp('b');
const sources = { a: { file: a.metadata() }, b: { file: b.metadata() } };
const siteWithLimits = (limits, objects = []) =>
  siteWith(sp({ qualifyUserIds: true }), sources, { objects, server: { limits, trustProxy: true } });
const largeAssertion = (at, bytes) => ({
  subject: nameId(`user${at}`),
  statement: samlAttribute('large', 'x'.repeat(bytes)),
});
const sessionIndexes = (count) =>
  Array.from({ length: count }, () => `<samlp:SessionIndex>${newId()}</samlp:SessionIndex>`).join('');
const logOut = async (site, peer, body, header = {}) =>
  statusOf(
    (
      await postSoap(
        site,
        `${site.sp}/SingleLogoutService/SOAP`,
        peer.sign(peer.message('LogoutRequest', header, body)),
      )
    ).body,
  );

test('B’s large logins and logouts evict only B’s sessions, and A’s session can still be logged out', async () => {
  const site = await siteWithLimits({ sessionBytes: 200_000 });
  const loginAtA = await logInFrom(site, a);
  const loginAtB = await logInFrom(site, b);
  for (let at = 0; at < 8; at++) expect((await logInFrom(site, b, largeAssertion(at, 60_000))).session).toBeDefined();
  for (let at = 0; at < 16; at++) expect(await logOut(site, b, nameId('x') + sessionIndexes(100))).toEqual(['Success']);
  expect([(await sessionOf(loginAtA.agent, site.sp))?.issuer, await sessionOf(loginAtB.agent, site.sp)]).toEqual([
    a.entityId,
    undefined,
  ]);
  await logOut(site, a, nameId('alice'));
  expect(await sessionOf(loginAtA.agent, site.sp)).toBeUndefined();
});

test('at a broker, all of B’s users count against B’s quota, so A’s records are not evicted', async () => {
  const appSource = { type: 'SamlMetadata', key: 'app', url: (await metadataServer(app.metadata())).url };
  const objects = [
    idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'] }),
    upstreamUsers,
    template(),
    appSource,
  ];
  const site = await siteWithLimits({ sessionBytes: 100_000, nameIdBytes: 5000 }, objects);
  const { agent } = await logInThroughBroker(site, a, { parts: largeAssertion('-of-a', 8000) });
  for (let at = 0; at < 30; at++) await logInThroughBroker(site, b, { parts: largeAssertion(at, 1000) });
  const query = app.sign(
    app.message('AttributeQuery', {}, `<saml:Subject>${nameId(`${a.entityId}!user-of-a`)}</saml:Subject>`),
  );
  expect(statusOf((await postSoap(site, `${site.idp}/AttributeService`, query)).body)).toEqual(['Success']);
  expect((await agent.get(requestUrl(site, app))).message?.to).toBe(app.acs);
});

test('when B fills its quota of the replay pool, B gets STORE_FULL and A can still log in', async () => {
  const site = await siteWithLimits({ replayBytes: 8000 });
  for (let at = 0; at < 30; at++) await logOut(site, b, nameId('x'));
  expect([(await logInFrom(site, b)).code, await userFrom(site, a)]).toEqual(['STORE_FULL', `${a.entityId}!alice`]);
});

test('neither B’s stored Responses nor another client’s login transactions evict a login in progress at A', async () => {
  const site = await siteWithLimits({ pendingLoginBytes: 50_000 });
  const agent = site.agent();
  const target = await beginAtSp(site, agent, `?idp=${a.entityId}`);
  const stranger = site.agent({ headers: { 'x-forwarded-for': '192.0.2.1' } });
  for (let at = 0; at < 8; at++) {
    const SAMLResponse = base64(
      b.login(await beginAtSp(site, stranger, `?idp=${b.entityId}`), largeAssertion(at, 10_000)),
    );
    await stranger.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse }, { crossSite: true });
    for (let more = 0; more < 2; more++)
      await beginAtSp(site, stranger, `?idp=${a.entityId}&returnTo=/${'x'.repeat(5000)}`);
  }
  await postResponse(site, agent, a.login(target));
  expect((await sessionOf(agent, site.sp))?.issuer).toBe(a.entityId);
});

test('a message is refused if its identity, number of session indexes or ID is too large to store', async () => {
  const site = await siteWithLimits({ identityBytes: 500_000 });
  const statements = (xml) =>
    xml.replace(/<saml:AuthnStatement.*AuthnStatement>/, (one) =>
      Array.from({ length: 101 }, (_, at) => one.replace('index-1', at)).join(''),
    );
  expectRefusal(await logInFrom(site, b, largeAssertion(0, 530_000)), 'LIMIT_EXCEEDED');
  expectRefusal(
    await tryLogin(site, (to) => b.response(to, b.sign(statements(b.assertion(to)))), `?idp=${b.entityId}`),
    'LIMIT_EXCEEDED',
  );
  expect(await logOut(site, b, nameId('x') + sessionIndexes(101))).toEqual(['Requester', 'RequestDenied']);
  expect(site.lastRefusal.msg).toContain('limits.sessionIndexes');
  expect(await logOut(site, b, nameId('x'), { ID: `_${'x'.repeat(9000)}` })).toEqual(['Requester', 'RequestDenied']);
});

test('A’s replay quota is not used up by an SP with the same entity ID, or by entities that an aggregate invents', async () => {
  const asSp = (entityId) => new MockSp('b', { entityId });
  const source = await metadataServer(aggregate(['urn:1', 'urn:2', a.entityId].map((id) => asSp(id).metadata())));
  const objects = [
    idp({ peerSamlMetadataIds: ['all'] }),
    template(),
    { type: 'SamlMetadata', key: 'all', url: source.url },
  ];
  const site = await siteWithLimits({ replayBytes: 16_000 }, objects);
  const flood = async (peer, count) => {
    for (let at = 0; at < count; at++) await queryAttributes(site, peer);
  };
  await flood(asSp(a.entityId), 40);
  const invented = ['a', 'b', 'c', 'd'].map((name) => asSp(`urn:${name}`));
  source.body = aggregate(invented.map((peer) => peer.metadata()));
  await [...site.config.feeds.values()][0].refresh();
  for (const peer of invented) await flood(peer, 10);
  expect(await userFrom(site, a)).toBeDefined();
});
