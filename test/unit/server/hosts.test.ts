import { beforeAll, describe, expect, test } from 'vitest';
import { DEMO_USER } from '../../../src/authn/sources/source.js';
import type { Agent } from '../../support/agent.js';
import { sessionOf, spSite } from '../../support/flows.js';
import { MockIdp } from '../../support/mock-peers.js';
import { filePeer, idp, idpAndSp, localPeer, METADATA_PATH, Site, sp, template, user } from '../../support/site.js';
import { attributeIn, base64 } from '../../support/xml.js';

const upstream = new MockIdp('upstream');

const entityIdAt = async (agent: Agent, base: string) => {
  const page = await agent.get(base + METADATA_PATH);
  return page.status === 200 ? attributeIn(page.body, 'entityID') : page.status;
};

describe('endpoints with hosts of their own', () => {
  const HOSTS = {
    main: 'http://main.example',
    a: 'https://a.example',
    b: 'https://a.example:8443',
    c: 'https://c.example/apps',
  };
  const spUrl = (name: string) => `${HOSTS[name]}/saml-sp`;
  const IDP = 'https://login.example/saml-idp';
  let site: Site;

  beforeAll(async () => {
    const names = Object.keys(HOSTS);
    const objects = [
      idp({ publicUrl: 'https://login.example/', peerSamlMetadataIds: names }),
      template(),
      localPeer('idp'),
      ...names.flatMap((key) => [
        sp({ key, publicUrl: key === 'main' ? undefined : HOSTS[key], peerSamlMetadataIds: ['idp'] }),
        localPeer(key),
      ]),
    ];
    site = await (await Site.create(objects, { server: { publicUrl: HOSTS.main } })).spawn();
  });

  test.each(Object.keys(HOSTS))('a user logs in to and out of the SP "%s", and no other', async (name) => {
    const agent = site.proxiedAgent();
    expect((await agent.logIn(`${spUrl(name)}/login`)).url).toBe(`${spUrl(name)}/`);
    const loggedInAt = async () => {
      const sessions = await Promise.all(Object.keys(HOSTS).map((other) => sessionOf(agent, spUrl(other))));
      return Object.keys(HOSTS).filter((_, index) => sessions[index]);
    };
    expect(await loggedInAt()).toEqual([name]);
    await agent.logOut(`${spUrl(name)}/logout`);
    expect(await loggedInAt()).toEqual([]);
    expect((await agent.open(`${spUrl(name)}/login`)).asksForPassword).toBe(true);
  });

  test('cookies are Secure exactly where the endpoint’s own URL is https', async () => {
    const cookieAt = async (name: string) =>
      (await site.proxiedAgent().get(`${spUrl(name)}/login`)).headers['set-cookie'][0];
    expect(await cookieAt('a')).toMatch(/^__Host-.*; Secure/);
    expect(await cookieAt('main')).not.toMatch(/__Host-|Secure/);
  });

  test.each([
    ['A.EXAMPLE', 'a'],
    ['a.example:443', 'a'],
    ['a.example:8443', 'b'],
    // A proxy may strip the path of publicUrl.
    ['c.example', 'c'],
    ['c.example:8080', 'c'],
    ['backend:8080', 'main'],
    ['a.example/saml-sp', 'main'],
  ])('the Host %s chooses the SP "%s"', async (host, name) => {
    expect(await entityIdAt(site.proxiedAgent(host && { host }), spUrl('main'))).toBe(spUrl(name));
  });

  test('X-Forwarded-Host chooses nothing', async () => {
    const agent = site.proxiedAgent({ host: 'backend', 'x-forwarded-host': 'a.example' });
    expect(await entityIdAt(agent, spUrl('main'))).toBe(spUrl('main'));
  });

  test('a path that only one endpoint has is served under any Host, with the configured URLs', async () => {
    const { body } = await site.proxiedAgent({ host: 'forged.invalid' }).get(IDP + METADATA_PATH);
    expect({ entityId: attributeIn(body, 'entityID'), hasHost: body.includes('forged') }).toEqual({
      entityId: IDP,
      hasHost: false,
    });
  });

  test('the first page lists only the endpoints on its host', async () => {
    const listedAt = async (url: string) =>
      [...(await site.proxiedAgent().get(url)).body.matchAll(/<h2>(\w+)/g)].map(([, key]) => key);
    expect({ c: await listedAt('https://c.example/'), other: await listedAt('https://other.example/') }).toEqual({
      c: ['c'],
      other: ['main'],
    });
  });

  test('returnTo may lead to the endpoint’s own origin, and not to the server’s', async () => {
    const statusFor = async (origin: string) =>
      (await site.proxiedAgent().get(`${spUrl('a')}/login?returnTo=${origin}/x`)).code;
    expect({ own: await statusFor(HOSTS.a), server: await statusFor(HOSTS.main) }).toEqual({
      server: 'RETURN_TO_REFUSED',
    });
  });
});

