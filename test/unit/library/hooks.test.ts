import session from 'express-session';
import { expect, test } from 'vitest';
import { SignetError } from '../../../src/index.js';
import { Agent } from '../../support/agent.js';
import { Folder } from '../../support/files.js';
import { company, startHostApp, tenant } from '../../support/library.js';
import { nameId } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { instant, soap, statusOf } from '../../support/xml.js';

const loggedInUserId = async (site, agent) =>
  (await agent.get(`${site.origin}/private`, { accept: 'application/json' })).json().userId;

test('onLogin can start the app’s session, and onLogout gets the same sessionId after a browser or SOAP logout', async () => {
  const started = [];
  const ended = [];
  const site = await startHostApp(tenant('sp'), {
    before: (app) => app.use(session({ secret: 'secret', resave: false, saveUninitialized: false })),
    onLogin({ request, response, identity, endpoint, sessionId }) {
      request.session.user = `${endpoint}/${identity.userId}`;
      response.cookie('own', '1');
      started.push(sessionId);
    },
    onLogout: ({ sessionId, userId, role, identity }) => ended.push([sessionId, userId, role, identity.nameId]),
  });
  site.app.get('/own', (request, response) => response.json(request.session.user));
  const agent = new Agent();
  const other = new Agent();
  await site.logIn(agent);
  expect([
    (await agent.get(`${site.origin}/own`)).json(),
    agent.jar(site.url).get('own'),
    await loggedInUserId(site, agent),
  ]).toEqual(['sp/alice', '1', 'alice']);
  await agent.logOut(`${site.url}/sp/logout`, company.url);
  await site.logIn(other);
  const url = `${site.url}/sp/SingleLogoutService/SOAP`;
  await new Agent().request(url, {
    method: 'POST',
    body: soap(company.sign(company.message('LogoutRequest', { Destination: url }, nameId('alice')))),
  });
  expect([new Set(started).size, ended]).toEqual([2, started.map((id) => [id, 'alice', 'sp', 'alice'])]);
});

test.each([
  ['returns false', () => false, 403, 'ACCESS_DENIED'],
  ['returns null', () => null, 403, 'ACCESS_DENIED'],
  [
    'throws a SignetError',
    () => Promise.reject(new SignetError('ACCESS_DENIED', 'No seat is left.')),
    403,
    'ACCESS_DENIED',
  ],
  ['throws anything else', () => Promise.reject(new Error('private detail')), 500, 'APP_HOOK_FAILED'],
  ['never settles', () => new Promise(() => {}), 500, 'APP_HOOK_FAILED'],
  ['returns a returnTo on another site', () => ({ returnTo: 'https://other.invalid/' }), 400, 'RETURN_TO_REFUSED'],
  ['sends its own HTTP response', ({ response }) => void response.sendStatus(402), 402, 'APP_HOOK_FAILED'],
])('when onLogin %s, there is no session', async (_, onLogin, status, code) => {
  const ended = [];
  const site = await startHostApp(tenant('sp'), {
    onLogin,
    onLogout: ({ userId }) => ended.push(userId),
    server: { limits: { appSeconds: 1 } },
  });
  const agent = new Agent();
  const page = await site.logIn(agent);
  await eventually(() => site.logs.length > 0);
  expect([page.status, site.logs.at(-1).code, await loggedInUserId(site, agent), ended]).toEqual([
    status,
    code,
    undefined,
    ['alice'],
  ]);
  expect(page.body).not.toMatch(/private detail|No seat/);
});

test('when onLogin refuses a user, the earlier session ends too, even for a copy of its cookie', async () => {
  let isLoginAllowed = true;
  const site = await startHostApp(tenant('sp'), { onLogin: () => isLoginAllowed });
  const agent = new Agent();
  await site.logIn(agent);
  const copy = new Agent();
  copy.cookies.set('127.0.0.1', new Map(agent.jar(site.url)));
  isLoginAllowed = false;
  await site.logIn(agent, { start: `${site.url}/sp/login` });
  expect([await loggedInUserId(site, agent), await loggedInUserId(site, copy)]).toEqual([undefined, undefined]);
});

test('onLogin can set returnTo, and is not called for a Response that fails a check', async () => {
  const seen = [];
  const site = await startHostApp(tenant('sp'), {
    onLogin: ({ returnTo }) => (seen.push(returnTo), { returnTo: '/private?welcome' }),
  });
  await site.logIn(undefined, { parts: { conditions: { NotOnOrAfter: instant(-600) } } });
  expect([(await site.logIn()).url, seen]).toEqual([`${site.origin}/private?welcome`, [`${site.origin}/private`]]);
});

