import { readdirSync, renameSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { readMetadata } from '../../../src/federation/metadata/read.js';
import { app, logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import { key } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp, MockSp, service } from '../../support/mock-peers.js';
import { metadataServer } from '../../support/net.js';
import { idp, sp, template } from '../../support/site.js';
import { logInFrom, signedAggregate, siteWith, userFrom } from '../../support/sources.js';
import { instant, textIn } from '../../support/xml.js';

const a = new MockIdp('a');
const b = new MockIdp('b');
const [c, d] = ['c', 'd'].map((name) => new MockIdp(name, { signing: key('bystander') }));
/** B’s key under A’s name. */
const impostor = new MockIdp('b', { entityId: a.entityId });
const endpoint = sp({ qualifyUserIds: true });
const whoIsA = async (site) => ({ a: await userFrom(site, a), impostor: await userFrom(site, impostor) });
const REAL = { a: `${a.entityId}!alice`, impostor: undefined };
const NOBODY = { a: undefined, impostor: undefined };

const SOURCES_OF_A = {
  'a file': { file: a.metadata() },
  'an aggregate file': { file: aggregate([a.metadata(), c.metadata()]) },
  'a pinned URL': { url: a.metadata(), entityIds: [a.entityId] },
  'a signed aggregate': { url: signedAggregate([a.metadata(), c.metadata()]), signed: true },
  'an unpinned URL': { url: a.metadata() },
  'an unsigned aggregate': { url: aggregate([a.metadata(), c.metadata()]) },
};

describe.each(Object.entries(SOURCES_OF_A))('with A in %s, and B listed first', (kind, ofA) => {
  test('B’s URL keeps its entity ID, across a restart too, and its last good copy serves', async () => {
    const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: ofA });
    for (const body of [aggregate([b.metadata(), impostor.metadata()]), impostor.metadata()])
      expect(await site.publish('b', body)).toBe('ENTITY_ID_CHANGED');
    await site.restart();
    expect([await whoIsA(site), await userFrom(site, b)]).toEqual([REAL, `${b.entityId}!alice`]);
  });

  test('B’s aggregate gains nothing by adding A, or by shrinking to A alone', async () => {
    const site = await siteWith(endpoint, { b: { url: aggregate([b.metadata(), d.metadata()]) }, a: ofA });
    for (const body of [aggregate([b.metadata(), impostor.metadata()]), impostor.metadata()]) {
      await site.publish('b', body);
      expect(await whoIsA(site)).toEqual(REAL);
    }
    await site.restart();
    expect(await whoIsA(site)).toEqual(REAL);
  });

  if (!/unpinned|unsigned/.test(kind))
    test('even a first copy that names A loses, signed or not', async () => {
      const signed = { url: signedAggregate([impostor.metadata()]), signed: true };
      const site = await siteWith(endpoint, { plain: { url: impostor.metadata() }, signed, a: ofA });
      expect(await whoIsA(site)).toEqual(REAL);
      expect(site.logs).toContainEqual(expect.objectContaining({ code: 'PEER_SHADOWED' }));
    });
});

test('a source of the admin’s beats a signed aggregate that is listed before it', async () => {
  const federation = { url: signedAggregate([impostor.metadata(), c.metadata()]), signed: true };
  expect(await whoIsA(await siteWith(endpoint, { federation, a: SOURCES_OF_A['an aggregate file'] }))).toEqual(REAL);
});

test('a name in entityIds is kept for its source while that is down', async () => {
  const sources = { b: { url: impostor.metadata() }, a: SOURCES_OF_A['a pinned URL'] };
  expect(await whoIsA(await siteWith(endpoint, sources, { down: ['a'] }))).toEqual(NOBODY);
});

test('an expired copy on disk keeps its names', async () => {
  const federation = { url: signedAggregate([a.metadata(), c.metadata()], { validUntil: instant(100) }), signed: true };
  const site = await siteWith(endpoint, { b: { url: impostor.metadata() }, federation });
  site.takeDown('federation');
  site.clockOffset = 101_000;
  await site.restart();
  expect((await site.agent().get(`${site.sp}/login?idp=${a.entityId}`)).code).toBe('METADATA_EXPIRED');
});

test.each([
  ['the cached copy', /cache$/],
  ['its history, as a cache of format 1 has none', /history/],
])('the pin outlasts the loss of %s', async (_, lost) => {
  const site = await siteWith(endpoint, { b: { url: b.metadata() } });
  await site.publish('b', impostor.metadata());
  const names = readdirSync(site.folder.path('metadata-cache')).filter((name) => lost.test(name));
  expect(names).toHaveLength(1);
  rmSync(site.folder.path(`metadata-cache/${names[0]}`));
  await site.restart();
  expect(await whoIsA(site)).toEqual(NOBODY);
});