test('a path that two hosts share is not served under a third name', async () => {
  const site = await Site.start(['a', 'b'].map((key) => sp({ key, publicUrl: `https://${key}.example` })));
  expect(await entityIdAt(site.proxiedAgent({ host: 'backend' }), 'https://a.example/saml-sp')).toBe(404);
});

describe('a login that begins under another host name', () => {
  const server = { publicUrl: 'https://www.example' };

  async function logInFrom(agent: Agent, site: Site, url: string) {
    const { message } = await agent.open(url, upstream.url);
    const fields = { SAMLResponse: base64(upstream.login({ sp: site.sp, requestId: message.id })) };
    const page = await agent.follow(agent.post(`${site.sp}/AssertionConsumerService`, fields, { crossSite: true }));
    return { url: page.url, user: (await sessionOf(agent, site.sp))?.userId };
  }

  test.each([
    ['passes Host on', undefined],
    ['rewrites Host', 'backend:8080'],
  ])('works at an SP behind a proxy that %s', async (_, host) => {
    const site = await spSite(upstream, { server });
    const agent = site.proxiedAgent(host && { host });
    expect(await logInFrom(agent, site, 'https://alias.example/saml-sp/login?returnTo=%2Fa%3Fb%3D1')).toEqual({
      url: 'https://www.example/a?b=1',
      user: 'alice',
    });
    expect(agent.history.filter(({ url }) => new URL(url).pathname === '/saml-sp/login')).toHaveLength(2);
  });

  test('works from a link to the chooser that names the IdP', async () => {
    const site = await spSite(upstream, { server });
    const url = `https://alias.example/saml-sp/discovery?idp=${encodeURIComponent(upstream.entityId)}`;
    expect((await logInFrom(site.proxiedAgent(), site, url)).user).toBe('alice');
  });

  test('is not redirected if the proxy names the endpoint’s host in X-Forwarded-Host', async () => {
    const site = await spSite(upstream, { server });
    const agent = site.proxiedAgent({ host: 'backend', 'x-forwarded-host': 'www.example' });
    expect((await agent.get(`${site.sp}/login`)).message.to).toBe(`${upstream.url}/sso`);
  });

  test('works at an IdP, and so does a logout', async () => {
    const site = await Site.start(idpAndSp({ sp: { allowUnsolicitedResponses: true } }), { server });
    const agent = site.proxiedAgent({ 'sec-fetch-dest': 'document' });
    await agent.logIn(`https://alias.example/saml-idp/login?sp=${encodeURIComponent(site.sp)}`);
    expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
    await agent.follow(agent.submit(await agent.open('https://alias.example/saml-sp/logout')));
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });
});

test('the demo user cannot log in at an IdP whose own publicUrl is not on loopback', async () => {
  const files = { 'users/users.json': { users: [user(DEMO_USER.name, DEMO_USER.password)] } };
  const site = await Site.start([idp({ publicUrl: 'https://login.example' }), template()], { files });
  const credentials = { username: DEMO_USER.name, password: DEMO_USER.password };
  await site.proxiedAgent().logIn('https://login.example/saml-idp/login', credentials);
  expect(site.lastRefusal.code).toBe('DEMO_USER_REFUSED');
});

