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
const OTHER = { password: 'another password' };

/** Two IdPs with one secret, whose users files both have an alice with this id. */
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
        'users/others.json': fileWith(OTHER.password),
        'users/moved.json': fileWith('wonderland'),
      },
    },
  );
  await site.spawn();
  return { a: site, b: Object.create(site, { idp: { value: `${site.url}/b` } }) };
}

async function alone(site, passkey) {
  const agent = site.agent();
  return outcome(await passkey.use(agent, await visit(site, agent)));
}

test.each([
  ['one secret', FACTOR_SECRET],
  ['two secrets', 'another secret that is long'],
])('with %s, two users with the id "1" each have their own factors', async (_, secret) => {
  const { a, b } = await twoIdps('1', { secret });
  const { passkey: atB } = await userWithPasskey(b, OTHER);
  expect(outcome(await logInWithPassword(a, a.agent()))).toBe(PASSWORD_ONLY);
  const { passkey: atA } = await userWithPasskey(a);

  const agent = a.agent();
  const asked = await logInWithPassword(a, agent);
  await send(agent, asked, { code: '000000' });
  expect((await atB.use(agent, asked)).status).toBe(401);
  expect(await alone(a, atB)).not.toBe(MFA);
  expect(await alone(b, atA)).not.toBe(MFA);
  expect({ a: await alone(a, atA), b: await alone(b, atB) }).toEqual({ a: MFA, b: MFA });

  expect((await a.command('user reset-factors alice')).status).toBe(2);
  expect((await a.command('user reset-factors alice --endpoint idp')).status).toBe(0);
  expect({ a: await alone(a, atA), b: await alone(b, atB) }).toEqual({ a: 'Log in', b: MFA });
});

test('the factors of a source that has been removed do not pass to another user with its id', async () => {
  const { a, b } = await twoIdps('1');
  const { passkey } = await userWithPasskey(b, OTHER);
  await a.afterReload(() => a.folder.editJson('main.json', (objects) => objects.splice(-2)));
  expect((await logInWithPassword(a, a.agent())).code).toBe('USER_ID_CLASH');
  expect(await alone(a, passkey)).toBe('Log in');
  await a.command('user reset-factors alice');
  expect(outcome(await logInWithPassword(a, a.agent()))).toBe(PASSWORD_ONLY);
});

test('a random id is one person in both files, whose passkey logs in alone only where she has shown it with her password', async () => {
  const { a, b } = await twoIdps(RANDOM_ID);
  const { passkey } = await userWithPasskey(b, OTHER);
  const agent = a.agent();
  const asked = await logInWithPassword(a, agent);
  await send(agent, asked, { code: '000000' });
  expect({ asked: asked.heading, alone: await alone(a, passkey) }).toEqual({ asked: ASKS_FOR_FACTOR, alone: 'Log in' });
  expect(outcome(await passkey.use(agent, await logInWithPassword(a, agent)))).toBe(MFA);
  expect({ a: await alone(a, passkey), b: await alone(b, passkey) }).toEqual({ a: MFA, b: MFA });
  await a.command('user reset-factors alice --endpoint idp');
  expect(await alone(b, passkey)).toBe('Log in');
});

test('a factor from self-service does not count where enrolment takes a link', async () => {
  const { a, b } = await twoIdps(RANDOM_ID, { enrolment: 'link' });
  const { passkey } = await userWithPasskey(b, OTHER);
  expect(outcome(await logInWithPassword(a, a.agent(), wiki))).toBe(PASSWORD_ONLY);
  expect(await alone(a, passkey)).toBe('Log in');
  expect((await a.command('user invite alice --endpoint idp')).status).toBe(0);
});

test('a reset that replaces an unreadable record does not let its real owner in with a password alone', async () => {
  const { a, b } = await twoIdps('1', { secret: 'another secret that is long' });
  await userWithPasskey(a);
  const setSecret = (secret) =>
    a.afterReload(() => a.folder.editJson('main.json', ([first]) => (first.secondFactor.secret = secret)));
  await setSecret('a secret that was mistyped');
  expect((await a.command('user reset-factors alice --endpoint b')).status).toBe(0);
  await setSecret(FACTOR_SECRET);
  expect((await logInWithPassword(a, a.agent())).code).toBe('USER_ID_CLASH');
  const agent = b.agent();
  expect(outcome(await send(agent, await visit(b, agent), { username: 'alice', ...OTHER }))).toBe(PASSWORD_ONLY);
});

const moveUsers = (site, configFile, key, file) =>
  site.afterReload(() =>
    site.folder.editJson(configFile, (objects) => (objects.find((object) => object.key === key).file = file)),
  );

test('two sources on one file still share a user’s factors after the file has moved', async () => {
  const { a, b } = await twoIdps('1');
  await userWithPasskey(b, OTHER);
  await moveUsers(a, 'main.json', 'others', 'users/moved.json');
  await moveUsers(a, 'base.json', 'users', 'users/moved.json');
  expect((await logInWithPassword(a, a.agent())).heading).toBe(ASKS_FOR_FACTOR);
});

test('a source that is pointed at other users does not give one of them the passkey that has their id', async () => {
  const fileOf = (name) => ({ users: [{ ...user(name, 'wonderland'), id: '1' }] });
  const files = { 'users/users.json': fileOf('alice'), 'users/partners.json': fileOf('bob') };
  const site = await (await factorSite({}, { files })).spawn();
  const { passkey } = await userWithPasskey(site);
  await moveUsers(site, 'base.json', 'users', 'users/partners.json');
  expect(await alone(site, passkey)).not.toBe(MFA);
  await eventually(() => site.lastRefusal?.code === 'USER_ID_CLASH');
});