test('and a reload, where nothing can be written', async () => {
  const site = await siteWith(
    endpoint,
    { b: { url: b.metadata() } },
    { server: { metadataCacheDirectory: 'main.json/x' } },
  );
  await site.publish('b', impostor.metadata());
  await site.change('SamlMetadata', 'b', { overrides: { allowLegacyAlgorithms: ['SHA1'] } });
  expect(await site.publish('b', impostor.metadata())).toBe('ENTITY_ID_CHANGED');
});

test('check prints the entityIds to add, with which a peer can also be renamed', async () => {
  const site = await siteWith(endpoint, { b: { url: b.metadata() } });
  expect((await site.check()).warnings).toMatchObject([
    { code: 'ENTITY_ID_UNPINNED', fix: `Add "entityIds": ["${b.entityId}"].` },
  ]);
  await site.change('SamlMetadata', 'b', { entityIds: [d.entityId] });
  await site.publish('b', d.metadata());
  expect([await userFrom(site, d), (await site.check()).warnings]).toEqual([`${d.entityId}!alice`, []]);
});

test.each(['\u00a0', '\u2003', '\ufeff'])(
  'A’s name and %j is another name, in metadata and in messages',
  async (space) => {
    const twin = new MockIdp('b', { entityId: a.entityId + space });
    const padded = a.metadata().replace(a.entityId, '&#10; $&&#9;');
    const site = await siteWith(endpoint, { all: { file: aggregate([twin.metadata(), padded]) } });
    expect([await whoIsA(site), await userFrom(site, twin)]).toEqual([REAL, `${twin.entityId}!alice`]);
  },
);

test('B cannot make its own URL cost more than one entity does', async () => {
  const site = await siteWith(
    endpoint,
    { b: { url: b.metadata() } },
    { server: { limits: { entityMetadataBytes: 100_000 } } },
  );
  expect(await site.publish('b', b.metadata() + ' '.repeat(100_000))).toBe('LIMIT_EXCEEDED');
  await site.publish(
    'b',
    b.metadata({ keys: keyDescriptor('signing', [c.signing]).repeat(32) + keyDescriptor('signing', [b.signing]) }),
  );
  expect(await userFrom(site, b)).toBeUndefined();
});

test('a broker’s NameIDs for A’s users stay the same when B stops being an IdP', async () => {
  const objects = [
    idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'] }),
    upstreamUsers,
    template({ nameId: { format: 'emailAddress' } }),
  ];
  const appSource = { type: 'SamlMetadata', key: 'app', url: (await metadataServer(app.metadata())).url };
  const site = await siteWith(
    endpoint,
    { a: { file: a.metadata() }, b: { url: b.metadata() } },
    { objects: [...objects, appSource] },
  );
  await site.publish('b', new MockSp('b').metadata());
  expect(textIn((await logInThroughBroker(site, a)).answered, 'NameID')).toBe(`${a.entityId}!alice@example.org`);
});

test('an IdP that moves its logout URL to A’s gets no request sent there, but tenants may share one', async () => {
  const logoutUrl = `${a.url}/slo`;
  const sources = { a: { url: a.metadata() }, b: { url: b.metadata() }, c: { url: c.metadata({ logoutUrl }) } };
  const site = await siteWith(endpoint, sources);
  await site.publish('b', b.metadata({ logoutUrl: `${logoutUrl}?x` }));
  const sentTo = async (peer) =>
    (await (await logInFrom(site, peer)).agent.logOut(`${site.sp}/logout`, 'https:')).message?.to;
  expect([await sentTo(a), await sentTo(b), await sentTo(c)]).toEqual([logoutUrl, undefined, logoutUrl]);
});

test('nor when the two differ only in their query', async () => {
  const at = (tenant) => `https://shared.invalid/slo?tenant=${tenant}`;
  const site = await siteWith(endpoint, {
    a: { url: a.metadata({ logoutUrl: at('a') }) },
    b: { url: b.metadata({ logoutUrl: at('b') }) },
  });
  await site.publish(
    'b',
    b
      .metadata({ logoutUrl: at('b') })
      .replace('<md:SingleLogout', `${service('SingleLogoutService', 'Redirect', at('a'))}$&`),
  );
  expect((await (await logInFrom(site, b)).agent.logOut(`${site.sp}/logout`, 'https:')).location).toContain(at('b'));
});

