import { expect, test } from 'vitest';
import {
  ASKS_FOR_FACTOR,
  FACTOR_SECRET,
  factorSite,
  MFA,
  outcome,
  send,
  visit,
  wiki,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { contextClass } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { idp, user } from '../../support/site.js';

const PASSWORD_ONLY = contextClass('PasswordProtectedTransport');
const RANDOM_ID = 'Zm9yIHRoZSBzYW1lIHBlcnNvbiBvbmx5';
const OTHER_CREDENTIALS = { password: 'another password' };

/** Starts two IdPs whose users files each have an alice with this ID. By default they share a secondFactor secret. */
async function twoIdps(id: string, { enrolment = 'selfService', secret = FACTOR_SECRET } = {}) {
  const fileWith = (password) => ({ users: [{ ...user('alice', password), id }] });
  const site = await factorSite(
    { enrolment },
    {
      idp: { userSourceId: 'users' },
      objects: [
        { type: 'FileUserSource', key: 'others', file: 'users/others.json' },
        idp({
          key: 'b',
          contextPath: '/b',
          userSourceId: 'others',
          peerSamlMetadataIds: ['wiki'],
          secondFactor: { secret },
        }),
      ],
      files: {
        'users/users.json': fileWith('wonderland'),
        'users/others.json': fileWith(OTHER_CREDENTIALS.password),
        'users/moved.json': fileWith('wonderland'),
      },
    },
  );
  await site.spawn();
  return { a: site, b: Object.create(site, { idp: { value: `${site.url}/b` } }) };
}

async function logInWithPasskeyOnly(site, passkey) {
  const agent = site.agent();
  return outcome(await passkey.use(agent, await visit(site, agent)));
}

test.each([
  ['one secret', FACTOR_SECRET],
  ['two secrets', 'another secret that is long'],
])('with %s, two users in different sources who both have the ID "1" keep separate factors', async (_, secret) => {
  const { a, b } = await twoIdps('1', { secret });
  const { passkey: passkeyAtB } = await userWithPasskey(b, OTHER_CREDENTIALS);
  expect(outcome(await logInWithPassword(a, a.agent()))).toBe(PASSWORD_ONLY);
  const { passkey: passkeyAtA } = await userWithPasskey(a);

  const agent = a.agent();
  const factorPrompt = await logInWithPassword(a, agent);
  await send(agent, factorPrompt, { code: '000000' });
  expect((await passkeyAtB.use(agent, factorPrompt)).status).toBe(401);
  expect(await logInWithPasskeyOnly(a, passkeyAtB)).not.toBe(MFA);
  expect(await logInWithPasskeyOnly(b, passkeyAtA)).not.toBe(MFA);
  expect({ a: await logInWithPasskeyOnly(a, passkeyAtA), b: await logInWithPasskeyOnly(b, passkeyAtB) }).toEqual({
    a: MFA,
    b: MFA,
  });

  expect((await a.command('user reset-factors alice')).status).toBe(2);
  expect((await a.command('user reset-factors alice --endpoint idp')).status).toBe(0);
  expect({ a: await logInWithPasskeyOnly(a, passkeyAtA), b: await logInWithPasskeyOnly(b, passkeyAtB) }).toEqual({
    a: 'Log in',
    b: MFA,
  });
});

test('factors enrolled under a removed user source do not pass to another user with the same ID', async () => {
  const { a, b } = await twoIdps('1');
  const { passkey } = await userWithPasskey(b, OTHER_CREDENTIALS);
  await a.afterReload(() => a.folder.editJson('main.json', (objects) => objects.splice(-2)));
  expect((await logInWithPassword(a, a.agent())).code).toBe('USER_ID_CLASH');
  expect(await logInWithPasskeyOnly(a, passkey)).toBe('Log in');
  await a.command('user reset-factors alice');
  expect(outcome(await logInWithPassword(a, a.agent()))).toBe(PASSWORD_ONLY);
});

test('a random ID in two users files is one person, whose passkey works without a password only at an IdP where it has been used with one', async () => {
  const { a, b } = await twoIdps(RANDOM_ID);
  const { passkey } = await userWithPasskey(b, OTHER_CREDENTIALS);
  const agent = a.agent();
  const factorPrompt = await logInWithPassword(a, agent);
  await send(agent, factorPrompt, { code: '000000' });
  expect({ asked: factorPrompt.heading, alone: await logInWithPasskeyOnly(a, passkey) }).toEqual({
    asked: ASKS_FOR_FACTOR,
    alone: 'Log in',
  });
  expect(outcome(await passkey.use(agent, await logInWithPassword(a, agent)))).toBe(MFA);
  expect({ a: await logInWithPasskeyOnly(a, passkey), b: await logInWithPasskeyOnly(b, passkey) }).toEqual({
    a: MFA,
    b: MFA,
  });
  await a.command('user reset-factors alice --endpoint idp');
  expect(await logInWithPasskeyOnly(b, passkey)).toBe('Log in');
});

test('a factor enrolled by self-service does not count at an IdP that requires an enrolment link', async () => {
  const { a, b } = await twoIdps(RANDOM_ID, { enrolment: 'link' });
  const { passkey } = await userWithPasskey(b, OTHER_CREDENTIALS);
  expect(outcome(await logInWithPassword(a, a.agent(), wiki))).toBe(PASSWORD_ONLY);
  expect(await logInWithPasskeyOnly(a, passkey)).toBe('Log in');
  expect((await a.command('user invite alice --endpoint idp')).status).toBe(0);
});

test('when reset-factors replaces another user’s undecryptable factor record, that user cannot log in with only a password', async () => {
  const { a, b } = await twoIdps('1', { secret: 'another secret that is long' });
  await userWithPasskey(a);
  const setSecret = (secret) =>
    a.afterReload(() => a.folder.editJson('main.json', ([first]) => (first.secondFactor.secret = secret)));
  await setSecret('a secret that was mistyped');
  expect((await a.command('user reset-factors alice --endpoint b')).status).toBe(0);
  await setSecret(FACTOR_SECRET);
  expect((await logInWithPassword(a, a.agent())).code).toBe('USER_ID_CLASH');
  const agent = b.agent();
  expect(outcome(await send(agent, await visit(b, agent), { username: 'alice', ...OTHER_CREDENTIALS }))).toBe(
    PASSWORD_ONLY,
  );
});

const moveUsers = (site, configFile, key, file) =>
  site.afterReload(() =>
    site.folder.editJson(configFile, (objects) => (objects.find((object) => object.key === key).file = file)),
  );

test('two user sources that read the same file still share a user’s factors after the file has moved', async () => {
  const { a, b } = await twoIdps('1');
  await userWithPasskey(b, OTHER_CREDENTIALS);
  await moveUsers(a, 'main.json', 'others', 'users/moved.json');
  await moveUsers(a, 'base.json', 'users', 'users/moved.json');
  expect((await logInWithPassword(a, a.agent())).heading).toBe(ASKS_FOR_FACTOR);
});

test('when a user source is pointed at another file, a passkey does not log in the new user who has the same ID', async () => {
  const fileOf = (name) => ({ users: [{ ...user(name, 'wonderland'), id: '1' }] });
  const files = { 'users/users.json': fileOf('alice'), 'users/partners.json': fileOf('bob') };
  const site = await (await factorSite({}, { files })).spawn();
  const { passkey } = await userWithPasskey(site);
  await moveUsers(site, 'base.json', 'users', 'users/partners.json');
  expect(await logInWithPasskeyOnly(site, passkey)).not.toBe(MFA);
  await eventually(() => site.lastRefusal?.code === 'USER_ID_CLASH');
});
