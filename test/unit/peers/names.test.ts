import { readdirSync, renameSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { readMetadata } from '../../../src/federation/metadata/read.js';
import { app, logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import { key } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp, MockSp, service } from '../../support/mock-peers.js';
import { metadataServer } from '../../support/net.js';
import { idp, sp, template } from '../../support/site.js';
import { loginAttributes, logInFrom, signedAggregate, siteWith, userFrom } from '../../support/sources.js';
import { instant, textIn } from '../../support/xml.js';

const a = new MockIdp('a');
const b = new MockIdp('b');
const [c, d] = ['c', 'd'].map((name) => new MockIdp(name, { signing: key('bystander') }));
/** An IdP that signs with B’s key but uses A’s entity ID. */
const impostor = new MockIdp('b', { entityId: a.entityId });
const endpoint = sp({ qualifyUserIds: true });
const loginsAsA = async (site) => ({ a: await userFrom(site, a), impostor: await userFrom(site, impostor) });
const ONLY_REAL_A = { a: `${a.entityId}!alice`, impostor: undefined };
const NOBODY = { a: undefined, impostor: undefined };

const SOURCES_OF_A = {
  'a file': { file: a.metadata() },
  'an aggregate file': { file: aggregate([a.metadata(), c.metadata()]) },
  'a pinned URL': { url: a.metadata(), entityIds: [a.entityId] },
  'a signed aggregate': { url: signedAggregate([a.metadata(), c.metadata()]), signed: true },
  'an unpinned URL': { url: a.metadata() },
  'an unsigned aggregate': { url: aggregate([a.metadata(), c.metadata()]) },
};

describe.each(Object.entries(SOURCES_OF_A))('with A in %s, and B listed first', (kind, sourceOfA) => {
  test('B’s URL cannot change or add an entity ID, even after a restart, and its last good copy is used', async () => {
    const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: sourceOfA });
    for (const body of [aggregate([b.metadata(), impostor.metadata()]), impostor.metadata()])
      expect(await site.publish('b', body)).toBe('ENTITY_ID_CHANGED');
    await site.restart();
    expect([await loginsAsA(site), await userFrom(site, b)]).toEqual([ONLY_REAL_A, `${b.entityId}!alice`]);
  });

  test('B’s aggregate cannot take A’s entity ID by adding it, or by listing nothing else', async () => {
    const site = await siteWith(endpoint, { b: { url: aggregate([b.metadata(), d.metadata()]) }, a: sourceOfA });
    for (const body of [aggregate([b.metadata(), impostor.metadata()]), impostor.metadata()]) {
      await site.publish('b', body);
      expect(await loginsAsA(site)).toEqual(ONLY_REAL_A);
    }
    await site.restart();
    expect(await loginsAsA(site)).toEqual(ONLY_REAL_A);
  });

  if (!/unpinned|unsigned/.test(kind))
    test('a URL that claims A’s entity ID from its first fetch is shadowed, whether signed or not', async () => {
      const signed = { url: signedAggregate([impostor.metadata()]), signed: true };
      const site = await siteWith(endpoint, { plain: { url: impostor.metadata() }, signed, a: sourceOfA });
      expect(await loginsAsA(site)).toEqual(ONLY_REAL_A);
      expect(site.logs).toContainEqual(expect.objectContaining({ code: 'PEER_SHADOWED' }));
    });
});

test('a local file takes precedence over a signed aggregate that is listed before it', async () => {
  const federation = { url: signedAggregate([impostor.metadata(), c.metadata()]), signed: true };
  expect(await loginsAsA(await siteWith(endpoint, { federation, a: SOURCES_OF_A['an aggregate file'] }))).toEqual(
    ONLY_REAL_A,
  );
});

test('an entity ID in entityIds stays reserved for its source while that source is down', async () => {
  const sources = { b: { url: impostor.metadata() }, a: SOURCES_OF_A['a pinned URL'] };
  expect(await loginsAsA(await siteWith(endpoint, sources, { down: ['a'] }))).toEqual(NOBODY);
});

test('an expired cached copy still reserves its entity IDs', async () => {
  const federation = { url: signedAggregate([a.metadata(), c.metadata()], { validUntil: instant(100) }), signed: true };
  const site = await siteWith(endpoint, { b: { url: impostor.metadata() }, federation });
  site.takeDown('federation');
  site.clockOffset = 101_000;
  await site.restart();
  expect((await site.agent().get(`${site.sp}/login?idp=${a.entityId}`)).code).toBe('METADATA_EXPIRED');
});

