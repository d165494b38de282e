import { once } from 'node:events';
import { createServer } from 'node:net';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { createSignet } from '../../../src/index.js';
import { createTestIdp } from '../../../src/testing.js';
import { guardedLookupFor, isPublicAddress } from '../../../src/util/http-client/public-addresses.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { company, pemKeystore, startHostApp, tenant as endpointObjects } from '../../support/library.js';
import { aggregate, MockIdp, MockSp } from '../../support/mock-peers.js';
import { serveHttp } from '../../support/net.js';
import { acme, customer, globex, SHARED, SHARED_DEFAULTS, startTenantApp, UNSIGNED } from '../../support/tenants.js';
import { instant } from '../../support/xml.js';

afterEach(() => vi.useRealTimers());
const wait = (seconds) => vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + seconds * 1000 });
const statusAt = async (site, path) => (await site.browser().get(SHARED + path)).status;

describe('a tenant', () => {
  test('is loaded at its first request, and its session is good at no other tenant', async () => {
    const onLogin = vi.fn();
    const site = await startTenantApp({ acme: customer(1, acme), globex: customer(2, acme) }, { hooks: { onLogin } });
    expect(site.load).not.toHaveBeenCalled();
    const agent = site.browser();
    expect((await site.logIn('acme', acme, agent)).json()).toMatchObject({ userId: 'alice', issuer: acme.entityId });
    expect(site.load.mock.calls).toEqual([['acme']]);
    expect(await site.userAt('globex', agent)).toBeUndefined();
    expect(onLogin.mock.calls[0][0]).toMatchObject({ endpoint: 'tenant:acme', tenant: 'acme', tenantId: '1' });
    expect(site.logs.at(-1)).toMatchObject({ event: 'login', endpoint: 'tenant:acme', user: 'alice' });
  });

  test('is checked again after cacheSeconds, or at once by refresh', async () => {
    const site = await startTenantApp({ acme: customer(1, acme) });
    const idpOfLogin = async () => (await site.browser().get(`${SHARED}/sso/acme/login`)).message.to;
    await idpOfLogin();
    site.rows.set('acme', customer(1, globex));
    expect(await idpOfLogin()).toBe(`${acme.url}/sso`);
    wait(31);
    expect(await idpOfLogin()).toBe(`${globex.url}/sso`);
    site.rows.delete('acme');
    expect([await site.tenants.refresh('acme'), await statusAt(site, '/sso/acme/login')]).toEqual([undefined, 404]);
  });

  test('inherits no session and no request from the former customer that had its key', async () => {
    const site = await startTenantApp({ acme: customer(1, acme) });
    const [loggedIn, waiting] = [site.browser(), site.browser()];
    await site.logIn('acme', acme, loggedIn);
    const target = await site.begin('acme', waiting);
    await site.tenants.refresh('acme');
    expect(await site.userAt('acme', loggedIn)).toBe('alice');
    site.rows.set('acme', customer(2, acme));
    await site.tenants.refresh('acme');
    expect(await site.userAt('acme', loggedIn)).toBeUndefined();
    expect((await site.post(waiting, target.acs, acme.login(target))).code).toBe('REQUEST_UNKNOWN');
  });

  test('that is broken, or whose lookup fails, fails alone', async () => {
    const site = await startTenantApp({
      acme: customer(1, acme),
      badIdp: { id: 2, idp: { xml: '<oops' } },
      badSp: customer(3, globex, { sp: { clockSkewSeconds: 'soon' } }),
    });
    site.load.mockRejectedValueOnce(new Error('connection refused'));
    const failed = await site.browser().get(`${SHARED}/sso/acme/login`);
    expect([failed.status, failed.code, failed.body.includes('refused')]).toEqual([503, 'TENANT_UNAVAILABLE', false]);
    expect(await statusAt(site, '/sso/badSp/login')).toBe(503);
    expect((await site.browser().get(`${SHARED}/sso/badIdp/login`)).code).toBe('TENANT_UNAVAILABLE');
    expect(site.logs).toContainEqual(expect.objectContaining({ event: 'tenant', tenant: 'badIdp', level: 'error' }));
    expect((await site.logIn('acme', acme)).json().userId).toBe('alice');
  });

  test('without an IdP has metadata, so that the customer can set one up', async () => {
    const site = await startTenantApp({ acme: { id: 1 } });
    const { metadataUrl, entityId } = await site.tenants.connection('acme');
    expect((await site.browser().get(metadataUrl)).body).toContain(`entityID="${entityId}"`);
  });

  test('and an endpoint with the same key have separate sessions', async () => {
    const site = await startTenantApp({ sp: customer(1, company) }, { objects: endpointObjects('sp') });
    const agent = site.browser();
    await site.logIn('sp', company, agent);
    expect((await agent.get(`${SHARED}/sp/session`)).status).toBe(401);
    expect((await site.signet.endSessions({ endpoint: 'sp', userId: 'alice' })).ended).toBe(0);
    expect((await site.tenants.endSessions({ tenant: 'sp', userId: 'alice' })).ended).toBe(1);
    expect(await site.userAt('sp', agent)).toBeUndefined();
  });

  test('can be logged out from code', async () => {
    const onLogout = vi.fn();
    const site = await startTenantApp({ acme: customer(1, acme) }, { hooks: { onLogout } });
    const agent = site.browser();
    await site.logIn('acme', acme, agent);
    const cookie = [...agent.jar(SHARED)].map((pair) => pair.join('=')).join('; ');
    const { redirectTo } = await site.tenants.logout('acme', new Request(SHARED, { headers: { cookie } }));
    expect([redirectTo.split('?')[0], await site.userAt('acme', agent)]).toEqual([`${acme.url}/slo`, undefined]);
    expect(onLogout.mock.calls[0][0]).toMatchObject({ tenant: 'acme', tenantId: '1', role: 'sp', userId: 'alice' });
  });

  test('is served by fetch', async () => {
    const site = await startTenantApp({ acme: customer(1, acme) });
    const response = await site.signet.fetch(new Request(`${SHARED}/sso/acme/login`));
    expect(response.headers.get('location')).toContain(`${acme.url}/sso?SAMLRequest=`);
    expect(await site.signet.fetch(new Request(`${SHARED}/sso/nobody/login`))).toBeUndefined();
  });

  test('can have a host of its own, if keyOf gives it that host', async () => {
    const own = (id, idp) => customer(id, idp, { sp: { publicUrl: 'http://acme.example', contextPath: '/saml' } });
    const keyOf = ({ hostname }) => (hostname === 'acme.example' ? 'acme' : undefined);
    const site = await startTenantApp({ acme: own(1, acme) }, { keyOf });
    const agent = site.browser();
    const { message } = await agent.get('http://acme.example/saml/login');
    const sp = 'http://acme.example/saml';
    await site.post(agent, `${sp}/AssertionConsumerService`, acme.login({ sp, requestId: message.id }));
    expect(await site.userAt('acme', agent)).toBe('alice');
    expect((await agent.get('http://acme.example/reports')).body).toBe('The application’s own page');
    expect((await site.tenants.check('globex', own(2, globex))).problems).toMatchObject([{ code: 'CONFIG_CLASH' }]);
  });
});

