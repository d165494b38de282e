import { describe, expect, test } from 'vitest';
import { ConfigError, createSignet, inspect, SignetError } from '../../../src/index.js';
import { Agent } from '../../support/agent.js';
import { Folder } from '../../support/files.js';
import { key, keyPem, keystoreFile, PASSWORD, pems } from '../../support/keys.js';
import { company, startHostApp, pemKeystore, tenant } from '../../support/library.js';
import { aggregate, MockIdp } from '../../support/mock-peers.js';
import { eventually, metadataServer } from '../../support/net.js';
import { idpAndSp, USERS } from '../../support/site.js';
import { base64 } from '../../support/xml.js';

const acme = new MockIdp('acme');
const globex = new MockIdp('globex');
const rejectionOf = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );

async function tenantsSite(objects, options = {}) {
  const site = await startHostApp(objects, options);
  site.app.get(
    '/app/:tenant',
    site.signet.requireLogin(({ params }) => params.tenant),
    (request, response) => response.json(request.identity),
  );
  const logInAt = (key, peer, agent = new Agent()) =>
    site.logIn(agent, { start: `${site.origin}/app/${key}`, key, peer });
  return { ...site, logInAt, statusAt: async (key, agent) => (await agent.get(`${site.origin}/app/${key}`)).status };
}

test('one tenant’s session is not accepted by another that has the same IdP, even with the cookie renamed', async () => {
  const site = await tenantsSite([...tenant('a', acme), ...tenant('b', acme)]);
  const agent = new Agent();
  const other = new Agent();
  await site.logInAt('a', acme, agent);
  await site.logInAt('b', acme, other);
  const sessionCookieOf = (one) => [...one.jar(site.url)].find(([name]) => name.includes('session'));
  agent.jar(site.url).set(sessionCookieOf(other)[0], sessionCookieOf(agent)[1]);
  expect([await site.statusAt('a', agent), await site.statusAt('b', agent), await site.statusAt('c', agent)]).toEqual([
    200, 303, 404,
  ]);
});

test('a tenant’s IdP that claims the entity ID of another tenant’s IdP can log in only at its own tenant', async () => {
  const impostor = new MockIdp('impostor', { entityId: acme.entityId, url: acme.url });
  const site = await tenantsSite([...tenant('a', acme), ...tenant('b', impostor)]);
  expect([
    (await site.logInAt('b', impostor)).status,
    (await site.logInAt('a', impostor)).code,
    (await site.logInAt('a', acme)).status,
  ]).toEqual([200, 'SIGNER_UNTRUSTED', 200]);
});

test('update adds, changes and removes tenants, and an unchanged tenant keeps its sessions', async () => {
  const site = await tenantsSite(tenant('a', acme));
  const agent = new Agent();
  await site.logInAt('a', acme, agent);
  await site.update([...tenant('b', globex), ...tenant('a', acme)]);
  expect([await site.statusAt('a', agent), (await site.logInAt('b', globex, agent)).status]).toEqual([200, 200]);
  await site.update(tenant('a', globex));
  expect([
    await site.statusAt('a', agent),
    await site.statusAt('b', agent),
    (await agent.get(`${site.url}/b/login`)).status,
  ]).toEqual([303, 404, 404]);
});

test('an invalid update rejects with a ConfigError that lists every error, and changes nothing', async () => {
  const site = await tenantsSite(tenant('a', acme));
  const error = await rejectionOf(
    site.update([
      ...tenant('good', globex),
      { ...tenant('b')[0], xml: '<broken' },
      { ...tenant('b')[1], wantAssertionSigned: true },
      null,
    ]),
  );
  expect([error instanceof ConfigError, error instanceof SignetError, error.code]).toEqual([
    true,
    true,
    'CONFIG_UNKNOWN_PROPERTY',
  ]);
  expect(error.problems).toMatchObject([
    {
      file: 'SamlSPEndpoint "b"',
      property: 'wantAssertionSigned',
      fix: expect.stringContaining('wantAssertionsSigned'),
    },
    { file: 'config[5]', code: 'CONFIG_UNKNOWN_KIND' },
    { file: 'SamlMetadata "b"', property: 'xml', code: 'XML_MALFORMED' },
  ]);
  expect(error.message).toMatch(/^The configuration has 3 faults:\n.*"b": wantAssertionSigned/);
  expect([(await site.logInAt('a', acme)).status, await site.statusAt('good', new Agent())]).toEqual([200, 404]);
});

