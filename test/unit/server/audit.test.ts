import { expect, test } from 'vitest';
import { broker, logInThroughBroker } from '../../support/broker.js';
import {
  factorSite,
  payroll,
  send,
  SoftPasskey,
  submitWhere,
  visit,
  wiki,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { MockIdp } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { mockProvider } from '../../support/oidc.js';

/**
 * Expects that `act` adds exactly these audit lines. Before and after it, a refused request is sent and its log line
 * awaited, so that no line that is written late is missed.
 */
async function expectLines(site, act, expected) {
  const flushLog = async () => {
    const { reference } = await site.agent().get(`${site.idp}/SingleSignOnService`);
    await eventually(() => site.logs.some((line) => line.reference === reference));
    return site.events.length;
  };
  const before = await flushLog();
  const result = await act();
  const after = await flushLog();
  expect(site.events.slice(before, after - 1)).toEqual(expected);
  return result;
}

test('a login is logged once, when its assertion is issued, with the factor that authenticated the session', async () => {
  const site = await (await factorSite({}, { server: { admin: {} } })).spawn();
  const { passkey, recoveryCodes } = await expectLines(site, () => userWithPasskey(site), [
    'authentication alice password (nothing)',
    'login alice',
    'account alice passkey added',
  ]);
  const agent = site.agent();
  const factorPrompt = await expectLines(site, () => logInWithPassword(site, agent), [
    'authentication alice password (second factor)',
  ]);
  const metrics = async () => (await agent.get(`${site.adminUrl}/metrics`)).body;
  expect(await metrics()).toContain('signet_exchanges_total{endpoint="idp",event="login",code=""} 1');
  await expectLines(site, () => send(agent, factorPrompt, { code: recoveryCodes[0] }), [
    'authentication alice recovery code (nothing)',
    'login alice wiki recovery code',
  ]);
  await expectLines(site, () => visit(site, agent, payroll), ['login alice payroll recovery code']);
  const other = site.agent();
  await expectLines(site, async () => passkey.use(other, await visit(site, other)), [
    'authentication alice passkey (nothing)',
    'login alice wiki passkey',
  ]);
});

test('a password that leads only to the enrolment page is not logged as a login until the enrolment is complete', async () => {
  const site = await (await factorSite()).spawn();
  const agent = site.agent();
  const enrolmentPage = await expectLines(site, () => logInWithPassword(site, agent, payroll), [
    'authentication alice password (second factor)',
  ]);
  const codes = await expectLines(site, () => new SoftPasskey().use(agent, enrolmentPage), [
    'account alice passkey added',
    'authentication alice passkey (nothing)',
  ]);
  await expectLines(site, () => agent.get(codes.link('Continue')), ['login alice payroll passkey']);
});

test('a correct password is logged before the refusal that follows it', async () => {
  const site = await factorSite();
  site.folder.editJson('main.json', (objects) => (objects.find(({ key }) => key === 'wiki').accessRule = 'false'));
  await site.spawn();
  await expectLines(site, () => logInWithPassword(site, site.agent()), [
    'authentication alice password (nothing)',
    'refusal alice wiki ACCESS_DENIED',
  ]);
});

test('consent is logged with its user and SP, and an action that changes nothing is not logged as a change', async () => {
  const site = await (await factorSite({}, { template: { askConsent: true } })).spawn();
  const agent = site.agent();
  const submitForm = ({ forms }, at) => agent.post(forms[at].action, forms[at].fields);
  const consentPage = await expectLines(site, () => logInWithPassword(site, agent), [
    'authentication alice password (consent)',
  ]);
  await expectLines(site, () => submitForm(consentPage, 1), ['refusal alice wiki CONSENT_DECLINED']);
  await expectLines(site, async () => submitForm(await visit(site, agent), 0), [
    'account alice wiki consent given',
    'login alice wiki',
  ]);

  const account = await agent.get(`${site.idp}/account`);
  const withdraw = () => submitWhere(agent, account, { action: 'withdraw', id: wiki.entityId });
  await expectLines(site, withdraw, ['account alice wiki consent withdrawn']);
  await expectLines(site, withdraw, []);
  const { csrf } = account.forms.find(({ fields }) => fields.action === 'withdraw').fields;
  const post = (fields) => () => agent.post(`${site.idp}/account`, { csrf, ...fields });
  await expectLines(site, post({ action: 'remove', id: 'none' }), ['refusal alice FACTOR_UNKNOWN']);
  await expectLines(site, post({ action: 'remove', id: 'app' }), ['refusal alice FACTOR_UNKNOWN']);
  await expectLines(site, post({ action: 'end-session', id: 'none' }), []);
  await expectLines(site, () => site.agent().logOut(`${site.idp}/logout`), []);
});

test('a broker logs the assertion that it accepts and the one that it issues, each at its own endpoint', async () => {
  const upstream = new MockIdp('upstream');
  const site = await broker([upstream]);
  await logInThroughBroker(site, upstream);
  expect(site.logs.filter(({ event }) => event === 'login')).toMatchObject([
    { endpoint: 'sp', peer: upstream.entityId },
    { endpoint: 'idp', peer: 'https://app.invalid/entity' },
  ]);
});

test('an accepted ID token is logged as a login with the OpenID provider as peer', async () => {
  const provider = await mockProvider();
  const site = await (
    await factorSite({}, { idp: { userSourceId: 'provider', secondFactor: undefined }, objects: [provider.source()] })
  ).start();
  await visit(site, site.agent());
  expect(site.logs.filter(({ event }) => event === 'login').map(({ peer }) => peer)).toEqual([
    provider.url,
    wiki.entityId,
  ]);
});