test('a logout that arrives while onLogin is running refuses the login, and onLogout is called again afterwards', async () => {
  const events = [];
  const site = await startHostApp(tenant('sp'), {
    async onLogin() {
      const url = `${site.url}/sp/SingleLogoutService/SOAP`;
      await new Agent().request(url, {
        method: 'POST',
        body: soap(company.sign(company.message('LogoutRequest', { Destination: url }, nameId('alice')))),
      });
      events.push('in');
    },
    onLogout: () => events.push('out'),
  });
  expect([(await site.logIn()).code, events]).toEqual(['ASSERTION_LOGGED_OUT', ['out', 'in', 'out']]);
});

test('when onLogout fails, the session still ends, and the logout is partial', async () => {
  const site = await startHostApp(tenant('sp'), { onLogout: () => JSON.parse('{') });
  const agent = new Agent();
  await site.logIn(agent);
  const url = `${site.url}/sp/SingleLogoutService/SOAP`;
  const { body } = await new Agent().request(url, {
    method: 'POST',
    body: soap(company.sign(company.message('LogoutRequest', { Destination: url }, nameId('alice')))),
  });
  expect([statusOf(body), await loggedInUserId(site, agent)]).toEqual([['Success', 'PartialLogout'], undefined]);
});

test('onRefusal receives the error and the checks, and may send the HTTP response itself', async () => {
  let event = undefined;
  let answers = false;
  const onRefusal = (given) => ((event = given), answers && given.response.status(418).send(given.error.publicCode));
  const site = await startHostApp(tenant('sp'), { onRefusal });
  const parts = { confirmation: { Recipient: 'https://other.invalid/acs' } };
  const page = await site.logIn(undefined, { parts });
  expect(event.error).toBeInstanceOf(SignetError);
  expect(event).toMatchObject({
    endpoint: 'sp',
    peer: company.entityId,
    reference: page.reference,
    error: {
      code: 'RECIPIENT_MISMATCH',
      expected: `${site.url}/sp/AssertionConsumerService`,
      received: 'https://other.invalid/acs',
      fix: expect.stringContaining('ACS URL'),
    },
    checks: expect.arrayContaining([
      expect.objectContaining({ verdict: 'passed' }),
      expect.objectContaining({ verdict: 'failed', code: 'RECIPIENT_MISMATCH' }),
    ]),
  });
  answers = true;
  expect(await site.logIn(undefined, { parts })).toMatchObject({ status: 418, body: 'RECIPIENT_MISMATCH' });
});

test('when onRefusal throws, Signet sends its own error page', async () => {
  const site = await startHostApp(tenant('sp'), { onRefusal: () => JSON.parse('{') });
  expect([(await new Agent().get(`${site.url}/sp/SingleLogoutService`)).code, site.logs.at(-1).code]).toEqual([
    'BINDING_INVALID',
    'APP_HOOK_FAILED',
  ]);
});

test('when onRefusal responds asynchronously with a view or a file, Signet sends nothing itself', async () => {
  const folder = new Folder({ 'error.txt': 'From a file' });
  const before = (app) =>
    app.set('views', folder.root).engine('txt', (_, __, done) => setTimeout(done, 20, null, 'From a view'));
  const answers = [
    (response) => response.render('error.txt'),
    (response) => response.download(folder.path('error.txt')),
  ];
  const site = await startHostApp(tenant('sp'), {
    before,
    onRefusal: ({ response }) => void answers.shift()(response),
  });
  const refused = async () => (await new Agent().get(`${site.url}/sp/SingleLogoutService`)).body;
  expect([await refused(), await refused()]).toEqual(['From a view', 'From a file']);
});

test('when onLogin times out, its cookies are dropped, and onLogout is called again once it finishes', async () => {
  const events = [];
  const agent = new Agent();
  const site = await startHostApp(tenant('sp'), {
    server: { limits: { appSeconds: 1 } },
    async onLogin({ response }) {
      response.cookie('token', 'a whole session');
      await eventually(() => events.length > 0);
      events.push('in');
    },
    onLogout: () => events.push('out'),
  });
  await site.logIn(agent);
  await eventually(() => events.length === 3);
  expect([events, agent.jar(site.url).has('token')]).toEqual([['out', 'in', 'out'], false]);
});
