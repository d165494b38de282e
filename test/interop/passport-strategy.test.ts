import { createRequire } from 'node:module';
import { describe, expect, test, vi } from 'vitest';
import { Strategy } from '../../src/passport.js';
import { createTestIdp } from '../../src/testing.js';
import { Agent } from '../support/agent.js';
import { atEnd } from '../support/files.js';
import { company, tenant } from '../support/library.js';
import { nameId, samlAttribute, status } from '../support/mock-peers.js';
import { serveHttp } from '../support/net.js';
import { base64, soap, statusOf } from '../support/xml.js';

// These tests need the real Passport, which is not among the project's own packages.
const require = createRequire(new URL('apps/passport/', import.meta.url));
const session = require('express-session');
const { Passport } = require('passport');

const accept = (profile, done) => done(null, profile);

/** `order` lists the middleware, `prefix` makes it a sub-application, and `callback` replaces the handlers of the callback route. */
async function startApp({
  verify = accept as (...args) => unknown,
  framework = 'express',
  order = ['session', 'passport', 'router'],
  mount = '/',
  prefix = '',
  sp = {},
  server = {},
  objects = undefined,
  authenticate = {},
  callback = undefined,
  store = undefined,
  ...options
} = {}) {
  const express = require(framework);
  const app = express();
  const url = (await serveHttp(prefix ? express().use(prefix, app) : app)).url + prefix;
  const acs = `${url}/login/callback`;
  const logs = [];
  const write = (fields) => logs.push(fields);
  const configOf = (others) => [{ type: 'Server', publicUrl: url, ...server }, ...others];
  const config = configOf(objects ?? tenant('sp', company, { assertionConsumerServiceUrl: acs, ...sp }));
  const strategy = new Strategy({ config, logger: { info: write, warn: write, error: write }, ...options }, verify);
  atEnd(() => strategy.close());
  const passport = new Passport().use(strategy);
  passport.serializeUser((user, done) => done(null, user));
  passport.deserializeUser((user, done) => done(null, user));
  const middleware = {
    session: () => app.use(session({ secret: 's', store, resave: false, saveUninitialized: false })),
    form: () => app.use(express.urlencoded({ extended: false })),
    passport: () => app.use(passport.session()),
    router: () => app.use(mount, strategy.router),
  };
  for (const name of order) middleware[name]();
  app.get(['/login', '/start/:key'], passport.authenticate('saml', authenticate));
  app.post(
    ['/login/callback', '/:key/AssertionConsumerService', '/sso/:key/AssertionConsumerService'],
    callback?.(passport) ?? [
      passport.authenticate('saml', { failureRedirect: '/denied', failureMessage: true, ...authenticate }),
      (request, response) => response.json({ body: request.body, info: request.authInfo }),
    ],
  );
  app.get('/logout', passport.authenticate('saml', { samlFallback: 'logout-request' }));
  app.get('/passport-logout', (request, response) => request.logout(() => response.end()));
  app.get('/reload', (request, response) =>
    request.session.reload(() => request.logIn(request.user, () => response.end())),
  );
  app.get('/denied', (request, response) => response.json({ denied: request.session.messages }));
  app.get('/me', (request, response) => response.json({ user: request.user, note: request.session.note }));
  app.get('/note', (request, response) => response.json((request.session.note = 'kept')));
  app.get('/local', (request, response) => request.logIn(request.user ?? { userId: 'local' }, () => response.end()));
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- Express knows an error handler by its four parameters.
  app.use((error, _request, response, _next) =>
    response.status(error.statusCode ?? 500).json({ error: error.message }),
  );

  const agent = new Agent();
  const responseFor = async (path = '/login', parts = {}) => {
    const { message } = await agent.open(url + path, company.url);
    return company.login({ sp: `${url}/sp`, acs, requestId: message.id }, parts);
  };
  const post = (xml: string, { crossSite = true, from = agent, fields = {} } = {}) =>
    from.follow(from.post(acs, { SAMLResponse: base64(xml), ...fields }, { crossSite }));
  const logoutRequest = (Destination: string, subject = nameId('alice')) =>
    company.sign(
      company.message('LogoutRequest', { Destination }, `${subject}<samlp:SessionIndex>index-1</samlp:SessionIndex>`),
    );
  return {
    url,
    acs,
    agent,
    strategy,
    logs,
    configOf,
    responseFor,
    post,
    logoutRequest,
    logIn: async (path = '/login', parts = {}) => post(await responseFor(path, parts)),
    me: async () => (await agent.get(`${url}/me`)).json(),
    /** Counts the sessions that Signet has for Alice, by ending them. */
    endSessions: async () => (await (await strategy.signet).endSessions({ endpoint: 'sp', userId: 'alice' })).ended,
  };
}

