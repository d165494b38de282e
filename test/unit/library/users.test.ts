import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import {
  requestingContext,
  ENROLS,
  FACTOR_SECRET,
  MFA,
  MULTIPLE_AUTHN,
  outcome,
  payroll,
  visit,
  wiki,
  logInWithPassword,
} from '../../support/factors.js';
import { Folder } from '../../support/files.js';
import { startHostApp, pemKeystore } from '../../support/library.js';
import { contextClass } from '../../support/mock-peers.js';
import { idp, template } from '../../support/site.js';
import { attributeIn, textIn } from '../../support/xml.js';

const PPT = contextClass('PasswordProtectedTransport');

async function idpFor(functions, source = {}, idpSettings = {}, options = {}) {
  const objects = [
    pemKeystore('keys'),
    idp({ keystore: { keystoreId: 'keys' }, peerSamlMetadataIds: ['wiki', 'payroll'], ...idpSettings }),
    template(),
    { type: 'AppUserSource', key: 'staff', ...source },
    { type: 'SamlMetadata', key: 'wiki', xml: wiki.metadata() },
    { type: 'SamlMetadata', key: 'payroll', xml: payroll.metadata(), requireSecondFactor: true },
  ];
  const site = await startHostApp(objects, { users: { staff: functions }, ...options });
  return { ...site, idp: `${site.url}/saml-idp`, agent: () => new Agent() };
}
const nameIdIn = ({ message }) => textIn(message.xml, 'NameID');

describe('users from the app’s authenticate and find functions', () => {
  const userFunctionsFor = (rows) => ({
    authenticate: async (name, password) => (password === 'wonderland' ? rows.get(name) : null),
    find: (id) => rows.get(id.toLowerCase()),
  });
  const ALICE = { id: 'alice', attributes: { mail: 'alice@example.org', groups: ['a', 'b'], phone: null } };

  test('lose their sessions when passwordChangedAt is later than their login', async () => {
    const rows = new Map([['alice', { ...ALICE, passwordChangedAt: new Date(0) }]]);
    const site = await idpFor(userFunctionsFor(rows), {}, { peerSamlMetadataIds: ['wiki'] });
    const agent = site.agent();
    await logInWithPassword(site, agent);
    expect(nameIdIn(await visit(site, agent))).toBe('alice');
    rows.set('alice', { ...ALICE, passwordChangedAt: new Date() });
    expect((await visit(site, agent)).asksForPassword).toBe(true);
  });

  test('log in on Signet’s page, and are looked up again for each assertion', async () => {
    const rows = new Map([['alice', ALICE]]);
    const site = await idpFor(userFunctionsFor(rows), {}, { peerSamlMetadataIds: ['wiki'] });
    const agent = new Agent();
    expect((await logInWithPassword(site, agent)).message.xml).toMatch(/>alice<[^]*alice@example.org[^]*>a<[^]*>b</);
    const outcomes = [];
    for (const row of [ALICE, { ...ALICE, lastingId: 'another person' }, { ...ALICE, id: 'Alice' }, undefined]) {
      rows.set('alice', row);
      outcomes.push(outcome(await visit(site, agent)));
    }
    expect(outcomes).toEqual([PPT, 'Log in', 'Log in', 'Log in']);
  });

  test('are throttled, and can have second factors', async () => {
    const server = { throttle: { attemptsPerAccount: 2 }, store: { directory: new Folder().root } };
    const site = await idpFor(
      userFunctionsFor(new Map([['alice', ALICE]])),
      {},
      { secondFactor: { secret: FACTOR_SECRET, required: 'always' } },
      { server },
    );
    expect((await logInWithPassword(site, new Agent())).heading).toBe(ENROLS);
    const statuses = [];
    while (statuses.length < 3) statuses.push((await new Agent().logIn(`${site.idp}/login`, { password: 'x' })).status);
    expect(statuses).toEqual([401, 401, 429]);
  });

  test.each([
    ['true', () => true, /gave no user/],
    ['a number as id', () => ({ id: 7 }), /id: .*string/],
    ['an error', () => Promise.reject(new Error('database is down')), /users.staff.authenticate: database is down/],
  ])('cannot log in when authenticate gives %s, and the log says why', async (_, authenticate, cause) => {
    const site = await idpFor({ authenticate, find: () => ALICE }, {}, { peerSamlMetadataIds: ['wiki'] });
    expect([(await logInWithPassword(site, new Agent())).status, site.logs.at(-1).msg]).toEqual([
      503,
      expect.stringMatching(cause),
    ]);
  });
});

