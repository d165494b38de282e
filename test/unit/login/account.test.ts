import { expect, test } from 'vitest';
import {
  ASKS_FOR_FACTOR,
  enrolApp,
  factorSite,
  MFA,
  outcome,
  payroll,
  recoveryCodesIn,
  send,
  SoftPasskey,
  submitWhere,
  visit,
  userWithTotp,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { idpAndSp, Site } from '../../support/site.js';

const start = async (...options) => (await factorSite(...options)).start();
const accountIn = (site, agent) => agent.open(`${site.idp}/account`);

test('it lists the user’s own sessions, and ends another', async () => {
  const site = await start();
  const phone = site.agent({ headers: { 'user-agent': 'Mozilla/5.0 (Linux; Android 14) <b> Firefox/130.0' } });
  const desk = site.agent();
  const bob = site.agent();
  await logInWithPassword(site, phone);
  await bob.logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' });
  const page = await desk.logIn(`${site.idp}/account`);
  expect(page.body).toMatch(/This browser[^]*Another browser[^]*Firefox, Android, 127.0.0.1[^]*wiki.invalid/);
  const { fields } = page.forms.find((form) => form.fields.action === 'end-session');
  await bob.post(`${site.idp}/account`, { ...fields, csrf: (await accountIn(site, bob)).form.fields.csrf });
  expect(outcome(await visit(site, phone))).not.toBe('Log in');
  expect((await submitWhere(desk, page, { action: 'end-session' })).alert).toMatch(/may go on at: https:\/\/wiki/);
  expect(outcome(await visit(site, phone))).toBe('Log in');
});

test('without secondFactor it has only the sessions, and another endpoint keeps its path', async () => {
  const site = await Site.start(idpAndSp());
  expect((await site.agent().logIn(`${site.idp}/account`)).body).toMatch(/^(?![^]*Second factors)[^]*Sessions/);
  await site.change('SamlSPEndpoint', 'sp', { contextPath: '/saml-idp/account' });
  expect((await site.agent().get(`${site.idp}/account`)).heading).toBe('sp');
});

test.each(['remove', 'renew-codes', 'add', 'end-session'])(
  '"%s" takes a fresh login with a factor, and the session’s own form',
  async (action) => {
    const site = await start({ required: 'whenAsked' });
    const thief = site.agent();
    const { csrf } = (await thief.logIn(`${site.idp}/account`)).form.fields;
    const { agent, next } = await userWithTotp(site);
    const own = (await accountIn(site, agent)).form.fields.csrf;
    const post = (by, token) =>
      by.follow(by.post(`${site.idp}/account`, { action, id: 'app', csrf: token, code: '000000' }));
    expect([
      (await post(thief, csrf)).heading,
      (await thief.open(`${site.idp}/account/app`)).heading,
      (await post(agent, csrf)).code,
    ]).toEqual([ASKS_FOR_FACTOR, ASKS_FOR_FACTOR, 'CSRF_INVALID']);

    site.clockOffset += 600_000;
    expect((await accountIn(site, agent)).forms).toEqual([]);
    const second = await send(agent, await post(agent, own), { username: 'alice', password: 'wonderland' });
    expect(second.heading).toBe(ASKS_FOR_FACTOR);
    expect((await send(agent, second, { code: next() })).body).toMatch(/Authenticator app[^]*Remove/);
    expect(site.logs.filter(({ event }) => event === 'account')).toHaveLength(1);
  },
);

test('a step-up does not make an old password fresh', async () => {
  const site = await start({ required: 'whenAsked' });
  const { next } = await userWithTotp(site);
  const agent = site.agent();
  await logInWithPassword(site, agent);
  site.clockOffset += 600_000;
  await send(agent, await visit(site, agent, payroll), { code: next() });
  expect((await agent.open(`${site.idp}/account/app`)).asksForPassword).toBe(true);
});

test('a replaced app and renewed recovery codes stop the old ones', async () => {
  const site = await start();
  const { agent, ...old } = await userWithTotp(site);
  const fresh = await enrolApp(site, agent, await agent.get(`${site.idp}/account/app`));
  const codes = recoveryCodesIn(await submitWhere(agent, fresh.page, { action: 'renew-codes' }));
  const statuses = [];
  for (const code of [old.next(), old.recoveryCodes[0], fresh.next(), codes[0]]) {
    const other = site.agent();
    statuses.push((await send(other, await logInWithPassword(site, other), { code })).status);
  }
  expect([statuses, (await accountIn(site, agent)).body]).toEqual([
    [401, 401, 200, 200],
    expect.stringContaining('Unused: 9'),
  ]);
});

test('the last factor takes the recovery codes with it', async () => {
  const site = await start({ required: 'whenAsked' });
  const { agent, recoveryCodes } = await userWithTotp(site);
  const other = site.agent();
  const form = await logInWithPassword(site, other, payroll);
  expect((await submitWhere(agent, await accountIn(site, agent), { action: 'remove' })).body).toContain(
    'You have none',
  );
  expect((await send(other, form, { code: recoveryCodes[0] })).status).toBe(401);
});

test('where one is always required, the last cannot be removed', async () => {
  const site = await start({ required: 'always' });
  const agent = site.agent();
  await enrolApp(site, agent, await logInWithPassword(site, agent));
  const refused = await submitWhere(agent, await accountIn(site, agent), { id: 'app' });
  expect([refused.status, refused.alert]).toEqual([409, expect.stringContaining('must keep one')]);
  const page = await submitWhere(agent, await new SoftPasskey().use(agent, refused), { id: 'app' });
  expect(page.body).toMatch(/^(?![^]*<strong>Authenticator app)[^]*<strong>Passkey/);
});

test('an account holds twenty passkeys', async () => {
  const site = await start();
  const { agent } = await userWithPasskey(site);
  const statuses = [];
  while (statuses.length < 20) statuses.push((await new SoftPasskey().use(agent, await accountIn(site, agent))).status);
  expect(statuses).toEqual([...Array(19).fill(200), 409]);
});

test('once a factor is taken away, another login that may have used it must log in again to change anything', async () => {
  const site = await start();
  const { agent, recoveryCodes } = await userWithTotp(site);
  const thief = site.agent();
  await send(thief, await logInWithPassword(site, thief), { code: recoveryCodes[0] });
  const page = await accountIn(site, thief);
  await submitWhere(agent, await accountIn(site, agent), { action: 'renew-codes' });
  expect((await submitWhere(thief, page, { action: 'remove' })).asksForPassword).toBe(true);
  expect((await agent.open(`${site.idp}/account/app`)).heading).toBe('Add an authenticator app');
});

test.each([
  ['the app is removed', (site, agent, page) => submitWhere(agent, page, { action: 'remove', id: 'app' })],
  ['the app is replaced', async (site, agent) => enrolApp(site, agent, await agent.get(`${site.idp}/account/app`))],
  ['a passkey is removed', (site, agent, page, { id }) => submitWhere(agent, page, { action: 'remove', id })],
])('the same holds once %s, until that login shows a factor again', async (_, takeAway) => {
  const site = await start();
  const { agent, recoveryCodes } = await userWithTotp(site);
  const other = site.agent();
  const passkeys = [new SoftPasskey(), new SoftPasskey()];
  await send(other, await logInWithPassword(site, other), { code: recoveryCodes[0] });
  for (const passkey of passkeys) await passkey.use(agent, await accountIn(site, agent));
  const mayChange = async () => (await other.open(`${site.idp}/account/app`)).heading === 'Add an authenticator app';
  expect(await mayChange()).toBe(true);
  await takeAway(site, agent, await accountIn(site, agent), passkeys[0]);
  expect(await mayChange()).toBe(false);
  site.clockOffset += 1000;
  await passkeys[1].use(other, await other.open(`${site.idp}/account/app`));
  expect(await mayChange()).toBe(true);
});

test('without a factor, there are no recovery codes to be had', async () => {
  const site = await start();
  const agent = site.agent();
  const { csrf } = (await agent.logIn(`${site.idp}/account`)).form.fields;
  const page = await agent.post(`${site.idp}/account`, { action: 'renew-codes', csrf });
  expect([recoveryCodesIn(page), site.lastRefusal.code]).toEqual([null, 'REQUEST_INVALID']);
});

test('using one passkey leaves the user’s other as it was', async () => {
  const site = await start();
  const { agent, passkey } = await userWithPasskey(site);
  const second = new SoftPasskey();
  await second.use(agent, await accountIn(site, agent));
  for (const key of [passkey, second]) {
    const other = site.agent();
    expect(outcome(await key.use(other, await visit(site, other)))).toBe(MFA);
  }
});
