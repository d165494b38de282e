import { beforeAll, describe, expect, test } from 'vitest';
import { broker, logInThroughBroker } from '../../support/broker.js';
import { signet } from '../../support/command.js';
import {
  requestingContext,
  ASKS_FOR_FACTOR,
  enrolApp,
  ENROLS,
  FACTOR_SECRET,
  factorSite,
  MFA,
  MULTIPLE_AUTHN,
  outcome,
  payroll,
  send,
  SHOWS_CODES,
  SoftPasskey,
  submitWhere,
  visit,
  wiki,
  userWithTotp,
  logInWithPassword,
} from '../../support/factors.js';
import { idpSite } from '../../support/flows.js';
import { contextClass, MockIdp } from '../../support/mock-peers.js';
import { attributeIn, statusOf, textIn } from '../../support/xml.js';

const PPT = contextClass('PasswordProtectedTransport');
const PASSIVE = { header: { IsPassive: true } };
const FORCED = { header: { ForceAuthn: true } };
const start = async (...options) => (await factorSite(...options)).start();

test.each([
  ['always', ENROLS, ASKS_FOR_FACTOR],
  ['whenEnrolled', PPT, ASKS_FOR_FACTOR],
  ['whenAsked', PPT, PPT],
])(
  'with required "%s", a password login gives %s before enrolment and %s after it',
  async (required, before, after) => {
    const site = await start({ required });
    const agent = site.agent();
    const first = await logInWithPassword(site, agent);
    await (first.message ? userWithTotp(site) : enrolApp(site, agent, first));
    expect([outcome(first), outcome(await logInWithPassword(site, site.agent()))]).toEqual([before, after]);
  },
);

test('a session that predates an enrolment or a stricter policy must step up', async () => {
  const site = await start();
  const alice = site.agent();
  const bob = site.agent();
  await logInWithPassword(site, alice);
  await bob.logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' });
  await userWithTotp(site);
  expect([
    outcome(await visit(site, alice)),
    outcome(await visit(site, alice, wiki, PASSIVE)),
    outcome(await alice.open(`${site.idp}/account`)),
    outcome(await visit(site, bob)),
  ]).toEqual([ASKS_FOR_FACTOR, 'NoPassive', ASKS_FOR_FACTOR, PPT]);
  expect((await alice.get(`${site.idp}/`)).body).toContain('not logged in');
  await site.change('SamlIdPEndpoint', 'idp', { secondFactor: { secret: FACTOR_SECRET, required: 'always' } });
  expect(outcome(await visit(site, bob))).toBe(ENROLS);
});

