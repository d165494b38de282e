import { expect, test } from 'vitest';
import {
  ASKS_FOR_FACTOR,
  factorSite,
  logInWithPassword,
  MFA,
  MULTIPLE_AUTHN,
  outcome,
  payroll,
  requestingContext,
  SoftPasskey,
  FACTOR_SECRET,
  userWithPasskey,
  userWithTotp,
  visit,
  wiki,
} from '../../support/factors.js';
import { contextClass } from '../../support/mock-peers.js';

const PHR = `${MFA}/phr`;
const ONLY_PHR = requestingContext([PHR]);
const start = async () => (await factorSite({ required: 'whenAsked' })).start();
const sendCode = (agent, page, code) => {
  const { action, fields } = page.forms.find((form) => 'code' in form.fields);
  return agent.follow(agent.post(action, { ...fields, code }), 'https://');
};

test('a passkey login earns the class, which only an SP that asks for it gets', async () => {
  const site = await start();
  const { passkey } = await userWithPasskey(site);
  const agent = site.agent();
  expect(outcome(await passkey.use(agent, await visit(site, agent, wiki, ONLY_PHR)))).toBe(PHR);
  for (const [request, expected] of [
    [{}, MFA],
    [requestingContext([MFA]), MFA],
    [requestingContext([MULTIPLE_AUTHN]), MULTIPLE_AUTHN],
    [requestingContext([MFA], 'minimum'), MFA],
    [requestingContext([contextClass('Password')], 'better'), MFA],
    [requestingContext([MFA, PHR]), MFA],
    [requestingContext([PHR, MFA]), PHR],
    [requestingContext([MFA], 'better'), PHR],
  ])
    expect(outcome(await visit(site, agent, wiki, request))).toBe(expected);
  expect(outcome(await visit(site, agent, payroll, ONLY_PHR))).toBe(PHR);
});

test('a request that prefers the class, but also takes a password, asks an enrolled user for a factor', async () => {
  const site = await start();
  await userWithPasskey(site);
  const request = requestingContext([PHR, contextClass('PasswordProtectedTransport')]);
  expect((await logInWithPassword(site, site.agent(), wiki, request)).heading).toBe(ASKS_FOR_FACTOR);
});

test('a password with a passkey earns it, and a password with a recovery code does not', async () => {
  const site = await start();
  const { passkey, recoveryCodes } = await userWithPasskey(site);
  const agent = site.agent();
  const form = await logInWithPassword(site, agent, wiki, ONLY_PHR);
  expect(outcome(await sendCode(agent, form, recoveryCodes[0]))).toBe('NoAuthnContext');
  expect(outcome(await visit(site, agent, wiki, requestingContext([PHR, MFA])))).toBe(MFA);
  expect(outcome(await visit(site, agent, wiki, { ...ONLY_PHR, header: { IsPassive: true } }))).toBe('NoPassive');

  const stepUp = await visit(site, agent, wiki, ONLY_PHR);
  expect([stepUp.heading, stepUp.asksForPassword]).toEqual([ASKS_FOR_FACTOR, false]);
  expect(outcome(await passkey.use(agent, stepUp, { verified: false }))).toBe(PHR);

  // The session no longer rests on the passkey once another factor has replaced it, so it loses the class.
  await sendCode(agent, stepUp, recoveryCodes[1]);
  expect(outcome(await visit(site, agent, wiki, requestingContext([PHR, MFA])))).toBe(MFA);
});

test('registering a passkey does not earn it, so the user is asked to use the new passkey', async () => {
  const site = await start();
  const [agent, passkey] = [site.agent(), new SoftPasskey()];
  await passkey.use(agent, await logInWithPassword(site, agent, wiki, ONLY_PHR));
  const stepUp = await visit(site, agent, wiki, ONLY_PHR);
  expect(outcome(stepUp)).toBe(ASKS_FOR_FACTOR);
  expect(outcome(await passkey.use(agent, stepUp))).toBe(PHR);
});

test.each(['whenAsked', 'always'])(
  'with required %s, a user who has only an app gets NoAuthnContext',
  async (required) => {
    const site = await start();
    const { agent } = await userWithTotp(site);
    await site.change('SamlIdPEndpoint', 'idp', { secondFactor: { secret: FACTOR_SECRET, required } });
    expect(outcome(await visit(site, agent, wiki, ONLY_PHR))).toBe('NoAuthnContext');
    expect(outcome(await logInWithPassword(site, site.agent(), wiki, ONLY_PHR))).toBe('NoAuthnContext');
    expect(site.lastRefusal.fix).toContain('add a passkey');
  },
);