describe.each([
  ['express', ['session', 'passport', 'router']],
  ['express4', ['form', 'session', 'router', 'passport']],
])('on %s with %j', (framework, order) => {
  test.each([true, false])('a login reaches the callback route (cross-site: %s)', async (crossSite) => {
    const app = await startApp({ framework, order });
    const relayState = `opaque #?&ü${'x'.repeat(100)}`;
    const query = new URLSearchParams({ RelayState: relayState, returnTo: '/reports#top' });
    const page = await app.post(await app.responseFor(`/login?${query}`), { crossSite });
    expect(page.json()).toEqual({ body: { RelayState: relayState }, info: { returnTo: `${app.url}/reports#top` } });
    expect((await app.me()).user).toMatchObject({
      nameID: 'alice',
      email: 'alice@example.org',
      issuer: company.entityId,
    });
  });

  test('a login without a RelayState gives the callback route none', async () => {
    const app = await startApp({ framework, order });
    const xml = await app.responseFor();
    // An IdP returns the RelayState that Signet sent, which is the request's ID.
    const page = await app.post(xml, { fields: { RelayState: /InResponseTo="(.*?)"/.exec(xml)[1] } });
    expect(page.json().body).toEqual({});
  });

  test('every stored copy of a login is linked to Signet’s session, also after a second logIn', async () => {
    const store = new session.MemoryStore();
    const set = vi.spyOn(store, 'set');
    const app = await startApp({ framework, order, store });
    const linkedStrategies = [];
    set.mockImplementation((id, data, done) => {
      if (data.passport?.user) linkedStrategies.push(data.signetLogin?.strategy);
      session.MemoryStore.prototype.set.call(store, id, data, done);
    });
    await app.logIn();
    await app.agent.get(`${app.url}/local`);
    expect(new Set(linkedStrategies)).toEqual(new Set(['saml']));
    expect([await app.endSessions(), await app.me()]).toEqual([1, {}]);
  });

  test('a LogoutRequest in a POST without cookies ends Passport’s session', async () => {
    const app = await startApp({ framework, order });
    await app.logIn();
    await app.agent.get(`${app.url}/note`);
    const page = await app.agent.post(
      app.acs,
      { SAMLRequest: base64(app.logoutRequest(app.acs)) },
      { crossSite: true },
    );
    expect([statusOf(page.message.xml), await app.me()]).toEqual([['Success'], {}]);
  });
});

test('the verify callback sees the earlier session, whose ID Passport then replaces', async () => {
  const app = await startApp({
    passReqToCallback: true,
    verify: (request, _profile, done) => done(null, { saw: request.session.note }),
    authenticate: { keepSessionInfo: true },
  });
  await app.agent.get(`${app.url}/note`);
  const before = app.agent.jar(app.url).get('connect.sid');
  await app.logIn();
  expect(await app.me()).toEqual({ user: { saw: 'kept' }, note: 'kept' });
  expect(app.agent.jar(app.url).get('connect.sid')).not.toBe(before);
});

test('no attribute can pose as a property of the profile', async () => {
  const app = await startApp();
  const names = ['issuer', 'nameID', 'nameIDFormat', 'userId', 'endpoint', 'attributes'];
  const statement =
    names.map((name) => samlAttribute(name, 'forged')).join('') +
    samlAttribute('groups', 'a', 'b') +
    samlAttribute('urn:oid:0.9.2342.19200300.100.1.3', 'a@example.org');
  await app.logIn('/login', { statement });
  const { user } = await app.me();
  expect(names.filter((name) => user[name] === 'forged')).toEqual([]);
  expect(user).toMatchObject({ groups: ['a', 'b'], email: 'a@example.org', attributes: { issuer: 'forged' } });
});

