import { beforeAll, describe, expect, test } from 'vitest';
import type { Agent } from '../../support/agent.js';
import { idpSite, postSoap, responseFor, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { filePeer, idp, METADATA_PATH, Site, sp, template } from '../../support/site.js';
import { attributeIn, base64, redirectQuery, statusOf } from '../../support/xml.js';

const app = new MockSp('app');
const upstream = new MockIdp('upstream');
const NAVIGATING = { 'sec-fetch-dest': 'document' };

const redirectUrl = (url: string, peer, kind: string, header = {}, body = '') =>
  `${url}${url.includes('?') ? '&' : '?'}${redirectQuery(
    kind.endsWith('Response') ? 'SAMLResponse' : 'SAMLRequest',
    peer.message(kind, { Destination: url, ...header }, body),
    { signer: peer.signing },
  )}`;
const refusalCode = async (site: Site, page) => (await eventually(() => site.causeOf(page))).code;
const isLoggedIn = async (agent: Agent, idpUrl: string) =>
  (await agent.get(`${idpUrl}/`)).body.includes('You are logged in');
const locationsIn = (xml: string, name: string) => [
  ...new Set([...xml.matchAll(new RegExp(`<md:${name} [^>]*Location="([^"]+)"`, 'g'))].map(([, location]) => location)),
];

describe('an IdP with the URLs of another product', () => {
  let site: Site;
  let urls;

  beforeAll(async () => {
    const port = await freePort();
    const base = `http://localhost:${port}`;
    urls = {
      all: `${base}/realms/main/protocol/saml`,
      post: `${base}/idp/profile/SAML2/POST/SSO`,
      withQuery: `${base}/index.php?saml=logout`,
    };
    const settings = {
      singleSignOnServiceUrl: [urls.all, urls.post],
      singleLogoutServiceUrl: [urls.all, urls.withQuery],
      attributeServiceUrl: urls.all,
      artifactResolutionServiceUrl: urls.all,
      metadataUrl: [`${urls.all}/descriptor`, urls.all],
      enableArtifact: true,
      enableEcp: true,
    };
    const objects = [idp({ peerSamlMetadataIds: ['app'], ...settings }), template(), filePeer('app')];
    site = await (await Site.create(objects, { port, files: app.files() })).spawn();
  });

  async function logIn(url = urls.all) {
    const agent = site.agent();
    const { message } = await agent.logIn(redirectUrl(url, app, 'AuthnRequest'), { stopAt: app.url });
    return { agent, xml: message.xml };
  }

  test('publishes the first URL of each service, at each metadata URL', async () => {
    const paths = [`${urls.all}/descriptor`, urls.all, site.idp + METADATA_PATH];
    const [xml, ...others] = await Promise.all(paths.map(async (url) => (await site.agent().get(url)).body));
    expect(others).toEqual([xml, xml]);
    for (const name of ['SingleSignOnService', 'SingleLogoutService', 'AttributeService', 'ArtifactResolutionService'])
      expect({ [name]: locationsIn(xml, name) }).toEqual({ [name]: [urls.all] });
    expect(JSON.parse((await site.command('connection idp --json')).stdout)).toMatchObject({
      singleSignOnUrl: urls.all,
      singleLogoutUrl: urls.all,
      metadataUrl: `${urls.all}/descriptor`,
    });
  });

  test.each(['all', 'post'])('logs a user in at the sign-on URL "%s"', async (name) => {
    expect(statusOf((await logIn(urls[name])).xml)).toEqual(['Success']);
  });

  test('accepts a listed Destination at the default path, to which a proxy may rewrite', async () => {
    const url = redirectUrl(urls.post, app, 'AuthnRequest').replace(urls.post, `${site.idp}/SingleSignOnService`);
    expect((await site.agent().open(url)).asksForPassword).toBe(true);
  });

  test.each([
    ['the default URL', () => `${site.idp}/SingleSignOnService`],
    ['the URL of another service', () => urls.withQuery],
    ['a listed URL with another query', () => `${urls.all}?x=1`],
  ])('refuses an AuthnRequest whose Destination is %s', async (_, destination) => {
    const page = await site
      .agent()
      .open(redirectUrl(urls.all, app, 'AuthnRequest', { Destination: destination() }), app.url);
    expect(page.asksForPassword).toBe(false);
    await eventually(() => site.lastRefusal?.received === destination());
    expect(site.lastRefusal).toMatchObject({ code: 'DESTINATION_MISMATCH', expected: `${urls.all} or ${urls.post}` });
  });

  test.each(['all', 'post', 'withQuery'])('logs a user out at the URL "%s"', async (name) => {
    const { agent } = await logIn();
    const { message } = await agent.open(redirectUrl(urls[name], app, 'LogoutRequest', {}, nameId('alice')), app.url);
    expect({ status: statusOf(message.xml), isLoggedIn: await isLoggedIn(agent, site.idp) }).toEqual({
      status: ['Success'],
      isLoggedIn: false,
    });
  });

  test('tells SOAP messages at one URL apart by their type', async () => {
    const { agent } = await logIn();
    const send = async (kind: string, body: string) =>
      (await postSoap(site, urls.all, app.sign(app.message(kind, { Destination: urls.all }, body)))).body;
    expect(await send('AttributeQuery', `<saml:Subject>${nameId('alice')}</saml:Subject>`)).toContain(
      'alice@example.org',
    );
    expect(await send('ArtifactResolve', `<samlp:Artifact>${base64(Buffer.alloc(44))}</samlp:Artifact>`)).toContain(
      'ArtifactResponse',
    );
    const ecp = await postSoap(site, urls.all, app.sign(app.message('AuthnRequest')));
    expect(ecp.body).not.toContain('MESSAGE_UNEXPECTED');
    expect(statusOf(await send('LogoutRequest', nameId('alice')))).toEqual(['Success']);
    expect(await isLoggedIn(agent, site.idp)).toBe(false);
    await eventually(() => site.logs.some(({ event, route }) => event === 'logout' && route === 'singleLogoutSoap'));
  });

  test('answers a broken SOAP message with a fault, and a broken form with a page', async () => {
    const fault = await postSoap(site, urls.all, '<soap:Envelope');
    const page = await site.agent().post(urls.all, { SAMLRequest: '*' });
    expect({ fault: fault.body.includes('soap:Fault'), page: page.code }).toEqual({
      fault: true,
      page: 'BINDING_INVALID',
    });
  });
});

describe('with no URL settings', () => {
  test('a LogoutRequest at the sign-on URL logs the user out, but only if it is signed', async () => {
    const site = await idpSite(app);
    const agent = site.agent();
    const url = `${site.idp}/SingleSignOnService`;
    await responseFor(site, app, agent);
    const signed = redirectUrl(url, app, 'LogoutRequest', {}, nameId('alice'));
    expect(site.causeOf(await agent.get(signed.replace(/&SigAlg.*/, '')))).toMatchObject({
      code: 'SIGNATURE_MISSING',
      route: 'singleLogout',
    });
    expect(await isLoggedIn(agent, site.idp)).toBe(true);
    expect(statusOf((await agent.open(signed, app.url)).message.xml)).toEqual(['Success']);
    expect(await isLoggedIn(agent, site.idp)).toBe(false);
  });

  test('the sign-on URL is not a valid Destination at the logout URL', async () => {
    const site = await idpSite(app);
    const header = { Destination: `${site.idp}/SingleSignOnService` };
    const url = redirectUrl(`${site.idp}/SingleLogoutService`, app, 'LogoutRequest', header, nameId('alice'));
    expect(site.causeOf(await site.agent().get(url)).code).toBe('DESTINATION_MISMATCH');
  });

  test.each(['Redirect', 'POST'])('logout messages at the ACS work over %s', async (binding) => {
    const site = await spSite(upstream);
    const acs = `${site.sp}/AssertionConsumerService`;
    const send = (agent: Agent, kind: string, header: object, body: string) =>
      agent.follow(
        binding === 'Redirect'
          ? agent.get(redirectUrl(acs, upstream, kind, header, body))
          : agent.post(acs, {
              [kind.replace('Logout', 'SAML')]: base64(
                upstream.sign(upstream.message(kind, { Destination: acs, ...header }, body)),
              ),
            }),
        upstream.url,
      );
    const first = (await tryLogin(site, (to) => upstream.login(to))).agent;
    const { message } = await first.logOut(`${site.sp}/logout`, upstream.url);
    const success =
      '<samlp:Status><samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></samlp:Status>';
    expect((await send(first, 'LogoutResponse', { InResponseTo: message.id }, success)).heading).toBe('Logged out');

    const second = (await tryLogin(site, (to) => upstream.login(to))).agent;
    expect(statusOf((await send(second, 'LogoutRequest', {}, nameId('alice'))).message.xml)).toEqual(['Success']);
    expect(await sessionOf(second, site.sp)).toBeUndefined();
  });

  test('a Response is still not accepted in a GET of the ACS', async () => {
    const site = await spSite(upstream, { sp: { allowUnsolicitedResponses: true } });
    const query = redirectQuery('SAMLResponse', upstream.login({ sp: site.sp }));
    const { status, headers } = await site.agent().get(`${site.sp}/AssertionConsumerService?${query}`);
    expect({ status, allow: headers.allow }).toEqual({ status: 405, allow: 'POST' });
  });

  test.each([
    ['3f2504e0-4f89-11d3-9a0c-0305e82c3301', '/start'],
    ['app=wiki', '/start'],
    ['?page=2', '/start'],
    ['http:wiki', '/start'],
    ['//other.invalid/', '/start'],
    ['/\\other.invalid/', '/start'],
    ['https://other.invalid/', '/start'],
    ['/wiki?page=2', '/wiki?page=2'],
    ['SITE/wiki', '/wiki'],
  ])('an unsolicited login with the RelayState %s ends at %s', async (relayState, path) => {
    const site = await spSite(upstream, { sp: { allowUnsolicitedResponses: true, defaultReturnTo: '/start' } });
    const page = await site.agent().post(`${site.sp}/AssertionConsumerService`, {
      SAMLResponse: base64(upstream.login({ sp: site.sp })),
      RelayState: relayState.replace('SITE', site.url),
    });
    expect(page.location).toBe(site.url + path);
  });
});

describe('service URLs on another origin than publicUrl', () => {
  const OLD = 'https://old.example/sso';
  const server = { publicUrl: 'https://new.example' };
  const start = () => idpSite(app, { idp: { singleSignOnServiceUrl: OLD, singleLogoutServiceUrl: OLD }, server });

  test('the login page and the session are on the endpoint’s own host', async () => {
    const site = await start();
    const agent = site.proxiedAgent();
    const logIn = () => agent.logIn(redirectUrl(OLD, app, 'AuthnRequest'), { stopAt: app.url });
    expect(statusOf((await logIn()).message.xml)).toEqual(['Success']);
    const passive = await agent.open(redirectUrl(OLD, app, 'AuthnRequest', { IsPassive: 'true' }), app.url);
    expect(statusOf(passive.message.xml)).toEqual(['Success']);
    expect([...agent.jar(OLD).keys()]).toEqual([]);
  });

  test('a LogoutRequest that names no session is compared with the session on the endpoint’s own host', async () => {
    const site = await start();
    const agent = site.proxiedAgent();
    await agent.logIn(redirectUrl(OLD, app, 'AuthnRequest'), { stopAt: app.url });
    const { message } = await agent.open(redirectUrl(OLD, app, 'LogoutRequest', {}, nameId('mallory')), app.url);
    expect(statusOf(message.xml)).toEqual(['Requester', 'UnknownPrincipal']);
  });

  test('a browser that holds the old product’s cookies gets its LogoutResponse form', async () => {
    const site = await idpSite(app, {
      idp: { singleLogoutServiceUrl: OLD },
      metadata: { logout: ['POST'] },
      server,
    });
    const agent = site.proxiedAgent(NAVIGATING);
    agent.jar(OLD).set('JSESSIONID', 'old');
    await responseFor(site, app, agent);
    const request = app.sign(app.message('LogoutRequest', { Destination: OLD }, nameId('alice')));
    const { message } = await agent.follow(agent.post(OLD, { SAMLRequest: base64(request) }), app.url);
    expect(statusOf(message.xml)).toEqual(['Success']);
  });

  test('a stored page is bound to a browser that had a session, even after its logout', async () => {
    const logoutUrl = 'https://new.example/slo';
    const site = await idpSite(app, {
      idp: { singleLogoutServiceUrl: [logoutUrl, OLD] },
      metadata: { logout: ['POST'] },
      server,
    });
    const agent = site.proxiedAgent(NAVIGATING);
    await responseFor(site, app, agent);
    const request = app.sign(app.message('LogoutRequest', { Destination: logoutUrl }, nameId('alice')));
    const { location } = await agent.post(logoutUrl, { SAMLRequest: base64(request) });
    expect((await site.proxiedAgent(NAVIGATING).get(location)).message).toBeUndefined();
    expect(statusOf((await agent.get(location)).message.xml)).toEqual(['Success']);
  });

  test('a listed ACS URL does not take the path that is left without the prefix of publicUrl', async () => {
    const sp = { assertionConsumerServiceUrl: 'https://new.example/auth/callback' };
    const site = await spSite(upstream, { sp, server: { publicUrl: 'https://new.example/auth' } });
    const statusAt = async (path: string) => (await site.proxiedAgent().get(`https://new.example${path}`)).status;
    expect({ full: await statusAt('/auth/callback'), stripped: await statusAt('/callback') }).toEqual({
      full: 405,
      stripped: 404,
    });
  });

  test('each ACS URL is a valid Recipient, and the first is named in the AuthnRequest', async () => {
    const acsUrls = ['https://new.example/acs', 'https://old.example/Shibboleth.sso/SAML2/POST'];
    const site = await spSite(upstream, { sp: { assertionConsumerServiceUrl: acsUrls }, server });
    for (const acs of [...acsUrls, `${site.sp}/AssertionConsumerService`]) {
      const agent = site.proxiedAgent();
      const { message } = await agent.get(`${site.sp}/login`);
      expect(attributeIn(message.xml, 'AssertionConsumerServiceURL')).toBe(acsUrls[0]);
      const target = { sp: site.sp, requestId: message.id, acs };
      const xml = upstream.response(target, upstream.sign(upstream.assertion(target)), { Destination: undefined });
      const page = await agent.follow(agent.post(acs, { SAMLResponse: base64(xml) }));
      expect({ user: (await sessionOf(agent, site.sp))?.userId, code: site.causeOf(page)?.code }).toEqual(
        acsUrls.includes(acs) ? { user: 'alice' } : { code: 'RECIPIENT_MISMATCH' },
      );
    }
  });
});

describe('two SPs that share an entity ID, a key and an IdP', () => {
  const ENTITY_ID = 'urn:example:twin';
  let site: Site;
  const base = (name: string) => `${site.url}/${name}`;

  beforeAll(async () => {
    const twin = (key: string) =>
      sp({
        key,
        contextPath: `/${key}`,
        entityId: ENTITY_ID,
        peerSamlMetadataIds: ['upstream'],
        allowUnsolicitedResponses: true,
      });
    site = await (await Site.create([twin('a'), twin('b'), filePeer('upstream')], { files: upstream.files() })).spawn();
  });

  async function logInAt(name: string, madeFor = name, header = {}) {
    const agent = site.agent();
    const target = { sp: ENTITY_ID, acs: `${base(madeFor)}/AssertionConsumerService` };
    const xml = upstream.response(target, upstream.sign(upstream.assertion(target)), header);
    const page = await agent.post(`${base(name)}/AssertionConsumerService`, { SAMLResponse: base64(xml) });
    return { agent, page };
  }

  test.each([
    ['its own Destination', () => ({}), 'DESTINATION_MISMATCH'],
    ['no Destination', () => ({ Destination: undefined }), 'RECIPIENT_MISMATCH'],
    ['a rewritten Destination', () => ({ Destination: `${base('b')}/AssertionConsumerService` }), 'RECIPIENT_MISMATCH'],
  ])('a Response for one, with %s, is refused at the other', async (_, header, code) => {
    const { agent, page } = await logInAt('b', 'a', header());
    expect({ code: await refusalCode(site, page), session: await sessionOf(agent, base('b')) }).toEqual({ code });
  });

  test('a Response needs no Destination, and its session is good at that SP only', async () => {
    const { agent } = await logInAt('a', 'a', { Destination: undefined });
    expect({ a: (await sessionOf(agent, base('a')))?.userId, b: await sessionOf(agent, base('b')) }).toEqual({
      a: 'alice',
    });
  });

  test.each([
    ['no Destination', undefined, 'DESTINATION_MISSING'],
    ['the other’s Destination', 'a', 'DESTINATION_MISMATCH'],
    ['its own Destination', 'b', undefined],
  ])('a SOAP LogoutRequest with %s', async (_, destination, code) => {
    const { agent } = await logInAt('b');
    const header = { Destination: destination && `${base(destination)}/SingleLogoutService/SOAP` };
    const request = upstream.sign(upstream.message('LogoutRequest', header, nameId('alice')));
    const { body } = await postSoap(site, `${base('b')}/SingleLogoutService/SOAP`, request);
    expect(body).toContain(code ?? 'status:Success');
    expect((await sessionOf(agent, base('b'))) !== undefined).toBe(code !== undefined);
  });
});

test('an endpoint starts to require a Destination when a reload gives its entity ID to another', async () => {
  const first = sp({ entityId: 'urn:example:twin', peerSamlMetadataIds: ['upstream'] });
  const site = await Site.start([first, filePeer('upstream')], { files: upstream.files() });
  const logOut = async () => {
    const request = upstream.sign(upstream.message('LogoutRequest', {}, nameId('alice')));
    return statusOf((await postSoap(site, `${site.sp}/SingleLogoutService/SOAP`, request)).body)[0];
  };
  expect(await logOut()).toBe('Success');
  site.folder.write('twin.json', { ...first, key: 'twin', contextPath: '/twin' });
  await site.reload();
  expect(await logOut()).toBe('Requester');
});
