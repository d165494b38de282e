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
const openAccountPage = (site, agent) => agent.open(`${site.idp}/account`);

test('the account page lists the user’s own sessions and ends another of them, which a different user cannot do', async () => {
  const site = await start();
  const phone = site.agent({ headers: { 'user-agent': 'Mozilla/5.0 (Linux; Android 14) <b> Firefox/130.0' } });
  const desk = site.agent();
  const bob = site.agent();
  await logInWithPassword(site, phone);
  await bob.logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' });
  const page = await desk.logIn(`${site.idp}/account`);
  expect(page.body).toMatch(/This browser[^]*Another browser[^]*Firefox, Android, 127.0.0.1[^]*wiki.invalid/);
  const { fields } = page.forms.find((form) => form.fields.action === 'end-session');
  await bob.post(`${site.idp}/account`, { ...fields, csrf: (await openAccountPage(site, bob)).form.fields.csrf });
  expect(outcome(await visit(site, phone))).not.toBe('Log in');
  expect((await submitWhere(desk, page, { action: 'end-session' })).alert).toMatch(/may go on at: https:\/\/wiki/);
  expect(outcome(await visit(site, phone))).toBe('Log in');
});

test('without secondFactor the account page shows only sessions, and an endpoint mounted at its path takes precedence', async () => {
  const site = await Site.start(idpAndSp());
  expect((await site.agent().logIn(`${site.idp}/account`)).body).toMatch(/^(?![^]*Second factors)[^]*Sessions/);
  await site.change('SamlSPEndpoint', 'sp', { contextPath: '/saml-idp/account' });
  expect((await site.agent().get(`${site.idp}/account`)).heading).toBe('sp');
});

test.each(['remove', 'renew-codes', 'add', 'end-session'])(
  'the account action "%s" requires a fresh login with a second factor, and the session’s own CSRF token',
  async (action) => {
    const site = await start({ required: 'whenAsked' });
    const thief = site.agent();
    const { csrf } = (await thief.logIn(`${site.idp}/account`)).form.fields;
    const { agent, next: nextCode } = await userWithTotp(site);
    const ownCsrf = (await openAccountPage(site, agent)).form.fields.csrf;
    const post = (sender, token) =>
      sender.follow(sender.post(`${site.idp}/account`, { action, id: 'app', csrf: token, code: '000000' }));
    expect([
      (await post(thief, csrf)).heading,
      (await thief.open(`${site.idp}/account/app`)).heading,
      (await post(agent, csrf)).code,
    ]).toEqual([ASKS_FOR_FACTOR, ASKS_FOR_FACTOR, 'CSRF_INVALID']);

    site.clockOffset += 600_000;
    expect((await openAccountPage(site, agent)).forms).toEqual([]);
    const factorPrompt = await send(agent, await post(agent, ownCsrf), { username: 'alice', password: 'wonderland' });
    expect(factorPrompt.heading).toBe(ASKS_FOR_FACTOR);
    expect((await send(agent, factorPrompt, { code: nextCode() })).body).toMatch(/Authenticator app[^]*Remove/);
    expect(site.logs.filter(({ event }) => event === 'account')).toHaveLength(1);
  },
);

test('a step-up does not make an old password login count as fresh', async () => {
  const site = await start({ required: 'whenAsked' });
  const { next: nextCode } = await userWithTotp(site);
  const agent = site.agent();
  await logInWithPassword(site, agent);
  site.clockOffset += 600_000;
  await send(agent, await visit(site, agent, payroll), { code: nextCode() });
  expect((await agent.open(`${site.idp}/account/app`)).asksForPassword).toBe(true);
});

test('replacing the authenticator app and renewing the recovery codes invalidates the old codes', async () => {
  const site = await start();
  const { agent, ...oldApp } = await userWithTotp(site);
  const newApp = await enrolApp(site, agent, await agent.get(`${site.idp}/account/app`));
  const codes = recoveryCodesIn(await submitWhere(agent, newApp.page, { action: 'renew-codes' }));
  const statuses = [];
  for (const code of [oldApp.next(), oldApp.recoveryCodes[0], newApp.next(), codes[0]]) {
    const other = site.agent();
    statuses.push((await send(other, await logInWithPassword(site, other), { code })).status);
  }
  expect([statuses, (await openAccountPage(site, agent)).body]).toEqual([
    [401, 401, 200, 200],
    expect.stringContaining('Unused: 9'),
  ]);
});

