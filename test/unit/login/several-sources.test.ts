import { beforeAll, expect, test } from 'vitest';
import { upstreamUsers } from '../../support/broker.js';
import { signet } from '../../support/command.js';
import { ASKS_FOR_FACTOR, factorSite, outcome, send, visit, wiki, userWithPasskey } from '../../support/factors.js';
import { postResponse } from '../../support/flows.js';
import { MockIdp } from '../../support/mock-peers.js';
import { freePort } from '../../support/net.js';
import { mockProvider } from '../../support/oidc.js';
import { filePeer, sp, user } from '../../support/site.js';
import { statusOf, textIn } from '../../support/xml.js';

const SPARE = { type: 'FileUserSource', key: 'spare', file: 'users/spare.json' };
const ALICE = { username: 'alice', password: 'wonderland' };
const nameIdIn = ({ message }) => textIn(message.xml, 'NameID');
let provider;
beforeAll(async () => void (provider = await mockProvider()));

async function start(idpSettings = {}, more = {}) {
  const files = {
    'users/spare.json': { users: [user('alice', 'spare key', { mail: ['alice@example.org'] })] },
    ...more.files,
  };
  const objects = [SPARE, provider.source({ displayName: 'Example <ID>', ...more.provider }), ...(more.objects ?? [])];
  const settings = {
    userSourceId: 'users',
    userSourceIds: ['provider', 'spare', 'users'],
    persistentIdSecret: 'secret',
    ...idpSettings,
  };
  return (await factorSite({}, { ...more, idp: settings, files, objects })).start();
}
async function passwordLogin(site, credentials, agent = site.agent()) {
  return send(agent, await visit(site, agent), credentials);
}
async function providerLogin(site, claims = {}, agent = site.agent()) {
  provider.next = { claims };
  return agent.open((await visit(site, agent)).link('Continue with Example &lt;ID&gt;'), 'https://');
}
const nameIdsFromAllSources = async (site) =>
  [
    await passwordLogin(site, ALICE),
    await passwordLogin(site, { ...ALICE, password: 'spare key' }),
    await providerLogin(site, { sub: 'alice', email: 'alice@example.org' }),
  ].map(nameIdIn);

test('users called alice in three sources get distinct NameIDs, and the main source’s is unqualified', async () => {
  expect(await nameIdsFromAllSources(await start())).toEqual(['alice', 'spare!alice', `${provider.url}!alice`]);
});

test.each([
  ['persistent', { format: 'persistent' }],
  ['mail-derived persistent', { format: 'persistent', from: 'mail' }],
  ['emailAddress', { format: 'emailAddress' }],
])(
  'a %s NameID never collides across sources, and the main source’s does not change when sources are added',
  async (_, nameId) => {
    const before = nameIdIn(
      await passwordLogin(await start({ userSourceIds: undefined }, { template: { nameId } }), ALICE),
    );
    const after = await nameIdsFromAllSources(
      await start({ userSourceId: undefined, userSourceIds: ['provider', 'users', 'spare'] }, { template: { nameId } }),
    );
    expect([after[0], new Set(after).size]).toEqual([before, 3]);
  },
);

test('an OpenID provider’s email NameID is unqualified only with plainNameIds, which requires domains', async () => {
  const site = await start(
    {},
    { template: { nameId: { format: 'emailAddress' } }, provider: { domains: ['example.org'] } },
  );
  expect(nameIdIn(await providerLogin(site))).toBe(`${provider.url}!carol@example.org`);
  await site.change('OidcUserSource', 'provider', { plainNameIds: true });
  expect(nameIdIn(await providerLogin(site))).toBe('carol@example.org');
  await expect(site.change('OidcUserSource', 'provider', { domains: undefined })).rejects.toThrow(
    'could pass for a main user',
  );
});

test('an immutable ID that occurs in two sources belongs to only one user, and a renamed source keeps its factors', async () => {
  const fileOf = (password) => ({ users: [{ ...user('alice', password), id: '1' }] });
  const site = await start(
    { userSourceIds: ['users', 'spare'] },
    { files: { 'users/users.json': fileOf('wonderland'), 'users/spare.json': fileOf('spare key') } },
  );
  const { passkey } = await userWithPasskey(site, { password: 'spare key' });
  const agent = site.agent();
  expect([
    nameIdIn(await passkey.use(agent, await visit(site, agent))),
    (await passwordLogin(site, ALICE)).code,
  ]).toEqual(['spare!alice', 'USER_ID_CLASH']);
  site.folder.editJson('main.json', (objects) => (objects.find(({ key }) => key === 'spare').key = 'renamed'));
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: ['users', 'renamed'] });
  const other = site.agent();
  expect([
    (await passkey.use(other, await visit(site, other))).status,
    (await passwordLogin(site, { ...ALICE, password: 'spare key' })).heading,
  ]).toEqual([200, ASKS_FOR_FACTOR]);
});

test('a user of the main source cannot impersonate another source’s user, by name or by attribute', async () => {
  const users = [
    user('spare!alice', 'x'),
    user(`${provider.url}!u-1`, 'x'),
    user('eve', 'x', { mail: ['spare!alice@example.org'] }),
  ];
  const site = await start(
    {},
    { files: { 'users/users.json': { users } }, template: { nameId: { format: 'emailAddress' } } },
  );
  for (const { name } of users)
    expect((await passwordLogin(site, { username: name, password: 'x' })).code).toBe('USER_ID_CLASH');
});