describe('signet check', () => {
  const ACS = 'https://old.example/acs';
  const other = (more: object) => sp({ key: 'other', contextPath: '/other', ...more });
  const broker = (more: object) => [
    idp({ userSourceId: 'upstream', ...more }),
    template(),
    sp({ peerSamlMetadataIds: ['upstream'] }),
    { type: 'SamlUserSource', key: 'upstream', endpointId: 'sp' },
    filePeer('upstream'),
  ];

  test.each([
    [
      'one ACS URL for two SPs',
      [sp({ assertionConsumerServiceUrl: ACS }), other({ assertionConsumerServiceUrl: [ACS] })],
      'CONFIG_CLASH',
      'assertionConsumerServiceUrl',
    ],
    [
      'URLs that differ only in their query',
      [sp({ assertionConsumerServiceUrl: `${ACS}?a` }), other({ singleLogoutServiceUrl: `${ACS}?b` })],
      'CONFIG_CLASH',
      'singleLogoutServiceUrl',
    ],
    [
      'URLs that differ only in their scheme',
      [sp({ metadataUrl: ACS }), other({ metadataUrl: ACS.replace('https', 'http') })],
      'CONFIG_CLASH',
      'metadataUrl',
    ],
    [
      'a service at the endpoint’s own login page',
      [sp({ singleLogoutServiceUrl: 'https://old.example/saml-sp/login' })],
      'CONFIG_CLASH',
      'singleLogoutServiceUrl',
    ],
    [
      'a service at the account page',
      [idp({ metadataUrl: 'https://old.example/saml-idp/account' }), template()],
      'CONFIG_CLASH',
      'metadataUrl',
    ],
    [
      'an endpoint at /healthz once a proxy strips its prefix',
      [sp({ publicUrl: 'https://a.example/p', contextPath: '/healthz' })],
      'CONFIG_CLASH',
      'contextPath',
    ],
    ['a service at /readyz', [sp({ metadataUrl: 'https://old.example/readyz' })], 'CONFIG_CLASH', 'metadataUrl'],
    [
      'one publicUrl and contextPath for two SPs',
      [sp({ publicUrl: 'https://a.example/x' }), other({ publicUrl: 'https://a.example', contextPath: '/x/saml-sp' })],
      'CONFIG_CLASH',
      'contextPath',
    ],
    [
      'one entity ID and one artifact URL for two IdPs',
      [
        idp({ entityId: 'urn:twin', enableArtifact: true, publicUrl: 'https://a.example' }),
        idp({
          key: 'other',
          entityId: 'urn:twin',
          enableArtifact: true,
          artifactResolutionServiceUrl: 'https://a.example/saml-idp/ArtifactResolutionService',
        }),
        template(),
      ],
      'CONFIG_CLASH',
      'artifactResolutionServiceUrl',
    ],
    [
      'a broker on another origin than its SP',
      broker({ publicUrl: 'https://login.example' }),
      'CONFIG_CONFLICT',
      'publicUrl',
    ],
    [
      'an artifact URL without enableArtifact',
      [idp({ artifactResolutionServiceUrl: ACS }), template()],
      'CONFIG_INVALID_VALUE',
      'artifactResolutionServiceUrl',
    ],
    [
      'an empty list of URLs',
      [sp({ assertionConsumerServiceUrl: [] })],
      'CONFIG_INVALID_VALUE',
      'assertionConsumerServiceUrl',
    ],
    ['a publicUrl with a query', [sp({ publicUrl: 'https://a.example/?x' })], 'CONFIG_INVALID_VALUE', 'publicUrl'],
  ])('refuses %s', async (_, objects, code, property) => {
    const site = await Site.create(objects, { files: upstream.files() });
    const { problems } = JSON.parse((await site.command('check --json')).stdout);
    expect(problems).toMatchObject([{ code, property: expect.stringContaining(property) }]);
  });

  test('accepts one ACS path on two hosts', async () => {
    const objects = [
      sp({ assertionConsumerServiceUrl: ACS }),
      other({ assertionConsumerServiceUrl: 'https://older.example/acs' }),
    ];
    expect(JSON.parse((await (await Site.create(objects)).command('check --json')).stdout).problems).toEqual([]);
  });
});
