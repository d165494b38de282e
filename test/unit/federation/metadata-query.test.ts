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

async function siteAsking(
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
const started = async (...args: Parameters<typeof siteAsking>) => {
  const made = await siteAsking(...args);
  await made.site.start();
  return made;
};

/** The logged code of the refusal, or nothing if the SP gets as far as the login form. */
async function refusalOf(site: Site, peer: MockSp, headers = {}) {
  const page = await site.agent().get(requestUrl(site, peer), headers);
  return page.asksForPassword ? undefined : site.causeOf(page).code;
}
const stranger = (at: number) => new MockSp('app', { entityId: `https://stranger.invalid/${at}` });
const copiesOf = (site: Site) =>
  readdirSync(site.folder.root, { recursive: true }).filter((name) => /mdq.*cache$/.test(name));

test('a peer is fetched when it is first needed, once, and is still there after a restart with the service down', async () => {
  const { site, service } = await siteAsking(entitiesOf(app, other));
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
  expect([await refusalOf(site, app), await refusalOf(site, other)]).toEqual([undefined, 'METADATA_FETCH_FAILED']);
});

test.each([
  ['is not signed', app.metadata(), 'SIGNATURE_MISSING'],
  ['is signed by another', signedEntity(app.metadata(), { signer: key('app') }), 'SIGNER_UNTRUSTED'],
  ['was altered', signedEntity(app.metadata()).replace('/acs"', '/evil"'), 'DIGEST_MISMATCH'],
  ['is another entity’s', signedEntity(other.metadata()), 'METADATA_INVALID'],
  ['has expired', signedEntity(app.metadata(), { validUntil: instant(-1) }), 'METADATA_EXPIRED'],
  ['lasts too long', signedEntity(app.metadata(), { validUntil: instant(15 * 86_400) }), 'METADATA_VALIDITY_TOO_LONG'],
  ['is an IdP’s', signedEntity(new MockIdp('app').metadata()), 'ISSUER_UNKNOWN'],
])('an answer that %s gives no peer', async (_, answer, code) => {
  const { site } = await started({ [app.entityId]: answer }, { source: { maxValidityDays: 14 } });
  const page = await site.agent().get(requestUrl(site, app));
  expect([site.causeOf(page).code, page.code]).toEqual([code, 'ISSUER_UNKNOWN']);
  expect(await refusalOf(site, other)).toBe('ISSUER_UNKNOWN');
});

test('a copy on disk is verified again', async () => {
  const { site, service } = await started(entitiesOf(app));
  await refusalOf(site, app);
  const [copy] = await eventually(() => copiesOf(site).length > 0 && copiesOf(site));
  await site.stop();
  service.stop();
  site.folder.write(copy, site.folder.read(copy).replace('/acs"', '/evil"'));
  expect(await refusalOf(await site.start(), app)).toBe('METADATA_FETCH_FAILED');
});

test('an answer is renewed, outlasts an outage only within its validUntil, and goes when the federation withdraws it', async () => {
  const { site, service } = await started(entitiesOf(app, other));
  await Promise.all([refusalOf(site, app), refusalOf(site, other)]);
  service.entities = { [app.entityId]: signedEntity(app.metadata({ consumers: consumersAt(`${app.url}/new`) })) };
  site.clockOffset = 3_601_000;
  expect(await responseFor(site, app)).toContain(`Destination="${app.url}/new"`);
  expect(await refusalOf(site, other)).toBe('ISSUER_UNKNOWN');
  await eventually(() => copiesOf(site).length === 1);
  service.handle = (_, response) => response.writeHead(503).end();
  site.clockOffset = 80_000_000;
  expect(await refusalOf(site, app)).toBeUndefined();
  expect(site.logs.findLast(({ event }) => event === 'metadata')).toMatchObject({
    code: 'METADATA_FETCH_FAILED',
    source: 'mdq',
  });
  site.clockOffset = 86_401_000;
  expect(await refusalOf(site, app)).toBe('METADATA_EXPIRED');
});

test.each([
  ['has no role', (xml) => xml.replace(/<md:IDPSSODescriptor[^]*<\/md:IDPSSODescriptor>/, '')],
  ['has only a SAML 1.1 role', (xml) => xml.replaceAll('SAML:2.0:protocol', 'SAML:1.1:protocol')],
])('a signed answer in which the entity %s withdraws its key, across a restart too', async (_, withdraw) => {
  const { site, service } = await siteAsking(entitiesOf(home), { role: sp, source: { refreshSeconds: 1 } });
  await site.spawn();
  expect(await userFrom(site, home)).toBeDefined();
  service.entities = { [home.entityId]: signedEntity(withdraw(home.metadata())) };
  await eventually(async () => (await userFrom(site, home)) === undefined);
  await site.stop();
  service.stop();
  expect(await userFrom(await site.spawn(), home)).toBeUndefined();
});

test('a service that hangs delays only the peers that need it', async () => {
  const { site, service } = await started(entitiesOf(app, other), {
    listed: ['local'],
    objects: [template(), filePeer('local')],
    files: local.files(),
    server: { limits: { metadataQuerySeconds: 2 } },
  });
  await refusalOf(site, app);
  service.handle = () => true;
  let isWaiting = true;
  const waiting = refusalOf(site, other).finally(() => (isWaiting = false));
  await eventually(() => service.asked.includes(other.entityId));
  expect([await refusalOf(site, local), await refusalOf(site, app), isWaiting]).toEqual([undefined, undefined, true]);
  expect(await waiting).toBe('METADATA_FETCH_FAILED');
  expect(service.asked).toEqual([app.entityId, other.entityId]);
});

describe('strangers', () => {
  test('a miss is remembered, and a name that would leave /entities/ is not asked for', async () => {
    const { site, service } = await started({});
    const odd = 'https://odd.invalid/../a?b#c d%2F';
    for (const entityId of [odd, odd, '..', '.', 'x'.repeat(1025)])
      expect(await refusalOf(site, new MockSp('app', { entityId }))).toBe('ISSUER_UNKNOWN');
    expect(service.asked).toEqual([odd]);
  });

  test('a flood of invented issuers is cut off for its network alone, and known peers go on', async () => {
    const { site, service } = await started(entitiesOf(app, other), { server: { trustProxy: true } });
    const flooder = { 'x-forwarded-for': '192.0.2.1' };
    const user = { 'x-forwarded-for': '192.0.2.2' };
    await refusalOf(site, app, flooder);
    const began = Date.now();
    const codes = new Set();
    for (let at = 0; at < 300; at++) codes.add(await refusalOf(site, stranger(at), flooder));
    expect([...codes]).toEqual(['ISSUER_UNKNOWN', 'METADATA_QUERY_LIMITED']);
    expect(service.asked.length).toBeLessThanOrEqual(62 + (5 * (Date.now() - began)) / 1000);
    expect([await refusalOf(site, app, flooder), await refusalOf(site, other, user)]).toEqual([undefined, undefined]);
  });

  test('only so many look-ups are open at once', async () => {
    const { site, service } = await started({}, { server: { limits: { metadataQuerySeconds: 3 } } });
    service.handle = () => true;
    const codes = await Promise.all(Array.from({ length: 40 }, (_, at) => refusalOf(site, stranger(at))));
    expect([service.asked.length, codes.filter((code) => code === 'METADATA_QUERY_LIMITED').length]).toEqual([32, 8]);
  });

  test('the cache is bounded, in memory and on disk', async () => {
    const members = Array.from({ length: 8 }, (_, at) => stranger(at));
    const { site } = await started(entitiesOf(...members), { server: { limits: { queriedEntities: 3 } } });
    for (const member of members) expect(await refusalOf(site, member)).toBeUndefined();
    expect([[...site.config.fetchers.services.values()][0].size, copiesOf(site).length]).toEqual([3, 3]);
  });
});

describe('who a peer is', () => {
  const impostor = new MockIdp('impostor', { entityId: home.entityId });
  const asSp = async (entities, second, files = {}) => {
    const made = await started(entities, {
      role: sp,
      listed: ['second'],
      objects: [{ type: 'SamlMetadata', key: 'second', ...second }],
      files,
    });
    await eventually(() => [...made.site.config.feeds.values()].every(({ nextFetchAt }) => nextFetchAt));
    return made;
  };

  test('a pinned source wins, and the service is not asked', async () => {
    const { site, service } = await asSp(entitiesOf(impostor), { file: 'metadata/home.xml' }, home.files());
    expect([await userFrom(site, home), await userFrom(site, impostor), service.asked]).toEqual([
      `${home.entityId}!alice`,
      undefined,
      [],
    ]);
  });

  test('a pinned URL holds its name before its first copy', async () => {
    const down = await metadataServer('');
    down.handle = (response) => response.writeHead(500).end();
    const { site, service } = await asSp(entitiesOf(impostor), { url: down.url, entityIds: [home.entityId] });
    expect([await userFrom(site, impostor), service.asked]).toEqual([undefined, []]);
    const sources = {
      pinned: { url: home.metadata(), entityIds: [home.entityId] },
      all: { url: signedAggregate([impostor.metadata(), app.metadata()]), signed: true },
    };
    expect(
      await userFrom(await siteWith(sp({ qualifyUserIds: true }), sources, { down: ['pinned'] }), impostor),
    ).toBeUndefined();
  });

  test('a name that a service’s entityIds list goes to no other source once the service withdraws it', async () => {
    const { site, service } = await started(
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

  test('an entity that the service describes without the role does not pass to its own URL', async () => {
    const withoutRole = entitiesOf(new MockSp('home', { entityId: home.entityId }));
    const { site } = await asSp(withoutRole, { url: (await metadataServer(home.metadata())).url });
    expect(await userFrom(site, home)).toBeUndefined();
  });

  test('a later service counts when the first has no such entity, and not while that is down', async () => {
    const second = await queryService(entitiesOf(impostor));
    const { site, service } = await asSp({}, { mdqUrl: second.url, signerCertificateFile: 'signer.pem' });
    service.handle = (_, response) => response.writeHead(503).end();
    expect(await userFrom(site, impostor)).toBeUndefined();
    [service.handle, site.clockOffset] = [undefined, 6000];
    expect(await userFrom(site, impostor)).toBeDefined();
    [service.entities, site.clockOffset] = [entitiesOf(home), 67_000];
    expect([await userFrom(site, impostor), await userFrom(site, home)]).toEqual([undefined, `${home.entityId}!alice`]);
  });

  test('a service that hangs does not hold up a peer that it has denied', async () => {
    const { site, service } = await asSp({}, { url: (await metadataServer(home.metadata())).url });
    await userFrom(site, home);
    [service.handle, site.clockOffset] = [() => true, 61_000];
    expect(await userFrom(site, home)).toBeDefined();
    expect([service.asked.length, [...site.config.fetchers.services.values()][0].results.failed]).toEqual([2, 0]);
  });

  test('the service wins over a URL that is not pinned', async () => {
    const { site } = await asSp(entitiesOf(home), { url: (await metadataServer(impostor.metadata())).url });
    expect([await userFrom(site, impostor), await userFrom(site, home)]).toEqual([undefined, `${home.entityId}!alice`]);
  });

  test('an entity that such a URL adds later waits until the service has denied it', async () => {
    const first = new MockIdp('first');
    const second = new MockIdp('second');
    const all = (...peers) =>
      `<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata">${peers.map((peer) => peer.metadata()).join('')}</EntitiesDescriptor>`;
    const feed = await metadataServer(all(first, second));
    const { site, service } = await asSp({}, { url: feed.url });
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

  test('such a URL cannot add a scope, which a queried IdP may have', async () => {
    const vendor = new MockIdp('vendor');
    const feed = await metadataServer(vendor.metadata({ scopes: ['vendor.example'] }));
    const { site } = await asSp({}, { url: feed.url });
    feed.body = vendor.metadata({ scopes: ['vendor.example', 'uni.example'] });
    await [...site.config.feeds.values()][0].refresh();
    const { session } = await logInFrom(site, vendor, {
      statement: samlAttribute('eppn', 'a@vendor.example', 'a@uni.example'),
    });
    expect(session.attributes).toEqual({ eppn: ['a@vendor.example'] });
  });

  test('a queried IdP is held to its scopes, and its CA is no anchor without signerSubjects', async () => {
    const { root, leaf } = chain('shared');
    const below = new MockIdp('below', { signing: leaf });
    const entities = {
      [home.entityId]: signedEntity(home.metadata({ scopes: ['home.example'] })),
      [below.entityId]: signedEntity(below.metadata({ keys: keyDescriptor('signing', [root]) })),
    };
    const { site } = await started(entities, { role: sp, own: { certPathValidationEnabled: true } });
    const { session } = await logInFrom(site, home, {
      statement: samlAttribute('eppn', 'a@home.example', 'a@else.example'),
    });
    expect([session.attributes, (await logInFrom(site, below)).code]).toEqual([
      { eppn: ['a@home.example'] },
      'SIGNER_UNTRUSTED',
    ]);
    await site.change('SamlMetadata', 'mdq', { signerSubjects: ['CN=shared'] });
    expect((await logInFrom(site, below)).session).toBeDefined();
  });

  test('a queried SP gets a template by its category, and none by an ACS URL', async () => {
    const entities = {
      [app.entityId]: signedEntity(app.metadata({ entityExtensions: entityAttribute(CATEGORY, RESEARCH) })),
      ...entitiesOf(other),
    };
    const objects = [
      template({ key: 'byUrl', assertionConsumerServiceUrls: [other.acs], attributes: [{ name: 'salary' }] }),
      template({ key: 'research', entityCategories: [RESEARCH], attributes: [{ name: 'mail' }] }),
      template({ attributes: [] }),
    ];
    const { site } = await started(entities, {
      objects,
      own: { ssoServiceSamlAssertionConstructionTemplateIds: ['byUrl', 'research', 'template'] },
    });
    expect([attributesIn(await responseFor(site, app)), attributesIn(await responseFor(site, other))]).toEqual([
      { mail: ['alice@example.org'] },
      {},
    ]);
  });
});

test('a node that has never seen the peer honours its session, and tells it of the logout', async () => {
  const { site } = await started(entitiesOf(home), { role: sp, source: { refreshSeconds: 100 } });
  const { agent } = await logInFrom(site, home, { subject: nameId('alice') });
  await site.change('SamlMetadata', 'mdq', { refreshSeconds: 200 });
  expect(await sessionOf(agent, site.sp)).toMatchObject({ issuer: home.entityId });
  await site.change('SamlMetadata', 'mdq', { refreshSeconds: 300 });
  expect((await agent.logOut(`${site.sp}/logout`, home.url)).message.xml).toContain('LogoutRequest');
});

test('a broker with a query service keeps the authorities, trusts none for an IDPList, and does not look itself up', async () => {
  const objects = [
    idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'] }),
    upstreamUsers,
    template(),
    filePeer('app'),
  ];
  const second = new MockIdp('second');
  const { site, service } = await started(entitiesOf(home, second), { role: sp, objects, files: app.files() });
  const listing = (...ids: string[]) => ({
    body: `<samlp:Scoping><samlp:IDPList>${ids.map((id) => `<samlp:IDPEntry ProviderID="${id}"/>`).join('')}</samlp:IDPList></samlp:Scoping>`,
  });
  const claim = `<saml:AuthenticatingAuthority>urn:behind</saml:AuthenticatingAuthority>`;
  const reply = (to) => home.response(to, home.sign(home.assertion(to).replace('</saml:AuthnContext>', `${claim}$&`)));
  const { agent, answered } = await logInThroughBroker(site, home, {
    request: listing(site.idp, 'urn:unknown', home.entityId),
    reply,
  });
  expect([answered.includes(claim), service.asked.includes(site.idp)]).toEqual([true, false]);
  expect(statusOf((await agent.get(requestUrl(site, app, listing('urn:behind')))).message.xml)).toEqual([
    'Responder',
    'NoSupportedIDP',
  ]);
});

test('entityIds limits what is asked for, and puts those IdPs in the chooser', async () => {
  const second = new MockIdp('second');
  const third = new MockIdp('third');
  const entities = {
    ...entitiesOf(second, third),
    [home.entityId]: signedEntity(home.metadata({ extensions: displayNames({ en: 'Home' }) })),
  };
  const { site, service } = await started(entities, {
    role: sp,
    source: { entityIds: [home.entityId, second.entityId] },
  });
  expect((await site.agent().get(`${site.sp}/login`)).link('Home')).toContain(encodeURIComponent(home.entityId));
  expect([await userFrom(site, third), service.asked.sort()]).toEqual([undefined, [home.entityId, second.entityId]]);
});

test('preview asks too, and check wants a signer and a way to choose', async () => {
  const { site } = await siteAsking(entitiesOf(app));
  const run = async (at: Site, ...args: string[]) =>
    (await signet([...args, '--json', '--config', at.folder.root])).json();
  expect(await run(site, 'preview', '--endpoint', 'idp', '--peer', app.entityId, '--user', 'alice')).toMatchObject({
    allowed: true,
  });
  expect(copiesOf(site)).toEqual([]);
  const unsigned = await siteAsking({}, { source: { signerCertificateFile: undefined } });
  expect((await run(unsigned.site, 'check')).problems).toMatchObject([{ code: 'CONFIG_CONFLICT', property: 'mdqUrl' }]);
  const open = await siteAsking({}, { role: sp, objects: [] });
  expect((await run(open.site, 'check')).warnings).toMatchObject([{ code: 'SETTING_INEFFECTIVE', property: 'mdqUrl' }]);
});