test('an upstream IdP whose entity ID is another source’s issuer is refused', async () => {
  const upstream = new MockIdp('upstream', { entityId: provider.url });
  const objects = [sp({ peerSamlMetadataIds: ['upstream'] }), filePeer('upstream'), upstreamUsers];
  const site = await start({ userSourceIds: ['provider', 'upstream'] }, { objects, files: upstream.files() });
  const agent = site.agent();
  const { message } = await agent.get((await visit(site, agent)).link('Continue with upstream'));
  expect((await postResponse(site, agent, upstream.login({ sp: site.sp, requestId: message.id }))).code).toBe(
    'USER_ID_CLASH',
  );
});

test('an OpenID provider’s session is not valid for a SAML IdP that replaces it with the same issuer', async () => {
  const upstream = new MockIdp('upstream', { entityId: provider.url });
  const site = await start(
    {},
    {
      objects: [sp({ peerSamlMetadataIds: ['upstream'] }), filePeer('upstream'), upstreamUsers],
      files: upstream.files(),
    },
  );
  const agent = site.agent();
  await providerLogin(site, {}, agent);
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: ['users', 'upstream'] });
  expect((await visit(site, agent)).asksForPassword).toBe(true);
});

test('an OpenID provider’s user cannot enrol or present a local second factor', async () => {
  const site = await start();
  const agent = site.agent();
  const { form } = await agent.get(`${site.idp}/login`);
  await providerLogin(site, {}, agent);
  for (const step of ['enrol', 'factor'])
    expect((await agent.post(`${site.idp}/login/${step}`, { ...form.fields, code: '000000' })).status).toBe(303);
});

test('users with the same name in two sources have separate factors, and CLI commands accept the qualified ID', async () => {
  const site = await start();
  const { passkey } = await userWithPasskey(site, { password: 'spare key' });
  const agent = site.agent();
  expect([
    nameIdIn(await passwordLogin(site, ALICE)),
    nameIdIn(await passkey.use(agent, await visit(site, agent))),
  ]).toEqual(['alice', 'spare!alice']);
  const command = (...args) => signet([...args, '--config', site.folder.root]);
  expect(
    (await command('preview', '--endpoint', 'idp', '--peer', 'wiki', '--user', 'spare!alice', '--json')).json().nameId,
  ).toBe('spare!alice');
  await command('user', 'reset-factors', 'spare!alice');
  expect(nameIdIn(await passwordLogin(site, { ...ALICE, password: 'spare key' }))).toBe('spare!alice');
});

test('removing a user source ends its sessions', async () => {
  const site = await start();
  const spare = site.agent();
  const upstream = site.agent();
  await passwordLogin(site, { ...ALICE, password: 'spare key' }, spare);
  await providerLogin(site, {}, upstream);
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: undefined });
  for (const agent of [spare, upstream]) expect((await visit(site, agent)).asksForPassword).toBe(true);
});

test('while the LDAP directory is down, a break-glass user can log in, and wrong passwords for that user are still throttled', async () => {
  const directory = {
    type: 'LdapUserSource',
    key: 'directory',
    url: `ldap://127.0.0.1:${await freePort()}`,
    searchBase: 'dc=example',
  };
  const site = await start(
    { userSourceId: 'directory', userSourceIds: ['directory', 'spare'] },
    { objects: [directory], server: { throttle: { attemptsPerAccount: 2 } } },
  );
  expect(nameIdIn(await passwordLogin(site, { ...ALICE, password: 'spare key' }))).toBe('spare!alice');
  const statuses = [];
  for (const username of ['bob', 'bob', 'bob', 'alice', 'alice', 'alice'])
    statuses.push((await passwordLogin(site, { username, password: 'x' })).status);
  expect(statuses).toEqual([503, 503, 503, 503, 503, 429]);
});

test('a correct password in the second source is not counted as a wrong one in the first', async () => {
  const site = await start({}, { server: { throttle: { attemptsPerAccount: 2, attemptsPerAddress: 2 } } });
  for (let at = 0; at < 4; at++) expect(nameIdIn(await passwordLogin(site, ALICE))).toBe('alice');
});

test('when an OpenID login fails or the provider is down, the password form is still offered', async () => {
  const site = await start();
  const page = await providerLogin(site, { aud: 'other' });
  expect([page.status, page.asksForPassword]).toEqual([403, true]);
  expect(outcome(await visit(site, site.agent(), wiki, { header: { IsPassive: true } }))).toBe('NoPassive');
  await site.change('OidcUserSource', 'provider', { issuer: `http://127.0.0.1:${await freePort()}` });
  expect(await providerLogin(site)).toMatchObject({ status: 503, asksForPassword: true });
});

test('with ownReturnUrl, a code that arrives at one provider’s callback URL is never sent to another provider', async () => {
  const other = await mockProvider('other');
  const site = await start(
    { userSourceIds: ['provider', 'other'] },
    { objects: [other.source()], provider: { ownReturnUrl: true } },
  );
  expect(statusOf((await providerLogin(site)).message.xml)).toEqual(['Success']);
  expect(JSON.stringify(site.config.lastLoad.warnings)).not.toContain('RFC 9207');
  const agent = site.agent();
  const { location } = await agent.open(
    (await visit(site, agent)).link('Continue with other'),
    `${site.idp}/login/oidc`,
  );
  expect([
    (await agent.get(location.replace('/oidc?', '/oidc/provider?'))).code,
    other.calls.includes('/token'),
  ]).toEqual(['ISSUER_MISMATCH', false]);
});

test('sources whose user IDs could collide are a configuration error, and an implicit main source is a warning', async () => {
  await expect(
    start({ userSourceIds: ['provider', 'twin'] }, { objects: [provider.source({ key: 'twin' })] }),
  ).rejects.toThrow('could collide');
  expect((await start({ userSourceId: undefined })).config.lastLoad.warnings).toContainEqual(
    expect.objectContaining({ fix: 'Add "userSourceId": "spare".' }),
  );
});
