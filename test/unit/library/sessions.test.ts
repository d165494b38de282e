import { describe, expect, test } from 'vitest';
import { loadEndpointsOnly } from '../../../src/cli/load.js';
import { withStore } from '../../../src/cli/with-store.js';
import { Agent, Page } from '../../support/agent.js';
import { Folder } from '../../support/files.js';
import { cookieHeader, logoutResponseUrl, startFetchHost } from '../../support/hosts.js';
import { company, startHostApp, tenant } from '../../support/library.js';
import { contextClass, nameId } from '../../support/mock-peers.js';
import { base64, instant } from '../../support/xml.js';

const SPA = 'https://spa.invalid';
const NAVIGATION = { 'sec-fetch-dest': 'document' };

const isLoggedIn = async (site, agent, key = 'sp') => (await agent.get(`${site.url}/${key}/session`)).status === 200;

async function loggedIn(site, options = {}) {
  const agent = new Agent();
  await site.logIn(agent, options);
  return agent;
}

test('onLogin gets the RelayState, the AuthnContext class and the session’s end', async () => {
  let event;
  const site = await startHostApp(tenant('sp', company, { allowUnsolicitedResponses: true }), {
    onLogin: (given) => void (event = given),
  });
  const end = instant(600);
  const parts = { context: contextClass('Kerberos'), authn: { SessionNotOnOrAfter: end } };
  const SAMLResponse = base64(company.login({ sp: `${site.url}/sp` }, parts));
  await new Agent().post(`${site.url}/sp/AssertionConsumerService`, { SAMLResponse, RelayState: 'ticket-7' });
  expect(event).toMatchObject({ relayState: 'ticket-7', authnContext: parts.context, expiresAt: new Date(end) });
});

describe('endSessions', () => {
  test.each([true, false])('finds a session from before qualifyUserIds became %s', async (qualifyUserIds) => {
    const site = await startHostApp(tenant('sp', company, { qualifyUserIds: !qualifyUserIds }));
    const agent = await loggedIn(site);
    await site.signet.update([{ type: 'Server', publicUrl: site.url }, ...tenant('sp', company, { qualifyUserIds })]);
    const { userId } = (await agent.get(`${site.url}/sp/session`)).json();
    const endedFor = async (id) => (await site.signet.endSessions({ endpoint: 'sp', userId: id })).ended;
    expect([await endedFor('https://other.invalid!alice'), await endedFor(userId)]).toEqual([0, 1]);
  });

  test('ends one user’s sessions at one endpoint, and reports that to the hook, the log and the caller', async () => {
    const events = [];
    const site = await startHostApp([...tenant('sp'), ...tenant('other')], { onLogout: (event) => events.push(event) });
    const [one, two] = [await loggedIn(site), await loggedIn(site)];
    const bob = await loggedIn(site, { parts: { subject: nameId('bob') } });
    await site.logIn(one, { key: 'other', start: `${site.url}/other/login` });
    const peer = { entityId: company.entityId, result: 'unconfirmed', cause: expect.stringContaining('no SOAP') };
    expect(await site.signet.endSessions({ endpoint: 'sp', userId: 'alice' })).toEqual({
      ended: 2,
      peers: [peer, peer],
    });
    expect([
      await isLoggedIn(site, one),
      await isLoggedIn(site, two),
      await isLoggedIn(site, bob),
      await isLoggedIn(site, one, 'other'),
    ]).toEqual([false, false, true, true]);
    expect(events).toMatchObject(Array(2).fill({ endpoint: 'sp', role: 'sp', userId: 'alice', request: undefined }));
    expect(site.logs.at(-1)).toMatchObject({
      event: 'logout',
      route: 'endSessionsCall',
      endpoint: 'sp',
      user: 'alice',
    });
    const lines = site.logs.length;
    expect(await site.signet.endSessions({ endpoint: 'sp', userId: 'alice' })).toEqual({ ended: 0, peers: [] });
    expect(site.logs).toHaveLength(lines);
  });

  test('refuses a missing user ID and an unknown endpoint', async () => {
    const { signet } = await startHostApp(tenant('sp'));
    await expect(signet.endSessions({ endpoint: 'sp' })).rejects.toThrow('needs a userId');
    await expect(signet.endSessions({ endpoint: 'ps', userId: 'alice' })).rejects.toThrow('no endpoint');
  });

  test('ends sessions on another instance, including one that release 0.1.0 stored without an index', async () => {
    const server = { store: { directory: new Folder().path('store') } };
    const [first, second] = [
      await startHostApp(tenant('sp'), { server }),
      await startHostApp(tenant('sp'), { server }),
    ];
    const [old, oldBob] = [await loggedIn(first), await loggedIn(first, { parts: { subject: nameId('bob') } })];
    const { deployment } = await loadEndpointsOnly(new Folder({ 'server.json': { type: 'Server', ...server } }).root);
    await withStore(deployment, {}, async (store) => {
      for await (const entry of store.entries('user-sessions:')) await store.removeMember(entry, entry.value);
      for await (const entry of store.entries('session:'))
        await store.put(entry, entry.value.replace('"isIndexed":true,', ''), entry.expiresAt);
    });
    const recent = await loggedIn(first);
    const end = async (userId) => (await second.signet.endSessions({ endpoint: 'sp', userId })).ended;
    expect([await end('alice'), await isLoggedIn(first, old), await isLoggedIn(first, recent)]).toEqual([
      2,
      false,
      false,
    ]);
    expect([await isLoggedIn(first, oldBob), await end('bob')]).toEqual([true, 1]);
  });
});