test('a cached tenant stops loading once keyOf gives one of its URLs to another', async () => {
  let owner = 'acme';
  const sp = { assertionConsumerServiceUrl: `${SHARED}/acs` };
  const site = await startTenantApp({ acme: customer(1, acme, { sp }) }, { keyOf: () => owner });
  expect(await statusAt(site, '/sso/acme/login')).toBe(303);
  owner = 'globex';
  wait(31);
  expect(await statusAt(site, '/sso/acme/login')).toBe(503);
});

describe('lookups', () => {
  test('of an unknown key are remembered, and a key that no tenant can have is not looked up', async () => {
    const site = await startTenantApp();
    for (const path of ['/sso/nobody/login', '/app/nobody', '/app/a%20b', `/sso/${'x'.repeat(200)}/login`, '/sso/'])
      expect(await statusAt(site, path)).toBe(404);
    expect(site.load.mock.calls).toEqual([['nobody']]);
  });

  test('of many unknown keys by one client are refused, while cached tenants are served', async () => {
    const site = await startTenantApp({ acme: customer(1, acme) });
    await site.tenants.connection('acme');
    wait(0);
    const statusOf = async (name, clientAddress = '192.0.2.1') =>
      (await site.signet.fetch(new Request(`${SHARED}/sso/${name}/login`), { clientAddress }))?.status;
    for (let count = 0; count < 400; count++) await statusOf(`guess${count}`);
    expect(site.load).toHaveBeenCalledTimes(301);
    site.rows.set('globex', customer(2, globex));
    expect([await statusOf('more'), await statusOf('acme'), await statusOf('globex', '198.51.100.1')]).toEqual([
      503, 303, 303,
    ]);
  });

  test.each(['load', 'keyOf'])('by %s for one client do not keep another client waiting', async (name) => {
    const isJunk = (asked) => String(asked).includes('junk');
    const answered = [];
    const slowly = (answer) => async (asked) => {
      await new Promise((resolve) => setImmediate(resolve));
      answered.push(asked);
      return isJunk(asked) ? undefined : answer;
    };
    const own = customer(1, acme, name === 'keyOf' ? { sp: { contextPath: '/own/acme' } } : {});
    const site = await startTenantApp({ acme: own }, { [name]: slowly(name === 'load' ? own : 'acme') });
    const fetchAs = (clientAddress, key) =>
      site.signet.fetch(new Request(`${SHARED}/${name === 'load' ? 'sso' : 'own'}/${key}/login`), { clientAddress });
    const flood = Array.from({ length: 600 }, (_, at) => fetchAs('192.0.2.1', `junk${at}`));
    expect((await fetchAs('198.51.100.1', 'acme')).status).toBe(303);
    expect(answered.findIndex((asked) => !isJunk(asked))).toBeLessThan(10);
    await Promise.all(flood);
  });

  test('of one key at the same time are one call', async () => {
    const site = await startTenantApp({ acme: customer(1, acme) });
    await Promise.all([1, 2, 3].map(() => site.tenants.connection('acme')));
    expect(site.load).toHaveBeenCalledTimes(1);
  });

  test('are repeated for a tenant that the cache had no room for, whose sessions remain', async () => {
    const site = await startTenantApp({ acme: customer(1, acme), globex: customer(2, globex) }, { cacheSize: 1 });
    const agent = site.browser();
    await site.logIn('acme', acme, agent);
    await site.tenants.connection('globex');
    expect(await site.userAt('acme', agent)).toBe('alice');
    expect(site.load.mock.calls.flat()).toEqual(['acme', 'globex', 'acme']);
  });
});