test('updates apply in call order, each with the configuration as it was at the time of the call', async () => {
  const site = await tenantsSite([]);
  const last = site.configOf(tenant('c', acme));
  const updates = [site.update(tenant('a', acme)), rejectionOf(site.update([{}])), site.signet.update(last)];
  last[2].contextPath = '/changed';
  await Promise.all(updates);
  expect([await site.statusAt('a', new Agent()), site.signet.connection('c').entityId]).toEqual([404, `${site.url}/c`]);
  await site.signet.update(last);
  expect(site.signet.connection('c').entityId).toBe(`${site.url}/changed`);
});

describe('configuration objects that an update reuses', () => {
  const signingTenant = (name) => [
    { ...pemKeystore(name), key: 'keys' },
    ...tenant('a', acme, { keystore: { keystoreId: 'keys' }, signRequestMessages: true }),
  ];

  test('are rebuilt when an object that an unchanged endpoint refers to changes', async () => {
    const site = await tenantsSite(signingTenant('one'));
    await site.update(signingTenant('two'));
    expect(site.signet.connection('a').certificate).toBe(pems(key('two')));
    expect((await rejectionOf(site.update(signingTenant('two').slice(1)))).code).toBe('CONFIG_REFERENCE_UNKNOWN');
    await site.signet.update([{ type: 'Server', publicUrl: 'https://moved.invalid' }, ...signingTenant('two')]);
    expect(site.signet.connection('a').entityId).toBe('https://moved.invalid/a');
  });

  test('are rebuilt when an environment variable changes, or a file does, which needs no call to update', async () => {
    const folder = new Folder({ 'idp.xml': acme.metadata() });
    const environment = { KEY: keyPem(key('one')) };
    const [keys, , endpoint] = signingTenant('one');
    const objects = [
      { ...keys, privateKey: { env: 'KEY' } },
      { type: 'SamlMetadata', key: 'a', file: 'idp.xml' },
      endpoint,
    ];
    const site = await tenantsSite(objects, { directory: folder.root, environment });
    await site.update(objects);
    folder.write('idp.xml', globex.metadata());
    await eventually(async () => (await new Agent().get(`${site.url}/a/login`)).location.startsWith(globex.url));
    environment.KEY = keyPem(key('two'));
    expect((await rejectionOf(site.update(objects))).code).toBe('KEY_CERTIFICATE_MISMATCH');
  });

  test('are rebuilt when a template or a local peer changes', async () => {
    const objects = (name, contextPath) => [
      pemKeystore('keys'),
      { type: 'FileUserSource', key: 'users', file: { text: JSON.stringify({ users: USERS }) } },
      ...idpAndSp({
        idp: { keystore: { keystoreId: 'keys' } },
        sp: { keystore: { keystoreId: 'keys' }, contextPath },
        template: { attributes: [{ name }] },
      }),
    ];
    const site = await startHostApp(objects('mail', '/one'));
    await site.update(objects('groups', '/two'));
    expect((await new Agent().logIn(`${site.origin}/private`)).json().attributes).toEqual({
      groups: ['staff', 'admins'],
    });
  });

  test('have their warnings returned by every update, but logged once', async () => {
    const objects = [...tenant('a', acme), tenant('unused')[0]];
    const site = await tenantsSite(objects);
    const { warnings } = await site.update([...objects, ...tenant('b')]);
    expect([warnings, site.signet.warnings]).toMatchObject(Array(2).fill([{ code: 'PEER_UNUSED' }]));
    expect(site.logs.filter(({ code }) => code === 'PEER_UNUSED')).toHaveLength(1);
  });
});

test('keystores and certificates can be given inline, and the encoding declared in an xml string is ignored', async () => {
  const bytes = keystoreFile({ signing: key('own') });
  const accented = new MockIdp('accented', { entityId: 'urn:école' });
  const withKeys = (name, peer) =>
    tenant(name, peer, { keystore: { keystoreId: name, keystorePassword: PASSWORD }, signRequestMessages: true })[1];
  const site = await tenantsSite([
    { type: 'Keystore', key: 'a', file: new Uint8Array(bytes) },
    { type: 'Keystore', key: 'b', file: { base64: bytes.toString('base64') } },
    {
      type: 'SamlMetadata',
      key: 'a',
      entityId: acme.entityId,
      singleSignOnServiceUrl: `${acme.url}/sso`,
      certificateFiles: [{ text: pems(acme.signing) }],
    },
    { type: 'SamlMetadata', key: 'b', xml: `\n<?xml version="1.0" encoding="ISO-8859-1"?>${accented.metadata()}` },
    withKeys('a', acme),
    withKeys('b', accented),
  ]);
  expect([
    (await site.logInAt('a', acme)).json().issuer,
    (await site.logInAt('b', accented)).json().issuer,
    site.signet.connection('a').certificate,
  ]).toEqual([acme.entityId, 'urn:école', pems(key('own'))]);
});