test('the options of authenticate reach the AuthnRequest', async () => {
  const app = await startApp({
    authenticate: { forceAuthn: true, isPassive: true, additionalParams: { login_hint: 'al' } },
  });
  const { message } = await app.agent.open(`${app.url}/login`, company.url);
  expect([message.xml, message.fields.login_hint]).toEqual([
    expect.stringMatching(/ForceAuthn="true".*IsPassive="true"/),
    'al',
  ]);
  const refusal = company.response(
    { sp: '', acs: app.acs, requestId: message.id },
    '',
    {},
    status('Responder', 'NoPassive'),
  );
  expect((await app.post(company.sign(refusal))).url).toBe(`${app.url}/denied`);
});

describe('a refusal leaves no session', () => {
  test.each([
    ['refuses', (_profile, done) => done(null, false, { message: 'Blocked.' }), { denied: ['Blocked.'] }],
    ['reports an error', (_profile, done) => done(new Error('No database.')), { error: 'No database.' }],
    ['rejects', () => Promise.reject(new Error('No database.')), { error: 'No database.' }],
    ['rejects with nothing', () => Promise.reject(), { error: 'The verify callback failed.' }],
  ])('the verify callback %s', async (_name, verify, answer) => {
    const app = await startApp({ verify });
    expect((await app.logIn()).json()).toEqual(answer);
    expect([await app.me(), await app.endSessions()]).toEqual([{}, 0]);
    expect(app.logs.filter(({ event }) => event === 'login')).toEqual([]);
  });

  test('the verify callback accepts after its time limit', async () => {
    let finish;
    const app = await startApp({
      server: { limits: { appSeconds: 1 } },
      verify: (profile, done) => (finish = () => done(null, profile)),
      // The callback ends while the application's error path is still at work.
      callback: (passport) => [
        (_request, _response, next) => (finish(), setTimeout(next, 20)),
        passport.authenticate('saml'),
      ],
    });
    expect([(await app.logIn()).status, await app.me(), await app.endSessions()]).toEqual([500, {}, 0]);
  });

  test('a logout overtakes the verify callback', async () => {
    const app = await startApp({ verify: async (profile, done) => (await app.endSessions(), done(null, profile)) });
    expect([(await app.logIn()).url, await app.me()]).toEqual([`${app.url}/denied`, {}]);
  });

  test('the application’s own onLogin refuses, and its onRefusal answers', async () => {
    const app = await startApp({
      onLogin: () => false,
      onRefusal: ({ response, error }) => response.json(error.code),
    });
    expect([(await app.logIn()).json(), await app.me()]).toEqual(['ACCESS_DENIED', {}]);
  });

  test('the callback route does not call Passport', async () => {
    const app = await startApp({ callback: () => (_request, response) => response.end() });
    await app.logIn();
    expect((await app.agent.get(`${app.url}/sp/session`)).status).toBe(401);
  });
});

test('Signet’s refusals are failures with public details, and never reach the verify callback', async () => {
  let calls = 0;
  const app = await startApp({
    verify: (profile, done) => (calls++, done(null, profile)),
    callback: (passport) => (request, response, next) =>
      passport.authenticate('saml', (_error, user, info) =>
        user ? request.logIn(user, () => response.json({})) : response.json(info),
      )(request, response, next),
  });
  const xml = await app.responseFor();
  const altered = (await app.post(xml.replace('>alice<', '>admin<'))).json();
  expect(Object.keys(altered)).toEqual(['message', 'code', 'reference']);
  const codes = [
    altered.code,
    (await app.post(xml, { from: new Agent() })).json().code,
    (await app.post(company.login({ sp: `${app.url}/sp`, acs: app.acs }))).json().code,
    (await app.post('<broken')).json().code,
  ];
  expect([codes, calls]).toEqual([
    [expect.stringMatching(/DIGEST|SIGNATURE/), 'BROWSER_MISMATCH', 'UNSOLICITED_REFUSED', 'XML_MALFORMED'],
    0,
  ]);

  await app.post(xml);
  expect([(await app.post(xml)).json().code, calls]).toEqual([expect.stringMatching(/REPLAY/), 1]);
  // A custom callback's own logIn is linked to Signet's session too.
  expect([(await app.me()).user.userId, await app.endSessions(), await app.me()]).toEqual(['alice', 1, {}]);
});

test('returnTo stays on an allowed origin, also in a login that the IdP starts', async () => {
  const app = await startApp({ sp: { allowUnsolicitedResponses: true, defaultReturnTo: '/home' } });
  const RelayState = 'https://elsewhere.invalid/';
  expect((await app.agent.open(`${app.url}/login?returnTo=${RelayState}`)).code).toBe('RETURN_TO_REFUSED');
  const page = await app.post(company.login({ sp: `${app.url}/sp`, acs: app.acs }), { fields: { RelayState } });
  expect(page.json()).toEqual({ body: { RelayState }, info: { returnTo: `${app.url}/home` } });
});