describe('check', () => {
  const xml = acme.metadata();
  const byHand = { entityId: acme.entityId, singleSignOnServiceUrl: `${acme.url}/sso` };

  test.each([
    ['metadata', { xml }],
    ['a certificate as text', { ...byHand, certificateFiles: [pems(acme.signing)] }],
    ['empty columns', { xml, url: null, entityId: null, overrides: { wantAssertionsSigned: null } }],
    ['a stricter signature policy', { xml, overrides: { wantResponsesSigned: true } }],
  ])('accepts %s, and changes nothing', async (_name, idp) => {
    const site = await startTenantApp();
    expect(await site.tenants.check('acme', { id: 1, idp })).toMatchObject({ ok: true, problems: [] });
    expect(await statusAt(site, '/sso/acme/login')).toBe(404);
  });

  test.each([
    ['no IdP', undefined, /no IdP/],
    ['malformed XML', { xml: '<oops' }, /XML/],
    ['no certificate', { xml: acme.metadata({ keys: '' }) }, /no signing certificate/],
    ['no SingleSignOnService', { xml: acme.metadata({ login: [] }) }, /SingleSignOnService/],
    ['expired metadata', { xml: acme.metadata({ root: { validUntil: instant(-3600) } }) }, /expired/],
    ['an SP’s metadata', { xml: new MockSp('shop').metadata() }, /IdP/],
    ['two IdPs', { xml: aggregate([xml, globex.metadata()]) }, /2 IdPs/],
    ['an access rule', { xml, accessRule: 'true' }, /may not set accessRule/],
    ['an expression', { xml, attributes: [{ name: 'a', expression: 'user.b' }] }, /an expression/],
    ['a pattern', { xml, scopes: [{ regexp: '.*' }] }, /a pattern/],
    ['a long list', { xml, scopes: Array(101).fill('example.org') }, /more than 100/],
    ['a long list of values', { xml, requireAttributes: { groups: Array(101).fill('a') } }, /more than 100/],
    ['metadata over 1 MiB', { xml: `${xml}<!--${'x'.repeat(1024 * 1024)}-->` }, /metadataBytes/],
    ['a file', { file: 'package.json' }, /may not set file/],
    ['a certificate’s path', { ...byHand, certificateFiles: ['package.json'] }, /cannot name a file/],
    [
      'a certificate’s path in an object',
      { ...byHand, certificateFiles: [{ file: 'package.json' }] },
      /cannot name a file/,
    ],
    ['an environment variable', { xml: { env: 'HOME' } }, /Expected a string/],
    ['a weaker signature policy', { xml, overrides: { wantAssertionsSigned: false } }, /may not turn off/],
    ['legacy algorithms', { xml, overrides: { allowLegacyAlgorithms: ['SHA1'] } }, /may not set/],
  ])('refuses %s', async (_name, idp, message) => {
    const { ok, problems } = await (await startTenantApp()).tenants.check('acme', { id: 1, idp });
    expect([ok, problems[0]]).toEqual([
      false,
      expect.objectContaining({ message: expect.stringMatching(message), property: expect.stringMatching(/^idp/) }),
    ]);
  });
});