describe('with "whenAsked"', () => {
  let site, app;
  beforeAll(async () => {
    site = await start({ required: 'whenAsked' });
    app = await userWithTotp(site);
  });
  async function passwordSession() {
    const agent = site.agent();
    return { agent, xml: (await logInWithPassword(site, agent)).message.xml };
  }

  test.each([
    ['a request for REFEDS MFA', wiki, requestingContext([MFA]), MFA],
    ['multipleauthn', wiki, requestingContext([MULTIPLE_AUTHN]), MULTIPLE_AUTHN],
    [
      'a request for multipleauthn with Comparison="minimum"',
      wiki,
      requestingContext([MULTIPLE_AUTHN], 'minimum'),
      MULTIPLE_AUTHN,
    ],
    ['a request for a password with Comparison="better"', wiki, requestingContext([PPT], 'better'), MFA],
    ['a request that lists MFA before a password', wiki, requestingContext([MFA, PPT]), MFA],
    ['requireSecondFactor', payroll, {}, MFA],
    ['requireSecondFactor and a request for a password', payroll, requestingContext([PPT]), PPT],
  ])('%s steps a session up without the password', async (_, peer, request, assertedClass) => {
    const { agent, xml } = await passwordSession();
    const form = await visit(site, agent, peer, request);
    expect([form.heading, form.asksForPassword]).toEqual([ASKS_FOR_FACTOR, false]);
    const page = await send(agent, form, { code: app.next() });
    expect(outcome(page)).toBe(assertedClass);
    for (const name of ['AuthnInstant', 'SessionNotOnOrAfter'])
      expect(attributeIn(page.message.xml, name)).toBe(attributeIn(xml, name));
    expect(outcome(await visit(site, agent, peer, { ...request, ...PASSIVE }))).toBe(assertedClass);
  });

  test('a copy of the session cookie from before a step-up is not stepped up', async () => {
    const { agent } = await passwordSession();
    const copy = site.agent();
    copy.cookies.set('localhost', new Map(agent.jar(site.url)));
    await send(agent, await visit(site, agent, payroll), { code: app.next() });
    expect((await visit(site, copy, payroll)).asksForPassword).toBe(true);
  });

  test('an unsupported context class is refused at once, and a class that the login did not satisfy is never asserted', async () => {
    const { agent } = await passwordSession();
    const requests = [
      requestingContext([contextClass('Smartcard')]),
      { ...requestingContext([MFA]), ...PASSIVE },
      { ...requestingContext([MFA, PPT]), ...PASSIVE },
      requestingContext([PPT, MFA]),
      requestingContext([MFA], 'maximum'),
    ];
    expect(
      await Promise.all(requests.map(async (request) => outcome(await visit(site, agent, wiki, request)))),
    ).toEqual(['NoAuthnContext', 'NoPassive', PPT, PPT, PPT]);
  });

  test('requireSecondFactor applies to a passive request, an IdP-initiated login, and a stored AuthnRequest', async () => {
    const { agent } = await passwordSession();
    const factorPrompt = await visit(site, agent, payroll);
    expect([
      outcome(await visit(site, agent, payroll, PASSIVE)),
      outcome(await agent.get(`${site.idp}/login?sp=${payroll.entityId}`)),
      outcome(await agent.get(`${site.idp}/login?request=${factorPrompt.form.fields.request}`)),
      outcome(
        await agent.post(`${site.idp}/login`, {
          ...factorPrompt.form.fields,
          username: 'alice',
          password: 'wonderland',
        }),
      ),
    ]).toEqual(['NoPassive', ASKS_FOR_FACTOR, ASKS_FOR_FACTOR, ASKS_FOR_FACTOR]);
  });

  test('ForceAuthn asks for both factors again, and a code alone does not satisfy it', async () => {
    const { agent } = await passwordSession();
    await send(agent, await visit(site, agent, payroll), { code: app.next() });
    const form = await visit(site, agent, payroll, FORCED);
    expect(
      (await agent.follow(agent.post(`${site.idp}/login/factor`, { ...form.form.fields, code: app.next() })))
        .asksForPassword,
    ).toBe(true);
    const second = await send(agent, form, { username: 'alice', password: 'wonderland' });
    expect([second.heading, outcome(await send(agent, second, { code: app.next() }))]).toEqual([ASKS_FOR_FACTOR, MFA]);
    expect((await visit(site, agent, payroll, FORCED)).asksForPassword).toBe(true);
    expect(outcome(await visit(site, agent, payroll, { header: { ForceAuthn: true, IsPassive: true } }))).toBe(
      'NoPassive',
    );
  });

  test('a user without a factor may enrol during a login, but only after a fresh password', async () => {
    const agent = site.agent();
    const bob = { username: 'bob', password: 'builder' };
    await agent.logIn(`${site.idp}/login`, bob);
    expect(outcome(await visit(site, agent, wiki, requestingContext([MFA, PPT])))).toBe(PPT);
    site.clockOffset += 600_000;
    const form = await visit(site, agent, payroll);
    expect(form.asksForPassword).toBe(true);
    const { page } = await enrolApp(site, agent, await send(agent, form, bob));
    expect(outcome(await agent.get(page.link('Continue')))).toBe(MFA);
  });
});

test('an enrolment under ForceAuthn does not ask for the password twice, and satisfies ForceAuthn only once', async () => {
  const site = await start({ required: 'always' });
  const agent = site.agent();
  const { page } = await enrolApp(site, agent, await logInWithPassword(site, agent, wiki, FORCED));
  expect(outcome(await agent.get(page.link('Continue')))).toBe(MFA);
  expect(outcome(await agent.get(page.link('Continue')))).toBe('Log in');
});

test('an IdP without secondFactor refuses a request for MFA', async () => {
  const site = await idpSite(wiki);
  expect(outcome(await visit(site, site.agent(), wiki, requestingContext([MFA])))).toBe('NoAuthnContext');
});

