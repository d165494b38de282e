import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import { signet } from '../../support/command.js';
import {
  attributesIn,
  CATEGORY,
  displayNames,
  entityAttribute,
  queryService,
  RESEARCH,
  signedEntity,
} from '../../support/federation.js';
import { requestUrl, responseFor, sessionOf } from '../../support/flows.js';
import { chain, key, pems } from '../../support/keys.js';
import { consumersAt, keyDescriptor, MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { eventually, metadataServer } from '../../support/net.js';
import { filePeer, idp, Site, sp, template } from '../../support/site.js';
import { FEDERATION, logInFrom, signedAggregate, siteWith, userFrom } from '../../support/sources.js';
import { instant, statusOf } from '../../support/xml.js';

const app = new MockSp('app');
const other = new MockSp('other');
const local = new MockSp('local');
const home = new MockIdp('home');
const entitiesOf = (...peers) =>
  Object.fromEntries(peers.map((peer) => [peer.entityId, signedEntity(peer.metadata())]));

async function createMdqSite(
  entities,
  { role = idp, source = {}, server = {}, objects = [template()], own = {}, listed = [], files = {} } = {},
) {
  const service = await queryService(entities);
  const all = [
    role({ peerSamlMetadataIds: ['mdq', ...listed], ...(role === sp && { qualifyUserIds: true }), ...own }),
    { type: 'SamlMetadata', key: 'mdq', mdqUrl: service.url, signerCertificateFile: 'signer.pem', ...source },
    ...objects,
  ];
  const site = await Site.create(all, { files: { 'signer.pem': pems(FEDERATION), ...files }, server });
  return { site, service };
}
const startMdqSite = async (...args: Parameters<typeof createMdqSite>) => {
  const made = await createMdqSite(...args);
  await made.site.start();
  return made;
};

/** Sends an AuthnRequest from `peer`. Returns the logged error code, or undefined if the login form is shown. */
async function errorCodeFor(site: Site, peer: MockSp, headers = {}) {
  const page = await site.agent().get(requestUrl(site, peer), headers);
  return page.asksForPassword ? undefined : site.causeOf(page).code;
}
const unknownSp = (at: number) => new MockSp('app', { entityId: `https://stranger.invalid/${at}` });
const cacheFilesOf = (site: Site) =>
  readdirSync(site.folder.root, { recursive: true }).filter((name) => /mdq.*cache$/.test(name));

test('a peer is fetched when it is first needed, once, and is still there after a restart with the service down', async () => {
  const { site, service } = await createMdqSite(entitiesOf(app, other));
  await site.spawn();
  expect(service.asked).toEqual([]);
  const responses = await Promise.all([1, 2, 3].map(() => responseFor(site, app)));
  expect(responses.map(statusOf)).toEqual(Array(3).fill(['Success']));
  expect([service.asked, service.headers.accept]).toEqual([
    [app.entityId],
    expect.stringMatching(/^application\/samlmetadata\+xml/),
  ]);
  await site.stop();
  service.stop();
  await site.spawn();
  expect([await errorCodeFor(site, app), await errorCodeFor(site, other)]).toEqual([
    undefined,
    'METADATA_FETCH_FAILED',
  ]);
});

test.each([
  ['is not signed', app.metadata(), 'SIGNATURE_MISSING'],
  ['is signed with an untrusted key', signedEntity(app.metadata(), { signer: key('app') }), 'SIGNER_UNTRUSTED'],
  ['was altered', signedEntity(app.metadata()).replace('/acs"', '/evil"'), 'DIGEST_MISMATCH'],
  ['describes another entity', signedEntity(other.metadata()), 'METADATA_INVALID'],
  ['has expired', signedEntity(app.metadata(), { validUntil: instant(-1) }), 'METADATA_EXPIRED'],
  [
    'has a validUntil too far in the future',
    signedEntity(app.metadata(), { validUntil: instant(15 * 86_400) }),
    'METADATA_VALIDITY_TOO_LONG',
  ],
  ['describes an IdP instead of an SP', signedEntity(new MockIdp('app').metadata()), 'ISSUER_UNKNOWN'],
])('an MDQ response that %s yields no peer', async (_, answer, code) => {
  const { site } = await startMdqSite({ [app.entityId]: answer }, { source: { maxValidityDays: 14 } });
  const page = await site.agent().get(requestUrl(site, app));
  expect([site.causeOf(page).code, page.code]).toEqual([code, 'ISSUER_UNKNOWN']);
  expect(await errorCodeFor(site, other)).toBe('ISSUER_UNKNOWN');
});

test('a copy in the disk cache is verified again when it is loaded', async () => {
  const { site, service } = await startMdqSite(entitiesOf(app));
  await errorCodeFor(site, app);
  const [copy] = await eventually(() => cacheFilesOf(site).length > 0 && cacheFilesOf(site));
  await site.stop();
  service.stop();
  site.folder.write(copy, site.folder.read(copy).replace('/acs"', '/evil"'));
  expect(await errorCodeFor(await site.start(), app)).toBe('METADATA_FETCH_FAILED');
});

test('a cached entity is refreshed, survives an outage only until its validUntil, and is dropped once withdrawn', async () => {
  const { site, service } = await startMdqSite(entitiesOf(app, other));
  await Promise.all([errorCodeFor(site, app), errorCodeFor(site, other)]);
  service.entities = { [app.entityId]: signedEntity(app.metadata({ consumers: consumersAt(`${app.url}/new`) })) };
  site.clockOffset = 3_601_000;
  expect(await responseFor(site, app)).toContain(`Destination="${app.url}/new"`);
  expect(await errorCodeFor(site, other)).toBe('ISSUER_UNKNOWN');
  await eventually(() => cacheFilesOf(site).length === 1);
  service.handle = (_, response) => response.writeHead(503).end();
  site.clockOffset = 80_000_000;
  expect(await errorCodeFor(site, app)).toBeUndefined();
  expect(site.logs.findLast(({ event }) => event === 'metadata')).toMatchObject({
    code: 'METADATA_FETCH_FAILED',
    source: 'mdq',
  });
  site.clockOffset = 86_401_000;
  expect(await errorCodeFor(site, app)).toBe('METADATA_EXPIRED');
});

test.each([
  ['has no role', (xml) => xml.replace(/<md:IDPSSODescriptor[^]*<\/md:IDPSSODescriptor>/, '')],
  ['has only a SAML 1.1 role', (xml) => xml.replaceAll('SAML:2.0:protocol', 'SAML:1.1:protocol')],
])('a signed MDQ response in which the entity %s ends trust in its key, even after a restart', async (_, withdraw) => {
  const { site, service } = await createMdqSite(entitiesOf(home), { role: sp, source: { refreshSeconds: 1 } });
  await site.spawn();
  expect(await userFrom(site, home)).toBeDefined();
  service.entities = { [home.entityId]: signedEntity(withdraw(home.metadata())) };
  await eventually(async () => (await userFrom(site, home)) === undefined);
  await site.stop();
  service.stop();
  expect(await userFrom(await site.spawn(), home)).toBeUndefined();
});

test('a service that hangs delays only the peers that need it', async () => {
  const { site, service } = await startMdqSite(entitiesOf(app, other), {
    listed: ['local'],
    objects: [template(), filePeer('local')],
    files: local.files(),
    server: { limits: { metadataQuerySeconds: 2 } },
  });
  await errorCodeFor(site, app);
  service.handle = () => true;
  let isWaiting = true;
  const waiting = errorCodeFor(site, other).finally(() => (isWaiting = false));
  await eventually(() => service.asked.includes(other.entityId));
  expect([await errorCodeFor(site, local), await errorCodeFor(site, app), isWaiting]).toEqual([
    undefined,
    undefined,
    true,
  ]);
  expect(await waiting).toBe('METADATA_FETCH_FAILED');
  expect(service.asked).toEqual([app.entityId, other.entityId]);
});

describe('queries for unknown entity IDs', () => {
  test('a miss is cached, and an entity ID that is too long or would escape /entities/ is not queried', async () => {
    const { site, service } = await startMdqSite({});
    const odd = 'https://odd.invalid/../a?b#c d%2F';
    for (const entityId of [odd, odd, '..', '.', 'x'.repeat(1025)])
      expect(await errorCodeFor(site, new MockSp('app', { entityId }))).toBe('ISSUER_UNKNOWN');
    expect(service.asked).toEqual([odd]);
  });

  test('a flood of unknown issuers is rate-limited for its own network only, and known peers keep working', async () => {
    const { site, service } = await startMdqSite(entitiesOf(app, other), { server: { trustProxy: true } });
    const flooder = { 'x-forwarded-for': '192.0.2.1' };
    const user = { 'x-forwarded-for': '192.0.2.2' };
    await errorCodeFor(site, app, flooder);
    const began = Date.now();
    const codes = new Set();
    for (let at = 0; at < 300; at++) codes.add(await errorCodeFor(site, unknownSp(at), flooder));
    expect([...codes]).toEqual(['ISSUER_UNKNOWN', 'METADATA_QUERY_LIMITED']);
    expect(service.asked.length).toBeLessThanOrEqual(62 + (5 * (Date.now() - began)) / 1000);
    expect([await errorCodeFor(site, app, flooder), await errorCodeFor(site, other, user)]).toEqual([
      undefined,
      undefined,
    ]);
  });

  test('at most 32 queries run at once', async () => {
    const { site, service } = await startMdqSite({}, { server: { limits: { metadataQuerySeconds: 3 } } });
    service.handle = () => true;
    const codes = await Promise.all(Array.from({ length: 40 }, (_, at) => errorCodeFor(site, unknownSp(at))));
    expect([service.asked.length, codes.filter((code) => code === 'METADATA_QUERY_LIMITED').length]).toEqual([32, 8]);
  });

  test('the cache is bounded, in memory and on disk', async () => {
    const members = Array.from({ length: 8 }, (_, at) => unknownSp(at));
    const { site } = await startMdqSite(entitiesOf(...members), { server: { limits: { queriedEntities: 3 } } });
    for (const member of members) expect(await errorCodeFor(site, member)).toBeUndefined();
    expect([[...site.config.fetchers.mdqServices.values()][0].size, cacheFilesOf(site).length]).toEqual([3, 3]);
  });
});

describe('precedence and trust of metadata sources', () => {
  const impostor = new MockIdp('impostor', { entityId: home.entityId });
  const startSpWithSecondSource = async (entities, second, files = {}) => {
    const made = await startMdqSite(entities, {
      role: sp,
      listed: ['second'],
      objects: [{ type: 'SamlMetadata', key: 'second', ...second }],
      files,
    });
    await eventually(() => [...made.site.config.feeds.values()].every(({ nextFetchAt }) => nextFetchAt));
    return made;
  };

  test('a pinned source takes precedence, and the MDQ service is not queried', async () => {
    const { site, service } = await startSpWithSecondSource(
      entitiesOf(impostor),
      { file: 'metadata/home.xml' },
      home.files(),
    );
    expect([await userFrom(site, home), await userFrom(site, impostor), service.asked]).toEqual([
      `${home.entityId}!alice`,
      undefined,
      [],
    ]);
  });

  test('a pinned URL reserves its entity ID even before its first successful fetch', async () => {
    const down = await metadataServer('');
    down.handle = (response) => response.writeHead(500).end();
    const { site, service } = await startSpWithSecondSource(entitiesOf(impostor), {
      url: down.url,
      entityIds: [home.entityId],
    });
    expect([await userFrom(site, impostor), service.asked]).toEqual([undefined, []]);
    const sources = {
      pinned: { url: home.metadata(), entityIds: [home.entityId] },
      all: { url: signedAggregate([impostor.metadata(), app.metadata()]), signed: true },
    };
    expect(
      await userFrom(await siteWith(sp({ qualifyUserIds: true }), sources, { down: ['pinned'] }), impostor),
    ).toBeUndefined();
  });

  test('an entity ID pinned to an MDQ service is not taken from another source while the service lacks it', async () => {
    const { site, service } = await startMdqSite(
      {},
      {
        role: sp,
        source: { entityIds: [home.entityId] },
        listed: ['second'],
        objects: [{ type: 'SamlMetadata', key: 'second', url: (await metadataServer(home.metadata())).url }],
      },
    );
    await eventually(() => [...site.config.feeds.values()].every(({ document }) => document));
    expect(await userFrom(site, home)).toBeUndefined();
    [service.entities, site.clockOffset] = [entitiesOf(home), 61_000];
    expect(await userFrom(site, home)).toBeDefined();
  });

  test('an entity that the MDQ service describes without the needed role is not taken from its own metadata URL', async () => {
    const withoutRole = entitiesOf(new MockSp('home', { entityId: home.entityId }));
    const { site } = await startSpWithSecondSource(withoutRole, { url: (await metadataServer(home.metadata())).url });
    expect(await userFrom(site, home)).toBeUndefined();
  });

  test('a second MDQ service is used when the first has no such entity, but not while the first is down', async () => {
    const second = await queryService(entitiesOf(impostor));
    const { site, service } = await startSpWithSecondSource(
      {},
      { mdqUrl: second.url, signerCertificateFile: 'signer.pem' },
    );
    service.handle = (_, response) => response.writeHead(503).end();
    expect(await userFrom(site, impostor)).toBeUndefined();
    [service.handle, site.clockOffset] = [undefined, 6000];
    expect(await userFrom(site, impostor)).toBeDefined();
    [service.entities, site.clockOffset] = [entitiesOf(home), 67_000];
    expect([await userFrom(site, impostor), await userFrom(site, home)]).toEqual([undefined, `${home.entityId}!alice`]);
  });

  test('a hanging MDQ service does not delay a peer that it has already reported as unknown', async () => {
    const { site, service } = await startSpWithSecondSource({}, { url: (await metadataServer(home.metadata())).url });
    await userFrom(site, home);
    [service.handle, site.clockOffset] = [() => true, 61_000];
    expect(await userFrom(site, home)).toBeDefined();
    expect([service.asked.length, [...site.config.fetchers.mdqServices.values()][0].results.failed]).toEqual([2, 0]);
  });

  test('the MDQ service takes precedence over a URL that is not pinned', async () => {
    const { site } = await startSpWithSecondSource(entitiesOf(home), {
      url: (await metadataServer(impostor.metadata())).url,
    });
    expect([await userFrom(site, impostor), await userFrom(site, home)]).toEqual([undefined, `${home.entityId}!alice`]);
  });

  test('an entity that an unpinned URL adds later is used only after the MDQ service reports it as unknown', async () => {
    const first = new MockIdp('first');
    const second = new MockIdp('second');
    const all = (...peers) =>
      `<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata">${peers.map((peer) => peer.metadata()).join('')}</EntitiesDescriptor>`;
    const feed = await metadataServer(all(first, second));
    const { site, service } = await startSpWithSecondSource({}, { url: feed.url });
    service.handle = (_, response) => response.writeHead(503).end();
    feed.body = all(first, second, impostor);
    await [...site.config.feeds.values()][0].refresh();
    expect([await userFrom(site, first), await userFrom(site, impostor)]).toEqual([
      `${first.entityId}!alice`,
      undefined,
    ]);
    [service.handle, site.clockOffset] = [undefined, 6000];
    expect(await userFrom(site, impostor)).toBe(`${home.entityId}!alice`);
  });

  test('an unpinned URL cannot add a scope later, because an MDQ IdP may own that scope', async () => {
    const vendor = new MockIdp('vendor');
    const feed = await metadataServer(vendor.metadata({ scopes: ['vendor.example'] }));
    const { site } = await startSpWithSecondSource({}, { url: feed.url });
    feed.body = vendor.metadata({ scopes: ['vendor.example', 'uni.example'] });
    await [...site.config.feeds.values()][0].refresh();
    const { session } = await logInFrom(site, vendor, {
      statement: samlAttribute('eppn', 'a@vendor.example', 'a@uni.example'),
    });
    expect(session.attributes).toEqual({ eppn: ['a@vendor.example'] });
  });

  test('an MDQ IdP is restricted to its scopes, and its CA is not a trust anchor without signerSubjects', async () => {
    const { root, leaf } = chain('shared');
    const caIssuedIdp = new MockIdp('below', { signing: leaf });
    const entities = {
      [home.entityId]: signedEntity(home.metadata({ scopes: ['home.example'] })),
      [caIssuedIdp.entityId]: signedEntity(caIssuedIdp.metadata({ keys: keyDescriptor('signing', [root]) })),
    };
    const { site } = await startMdqSite(entities, { role: sp, own: { certPathValidationEnabled: true } });
    const { session } = await logInFrom(site, home, {
      statement: samlAttribute('eppn', 'a@home.example', 'a@else.example'),
    });
    expect([session.attributes, (await logInFrom(site, caIssuedIdp)).code]).toEqual([
      { eppn: ['a@home.example'] },
      'SIGNER_UNTRUSTED',
    ]);
    await site.change('SamlMetadata', 'mdq', { signerSubjects: ['CN=shared'] });
    expect((await logInFrom(site, caIssuedIdp)).session).toBeDefined();
  });

  test('an MDQ SP gets a template by its entity category, but never by an ACS URL', async () => {
    const entities = {
      [app.entityId]: signedEntity(app.metadata({ entityExtensions: entityAttribute(CATEGORY, RESEARCH) })),
      ...entitiesOf(other),
    };
    const objects = [
      template({ key: 'byUrl', assertionConsumerServiceUrls: [other.acs], attributes: [{ name: 'salary' }] }),
      template({ key: 'research', entityCategories: [RESEARCH], attributes: [{ name: 'mail' }] }),
      template({ attributes: [] }),
    ];
    const { site } = await startMdqSite(entities, {
      objects,
      own: { ssoServiceSamlAssertionConstructionTemplateIds: ['byUrl', 'research', 'template'] },
    });
    expect([attributesIn(await responseFor(site, app)), attributesIn(await responseFor(site, other))]).toEqual([
      { mail: ['alice@example.org'] },
      {},
    ]);
  });
});

test('a node that has not yet fetched the IdP honours a session from it, and sends it the LogoutRequest', async () => {
  const { site } = await startMdqSite(entitiesOf(home), { role: sp, source: { refreshSeconds: 100 } });
  const { agent } = await logInFrom(site, home, { subject: nameId('alice') });
  await site.change('SamlMetadata', 'mdq', { refreshSeconds: 200 });
  expect(await sessionOf(agent, site.sp)).toMatchObject({ issuer: home.entityId });
  await site.change('SamlMetadata', 'mdq', { refreshSeconds: 300 });
  expect((await agent.logOut(`${site.sp}/logout`, home.url)).message.xml).toContain('LogoutRequest');
});

test('a broker with MDQ passes on AuthenticatingAuthority, does not trust it for an IDPList, and never queries its own ID', async () => {
  const objects = [
    idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'] }),
    upstreamUsers,
    template(),
    filePeer('app'),
  ];
  const second = new MockIdp('second');
  const { site, service } = await startMdqSite(entitiesOf(home, second), { role: sp, objects, files: app.files() });
  const withIdpList = (...ids: string[]) => ({
    body: `<samlp:Scoping><samlp:IDPList>${ids.map((id) => `<samlp:IDPEntry ProviderID="${id}"/>`).join('')}</samlp:IDPList></samlp:Scoping>`,
  });
  const claim = `<saml:AuthenticatingAuthority>urn:behind</saml:AuthenticatingAuthority>`;
  const reply = (to) => home.response(to, home.sign(home.assertion(to).replace('</saml:AuthnContext>', `${claim}$&`)));
  const { agent, answered } = await logInThroughBroker(site, home, {
    request: withIdpList(site.idp, 'urn:unknown', home.entityId),
    reply,
  });
  expect([answered.includes(claim), service.asked.includes(site.idp)]).toEqual([true, false]);
  expect(statusOf((await agent.get(requestUrl(site, app, withIdpList('urn:behind')))).message.xml)).toEqual([
    'Responder',
    'NoSupportedIDP',
  ]);
});

test('entityIds limits which entities are queried, and lists those IdPs in the chooser', async () => {
  const second = new MockIdp('second');
  const third = new MockIdp('third');
  const entities = {
    ...entitiesOf(second, third),
    [home.entityId]: signedEntity(home.metadata({ extensions: displayNames({ en: 'Home' }) })),
  };
  const { site, service } = await startMdqSite(entities, {
    role: sp,
    source: { entityIds: [home.entityId, second.entityId] },
  });
  expect((await site.agent().get(`${site.sp}/login`)).link('Home')).toContain(encodeURIComponent(home.entityId));
  expect([await userFrom(site, third), service.asked.sort()]).toEqual([undefined, [home.entityId, second.entityId]]);
});

test('preview queries the MDQ service, and check reports a missing signer or no way to choose an IdP', async () => {
  const { site } = await createMdqSite(entitiesOf(app));
  const run = async (at: Site, ...args: string[]) =>
    (await signet([...args, '--json', '--config', at.folder.root])).json();
  expect(await run(site, 'preview', '--endpoint', 'idp', '--peer', app.entityId, '--user', 'alice')).toMatchObject({
    allowed: true,
  });
  expect(cacheFilesOf(site)).toEqual([]);
  const unsigned = await createMdqSite({}, { source: { signerCertificateFile: undefined } });
  expect((await run(unsigned.site, 'check')).problems).toMatchObject([{ code: 'CONFIG_CONFLICT', property: 'mdqUrl' }]);
  const open = await createMdqSite({}, { role: sp, objects: [] });
  expect((await run(open.site, 'check')).warnings).toMatchObject([{ code: 'SETTING_INEFFECTIVE', property: 'mdqUrl' }]);
});
