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

async function start(own = {}, more = {}) {
  const files = {
    'users/spare.json': { users: [user('alice', 'spare key', { mail: ['alice@example.org'] })] },
    ...more.files,
  };
  const objects = [SPARE, provider.source({ displayName: 'Example <ID>', ...more.provider }), ...(more.objects ?? [])];
  const settings = {
    userSourceId: 'users',
    userSourceIds: ['provider', 'spare', 'users'],
    persistentIdSecret: 'secret',
    ...own,
  };
  return (await factorSite({}, { ...more, idp: settings, files, objects })).start();
}
async function byPassword(site, credentials, agent = site.agent()) {
  return send(agent, await visit(site, agent), credentials);
}
async function byButton(site, claims = {}, agent = site.agent()) {
  provider.next = { claims };
  return agent.open((await visit(site, agent)).link('Continue with Example &lt;ID&gt;'), 'https://');
}
const allThree = async (site) =>
  [
    await byPassword(site, ALICE),
    await byPassword(site, { ...ALICE, password: 'spare key' }),
    await byButton(site, { sub: 'alice', email: 'alice@example.org' }),
  ].map(nameIdIn);

test('three users called alice stay three, and the main source’s keeps her name', async () => {
  expect(await allThree(await start())).toEqual(['alice', 'spare!alice', `${provider.url}!alice`]);
});

test.each([
  ['persistent', { format: 'persistent' }],
  ['persistent from mail', { format: 'persistent', from: 'mail' }],
  ['emailAddress', { format: 'emailAddress' }],
])('a %s NameID never collides, and the released one does not change', async (_, nameId) => {
  const before = nameIdIn(await byPassword(await start({ userSourceIds: undefined }, { template: { nameId } }), ALICE));
  const after = await allThree(
    await start({ userSourceId: undefined, userSourceIds: ['provider', 'users', 'spare'] }, { template: { nameId } }),
  );
  expect([after[0], new Set(after).size]).toEqual([before, 3]);
});

test('only plainNameIds lets a provider’s address stand as it is, and only within domains', async () => {
  const site = await start(
    {},
    { template: { nameId: { format: 'emailAddress' } }, provider: { domains: ['example.org'] } },
  );
  expect(nameIdIn(await byButton(site))).toBe(`${provider.url}!carol@example.org`);
  await site.change('OidcUserSource', 'provider', { plainNameIds: true });
  expect(nameIdIn(await byButton(site))).toBe('carol@example.org');
  await expect(site.change('OidcUserSource', 'provider', { domains: undefined })).rejects.toThrow(
    'could pass for a main user',
  );
});

test('a lasting ID that two sources give is one user’s alone, and a renamed source keeps its factors', async () => {
  const fileOf = (password) => ({ users: [{ ...user('alice', password), id: '1' }] });
  const site = await start(
    { userSourceIds: ['users', 'spare'] },
    { files: { 'users/users.json': fileOf('wonderland'), 'users/spare.json': fileOf('spare key') } },
  );
  const { passkey } = await userWithPasskey(site, { password: 'spare key' });
  const agent = site.agent();
  expect([nameIdIn(await passkey.use(agent, await visit(site, agent))), (await byPassword(site, ALICE)).code]).toEqual([
    'spare!alice',
    'USER_ID_CLASH',
  ]);
  site.folder.editJson('main.json', (objects) => (objects.find(({ key }) => key === 'spare').key = 'renamed'));
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: ['users', 'renamed'] });
  const other = site.agent();
  expect([
    (await passkey.use(other, await visit(site, other))).status,
    (await byPassword(site, { ...ALICE, password: 'spare key' })).heading,
  ]).toEqual([200, ASKS_FOR_FACTOR]);
});

test('a main user cannot pass for another source’s, by name or by attribute', async () => {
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
    expect((await byPassword(site, { username: name, password: 'x' })).code).toBe('USER_ID_CLASH');
});

test('an upstream IdP cannot take another source’s name as its entity ID', async () => {
  const upstream = new MockIdp('upstream', { entityId: provider.url });
  const objects = [sp({ peerSamlMetadataIds: ['upstream'] }), filePeer('upstream'), upstreamUsers];
  const site = await start({ userSourceIds: ['provider', 'upstream'] }, { objects, files: upstream.files() });
  const agent = site.agent();
  const { message } = await agent.get((await visit(site, agent)).link('Continue with upstream'));
  expect((await postResponse(site, agent, upstream.login({ sp: site.sp, requestId: message.id }))).code).toBe(
    'USER_ID_CLASH',
  );
});