describe('logout', () => {
  async function start(logout = ['Redirect']) {
    const ended = [];
    const objects = [{ type: 'SamlMetadata', key: 'sp', xml: company.metadata({ logout }) }, tenant('sp')[1]];
    const site = await startFetchHost({ objects, onLogout: ({ userId }) => ended.push(userId) });
    const agent = await loggedIn(site);
    const request = new Request(`${site.url}/leave`, { headers: { cookie: cookieHeader(agent, site.url) } });
    return {
      site,
      agent,
      ended,
      logOut: async (options) => (await site.signet.logout('sp', request, options)).redirectTo,
    };
  }

  test.each(['Redirect', 'POST'])('ends the session at once, and reaches an IdP by %s', async (binding) => {
    const { site, agent, ended, logOut } = await start([binding]);
    const redirectTo = await logOut({ returnTo: '/sp/?bye' });
    expect([await isLoggedIn(site, agent), ended]).toEqual([false, ['alice']]);
    expect(site.logs.at(-1)).toMatchObject({ event: 'logout', route: 'logoutCall', user: 'alice' });
    const { message } = await agent.follow(new Page(site.url, 303, { location: redirectTo }, ''), company.url);
    expect(message).toMatchObject({ binding, to: `${company.url}/slo` });
    expect((await agent.open(logoutResponseUrl(`${site.url}/sp`, message.id))).url).toBe(`${site.url}/sp/?bye`);
  });

  test('with localOnly, tells no peer', async () => {
    const { site, agent, ended, logOut } = await start();
    expect(await logOut({ localOnly: true, returnTo: '/bye' })).toBe(`${site.url}/bye`);
    expect([await isLoggedIn(site, agent), ended, site.logs.at(-1).route]).toEqual([
      false,
      ['alice'],
      'localLogoutCall',
    ]);
  });

  test('leads to a page that names an IdP which could not be told', async () => {
    const { site, agent, logOut } = await start([]);
    expect((await agent.get(await logOut({ returnTo: '/bye' }))).body).toContain('still-logged-in');
    expect(site.logs.at(-1).unconfirmed).toEqual([company.entityId]);
  });

  test('refuses a returnTo on another site, and then ends nothing', async () => {
    const { site, agent, logOut } = await start();
    await expect(logOut({ returnTo: 'https://other.invalid/' })).rejects.toMatchObject({ code: 'RETURN_TO_REFUSED' });
    expect(await isLoggedIn(site, agent)).toBe(true);
  });

  test('on Express, also removes the cookie and keeps those of the hook', async () => {
    const site = await startHostApp(tenant('sp'), { onLogout: ({ response }) => response.cookie('own', 'out') });
    site.app.post('/leave', async (request, response) => response.json(await site.signet.logout('sp', request)));
    const agent = await loggedIn(site);
    await agent.post(`${site.url}/leave`, {});
    expect(cookieHeader(agent, site.url)).toMatch(/^(?!.*signet-session).*own=out/);
  });
});