test('an aggregate cannot hold A’s name by describing it as an SP', async () => {
  const site = await siteWith(endpoint, {
    b: { url: aggregate([b.metadata(), d.metadata()]) },
    a: SOURCES_OF_A['an unsigned aggregate'],
  });
  await site.publish('b', aggregate([b.metadata(), new MockSp('b', { entityId: a.entityId }).metadata()]));
  expect(await whoIsA(site)).toEqual(REAL);
});

test('a signed aggregate that shrinks to one member keeps its rank', async () => {
  const site = await siteWith(endpoint, { b: { url: impostor.metadata() }, all: SOURCES_OF_A['a signed aggregate'] });
  await site.publish('all', signedAggregate([a.metadata()]));
  expect(await whoIsA(site)).toEqual(REAL);
});

test('an entity ID, a host and a list of services are each bounded before they cost anything', () => {
  const read = (xml) => readMetadata(Buffer.from(xml), { signers: [], legacy: [], limits: DEFAULT_LIMITS }).entities;
  const logouts = (options) => read(b.metadata(options))[0].idp.logoutServices.length;
  expect(read(b.metadata().replace(b.entityId, `urn:${'x'.repeat(1021)}`))).toEqual([]);
  expect(['例'.repeat(10), '例'.repeat(100)].map((host) => logouts({ logoutUrl: `https://${host}.invalid/` }))).toEqual(
    [2, 0],
  );
  expect(logouts({ logout: Array(1001).fill('POST') })).toBe(1000);
});

test('the built server keeps a pinned IdP’s access rule when it drops its role and a federation has it too', async () => {
  const site = await siteWith(endpoint, {
    a: { ...SOURCES_OF_A['a pinned URL'], accessRule: 'false' },
    federation: SOURCES_OF_A['a signed aggregate'],
  });
  await site.publish('a', new MockSp('a', { entityId: a.entityId }).metadata());
  await site.stop();
  await site.spawn();
  expect([await userFrom(site, a), await userFrom(site, c)]).toEqual([undefined, `${c.entityId}!alice`]);
});

test('a signed aggregate that goes on without the one listed entity withdraws it, and an empty one does not', async () => {
  const site = await siteWith(endpoint, { a: { ...SOURCES_OF_A['a signed aggregate'], entityIds: [a.entityId] } });
  expect([await site.publish('a', signedAggregate([])), await whoIsA(site)]).toEqual(['METADATA_INVALID', REAL]);
  expect(await site.publish('a', signedAggregate([c.metadata(), d.metadata()]))).toBeUndefined();
  expect(await whoIsA(site)).toEqual(NOBODY);
  site.takeDown('a');
  await site.restart();
  expect(await whoIsA(site)).toEqual(NOBODY);
});

test('a member of a file with rules does not pass to a federation by lacking the role there', async () => {
  const file = aggregate([new MockSp('a', { entityId: a.entityId }).metadata(), d.metadata()]);
  const sources = { own: { file, accessRule: 'false' }, federation: SOURCES_OF_A['a signed aggregate'] };
  expect(await whoIsA(await siteWith(endpoint, sources))).toEqual(NOBODY);
});

test('a URL of one entity does not shed its rules by dropping its role and adding it again', async () => {
  const sources = { own: { url: a.metadata(), accessRule: 'false' }, other: SOURCES_OF_A['an unsigned aggregate'] };
  const site = await siteWith(endpoint, sources);
  for (const body of [new MockSp('a', { entityId: a.entityId }).metadata(), a.metadata()])
    await site.publish('own', body);
  expect(await whoIsA(site)).toEqual(NOBODY);
});

test('a member of a federation with rules does not pass to a second one by dropping its role in the first', async () => {
  const first = { url: signedAggregate([a.metadata(), d.metadata()]), signed: true, accessRule: 'false' };
  const site = await siteWith(endpoint, { first, second: SOURCES_OF_A['a signed aggregate'] });
  await site.publish('first', signedAggregate([new MockSp('a', { entityId: a.entityId }).metadata(), d.metadata()]));
  expect([await whoIsA(site), await userFrom(site, c)]).toEqual([NOBODY, `${c.entityId}!alice`]);
});

test('a copy that could not be written to disk is written at the next fetch', async () => {
  const site = await siteWith(endpoint, { a: SOURCES_OF_A['a pinned URL'] });
  const cache = site.folder.path('metadata-cache');
  const away = site.folder.path('away');
  renameSync(cache, away);
  site.folder.write('metadata-cache', 'not a folder');
  await site.publish('a', impostor.metadata());
  rmSync(cache);
  renameSync(away, cache);
  await site.publish('a', impostor.metadata());
  site.takeDown('a');
  await site.restart();
  expect(await whoIsA(site)).toEqual({ a: undefined, impostor: REAL.a });
});