describe('users from the app’s session', () => {
  let site, current, userAfterLoginPage, loginPageQuery;
  const loggedOut = [];
  beforeAll(async () => {
    const options = { onLogout: ({ role, userId }) => loggedOut.push([role, userId]) };
    site = await idpFor({ current: () => current }, { loginUrl: '/signin?from=saml', contextClass: PPT }, {}, options);
    site.app.get('/signin', ({ query }, response) => {
      loginPageQuery = { ...query };
      current = userAfterLoginPage?.() ?? current;
      response.redirect(query.returnTo);
    });
  });
  const setAppUser = (now, afterPage) =>
    void ([current, userAfterLoginPage, loginPageQuery] = [now, afterPage, undefined]);
  const bob = { id: 'bob' };
  const carol = { id: 'carol' };

  test('a user who is logged in to the app gets an assertion at once, and others are sent to its login page', async () => {
    setAppUser(bob);
    expect([nameIdIn(await visit(site, new Agent())), loginPageQuery]).toEqual(['bob', undefined]);
    setAppUser(undefined, () => carol);
    expect([nameIdIn(await visit(site, new Agent())), loginPageQuery]).toEqual([
      'carol',
      { from: 'saml', returnTo: expect.stringContaining(site.idp) },
    ]);
  });

  test('Signet’s session is reused only while the app reports the same user and context class', async () => {
    const agent = new Agent();
    setAppUser({ ...bob, contextClass: MFA });
    expect(outcome(await visit(site, agent, payroll))).toBe(MFA);
    setAppUser(bob);
    expect(outcome(await visit(site, agent))).toBe(PPT);
    setAppUser(carol);
    expect(nameIdIn(await visit(site, agent))).toBe('carol');
    setAppUser(undefined);
    expect([
      outcome(await visit(site, agent, wiki, { header: { IsPassive: true } })),
      loginPageQuery,
      outcome(await visit(site, agent)),
    ]).toEqual(['NoPassive', undefined, 'AuthnFailed']);
  });

  test.each([
    ['another person of the same name', { lastingId: 'two' }, 'SessionIndex'],
    ['the same person’s next login', { authenticatedAt: new Date(Date.now() - 1000) }, 'AuthnInstant'],
  ])('Signet’s session is not reused for %s', async (_, change, xmlAttribute) => {
    const agent = new Agent();
    const first = { ...bob, lastingId: 'one', authenticatedAt: new Date(Date.now() - 9000) };
    const xmlAttributeFor = async (user) => (
      setAppUser(user),
      attributeIn((await visit(site, agent)).message.xml, xmlAttribute)
    );
    const before = await xmlAttributeFor(first);
    const again = await xmlAttributeFor(first);
    const after = await xmlAttributeFor({ ...first, ...change });
    expect([again === before, after === before]).toEqual([true, false]);
  });

  test('ForceAuthn is passed to the app’s login page, and is satisfied only by a newer authenticatedAt', async () => {
    const old = { ...bob, authenticatedAt: new Date(Date.now() - 60_000) };
    const forced = { header: { ForceAuthn: true } };
    const outcomes = [];
    for (const after of [() => old, () => bob, () => ({ ...bob, authenticatedAt: new Date().toJSON() })]) {
      setAppUser(old, after);
      outcomes.push(outcome(await visit(site, new Agent(), wiki, forced)));
    }
    expect([outcomes, loginPageQuery.forceAuthn]).toEqual([['AuthnFailed', 'AuthnFailed', PPT], 'true']);
  });

  test('a second factor is requested from the app, and asserted only if the app reports an MFA context class', async () => {
    setAppUser(bob);
    expect([outcome(await visit(site, new Agent(), payroll)), loginPageQuery.secondFactor]).toEqual([
      'NoAuthnContext',
      'true',
    ]);
    setAppUser(bob, () => ({ ...bob, contextClass: MFA }));
    expect(outcome(await visit(site, new Agent(), wiki, requestingContext([MULTIPLE_AUTHN])))).toBe(MULTIPLE_AUTHN);
  });

  test('a posted password gets 405, and a logout calls onLogout', async () => {
    const agent = new Agent();
    setAppUser(bob);
    await visit(site, agent);
    expect((await agent.post(`${site.idp}/login`, { username: 'bob', password: 'x' })).status).toBe(405);
    await agent.logOut(`${site.idp}/logout`, wiki.url);
    expect(loggedOut).toEqual([['idp', 'bob']]);
  });

  test('combining this user source with Signet’s secondFactor is a configuration error', async () => {
    const idpSettings = { secondFactor: { secret: FACTOR_SECRET } };
    await expect(idpFor({ current: () => bob }, { loginUrl: '/signin' }, idpSettings)).rejects.toThrow(
      'can offer nothing beside it',
    );
  });
});