test.each([
  ['the cached copy', /cache$/],
  ['its history file, which a format 1 cache lacks', /history/],
])('a URL stays bound to its first entity ID after the loss of %s', async (_, lost) => {
  const site = await siteWith(endpoint, { b: { url: b.metadata() } });
  await site.publish('b', impostor.metadata());
  const names = readdirSync(site.folder.path('metadata-cache')).filter((name) => lost.test(name));
  expect(names).toHaveLength(1);
  rmSync(site.folder.path(`metadata-cache/${names[0]}`));
  await site.restart();
  expect(await loginsAsA(site)).toEqual(NOBODY);
});

test('a URL stays bound to its first entity ID after a reload, even if the cache cannot be written', async () => {
  const site = await siteWith(
    endpoint,
    { b: { url: b.metadata() } },
    { server: { metadataCacheDirectory: 'main.json/x' } },
  );
  await site.publish('b', impostor.metadata());
  await site.change('SamlMetadata', 'b', { overrides: { allowLegacyAlgorithms: ['SHA1'] } });
  expect(await site.publish('b', impostor.metadata())).toBe('ENTITY_ID_CHANGED');
});

test('signet check suggests the entityIds to add, and setting entityIds lets a URL change its entity ID', async () => {
  const site = await siteWith(endpoint, { b: { url: b.metadata() } });
  expect((await site.check()).warnings).toMatchObject([
    { code: 'ENTITY_ID_UNPINNED', fix: `Add "entityIds": ["${b.entityId}"].` },
  ]);
  await site.change('SamlMetadata', 'b', { entityIds: [d.entityId] });
  await site.publish('b', d.metadata());
  expect([await userFrom(site, d), (await site.check()).warnings]).toEqual([`${d.entityId}!alice`, []]);
});

test.each(['\u00a0', '\u2003', '\ufeff'])(
  'A’s entity ID followed by %j is a different entity ID, in metadata and in messages',
  async (space) => {
    const lookalike = new MockIdp('b', { entityId: a.entityId + space });
    const padded = a.metadata().replace(a.entityId, '&#10; $&&#9;');
    const site = await siteWith(endpoint, { all: { file: aggregate([lookalike.metadata(), padded]) } });
    expect([await loginsAsA(site), await userFrom(site, lookalike)]).toEqual([
      ONLY_REAL_A,
      `${lookalike.entityId}!alice`,
    ]);
  },
);

