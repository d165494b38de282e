import { beforeAll, expect, test } from 'vitest';
import { runAccountLives } from '../support/account-model.js';
import {
  ASKS_FOR_FACTOR,
  FACTOR_SECRET,
  factorSite,
  MFA,
  outcome,
  payroll,
  send,
  SoftPasskey,
  visit,
  userWithPasskey,
} from '../support/factors.js';
import { contextClass } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { idp } from '../support/site.js';
import { textIn } from '../support/xml.js';
import { LOCKED, PEOPLE, person, READER, startSlapd } from './tools/slapd.js';

let directory: Awaited<ReturnType<typeof startSlapd>>;
beforeAll(async () => void (directory = await startSlapd()));

const source = (key: string, more = {}) => ({
  type: 'LdapUserSource',
  key,
  url: directory.url,
  searchBase: PEOPLE,
  searchFilter: '(|(uid={username})(mail={username}))',
  ...READER,
  ...more,
});
const spawn = async (more = {}) =>
  (await factorSite({}, { idp: { userSourceId: 'directory' }, objects: [source('directory', more)] })).spawn();
const logIn = async (site, username: string, password = 'secret', agent = site.agent(), peer?) =>
  send(agent, await visit(site, agent, peer), { username, password });
const dnOf = (uid: string) => `uid=${uid},${PEOPLE}`;

test('when two entries have the same uid, password and passkey logins are refused with USER_ID_CLASH', async () => {
  const site = await spawn();
  await directory.add(person('boss', 'secret', { mail: 'boss@example.org' }));
  const { passkey } = await userWithPasskey(site, { username: 'boss', password: 'secret' });
  await directory.add(
    person('BOSS', 'other', { dn: `cn=impostor,${PEOPLE}`, cn: 'impostor', mail: 'impostor@example.org' }),
  );
  const refused = await logIn(site, 'impostor@example.org', 'other');
  expect(refused.code).toBe('USER_ID_CLASH');
  await eventually(() => /cn=impostor.* and uid=boss.* have the same uid/.test(site.causeOf(refused).msg));
  const agent = site.agent();
  expect((await passkey.use(agent, await visit(site, agent))).code).toBe('USER_ID_CLASH');
  expect((await logIn(site, 'alice', 'wonderland')).message).toBeDefined();
});

test('a uid match takes precedence over the same text in another entry’s mail', async () => {
  await directory.add(person('sam@example.org', 'secret'), person('squatter', 'other', { mail: 'sam@example.org' }));
  expect(textIn((await logIn(await spawn(), 'sam@example.org')).message.xml, 'NameID')).toBe('sam@example.org');
});

test.each([
  '(uid:caseExactMatch:={username})',
  '(&(employeeType:2.5.13.2:=active)(uid:2.5.13.2:={username}))',
  '(:caseExactMatch:={username})',
  '(uid~={username})',
  '(uid={username}*)',
])('single sign-on works with the search filter %s', async (searchFilter) => {
  const site = await spawn({ searchFilter });
  const agent = site.agent();
  await logIn(site, 'alice', 'wonderland', agent);
  expect(textIn((await visit(site, agent)).message.xml, 'NameID')).toBe('alice');
});

test('a password change in the directory ends the session, which then cannot add a passkey', async () => {
  const site = await spawn();
  await directory.add(person('changer', 'secret'));
  const agent = site.agent();
  const account = await agent.logIn(`${site.idp}/account`, { username: 'changer', password: 'secret' });
  await directory.changePassword(dnOf('changer'), 'new secret');
  expect((await new SoftPasskey().use(agent, account)).asksForPassword).toBe(true);
  expect((await logIn(site, 'changer', 'new secret', agent)).message).toBeDefined();
  expect((await visit(site, agent)).message).toBeDefined();
});

test.each([
  [
    'locked',
    (dn) => directory.replace(dn, 'pwdAccountLockedTime', LOCKED),
    (dn) => directory.unset(dn, 'pwdAccountLockedTime'),
  ],
  ['filtered', (dn) => directory.replace(dn, 'employeeType', 'gone'), (dn) => directory.unset(dn, 'employeeType')],
])(
  'reset-factors on a %s user revokes the session and the passkey, even after the user is unblocked',
  async (uid, block, unblock) => {
    const site = await spawn({ searchFilter: '(&(uid={username})(!(employeeType=gone)))' });
    await directory.add(person(uid, 'secret'));
    const { agent, passkey } = await userWithPasskey(site, { username: uid, password: 'secret' });
    await block(dnOf(uid));
    expect((await site.command(`user reset-factors ${uid}`)).stdout).toContain(`Ended 1 session of ${uid}`);
    await unblock(dnOf(uid));
    const form = await visit(site, agent);
    expect({ asksForPassword: form.asksForPassword, passkey: (await passkey.use(agent, form)).status }).toEqual({
      asksForPassword: true,
      passkey: 401,
    });
  },
);

test('with two sources on one directory, self-enrolment at one IdP does not bypass link enrolment at the other', async () => {
  const open = idp({
    key: 'open',
    contextPath: '/open',
    userSourceId: 'second',
    peerSamlMetadataIds: ['wiki'],
    secondFactor: { secret: FACTOR_SECRET },
  });
  const strict = await factorSite(
    { enrolment: 'link' },
    { idp: { userSourceId: 'first' }, objects: [source('first'), source('second'), open] },
  );
  await strict.spawn();
  const lenient = Object.create(strict, { idp: { value: `${strict.url}/open` } });
  await directory.add(person('self', 'secret'), person('invited', 'secret'));

  await userWithPasskey(lenient, { username: 'self', password: 'secret' });
  expect(outcome(await logIn(strict, 'self'))).toBe(contextClass('PasswordProtectedTransport'));
  expect((await logIn(strict, 'self', 'secret', undefined, payroll)).code).toBe('SECOND_FACTOR_MISSING');

  // A factor that was enrolled through a link is required at both IdPs.
  const agent = strict.agent();
  const passkey = new SoftPasskey();
  const link = (await strict.command('user invite invited')).stdout.trim();
  await passkey.use(agent, await agent.logIn(link, { username: 'invited', password: 'secret' }));
  const other = strict.agent();
  const asked = await logIn(lenient, 'invited', 'secret', other);
  expect([asked.heading, outcome(await passkey.use(other, asked))]).toEqual([ASKS_FOR_FACTOR, MFA]);
});

test(
  'over a directory account’s life cycle, only authorised browsers get an assertion, and the log agrees',
  { timeout: 300_000 },
  async () => {
    const server = { throttle: { attemptsPerAccount: 1000, attemptsPerAddress: 1000 } };
    const site = await factorSite({}, { idp: { userSourceId: 'directory' }, objects: [source('directory')], server });
    const admin = {
      add: (name, password) => directory.add(person(name, password)),
      remove: (name) => directory.remove(dnOf(name)),
      setPassword: (name, password) => directory.changePassword(dnOf(name), password),
      setLocked: (name, isLocked) =>
        isLocked
          ? directory.replace(dnOf(name), 'pwdAccountLockedTime', LOCKED)
          : directory.unset(dnOf(name), 'pwdAccountLockedTime'),
    };
    await runAccountLives(await site.spawn(), admin, { lives: 4, steps: 50 });
  },
);
