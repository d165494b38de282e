import { beforeAll, expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import {
  ASKS_FOR_FACTOR,
  FACTOR_SECRET,
  factorSite,
  MFA,
  outcome,
  send,
  submitWhere,
  totp,
  visit,
  wiki,
  userWithTotp,
  userWithPasskey,
  logInWithPassword,
} from '../support/factors.js';
import { idp, user, USERS } from '../support/site.js';
import { statusOf, textIn } from '../support/xml.js';
import { query } from './tools/requests.js';
import { releasedCommand, RELEASES } from './tools/released.js';

let command: string[];
beforeAll(async () => void (command = await releasedCommand(RELEASES.embeddedStore)), 400_000);

const BOB = { username: 'bob', password: 'builder' };
const nameIdIn = ({ message }) => textIn(message.xml, 'NameID');
const giveConsent = (agent, { forms: [form] }) => agent.post(form.action, form.fields);

test('an embedded store written by the released version keeps its sessions, factors, consents and NameIDs', async () => {
  const site = await factorSite(
    {},
    { idp: { persistentIdSecret: 'secret' }, template: { nameId: { format: 'persistent' }, askConsent: true } },
  );
  await site.spawn({ command });
  const alice = await userWithPasskey(site);
  const bob = await userWithTotp(site, BOB);
  const persistentId = nameIdIn(await giveConsent(alice.agent, await visit(site, alice.agent)));
  await giveConsent(bob.agent, await visit(site, bob.agent));
  const pending = site.agent();
  const onPasskey = site.agent();
  const factorPage = await logInWithPassword(site, pending);
  await alice.passkey.use(onPasskey, await visit(site, onPasskey));
  const { stdout: backup } = await mustRun(command[0], [command[1], 'store', 'export', '--config', site.folder.root]);
  await site.stop();

  await site.command('store init');
  await site.spawn();
  const again = await visit(site, alice.agent);
  expect({ nameId: nameIdIn(again), context: outcome(again) }).toEqual({ nameId: persistentId, context: MFA });
  expect(statusOf((await query(site, wiki, 'AttributeQuery', persistentId)()).body)).toEqual(['Success']);
  expect(nameIdIn(await send(pending, factorPage, { code: alice.recoveryCodes[0] }))).toBe(persistentId);
  const withKey = site.agent();
  const withCode = site.agent();
  expect(nameIdIn(await alice.passkey.use(withKey, await visit(site, withKey)))).toBe(persistentId);
  const bobFactorPage = await send(withCode, await visit(site, withCode), BOB);
  expect(bobFactorPage.heading).toBe(ASKS_FOR_FACTOR);
  expect(outcome(await send(withCode, bobFactorPage, { code: totp(bob.secret, Date.now() + 30_000) }))).toBe(MFA);
  expect((await site.command('store import', backup)).status).toBe(0);

  // Removing a passkey or changing a password also ends sessions that the released version created.
  await submitWhere(withKey, await withKey.get(`${site.idp}/account`), { action: 'remove', id: alice.passkey.id });
  expect((await visit(site, onPasskey)).asksForPassword).toBe(true);
  await site.command(`user password bob --file ${site.folder.path('users/users.json')}`, 'a new password');
  expect((await visit(site, bob.agent)).asksForPassword).toBe(true);
});

test('a factor record from the released version works for its own source, but not for another source’s user with that ID', async () => {
  const other = idp({
    key: 'b',
    contextPath: '/b',
    userSourceId: 'others',
    peerSamlMetadataIds: ['wiki'],
    secondFactor: { secret: FACTOR_SECRET },
  });
  const a = await factorSite(
    {},
    {
      idp: { userSourceId: 'users' },
      objects: [{ type: 'FileUserSource', key: 'others', file: 'users/others.json' }, other],
      files: {
        'users/users.json': { users: [{ ...USERS[0], id: '1' }] },
        'users/others.json': { users: [{ ...user('alice', 'other'), id: '1' }] },
      },
    },
  );
  const b = Object.create(a, { idp: { value: `${a.url}/b` } });
  await a.spawn({ command });
  const { passkey } = await userWithPasskey(b, { password: 'other' });
  await a.stop();
  await a.spawn();
  const passkeyOnlyLogin = async (site, agent = a.agent()) =>
    outcome(await passkey.use(agent, await visit(site, agent)));
  expect({
    a: await passkeyOnlyLogin(a),
    b: await passkeyOnlyLogin(b),
    password: (await logInWithPassword(a, a.agent())).code,
  }).toEqual({
    a: 'Log in',
    b: MFA,
    password: 'USER_ID_CLASH',
  });
  await a.command('user reset-factors alice --endpoint idp');
  expect({ b: await passkeyOnlyLogin(b), nameId: nameIdIn(await logInWithPassword(a, a.agent())) }).toEqual({
    b: MFA,
    nameId: 'alice',
  });
});