describe('with enrolment by link', () => {
  const command = (site, ...args) => signet(['user', ...args, '--config', site.folder.root]);
  const linkFrom = ({ stdout }) => /^http\S+/m.exec(stdout)[0];

  test('a password alone cannot enrol a factor, and an SP that requested MFA gets NoAuthnContext', async () => {
    const site = await start({ required: 'whenAsked', enrolment: 'link' });
    const agent = site.agent();
    const { form } = await agent.get(`${site.idp}/login`);
    expect(outcome(await logInWithPassword(site, agent, wiki, requestingContext([MFA])))).toBe('NoAuthnContext');
    expect((await visit(site, agent, payroll)).code).toBe('SECOND_FACTOR_MISSING');
    const account = await agent.open(`${site.idp}/account/app`);
    expect(account.body).toMatch(/^(?![^]*otpauth:)[^]*ask your administrator for an enrolment link/);
    expect((await agent.post(`${site.idp}/login/enrol`, { ...form.fields, code: '000000' })).code).toBe(
      'SECOND_FACTOR_MISSING',
    );
  });

  test('the link works once, with the password, for its own user, until it expires', async () => {
    const site = await start({ required: 'always', enrolment: 'link' });
    expect((await logInWithPassword(site, site.agent())).code).toBe('SECOND_FACTOR_MISSING');
    const replaced = linkFrom(await command(site, 'invite', 'alice'));
    const link = linkFrom(await command(site, 'invite', 'alice', '--hours', '1'));
    expect((await site.agent().open(link)).asksForPassword).toBe(true);
    expect((await site.agent().logIn(link, { username: 'bob', password: 'builder' })).code).toBe('INVITATION_INVALID');
    for (const bad of [replaced, `${link};x`]) expect((await site.agent().logIn(bad)).code).toBe('INVITATION_INVALID');
    site.clockOffset = 3_600_000;
    expect((await site.agent().logIn(link)).code).toBe('INVITATION_INVALID');
    site.clockOffset = 0;
    const agent = site.agent();
    expect((await enrolApp(site, agent, await agent.logIn(link))).page.heading).toBe(SHOWS_CODES);
    expect((await site.agent().logIn(link)).heading).toBe(ASKS_FOR_FACTOR);
    expect(await command(site, 'invite', 'alice')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('reset-factors'),
    });
  });

  test('a used link stays invalid after the factor is removed', async () => {
    const site = await start({ enrolment: 'link' });
    const link = linkFrom(await command(site, 'invite', 'alice'));
    const agent = site.agent();
    await new SoftPasskey().use(agent, await agent.logIn(link));
    await submitWhere(agent, await agent.get(`${site.idp}/account`), { action: 'remove' });
    expect((await site.agent().logIn(link)).alert).toMatch(/link has expired/);
  });

  test('reset-factors on a running server removes the factors, ends the sessions, and prints a new link', async () => {
    const site = await (await factorSite({ required: 'always', enrolment: 'link' })).spawn();
    const agent = site.agent();
    const other = site.agent();
    const { recoveryCodes } = await enrolApp(
      site,
      agent,
      await agent.logIn(linkFrom(await command(site, 'invite', 'alice'))),
    );
    const pendingLoginPage = await logInWithPassword(site, other);
    const { stdout: backup } = await signet(['store', 'export', '--config', site.folder.root]);
    const reset = await command(site, 'reset-factors', 'alice');
    expect(reset.stdout).toMatch(/^Removed the second factors[^]*Ended 1 session/);
    expect((await visit(site, agent)).asksForPassword).toBe(true);
    expect((await send(other, pendingLoginPage, { code: recoveryCodes[0] })).asksForPassword).toBe(true);
    await signet(['store', 'import', '--config', site.folder.root], { input: backup });
    expect((await logInWithPassword(site, site.agent())).code).toBe('SECOND_FACTOR_MISSING');
    expect((await agent.open(`${site.idp}/account/app`)).body).not.toContain('otpauth:');
    expect((await site.agent().logIn(linkFrom(reset))).heading).toBe(ENROLS);
    expect(await command(site, 'reset-factors', 'nobody')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('PRINCIPAL_UNKNOWN'),
    });
  });
});

describe('a broker', () => {
  const upstream = new MockIdp('upstream');

  test.each([
    [MFA, 'Success'],
    [PPT, 'NoAuthnContext'],
  ])(
    'requests MFA from the upstream IdP when the SP has requireSecondFactor, and the upstream context %s gives %s',
    async (context, expected) => {
      const site = await broker([upstream]);
      await site.change('SamlMetadata', 'app', { requireSecondFactor: true });
      const { asked: upstreamRequest, answered: response } = await logInThroughBroker(site, upstream, {
        parts: { context },
      });
      expect([textIn(upstreamRequest, 'AuthnContextClassRef'), statusOf(response).at(-1)]).toEqual([MFA, expected]);
    },
  );
});