describe('logout', () => {
  test('by SOAP, after the application has called logIn again', async () => {
    const app = await startApp();
    await app.logIn();
    await app.agent.get(`${app.url}/local`);
    expect((await app.me()).user.userId).toBe('alice');
    const url = `${app.url}/sp/SingleLogoutService/SOAP`;
    await new Agent().request(url, {
      method: 'POST',
      body: soap(app.logoutRequest(url)),
      headers: { 'content-type': 'text/xml' },
    });
    expect(await app.me()).toEqual({});
  });

  test('a refused LogoutRequest at the callback URL gets Signet’s answer, and ends nothing', async () => {
    const app = await startApp();
    await app.logIn();
    const SAMLRequest = base64(app.logoutRequest(app.acs, nameId('bob')));
    const page = await app.agent.post(app.acs, { SAMLRequest });
    expect([statusOf(page.message.xml)[0], (await app.me()).user.userId]).toEqual(['Requester', 'alice']);
  });

  test('from the application, which makes a copy of the old cookies useless', async () => {
    const app = await startApp();
    await app.logIn();
    const cookie = [...app.agent.jar(app.url)].map((pair) => pair.join('=')).join('; ');
    const { message } = await app.agent.get(`${app.url}/logout?RelayState=/goodbye`);
    expect((await new Agent().get(`${app.url}/me`, { cookie })).json()).toEqual({});
    const Destination = `${app.url}/sp/SingleLogoutService`;
    const answer = company.sign(company.message('LogoutResponse', { Destination, InResponseTo: message.id }, status()));
    expect((await app.agent.post(Destination, { SAMLResponse: base64(answer) })).location).toBe(`${app.url}/goodbye`);
  });

  test('with a returnTo that is not allowed still reaches the IdP', async () => {
    const app = await startApp();
    await app.logIn();
    const { message } = await app.agent.get(`${app.url}/logout?returnTo=https://other.invalid/`);
    expect([message.to, await app.endSessions()]).toEqual([`${company.url}/slo`, 0]);
  });

  test('by Passport alone frees a later login by another strategy from Signet’s session', async () => {
    const app = await startApp();
    await app.logIn();
    await app.agent.get(`${app.url}/passport-logout`);
    await app.agent.get(`${app.url}/local`);
    expect([await app.endSessions(), await app.me()]).toEqual([1, { user: { userId: 'local' } }]);
  });

  test('a login by another strategy needs no Signet session, and logout ends it', async () => {
    const app = await startApp();
    await app.agent.get(`${app.url}/local`);
    expect(await app.me()).toEqual({ user: { userId: 'local' } });
    expect([(await app.agent.get(`${app.url}/logout`)).location, await app.me()]).toEqual([`${app.url}/`, {}]);
  });

  test('another user’s Signet session does not keep a Passport session alive', async () => {
    const app = await startApp();
    await app.logIn();
    const alices = app.agent.jar(app.url).get('connect.sid');
    app.agent.cookies.clear();
    await app.logIn('/login', { subject: nameId('bob') });
    app.agent.jar(app.url).set('connect.sid', alices);
    expect(await app.me()).toEqual({});
  });

  test('a later Signet session of the same user does not bring an ended Passport session back', async () => {
    const app = await startApp();
    await app.logIn();
    const ended = app.agent.jar(app.url).get('connect.sid');
    await app.endSessions();
    app.agent.cookies.clear();
    await app.logIn();
    app.agent.jar(app.url).set('connect.sid', ended);
    expect(await app.me()).toEqual({});
  });

  test('ends a login that the application refreshed after session.reload', async () => {
    const app = await startApp();
    await app.logIn();
    await app.agent.get(`${app.url}/reload`);
    expect([await app.endSessions(), await app.me()]).toEqual([1, {}]);
  });

  test('a session is not served while Signet cannot check it', async () => {
    const app = await startApp();
    await app.logIn();
    await app.strategy.close();
    expect((await app.agent.get(`${app.url}/me`)).status).toBe(503);
  });
});

