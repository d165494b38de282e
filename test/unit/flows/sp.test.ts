import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { beginAtSp, postResponse, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { MockIdp, nameId, samlAttribute, status } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { base64 } from '../../support/xml.js';

const idp = new MockIdp('idp');
let site;
beforeAll(async () => {
  site = await spSite(idp, {
    sp: { returnToOrigins: ['https://app.invalid'], attributeHeaders: { groups: 'X-Groups', absent: 'X-Absent' } },
  });
});

test('the AuthnRequest is compatible with Entra ID, and RelayState is a short handle', async () => {
  const { xml, fields } = (await site.agent().get(`${site.sp}/login?returnTo=/${'x'.repeat(500)}`)).message;
  expect(xml).toMatch(/ ID="_/);
  expect(xml).toContain(`AssertionConsumerServiceURL="${site.sp}/AssertionConsumerService"`);
  expect(xml).not.toMatch(/AssertionConsumerServiceIndex|RequestedAuthnContext/);
  expect(fields.RelayState.length).toBeLessThanOrEqual(80);
});

test('an IdP with only POST, an entity ID that is no URI and no logout service works, with a local logout', async () => {
  const google = new MockIdp('google', { entityId: 'just a name' });
  const own = await spSite(google, { metadata: { login: ['POST'], logout: [] } });
  const { agent, session } = await tryLogin(own, (to) => google.login(to));
  expect([agent.messages[0].binding, session.issuer]).toEqual(['POST', 'just a name']);
  expect((await agent.logOut(`${own.sp}/logout`)).body).toMatch(/still be logged in to.*just a name/);
  expect(await sessionOf(agent, own.sp)).toBeUndefined();
});

test('an SSO URL keeps its own query string', async () => {
  const own = await spSite(idp, {
    files: { 'metadata/idp.xml': idp.metadata().replaceAll('/sso"', '/sso?tenant=1"') },
  });
  expect((await own.agent().get(`${own.sp}/login`)).location).toMatch(/\/sso\?tenant=1&SAMLRequest=/);
});

describe('returnTo', () => {
  test.each([
    'https://elsewhere.invalid/',
    '//elsewhere.invalid',
    '/\\elsewhere.invalid',
    '/\t/elsewhere.invalid',
    'javascript:alert(1)',
    'https://app.invalid.elsewhere.invalid',
    'https://app.invalid@elsewhere.invalid',
    'http://app.invalid/',
    'blob:https://app.invalid/x',
  ])('%j is refused', async (returnTo) => {
    for (const route of ['login', 'logout'])
      expect((await site.agent().get(`${site.sp}/${route}?returnTo=${encodeURIComponent(returnTo)}`)).code).toBe(
        'RETURN_TO_REFUSED',
      );
  });

  test.each([
    ['/deep?a=1&b=é#part', () => `${site.url}/deep?a=1&b=%C3%A9#part`],
    ['/.//elsewhere.invalid', () => `${site.url}//elsewhere.invalid`],
    ['https://app.invalid/x', () => 'https://app.invalid/x'],
  ])('%j is followed', async (returnTo, expected) => {
    const agent = site.agent();
    const SAMLResponse = base64(idp.login(await beginAtSp(site, agent, `?returnTo=${encodeURIComponent(returnTo)}`)));
    expect(
      (await agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse, RelayState: '/ignored' })).headers
        .location,
    ).toBe(expected());
  });
});

test('with several IdPs there is a chooser, which keeps returnTo', async () => {
  const other = new MockIdp('other', { entityId: 'urn:<other>' });
  const own = await Site.start(
    [sp({ peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: false }), filePeer('idp'), filePeer('other')],
    { files: { ...idp.files(), ...other.files() } },
  );
  const { body } = await own.agent().get(`${own.sp}/login?returnTo=/x`);
  expect(body).toContain('?idp=urn%3A%3Cother%3E&amp;returnTo=%2Fx">urn:&lt;other&gt;</a>');
  expect((await tryLogin(own, (to) => other.login(to), '?idp=urn:<other>')).session.userId).toBe('alice');
});

test('a passive login that fails redirects to returnTo without a session', async () => {
  const { page, session } = await tryLogin(
    site,
    (to) => idp.response(to, '', {}, status('Responder', 'NoPassive')),
    '?isPassive=true&returnTo=/healthz',
  );
  expect([page.url, session]).toEqual([`${site.url}/healthz`, undefined]);
});

