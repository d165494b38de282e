import { describe, expect, test } from 'vitest';
import {
  ENROLS,
  enrolApp,
  factorSite,
  MFA,
  outcome,
  send,
  SHOWS_CODES,
  SoftPasskey,
  submitWhere,
  visit,
  wiki,
  userWithTotp,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { postSoap } from '../../support/flows.js';
import { nameId } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { user, USERS } from '../../support/site.js';

const spawn = async (...options) => (await factorSite(...options)).spawn();
const changePassword = (site) =>
  site.afterReload(() =>
    site.command(`user password alice --file ${site.folder.path('users/users.json')}`, 'a new password'),
  );
const getsAssertion = async (site, agent) => (await visit(site, agent)).message !== undefined;

describe('a pending login that must enrol a factor', () => {
  const logOutElsewhere = async (site) => {
    // The owner gets a session before the policy demands a factor.
    await site.owner.logOut(`${site.idp}/logout`, 'https://');
  };
  test.each([
    ['user password', changePassword],
    ['session end', (site) => site.command('session end --user alice')],
    ['user reset-factors', (site) => site.command('user reset-factors alice')],
    ['a logout in its browser', (site, agent) => agent.logOut(`${site.idp}/logout`)],
    ['the user’s logout in another browser', logOutElsewhere],
    ['nothing', () => undefined],
  ])('can enrol only if it has not been revoked: after %s', async (name, act) => {
    const site = await spawn();
    site.owner = site.agent();
    await logInWithPassword(site, site.owner);
    await site.afterReload(() => site.folder.editJson('main.json', ([idp]) => (idp.secondFactor.required = 'always')));
    const agent = site.agent();
    const enrolmentPage = await logInWithPassword(site, agent);
    expect(enrolmentPage.heading).toBe(ENROLS);
    const cookies = new Map(agent.jar(site.url));
    await act(site, agent);
    // An intruder keeps the cookies that a logout clears.
    for (const [cookie, value] of cookies) agent.jar(site.url).set(cookie, value);
    expect((await new SoftPasskey().use(agent, enrolmentPage)).heading).toBe(
      name === 'nothing' ? SHOWS_CODES : 'Log in',
    );
  });
});

describe('a changed password', () => {
  test('set with signet user password ends the user’s sessions, so that an old session cannot add a passkey', async () => {
    const site = await spawn();
    const agent = site.agent();
    const account = await agent.logIn(`${site.idp}/account`);
    expect((await changePassword(site)).stdout).toContain('Ended 1 session of alice');
    expect((await site.command('session list --json')).json().sessions).toEqual([]);
    expect((await new SoftPasskey().use(agent, account)).asksForPassword).toBe(true);
  });

  test('edited in the users file ends only that user’s sessions, including passkey sessions, and AuthnQuery no longer reports them', async () => {
    const withIds = (first) => ({ users: [{ ...first, id: 'a' }, USERS[1]] });
    const site = await spawn({}, { files: { 'users/users.json': withIds(USERS[0]) } });
    const { passkey } = await userWithPasskey(site);
    const agent = site.agent();
    const bob = site.agent();
    await passkey.use(agent, await visit(site, agent));
    await bob.logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' });
    const query = () => wiki.sign(wiki.message('AuthnQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
    const isReported = async () =>
      (await postSoap(site, `${site.idp}/AuthnQueryService`, query())).body.includes('AuthnStatement');
    expect(await isReported()).toBe(true);
    await site.afterReload(() => site.folder.write('users/users.json', withIds(user('alice', 'changed'))));
    expect({
      alice: await getsAssertion(site, agent),
      bob: await getsAssertion(site, bob),
      isReported: await isReported(),
    }).toEqual({ alice: false, bob: true, isReported: false });
  });
});

describe('removing a factor', () => {
  test('ends the sessions that were authenticated with that passkey, and no others', async () => {
    const site = await spawn();
    const { agent: owner, passkey: kept } = await userWithPasskey(site);
    const stolen = new SoftPasskey();
    await stolen.use(owner, await owner.get(`${site.idp}/account`));
    const thief = site.agent();
    const laptop = site.agent();
    expect(outcome(await stolen.use(thief, await visit(site, thief)))).toBe(MFA);
    await kept.use(laptop, await visit(site, laptop));
    await submitWhere(owner, await owner.get(`${site.idp}/account`), { action: 'remove', id: stolen.id });
    expect((await site.command('session list --json')).json().sessions).toHaveLength(2);
    expect({
      thief: await getsAssertion(site, thief),
      laptop: await getsAssertion(site, laptop),
      owner: await getsAssertion(site, owner),
    }).toEqual({ thief: false, laptop: true, owner: true });
  });

  test('ends a session that began with that passkey, even if the session later presented a recovery code', async () => {
    const site = await (await factorSite()).start();
    const { agent: owner, recoveryCodes } = await userWithPasskey(site);
    const stolen = new SoftPasskey();
    const thief = site.agent();
    await stolen.use(owner, await owner.get(`${site.idp}/account`));
    const factorPrompt = await logInWithPassword(site, site.agent());
    const form = await thief.get(`${site.idp}/login`);
    await stolen.use(thief, form);
    await thief.post(factorPrompt.form.action, { ...form.form.fields, code: recoveryCodes[0] });
    expect(site.logs.findLast(({ event }) => event === 'authentication').method).toBe('recovery code');
    await submitWhere(owner, await owner.get(`${site.idp}/account`), { action: 'remove', id: stolen.id });
    expect(await getsAssertion(site, thief)).toBe(false);
  });

  test.each([
    [
      'a replaced authenticator app',
      (app) => app.next(),
      async (site, owner) => enrolApp(site, owner, await owner.get(`${site.idp}/account/app`)),
    ],
    [
      'renewed recovery codes',
      (app) => app.recoveryCodes[0],
      async (site, owner) => submitWhere(owner, await owner.get(`${site.idp}/account`), { action: 'renew-codes' }),
    ],
  ])('ends the sessions that used the old factor: %s', async (_, codeOf, replaceFactor) => {
    const site = await (await factorSite()).start();
    const app = await userWithTotp(site);
    const thief = site.agent();
    expect(outcome(await send(thief, await logInWithPassword(site, thief), { code: codeOf(app) }))).toBe(MFA);
    await replaceFactor(site, app.agent);
    expect({ thief: await getsAssertion(site, thief), owner: await getsAssertion(site, app.agent) }).toEqual({
      thief: false,
      owner: true,
    });
  });
});

describe('consecutive wrong passwords', () => {
  const throttle = { attemptsPerAccount: 1000, attemptsPerAddress: 1000 };
  const attempt = (site, password, agent = site.agent(), username = 'alice') =>
    agent.logIn(`${site.idp}/login`, { username, password });
  const sendWrongPasswords = async (site, count) => {
    for (let at = 0; at < count; at++) await attempt(site, 'wrong', undefined, at % 2 ? 'alice' : 'alice@example.org');
  };

  test('are capped at 100 across all of a user’s login names, and the response does not reveal that the account exists', async () => {
    const site = await spawn({}, { server: { throttle } });
    await sendWrongPasswords(site, 99);
    expect((await attempt(site, 'wonderland')).status).toBe(200);
    await sendWrongPasswords(site, 100);
    const capped = await attempt(site, 'wonderland');
    const unknown = await attempt(site, 'wonderland', undefined, 'nobody');
    expect({ status: capped.status, alert: capped.alert }).toEqual({ status: 401, alert: unknown.alert });
    await eventually(() => site.events.includes('refusal alice PASSWORD_ATTEMPTS_EXHAUSTED'));
  });

  test('are counted across throttle windows', async () => {
    const site = await (await factorSite({}, { server: { throttle: { attemptsInARow: 3 } } })).start();
    for (let at = 0; at < 3; at++, site.clockOffset += 86_400_000) await sendWrongPasswords(site, 1);
    expect((await attempt(site, 'wonderland')).status).toBe(401);
  });

  test.each([
    [
      'a browser that has logged in before',
      async (site, { agent }) => (await agent.logOut(`${site.idp}/logout`), attempt(site, 'wonderland', agent)),
    ],
    ['a passkey', async (site, { passkey }, agent = site.agent()) => passkey.use(agent, await visit(site, agent))],
    ['user unlock', async (site) => expect((await site.command('user unlock alice')).stdout).toContain('Cleared')],
    ['a new password', changePassword],
  ])('do not lock the owner out: %s resets the count', async (name, clear) => {
    const site = await spawn({}, { server: { throttle: { attemptsInARow: 3 } } });
    const owner = await userWithPasskey(site);
    await sendWrongPasswords(site, 3);
    expect((await attempt(site, 'wonderland')).status).toBe(401);
    await clear(site, owner);
    expect((await attempt(site, name === 'a new password' ? name : 'wonderland')).status).toBe(200);
  });

  test('signet user unlock reports when there is nothing to clear, or no such user', async () => {
    const site = await spawn();
    expect((await site.command('user unlock alice')).stdout).toContain('Nothing was changed');
    expect(await site.command('user unlock nobody')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('no file or LDAP user'),
    });
  });
});