test('a provider’s session does not pass to a SAML IdP that takes over its name', async () => {
  const upstream = new MockIdp('upstream', { entityId: provider.url });
  const site = await start(
    {},
    {
      objects: [sp({ peerSamlMetadataIds: ['upstream'] }), filePeer('upstream'), upstreamUsers],
      files: upstream.files(),
    },
  );
  const agent = site.agent();
  await byButton(site, {}, agent);
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: ['users', 'upstream'] });
  expect((await visit(site, agent)).asksForPassword).toBe(true);
});

test('a provider’s user has no factors here to add or to show', async () => {
  const site = await start();
  const agent = site.agent();
  const { form } = await agent.get(`${site.idp}/login`);
  await byButton(site, {}, agent);
  for (const step of ['enrol', 'factor'])
    expect((await agent.post(`${site.idp}/login/${step}`, { ...form.fields, code: '000000' })).status).toBe(303);
});

test('each has her own factors, and the commands know her by her ID', async () => {
  const site = await start();
  const { passkey } = await userWithPasskey(site, { password: 'spare key' });
  const agent = site.agent();
  expect([
    nameIdIn(await byPassword(site, ALICE)),
    nameIdIn(await passkey.use(agent, await visit(site, agent))),
  ]).toEqual(['alice', 'spare!alice']);
  const command = (...words) => signet([...words, '--config', site.folder.root]);
  expect(
    (await command('preview', '--endpoint', 'idp', '--peer', 'wiki', '--user', 'spare!alice', '--json')).json().nameId,
  ).toBe('spare!alice');
  await command('user', 'reset-factors', 'spare!alice');
  expect(nameIdIn(await byPassword(site, { ...ALICE, password: 'spare key' }))).toBe('spare!alice');
});

test('a source that is taken away takes its sessions with it', async () => {
  const site = await start();
  const spare = site.agent();
  const upstream = site.agent();
  await byPassword(site, { ...ALICE, password: 'spare key' }, spare);
  await byButton(site, {}, upstream);
  await site.change('SamlIdPEndpoint', 'idp', { userSourceIds: undefined });
  for (const agent of [spare, upstream]) expect((await visit(site, agent)).asksForPassword).toBe(true);
});

test('while the directory is down, the break-glass user gets in, and guesses at her still count', async () => {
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
  expect(nameIdIn(await byPassword(site, { ...ALICE, password: 'spare key' }))).toBe('spare!alice');
  const statuses = [];
  for (const username of ['bob', 'bob', 'bob', 'alice', 'alice', 'alice'])
    statuses.push((await byPassword(site, { username, password: 'x' })).status);
  expect(statuses).toEqual([503, 503, 503, 503, 503, 429]);
});

test('a right password in the second source is not counted as a wrong one in the first', async () => {
  const site = await start({}, { server: { throttle: { attemptsPerAccount: 2, attemptsPerAddress: 2 } } });
  for (let at = 0; at < 4; at++) expect(nameIdIn(await byPassword(site, ALICE))).toBe('alice');
});

test('after a refusal at the provider, or while it is down, the other ways are still there', async () => {
  const site = await start();
  const page = await byButton(site, { aud: 'other' });
  expect([page.status, page.asksForPassword]).toEqual([403, true]);
  expect(outcome(await visit(site, site.agent(), wiki, { header: { IsPassive: true } }))).toBe('NoPassive');
  await site.change('OidcUserSource', 'provider', { issuer: `http://127.0.0.1:${await freePort()}` });
  expect(await byButton(site)).toMatchObject({ status: 503, asksForPassword: true });
});

test('with ownReturnUrl, a code that comes back at one provider’s URL is never sent to another', async () => {
  const other = await mockProvider('other');
  const site = await start(
    { userSourceIds: ['provider', 'other'] },
    { objects: [other.source()], provider: { ownReturnUrl: true } },
  );
  expect(statusOf((await byButton(site)).message.xml)).toEqual(['Success']);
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

test('sources that could collide are a fault, and an unstated main source is a warning', async () => {
  await expect(
    start({ userSourceIds: ['provider', 'twin'] }, { objects: [provider.source({ key: 'twin' })] }),
  ).rejects.toThrow('could collide');
  expect((await start({ userSourceId: undefined })).config.lastLoad.warnings).toContainEqual(
    expect.objectContaining({ fix: 'Add "userSourceId": "spare".' }),
  );
});