test('behind a TLS-terminating proxy, URLs come from publicUrl, and an explicit :443 is accepted', async () => {
  const own = await spSite(idp, { server: { publicUrl: 'https://sso.invalid/base' } });
  const agent = own.agent({ headers: { host: 'elsewhere.invalid', 'x-forwarded-host': 'elsewhere.invalid' } });
  const { message } = await agent.open(`${own.sp}/login`, idp.url);
  const to = { sp: own.sp, requestId: message.id };
  expect(JSON.stringify([message.xml, agent.history.map(({ location }) => location)])).not.toContain('elsewhere');
  await postResponse(
    own,
    agent,
    idp.login({ ...to, acs: 'https://sso.invalid:443/base/saml-sp/AssertionConsumerService' }),
  );
  expect((await sessionOf(agent, own.sp)).userId).toBe('alice');
  expect((await sessionOf(agent, 'https://sso.invalid/saml-sp')).userId).toBe('alice');
  const planted = [...agent.jar(own.url)].map(([name, value]) => `\xa0${name}=${value}`).join('; ');
  expect((await own.agent().get(`${own.sp}/session`, { cookie: `a=b; ${planted}` })).status).toBe(401);
  const cookies = agent.history.flatMap(({ headers }) => headers['set-cookie'] ?? []);
  expect(cookies).toEqual(
    Array(2).fill(expect.stringMatching(/^__Host-[^;]+; Path=\/; HttpOnly; SameSite=Lax; Secure$/)),
  );
});

test('assertionConsumerServiceUrl on another origin is checked and served', async () => {
  const acs = 'https://old.invalid/sso/index.php?acs';
  const own = await spSite(idp, { sp: { assertionConsumerServiceUrl: acs } });
  const agent = new Agent({ route: (url) => url.replace('https://old.invalid', own.url) });
  await agent.follow(agent.post(acs, { SAMLResponse: base64(idp.login({ ...(await beginAtSp(own, agent)), acs })) }));
  expect((await sessionOf(agent, own.sp)).userId).toBe('alice');
  expect((await tryLogin(own, (to) => idp.login(to))).code).toBe('DESTINATION_MISMATCH');
});

test('userIdAttribute and requireAuthnStatement support an IdP that sends neither NameID nor AuthnStatement', async () => {
  const own = await spSite(idp, { sp: { userIdAttribute: 'mail', requireAuthnStatement: false } });
  const minimalResponse = (to) =>
    idp.response(
      to,
      idp.sign(idp.assertion({ ...to, subject: '' }).replace(/<saml:AuthnStatement.*AuthnStatement>/, '')),
    );
  expect((await tryLogin(own, minimalResponse)).session).toMatchObject({
    userId: 'alice@example.org',
    nameId: null,
    sessionIndex: null,
  });
});

test('the NameID and attributes from an IdP are HTML-escaped on the page', async () => {
  const { page } = await tryLogin(site, (to) =>
    idp.login(to, { subject: nameId('<b>x'), statement: samlAttribute('<i>', '<script>') }),
  );
  expect(page.body).toMatch(/&lt;b&gt;x[^]*&lt;i&gt;.*&lt;script&gt;/);
  expect(page.body).not.toMatch(/<(b|i|script)>/);
});

describe('/auth', () => {
  test('percent-encodes header values so that none can inject a header, and accepts any HTTP method', async () => {
    const statement = samlAttribute('groups', 'a,b', 'x\r\nX-Admin: 1', ' é 100% ');
    const { agent } = await tryLogin(site, (to) => idp.login(to, { subject: nameId('zoë '), statement }));
    const { status, headers } = await agent.request(`${site.sp}/auth`, { method: 'PUT' });
    expect([status, headers['x-auth-user'], headers['x-groups'], headers['x-absent'], headers['x-admin']]).toEqual([
      200,
      'zo%C3%AB%20',
      'a%2Cb,x%0D%0AX-Admin: 1,%20%C3%A9 100%25%20',
      '',
      undefined,
    ]);
  });

  test('refuses the request rather than truncate an oversized attribute header', async () => {
    const { agent } = await tryLogin(site, (to) =>
      idp.login(to, { statement: samlAttribute('groups', 'g'.repeat(100_000)) }),
    );
    expect([(await agent.get(`${site.sp}/auth`)).status, site.lastRefusal.code]).toEqual([403, 'LIMIT_EXCEEDED']);
  });

  test('tells the proxy where an anonymous visitor logs in', async () => {
    const ask = (query, headers) => site.agent().get(`${site.sp}/auth${query}`, headers);
    const link = `${site.sp}/login?returnTo=${encodeURIComponent('https://app.invalid/a?b=1&c=2')}`;
    expect(await ask('', { 'x-original-url': 'https://app.invalid/a?b=1&c=2' })).toMatchObject({
      status: 401,
      headers: { 'x-auth-login': link },
    });
    expect((await ask('', { 'x-original-url': 'https://elsewhere.invalid/' })).headers['x-auth-login']).toBe(
      `${site.sp}/login`,
    );
    const forwarded = {
      'x-forwarded-proto': 'https',
      'x-forwarded-host': 'app.invalid',
      'x-forwarded-uri': '/a?b=1&c=2',
    };
    expect(await ask('?redirect=true', forwarded)).toMatchObject({ status: 302, headers: { location: link } });
  });
});