describe('metadata by URL', () => {
  async function start() {
    const published = { status: 200, idp: acme };
    const { url } = await serveHttp((_request, response) =>
      response.writeHead(published.status).end(published.idp.metadata()),
    );
    const site = await startTenantApp({ acme: { id: 1, idp: { url } } }, { allowPrivateAddresses: true });
    const idpOfLogin = async () => (await site.browser().get(`${SHARED}/sso/acme/login`)).message?.to;
    await idpOfLogin();
    return { site, published, idpOfLogin };
  }

  test('is fetched again before a login once it is due, and may then name another IdP', async () => {
    const { published, idpOfLogin } = await start();
    published.idp = globex;
    wait(31);
    expect(await idpOfLogin()).toBe(`${acme.url}/sso`);
    wait(7 * 86_400);
    expect(await idpOfLogin()).toBe(`${globex.url}/sso`);
  });

  test('stays in use when refresh cannot fetch it, but not for the key’s next customer', async () => {
    const { site, published, idpOfLogin } = await start();
    published.status = 500;
    expect(await site.tenants.refresh('acme')).toMatchObject({
      ok: true,
      warnings: expect.arrayContaining([expect.objectContaining({ property: 'idp.url' })]),
    });
    expect(await idpOfLogin()).toBe(`${acme.url}/sso`);
    site.rows.set('acme', { ...site.rows.get('acme'), id: 2 });
    expect([(await site.tenants.refresh('acme')).ok, await idpOfLogin()]).toEqual([false, undefined]);
  });
});