test('a tenant with a metadata URL can log in as soon as update resolves', async () => {
  const { url } = await metadataServer(acme.metadata());
  const site = await tenantsSite([], { directory: new Folder().root });
  await site.update([{ type: 'SamlMetadata', key: 'a', url, entityIds: [acme.entityId] }, tenant('a')[1]]);
  expect((await site.logInAt('a', acme)).status).toBe(200);
});

test('a login with no returnTo ends at defaultReturnTo, which must be on an allowed origin', async () => {
  const site = await startHostApp(tenant('sp', company, { defaultReturnTo: '/private?home' }));
  expect((await site.logIn(undefined, { start: `${site.url}/sp/login` })).url).toBe(`${site.origin}/private?home`);
  expect((await rejectionOf(site.update(tenant('sp', company, { defaultReturnTo: '//other.invalid' })))).code).toBe(
    'CONFIG_CONFLICT',
  );
});

const circular = { type: 'Server' };
circular.listen = circular;

test.each([
  [undefined, 'CONFIG_INVALID_VALUE'],
  [[circular], 'CONFIG_INVALID_VALUE'],
  [[{ type: 'Server', publicUrl: () => {} }], 'CONFIG_INVALID_VALUE'],
  [[{ type: 'Server' }, { type: 'Server' }], 'CONFIG_DUPLICATE_KEY'],
  [[{ type: 'AppUserSource', key: 'toString' }], 'CONFIG_REFERENCE_UNKNOWN'],
  ['/no/such/folder', 'FILE_UNREADABLE'],
])('createSignet rejects a bad configuration with a typed error (%#)', async (config, code) => {
  const error = await rejectionOf(createSignet({ config }));
  expect([error instanceof SignetError, error.code]).toEqual([true, code]);
});

test('inspect validates a Response with the tenant’s settings, and does not mark it as used', async () => {
  const site = await tenantsSite([...tenant('a', acme), ...tenant('b', globex)]);
  const agent = new Agent();
  const { message } = await agent.get(`${site.url}/a/login`);
  const SAMLResponse = base64(acme.login({ sp: `${site.url}/a`, requestId: message.id }));
  const inspectAt = (endpoint, input = SAMLResponse, more = {}) => site.signet.inspect(input, { endpoint, ...more });
  expect(await inspectAt('a')).toMatchObject({ accepted: true, userId: 'alice' });
  expect(await inspectAt('b')).toMatchObject({
    accepted: false,
    problems: [{ code: 'ISSUER_UNKNOWN', expected: globex.entityId }],
  });
  for (const report of [
    await inspectAt('a', SAMLResponse, { at: new Date(0) }),
    await inspectAt('a', SAMLResponse, { at: new Date('never') }),
    await inspectAt('a', acme.metadata()),
    await inspectAt('a', '?'),
    await inspectAt('a', null),
    await inspect(SAMLResponse),
  ])
    expect(report.accepted).toBe(false);
  expect(await inspect(Buffer.from(acme.metadata()))).toMatchObject({ kind: 'metadata', problems: [] });
  expect((await agent.post(`${site.url}/a/AssertionConsumerService`, { SAMLResponse })).status).toBe(303);
});

test('a tenant whose metadata URL has several IdPs does not block later updates, and its user IDs are qualified', async () => {
  const { url } = await metadataServer(aggregate([acme.metadata(), globex.metadata()]));
  const site = await tenantsSite([], { directory: new Folder().root });
  const objects = [{ type: 'SamlMetadata', key: 'a', url }, tenant('a')[1]];
  await site.update(objects);
  expect((await site.update([...objects, ...tenant('b')])).warnings).toContainEqual(
    expect.objectContaining({ property: 'qualifyUserIds' }),
  );
  const page = await site.logIn(undefined, {
    start: `${site.url}/a/login?idp=${acme.entityId}&returnTo=/app/a`,
    key: 'a',
    peer: acme,
  });
  expect(page.json().userId).toBe(`${acme.entityId}!alice`);
});