test('removing the last factor also invalidates the recovery codes', async () => {
  const site = await start({ required: 'whenAsked' });
  const { agent, recoveryCodes } = await userWithTotp(site);
  const other = site.agent();
  const form = await logInWithPassword(site, other, payroll);
  expect((await submitWhere(agent, await openAccountPage(site, agent), { action: 'remove' })).body).toContain(
    'You have none',
  );
  expect((await send(other, form, { code: recoveryCodes[0] })).status).toBe(401);
});

test('when a second factor is always required, the last factor cannot be removed', async () => {
  const site = await start({ required: 'always' });
  const agent = site.agent();
  await enrolApp(site, agent, await logInWithPassword(site, agent));
  const refused = await submitWhere(agent, await openAccountPage(site, agent), { id: 'app' });
  expect([refused.status, refused.alert]).toEqual([409, expect.stringContaining('must keep one')]);
  const page = await submitWhere(agent, await new SoftPasskey().use(agent, refused), { id: 'app' });
  expect(page.body).toMatch(/^(?![^]*<strong>Authenticator app)[^]*<strong>Passkey/);
});

test('an account can have at most 20 passkeys', async () => {
  const site = await start();
  const { agent } = await userWithPasskey(site);
  const statuses = [];
  while (statuses.length < 20)
    statuses.push((await new SoftPasskey().use(agent, await openAccountPage(site, agent))).status);
  expect(statuses).toEqual([...Array(19).fill(200), 409]);
});

test('after recovery codes are renewed, another session that used one must log in again to change the account', async () => {
  const site = await start();
  const { agent, recoveryCodes } = await userWithTotp(site);
  const thief = site.agent();
  await send(thief, await logInWithPassword(site, thief), { code: recoveryCodes[0] });
  const page = await openAccountPage(site, thief);
  await submitWhere(agent, await openAccountPage(site, agent), { action: 'renew-codes' });
  expect((await submitWhere(thief, page, { action: 'remove' })).asksForPassword).toBe(true);
  expect((await agent.open(`${site.idp}/account/app`)).heading).toBe('Add an authenticator app');
});

test.each([
  [
    'the authenticator app is removed',
    (site, agent, page) => submitWhere(agent, page, { action: 'remove', id: 'app' }),
  ],
  [
    'the authenticator app is replaced',
    async (site, agent) => enrolApp(site, agent, await agent.get(`${site.idp}/account/app`)),
  ],
  ['a passkey is removed', (site, agent, page, { id }) => submitWhere(agent, page, { action: 'remove', id })],
])('after %s, another session cannot change the account until it presents a factor again', async (_, removeFactor) => {
  const site = await start();
  const { agent, recoveryCodes } = await userWithTotp(site);
  const other = site.agent();
  const passkeys = [new SoftPasskey(), new SoftPasskey()];
  await send(other, await logInWithPassword(site, other), { code: recoveryCodes[0] });
  for (const passkey of passkeys) await passkey.use(agent, await openAccountPage(site, agent));
  const mayChange = async () => (await other.open(`${site.idp}/account/app`)).heading === 'Add an authenticator app';
  expect(await mayChange()).toBe(true);
  await removeFactor(site, agent, await openAccountPage(site, agent), passkeys[0]);
  expect(await mayChange()).toBe(false);
  site.clockOffset += 1000;
  await passkeys[1].use(other, await other.open(`${site.idp}/account/app`));
  expect(await mayChange()).toBe(true);
});

test('a user without a second factor cannot generate recovery codes', async () => {
  const site = await start();
  const agent = site.agent();
  const { csrf } = (await agent.logIn(`${site.idp}/account`)).form.fields;
  const page = await agent.post(`${site.idp}/account`, { action: 'renew-codes', csrf });
  expect([recoveryCodesIn(page), site.lastRefusal.code]).toEqual([null, 'REQUEST_INVALID']);
});

test('logging in with one passkey leaves the user’s other passkey usable', async () => {
  const site = await start();
  const { agent, passkey } = await userWithPasskey(site);
  const secondPasskey = new SoftPasskey();
  await secondPasskey.use(agent, await openAccountPage(site, agent));
  for (const key of [passkey, secondPasskey]) {
    const other = site.agent();
    expect(outcome(await key.use(other, await visit(site, other)))).toBe(MFA);
  }
});