describe('a private address', () => {
  async function metadataAt(hostname) {
    const serve = vi.fn((_request, response) => response.end(acme.metadata()));
    const url = Object.assign(new URL((await serveHttp(serve)).url), { hostname }).href;
    return { serve, tenant: { id: 1, idp: { url } } };
  }

  test.each(['127.0.0.1', 'localhost'])('such as %s is not contacted for metadata', async (hostname) => {
    const { serve, tenant } = await metadataAt(hostname);
    const { ok } = await (await startTenantApp()).tenants.check('acme', tenant);
    expect([ok, serve.mock.calls.length]).toEqual([false, 0]);
  });

  test('is not contacted over https', async () => {
    const onConnection = vi.fn((socket) => socket.destroy());
    const server = createServer(onConnection).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const idp = { url: `https://localhost:${server.address().port}/` };
    const { ok } = await (await startTenantApp()).tenants.check('acme', { id: 1, idp });
    server.close();
    expect([ok, onConnection.mock.calls.length]).toEqual([false, 0]);
  });

  test('is refused before a proxy is asked for its name', async () => {
    await expect(guardedLookupFor(new URL('https://localhost/'), true)).rejects.toThrow(/no public address/);
  });

  test('is contacted with allowPrivateAddresses', async () => {
    const { tenant } = await metadataAt('127.0.0.1');
    const site = await startTenantApp({ acme: tenant }, { allowPrivateAddresses: true });
    expect((await site.logIn('acme', acme)).json().userId).toBe('alice');
  });

  test.each([false, true])('gets a SOAP logout only if it is allowed (%s)', async (allowPrivateAddresses) => {
    const serve = vi.fn((_request, response) => response.end());
    const logoutUrl = (await serveHttp(serve)).url;
    const idp = { xml: acme.metadata({ logout: ['SOAP'], logoutUrl }) };
    const sp = { privateKey: keyPem(key('own')), certificateFile: pems(key('own')) };
    const site = await startTenantApp({ acme: { id: 1, idp, sp } }, { allowPrivateAddresses });
    await site.logIn('acme', acme);
    const { peers } = await site.tenants.endSessions({ tenant: 'acme', userId: 'alice' });
    expect([peers[0].result, serve.mock.calls.length]).toEqual(['unconfirmed', Number(allowPrivateAddresses)]);
  });

  test('is any that is not global unicast', () => {
    const notPublic = [
      '10.0.0.1',
      '169.254.0.1',
      '100.64.0.1',
      '0.0.0.0',
      '::1',
      'fd00::1',
      '::ffff:10.0.0.1',
      '64:ff9b::a00:1',
      '2002:a00:1::',
    ];
    expect([...notPublic, '8.8.8.8', '2606:4700::1'].filter(isPublicAddress)).toEqual(['8.8.8.8', '2606:4700::1']);
  });
});

describe('a shared key', () => {
  const open = (defaults, more = {}) =>
    createSignet({
      config: [{ type: 'Server', publicUrl: SHARED }, pemKeystore('keys')],
      tenants: { defaults: { keystore: { keystoreId: 'keys' }, ...defaults }, load: () => undefined, ...more },
    }).then((signet) => signet.close().then(() => 'opened'));

  test.each([
    [{ keystore: { keystoreId: 'keys', decryptionKeyAlias: 'keys' } }, /shared decryption key/],
    [{ entityId: 'urn:app' }, /shared signing key/],
  ])('with %j needs allowSharedKeys', async (defaults, message) => {
    await expect(open(defaults)).rejects.toThrow(message);
    expect(await open(defaults, { allowSharedKeys: true })).toBe('opened');
  });

  test('signs for tenants with the default entity ID, but not for one that chose its own', async () => {
    const defaults = { keystore: { keystoreId: 'keys' }, signRequestMessages: true };
    const site = await startTenantApp({ acme: customer(1, acme) }, { defaults, objects: [pemKeystore('keys')] });
    expect((await site.browser().get(`${SHARED}/sso/acme/login`)).message.fields.Signature).toBeDefined();
    const chosen = customer(2, new MockIdp('globex'), { sp: { entityId: `${SHARED}/sso/acme` } });
    expect((await site.tenants.check('globex', chosen)).problems[0].message).toMatch(/shared signing key/);
  });
});

test('mistakes in the option tenants, and its absence, name their fix', async () => {
  const config = [{ type: 'Server', publicUrl: SHARED }];
  await expect(createSignet({ config, tenants: { defaults: UNSIGNED } })).rejects.toThrow(/load must be a function/);
  const objects = endpointObjects('tenant:acme', company, { contextPath: '/own' });
  await expect(startTenantApp({}, { objects })).rejects.toThrow(/name of a tenant/);
  const { signet } = await startHostApp(endpointObjects('sp'));
  await expect(signet.tenants.connection('acme')).rejects.toThrow(/has no tenants/);
});

test.each([
  ['URLs of its own', {}],
  ['shared URLs', SHARED_DEFAULTS],
])('the test IdP logs in at a tenant with %s', async (_name, defaults) => {
  const idp = createTestIdp();
  const site = await startTenantApp({ acme: { id: 1, idp: { xml: idp.metadata } } }, { defaults });
  const cookie = await idp.logIn(`${SHARED}/app/acme`, 'alice', { server: site.origin });
  await idp.close();
  expect((await site.tenants.identity('acme', { headers: { cookie } })).userId).toBe('alice');
});