describe('a POST to /logout without the form’s token', () => {
  async function start() {
    const site = await startHostApp(tenant('sp', company, { returnToOrigins: [SPA] }));
    const agent = await loggedIn(site);
    const post = (headers, crossSite = false) => agent.post(`${site.url}/sp/logout`, {}, { headers, crossSite });
    return { site, agent, post };
  }

  test.each([
    [{ origin: 'null', 'sec-fetch-site': 'same-origin' }, true],
    [{ origin: SPA, 'sec-fetch-site': 'same-site' }, true],
    [{ origin: 'null', 'sec-fetch-site': 'same-site' }, false],
    [{ origin: 'null', 'sec-fetch-site': 'cross-site' }, false],
    [{ origin: 'null' }, false],
    [{}, false],
    [{ origin: `${SPA}:8443`, accept: 'application/json' }, false],
  ])('with the headers %j logs out: %s', async (headers, isAccepted) => {
    const { site, agent, post } = await start();
    const page = await post(headers);
    expect([page.code, await isLoggedIn(site, agent), page.headers['access-control-allow-origin']]).toEqual([
      isAccepted ? undefined : 'CSRF_INVALID',
      !isAccepted,
      headers.origin === SPA ? SPA : undefined,
    ]);
  });

  test('from a host name that has no session cookie does not claim a logout, and leads to the form', async () => {
    const { site, agent } = await start();
    const headers = { origin: 'null', 'sec-fetch-site': 'same-origin' };
    // A second agent stands for the browser's cookies on the other host name.
    const { location } = await new Agent().post(`${site.url}/sp/logout`, { returnTo: '/bye' }, { headers });
    expect(location).toContain(`${site.url}/sp/logout?`);
    expect([(await agent.get(location)).body, await isLoggedIn(site, agent)]).toEqual([
      expect.stringContaining('name="csrf"'),
      true,
    ]);
  });

  test('answers a script on its own origin with a redirect, unless it accepts only JSON', async () => {
    const { site, post } = await start();
    const page = await post({ origin: site.url, accept: 'application/json, text/plain, */*' });
    expect(page.message.to).toBe(`${company.url}/slo`);
  });

  test('leaves the origin from a page, because form-action would block a redirect', async () => {
    const { site, agent, post } = await start();
    const page = await agent.follow(post({ origin: site.url, ...NAVIGATION }), company.url);
    expect([page.status, page.link('Continue')]).toEqual([
      200,
      expect.stringContaining(`${company.url}/slo?SAMLRequest=`),
    ]);
  });

  test('from another site continues at a URL that logs out only the same browser, once', async () => {
    const { site, agent, post } = await start();
    const { location } = await post({ origin: SPA }, true);
    const other = await loggedIn(site);
    await other.post(`${site.url}/sp/logout`, {}, { headers: { origin: SPA }, crossSite: true });
    await other.get(location);
    expect([await isLoggedIn(site, other), await isLoggedIn(site, agent)]).toEqual([true, true]);
    expect([(await agent.get(location)).message.to, await isLoggedIn(site, agent)]).toEqual([
      `${company.url}/slo`,
      false,
    ]);
    await site.logIn(agent);
    await agent.get(location);
    expect(await isLoggedIn(site, agent)).toBe(true);
  });

  test('tells a script where to send the browser, which is the logout form if it sent no cookie', async () => {
    const { site, post } = await start();
    const redirectTo = async (crossSite) =>
      (await post({ origin: SPA, accept: 'application/json' }, crossSite)).json().redirectTo;
    expect([await redirectTo(true), await redirectTo(false)]).toEqual([
      `${site.url}/sp/logout`,
      expect.stringContaining(`${company.url}/slo?SAMLRequest=`),
    ]);
  });
});