test('a function chooses among several SPs, and removing one logs its users out', async () => {
  const idp = createTestIdp();
  const sp = (key) => tenant(key, { metadata: () => idp.metadata } as never);
  const app = await startApp({ objects: [...sp('a'), ...sp('b')], endpoint: (request) => request.params.key });
  const cookie = await idp.logIn(`${app.url}/start/b`, 'bob');
  const me = async () => (await new Agent().get(`${app.url}/me`, { cookie })).json();
  expect((await me()).user).toMatchObject({ endpoint: 'b', userId: 'bob' });
  expect((await app.agent.get(`${app.url}/start/c`)).status).toBe(404);
  await (await app.strategy.signet).update(app.configOf(sp('a')));
  expect(await me()).toEqual({});
});

test('the option tenant serves tenants, and a key’s new customer inherits no Passport session', async () => {
  let id = 1;
  const app = await startApp({
    objects: [],
    tenant: (request) => request.params.key,
    tenants: {
      defaults: { contextPath: '/sso', signRequestMessages: false, signResponseMessages: false },
      load: (key) => (key === 'acme' ? { id, idp: { xml: company.metadata() } } : undefined),
    },
  });
  expect((await app.agent.get(`${app.url}/start/nobody`)).status).toBe(404);
  const { message } = await app.agent.open(`${app.url}/start/acme`, company.url);
  const sp = `${app.url}/sso/acme`;
  const SAMLResponse = base64(company.login({ sp, requestId: message.id }));
  await app.agent.follow(app.agent.post(`${sp}/AssertionConsumerService`, { SAMLResponse }, { crossSite: true }));
  expect((await app.me()).user).toMatchObject({ tenant: 'acme', tenantId: '1', userId: 'alice' });
  id = 2;
  await (await app.strategy.signet).tenants.refresh('acme');
  expect(await app.me()).toEqual({});
});

test('unknown tenants on the login route count against the client’s limit', async () => {
  const app = await startApp({
    objects: [],
    tenant: (request) => request.params.key,
    tenants: { defaults: { signRequestMessages: false, signResponseMessages: false }, load: () => undefined },
  });
  // The clock stands still, so that the limit is not refilled.
  const now = vi.spyOn(Date, 'now').mockReturnValue(Date.now());
  const statuses = [];
  for (let count = 0; count < 301; count++) statuses.push((await app.agent.get(`${app.url}/start/x${count}`)).status);
  now.mockRestore();
  expect(statuses.slice(-2)).toEqual([404, 503]);
});

test('a sub-application gets the login at its callback route', async () => {
  const app = await startApp({ prefix: '/shop' });
  await app.logIn();
  expect((await app.me()).user.userId).toBe('alice');
});

test('callbackPath finds the route behind a proxy that strips a prefix', async () => {
  const idp = createTestIdp();
  const publicUrl = 'https://app.invalid/prefix';
  const app = await startApp({
    server: { publicUrl },
    objects: tenant('sp', { metadata: () => idp.metadata } as never, {
      assertionConsumerServiceUrl: `${publicUrl}/login/callback`,
    }),
    callbackPath: '/login/callback',
  });
  const cookie = await idp.logIn(`${app.url}/login`, 'bob');
  expect((await new Agent().get(`${app.url}/me`, { cookie })).json().user.userId).toBe('bob');
});

describe('a set-up in which a logout could be missed is refused', () => {
  test.each([
    [{ order: ['session', 'passport'] }, 'did not pass through strategy.router'],
    [{ order: ['router', 'session', 'passport'] }, 'before the session middleware'],
    [{ mount: '/login' }, 'is mounted at /login'],
    [{ prefix: '/shop', mount: '/login' }, 'is mounted at /shop/login'],
  ])('%j', async (options, text) => {
    const app = await startApp(options);
    const page = await app.agent.get(`${app.url}/login`);
    expect([page.status, page.json().error]).toEqual([500, expect.stringContaining(text)]);
  });
});

test('other mistakes name their fix', async () => {
  const app = await startApp({ objects: tenant('sp'), order: ['form', 'session', 'passport', 'router'] });
  expect((await app.post('<x/>')).json().error).toContain('assertionConsumerServiceUrl');
  expect(() => new Strategy({ callbackUrl: app.acs } as never, accept)).toThrow('needs the option config');
  expect(() => new Strategy({ config: [] }, undefined)).toThrow('verify callback');
  await expect(new Strategy({ config: [{ type: 'Nothing' }] as never }, accept).signet).rejects.toThrow('Nothing');
});
