import { readFileSync } from 'node:fs';
import { request } from 'node:https';
import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { MockIdp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { base64 } from '../../support/xml.js';
import { authority, serverCertificate } from './openssl.js';
import { startApplication } from './proxies.js';

/**
 * Defines the tests that each shipped proxy configuration must pass. `redirect` and `outage` are the HTTP statuses that
 * this proxy returns for a login redirect and when Signet is down.
 */
export function proxyTests({ example, start, redirect, outage }) {
  const peer = new MockIdp('idp');
  let site: Site, ca: string, application: Awaited<ReturnType<typeof startApplication>>;

  /** The settings that the example's own comment tells an admin to use. */
  const recommendedSettings = (kind: string) =>
    JSON.parse(`{${new RegExp(`^# +${kind}: (.*)`, 'm').exec(example)![1]}}`);

  beforeAll(async () => {
    const issuer = await authority('Web CA');
    const port = await freePort();
    ca = readFileSync(issuer.certificate, 'utf8');
    application = await startApplication();
    const objects = [
      sp({ peerSamlMetadataIds: [peer.name], ...recommendedSettings('SamlSPEndpoint') }),
      filePeer(peer.name),
    ];
    const server = { ...recommendedSettings('Server'), publicUrl: `https://127.0.0.1:${port}` };
    site = await (await Site.create(objects, { server, files: peer.files() })).spawn();
    await start({ proxy: port, signet: site.port, application: application.port }, await serverCertificate(issuer));
  });

  async function prepareLoginResponse(path: string, parts = {}) {
    const agent = new Agent({ ca });
    const { message } = await agent.open(site.url + path, peer.url);
    const response = peer.login({ sp: site.sp, requestId: message!.id }, parts);
    return { agent, fields: { SAMLResponse: base64(response), RelayState: message!.fields.RelayState } };
  }

  async function visit(path: string, parts = {}) {
    const { agent, fields } = await prepareLoginResponse(path, parts);
    const page = await agent.follow(agent.post(`${site.sp}/AssertionConsumerService`, fields, { crossSite: true }));
    return { agent, page };
  }

  const identityIn = (page) =>
    Object.fromEntries(Object.entries(page.json().headers).filter(([name]) => /^x.auth/.test(name)));
  const decoded = ([header]: string[]) => header.split(',').map(decodeURIComponent);

  describe('an anonymous visitor', () => {
    test.each([
      ['the root', '/'],
      ['a query', '/reports/2030?a=1&b=two+words&a=%26%3D%25&empty=&returnTo=/x?y'],
      ['an encoded path', '/caf%C3%A9/a%2Fb%20c//d?q=%E2%82%AC%0D%0A'],
      ['a link that trebles when it is encoded', `/search?q=${'/'.repeat(7000)}`],
    ])('logs in and lands on %s', async (_, path) => {
      const { page } = await visit(path);
      expect([page.status, page.url]).toEqual([200, site.url + path]);
      expect(page.json().url).toBe(path);
      expect(identityIn(page)).toEqual({ 'x-auth-user': ['alice'], 'x-auth-mail': ['alice@example.org'] });
    });

    test('cannot reach the application with forged headers, by any HTTP method', async () => {
      const before = application.requests;
      const headers = { 'X-Auth-User': 'admin', 'X-Original-URL': `${site.url}/other` };
      for (const method of ['GET', 'POST', 'DELETE', 'OPTIONS']) {
        const { status, location } = await new Agent({ ca }).request(`${site.url}/private`, { method, headers });
        expect([status, location]).toEqual([
          redirect,
          `${site.sp}/login?returnTo=${encodeURIComponent(`${site.url}/private`)}`,
        ]);
      }
      expect([404, redirect]).toContain((await new Agent({ ca }).get(`${site.url}/_auth`)).status);
      expect(application.requests).toBe(before);
    });
  });

  describe('a client cannot forge identity headers', () => {
    const forged = Object.fromEntries(
      ['User', 'Mail', 'Groups'].flatMap((name) => [
        [`X-Auth-${name}`, ['forged', 'twice']],
        ...[`X_Auth_${name}`, `X-Auth_${name}`, `X_Auth-${name}`, `X.Auth.${name}`, `x-auth.${name}`].map(
          (spelling) => [spelling, 'forged'],
        ),
      ]),
    );

    test('forged headers do not override the user’s real values', async () => {
      const { agent } = await visit('/', { statement: samlAttribute('mail', 'm') + samlAttribute('groups', 'g') });
      expect(identityIn(await agent.get(site.url, forged))).toEqual({
        'x-auth-user': ['alice'],
        'x-auth-mail': ['m'],
        'x-auth-groups': ['g'],
      });
    });

    test('naming an identity header in Connection does not remove it', async () => {
      const { agent } = await visit('/', { statement: samlAttribute('groups', 'banned') });
      const cookie = [...agent.jar(site.url)].map((pair) => pair.join('=')).join('; ');
      const headers = { cookie, connection: 'close, X-Auth-User, x-auth-groups' };
      const response = await new Promise((resolve) => request(`${site.url}/wsgi`, { ca, headers }, resolve).end());
      expect(JSON.parse(await text(response))).toEqual({ HTTP_X_AUTH_USER: 'alice', HTTP_X_AUTH_GROUPS: 'banned' });
    });

    test('forged headers do not reach a WSGI application, which cannot tell "_" from "-"', async () => {
      const { agent } = await visit('/', { statement: samlAttribute('mail', 'm') });
      expect((await agent.get(`${site.url}/wsgi`, forged)).json()).toEqual({
        HTTP_X_AUTH_USER: 'alice',
        HTTP_X_AUTH_MAIL: 'm',
      });
    });

    test('a forged header is removed when the user lacks that attribute', async () => {
      const { agent } = await visit('/', { statement: samlAttribute('unmapped', 'value') });
      expect(identityIn(await agent.get(site.url, forged))).toEqual({ 'x-auth-user': ['alice'] });
    });
  });

  describe('an attribute cannot break identity headers', () => {
    const groups = (count: number) => Array.from({ length: count }, (_, at) => `CN=Team ${at},OU=Groups,DC=example`);

    test.each([
      ['CR LF', ['a\r\nX-Auth-Mail: forged', '\r\n\r\nbody']],
      // In the non-ASCII case below, the last value would become CR LF if each character were truncated to a byte.
      ['what a proxy could take for a placeholder', ['{http.request.host}', '$host']],
      ['text outside ASCII', ['Zoë', '管理者', '😀', '\u007f\u00a0', '\u010d\u010a']],
      ['commas, percent signs and edge spaces', ['staff,admins', '%2C', ' padded ', '', '\t']],
      ['2,000 groups', groups(2000)],
    ])('values with %s reach the application intact', async (_, values) => {
      const { page } = await visit('/', { subject: nameId(values[0]), statement: samlAttribute('groups', ...values) });
      const { 'x-auth-user': user, 'x-auth-groups': received, ...others } = identityIn(page);
      expect([decoded(user), decoded(received), others]).toEqual([[values[0]], values, {}]);
    });

    test('above identityHeaderBytes, the visitor is refused and the list is not truncated', async () => {
      const before = application.requests;
      const { page } = await visit('/', { statement: samlAttribute('groups', ...groups(3000)) });
      expect([page.status, page.url, application.requests]).toEqual([403, `${site.url}/`, before]);
      await eventually(() => site.lastRefusal?.msg.includes('identityHeaderBytes'));
    });
  });

  test('a Response near the size limit passes through the proxy', async () => {
    const { page } = await visit('/', { statement: samlAttribute('photo', 'x'.repeat(2_000_000)) });
    expect(identityIn(page)).toEqual({ 'x-auth-user': ['alice'] });
  });

  test('an upload, and the application’s own 401, pass untouched', async () => {
    const { agent } = await visit('/');
    const upload = await agent.request(`${site.url}/upload`, { method: 'PUT', body: Buffer.alloc(3_000_000) });
    expect(upload.json()).toMatchObject({ method: 'PUT', bodyBytes: 3_000_000 });
    expect((await agent.get(`${site.url}/own-login`)).status).toBe(401);
  });

  test('after logout, the old cookie is redirected to the login', async () => {
    const { agent } = await visit('/');
    const copy = Object.assign(new Agent({ ca }), { cookies: structuredClone(agent.cookies) });
    expect((await copy.get(site.url)).status).toBe(200);
    await agent.logOut(`${site.sp}/logout`, peer.url);
    expect((await copy.get(site.url)).location).toContain(`${site.sp}/login`);
  });

  test('the audit log has the client’s address, not the proxy’s or one that the client claims', async () => {
    const { agent, fields } = await prepareLoginResponse('/', { subject: nameId('traveller') });
    const cookie = [...agent.jar(site.url)].map((pair) => pair.join('=')).join('; ');
    // The client uses another loopback source address, so that the log can distinguish it from the proxy.
    const options = {
      method: 'POST',
      ca,
      localAddress: '127.0.0.2',
      headers: { cookie, 'x-forwarded-for': '192.0.2.1' },
    };
    await new Promise((resolve, reject) =>
      request(`${site.sp}/AssertionConsumerService`, options, (response) => resolve(text(response)))
        .on('error', reject)
        .end(new URLSearchParams(fields).toString()),
    );
    const line = await eventually(() => site.logs.find(({ user }) => user === 'traveller'));
    expect(line).toMatchObject({ event: 'login', address: '127.0.0.2' });
  });

  test('with Signet down, nobody reaches the application', async () => {
    const { agent } = await visit('/');
    const before = application.requests;
    await site.stop();
    expect([(await agent.get(site.url)).status, application.requests]).toEqual([outage, before]);
    await site.spawn();
  });
}