test('a single-entity URL is limited to entityMetadataBytes, and keys after its first 32 are ignored', async () => {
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

test('an IdP that changes its logout URL to A’s gets no LogoutRequest there, but one that always shared it does', async () => {
  const logoutUrl = `${a.url}/slo`;
  const sources = { a: { url: a.metadata() }, b: { url: b.metadata() }, c: { url: c.metadata({ logoutUrl }) } };
  const site = await siteWith(endpoint, sources);
  await site.publish('b', b.metadata({ logoutUrl: `${logoutUrl}?x` }));
  const logoutDestination = async (peer) =>
    (await (await logInFrom(site, peer)).agent.logOut(`${site.sp}/logout`, 'https:')).message?.to;
  expect([await logoutDestination(a), await logoutDestination(b), await logoutDestination(c)]).toEqual([
    logoutUrl,
    undefined,
    logoutUrl,
  ]);
});

test.each(['a', 'a&ignored=1'])(
  'an IdP that adds A’s logout URL, with ?tenant=%s, keeps using its own',
  async (added) => {
    const logoutUrlOf = (tenant) => `https://shared.invalid/slo?tenant=${tenant}`;
    const site = await siteWith(endpoint, {
      a: { url: a.metadata({ logoutUrl: logoutUrlOf('a') }) },
      b: { url: b.metadata({ logoutUrl: logoutUrlOf('b') }) },
    });
    await site.publish(
      'b',
      b
        .metadata({ logoutUrl: logoutUrlOf('b') })
        .replace('<md:SingleLogout', `${service('SingleLogoutService', 'Redirect', logoutUrlOf(added))}$&`),
    );
    expect((await (await logInFrom(site, b)).agent.logOut(`${site.sp}/logout`, 'https:')).location).toContain(
      logoutUrlOf('b'),
    );
  },
);

test('an aggregate cannot take A’s entity ID by describing it as an SP', async () => {
  const site = await siteWith(endpoint, {
    b: { url: aggregate([b.metadata(), d.metadata()]) },
    a: SOURCES_OF_A['an unsigned aggregate'],
  });
  await site.publish('b', aggregate([b.metadata(), new MockSp('b', { entityId: a.entityId }).metadata()]));
  expect(await loginsAsA(site)).toEqual(ONLY_REAL_A);
});

test('a signed aggregate that shrinks to one member still takes precedence over an unpinned URL', async () => {
  const site = await siteWith(endpoint, { b: { url: impostor.metadata() }, all: SOURCES_OF_A['a signed aggregate'] });
  await site.publish('all', signedAggregate([a.metadata()]));
  expect(await loginsAsA(site)).toEqual(ONLY_REAL_A);
});

test('metadata has limits on the length of an entity ID, the length of a host and the number of services', () => {
  const read = (xml) => readMetadata(Buffer.from(xml), { signers: [], legacy: [], limits: DEFAULT_LIMITS }).entities;
  const logouts = (options) => read(b.metadata(options))[0].idp.logoutServices.length;
  expect(read(b.metadata().replace(b.entityId, `urn:${'x'.repeat(1021)}`))).toEqual([]);
  expect(['例'.repeat(10), '例'.repeat(100)].map((host) => logouts({ logoutUrl: `https://${host}.invalid/` }))).toEqual(
    [2, 0],
  );
  expect(logouts({ logout: Array(1001).fill('POST') })).toBe(1000);
});

test('on the built server, a pinned IdP cannot escape its accessRule by dropping its role while a federation lists it', async () => {
  const site = await siteWith(endpoint, {
    a: { ...SOURCES_OF_A['a pinned URL'], accessRule: 'false' },
    federation: SOURCES_OF_A['a signed aggregate'],
  });
  await site.publish('a', new MockSp('a', { entityId: a.entityId }).metadata());
  await site.stop();
  await site.spawn();
  expect([await userFrom(site, a), await userFrom(site, c)]).toEqual([undefined, `${c.entityId}!alice`]);
});

test('on the built server, a pinned SP cannot escape its templateId by dropping its role while a federation lists it', async () => {
  const [pinned, member] = ['pinned', 'member'].map((name) => new MockSp(name));
  const sources = {
    pinned: { url: pinned.metadata(), entityIds: [pinned.entityId], templateId: 'limited' },
    federation: { url: signedAggregate([pinned.metadata(), member.metadata()]), signed: true },
  };
  const objects = [
    template({ attributes: [{ name: 'groups' }] }),
    template({ key: 'limited', attributes: [{ name: 'mail' }] }),
  ];
  const site = await siteWith(idp(), sources, { objects });
  expect(await loginAttributes(site, pinned)).toBe('mail');
  await site.publish('pinned', new MockIdp('pinned', { entityId: pinned.entityId }).metadata());
  await site.stop();
  await site.spawn();
  expect(await loginAttributes(site, member)).toBe('groups');
  expect(await loginAttributes(site, pinned)).not.toContain('groups');
});

test('a pinned entity is removed when its signed aggregate drops it, but not when the aggregate is empty', async () => {
  const site = await siteWith(endpoint, { a: { ...SOURCES_OF_A['a signed aggregate'], entityIds: [a.entityId] } });
  expect([await site.publish('a', signedAggregate([])), await loginsAsA(site)]).toEqual([
    'METADATA_INVALID',
    ONLY_REAL_A,
  ]);
  expect(await site.publish('a', signedAggregate([c.metadata(), d.metadata()]))).toBeUndefined();
  expect(await loginsAsA(site)).toEqual(NOBODY);
  site.takeDown('a');
  await site.restart();
  expect(await loginsAsA(site)).toEqual(NOBODY);
});

test('an entity that is only an SP in a file with an accessRule is not taken as an IdP from a federation', async () => {
  const file = aggregate([new MockSp('a', { entityId: a.entityId }).metadata(), d.metadata()]);
  const sources = { own: { file, accessRule: 'false' }, federation: SOURCES_OF_A['a signed aggregate'] };
  expect(await loginsAsA(await siteWith(endpoint, sources))).toEqual(NOBODY);
});

test('a single-entity URL cannot escape its accessRule by dropping its IdP role and adding it again', async () => {
  const sources = { own: { url: a.metadata(), accessRule: 'false' }, other: SOURCES_OF_A['an unsigned aggregate'] };
  const site = await siteWith(endpoint, sources);
  for (const body of [new MockSp('a', { entityId: a.entityId }).metadata(), a.metadata()])
    await site.publish('own', body);
  expect(await loginsAsA(site)).toEqual(NOBODY);
});

test('an IdP in two federations cannot escape the first one’s accessRule by dropping its role there', async () => {
  const first = { url: signedAggregate([a.metadata(), d.metadata()]), signed: true, accessRule: 'false' };
  const site = await siteWith(endpoint, { first, second: SOURCES_OF_A['a signed aggregate'] });
  await site.publish('first', signedAggregate([new MockSp('a', { entityId: a.entityId }).metadata(), d.metadata()]));
  expect([await loginsAsA(site), await userFrom(site, c)]).toEqual([NOBODY, `${c.entityId}!alice`]);
});

test('metadata that could not be written to the disk cache is written at the next fetch', async () => {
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
  expect(await loginsAsA(site)).toEqual({ a: undefined, impostor: ONLY_REAL_A.a });
});
