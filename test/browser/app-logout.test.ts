import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { Page } from '../support/agent.js';
import { HELMET_HEADERS, logoutResponseUrl } from '../support/hosts.js';
import { startHostApp, tenant } from '../support/library.js';
import { MockIdp } from '../support/mock-peers.js';
import { serveHttp } from '../support/net.js';
import { attributeIn, base64 } from '../support/xml.js';
import { newPage, press } from './chromium.js';

/** Chromium treats localhost and 127.0.0.1 as two sites, and two ports of one of them as two origins of one site. */
const onOtherSite = (url: string) => url.replace('127.0.0.1', 'localhost');
const HTML = { 'content-type': 'text/html' };

/** Starts an application with helmet's headers, an IdP and two other servers, and logs a browser in. */
async function start(logout = ['Redirect']) {
  const idpLogouts = [];
  const idpServer = await serveHttp(async (request, response) => {
    if (!/^\/s[sl]o/.test(request.url)) return void response.writeHead(404).end();
    const posted = new URLSearchParams(await text(request)).get('SAMLRequest');
    const xml = posted ? atob(posted) : new Page(idp.url, 303, { location: request.url }, '').message.xml;
    const requestId = attributeIn(xml, 'ID');
    if (request.url.startsWith('/slo')) {
      idpLogouts.push(request.method);
      return void response.writeHead(303, { location: logoutResponseUrl(sp, requestId, idp) }).end();
    }
    const field = `<input name="SAMLResponse" value="${base64(idp.login({ sp, requestId }))}">`;
    const form = `<form method="post" action="${sp}/AssertionConsumerService">${field}</form>`;
    response.writeHead(200, HTML).end(`${form}<script>document.forms[0].submit()</script>`);
  });
  const idp = new MockIdp('company', { url: onOtherSite(idpServer.url) });
  const pageWith = (action, returnTo = '') => `
    <form method="post" action="${action}"><input type="hidden" name="returnTo" value="${returnTo}"><button>By form</button></form>
    <button id="script">By script</button>
    <script>script.onclick = async () => {
      const body = new URLSearchParams({ returnTo: '${returnTo}' });
      const response = await fetch('${action}', { method: 'POST', credentials: 'include', headers: { accept: 'application/json' }, body });
      location.assign((await response.json()).redirectTo);
    }</script>`;
  const servePage = (request, response) =>
    response
      .writeHead(200, { ...HTML, ...(request.url === '/hidden' && { 'referrer-policy': 'no-referrer' }) })
      .end(pageWith(`${sp}/logout`, bye));
  const [spa, stranger] = [(await serveHttp(servePage)).url, (await serveHttp(servePage)).url];
  const bye = `${spa}/bye`;
  const site = await startHostApp(
    [
      { type: 'SamlMetadata', key: 'sp', xml: idp.metadata({ logout }) },
      tenant('sp', idp, { returnToOrigins: [spa, onOtherSite(spa)] })[1],
    ],
    { before: (app) => app.use((_, response, next) => (response.set(HELMET_HEADERS), next())) },
  );
  const sp = `${site.url}/sp`;
  site.app.get('/form', (_, response) => response.send(pageWith('/sp/logout', bye)));
  site.app.get('/own-route', (_, response) => response.send(pageWith('/leave')));
  site.app.post('/leave', async (request, response) =>
    response.redirect(303, (await site.signet.logout('sp', request, { returnTo: bye })).redirectTo),
  );
  const { page, complaints } = await newPage();
  await page.goto(`${site.url}/private`, { waitUntil: 'commit' });
  await page.getByText('alice@example.org').waitFor();
  const cookie = (await page.context().cookies(site.url)).map(({ name, value }) => `${name}=${value}`).join('; ');
  const hasSession = async () => Boolean(await site.signet.identity('sp', { headers: { cookie } }));

  async function expectLogout(url: string, ...buttons: string[]) {
    await page.goto(url);
    for (const button of buttons) await press(page, button);
    await page.waitForURL(bye, { timeout: 20_000 });
    expect([await hasSession(), idpLogouts.length, complaints]).toEqual([false, 1, []]);
  }
  return { site, spa, stranger, page, hasSession, expectLogout };
}

describe.each(['Redirect', 'POST'])('with helmet’s headers and an IdP that takes %s', (binding) => {
  test.each(['/form', '/own-route'])('the application’s page %s logs out', async (path) => {
    const { site, expectLogout } = await start([binding]);
    await expectLogout(site.url + path, 'By form');
  });
});

test.each([
  ['the same site', (url) => url, ['By form']],
  ['the same site', (url) => url, ['By script']],
  ['another site', onOtherSite, ['By form']],
  ['another site', onOtherSite, ['By script', 'Log out']],
])('a listed origin on %s logs out (%#)', async (_, place, buttons) => {
  const { spa, expectLogout } = await start();
  await expectLogout(place(spa), ...buttons);
});

test('a page on an origin that is not listed logs nobody out, even if it hides its origin', async () => {
  const { stranger, page, hasSession } = await start();
  for (const url of [stranger, `${stranger}/hidden`, `${onOtherSite(stranger)}/hidden`]) {
    await page.goto(url);
    await press(page, 'By form');
    await page.getByText('CSRF_INVALID').waitFor();
  }
  expect(await hasSession()).toBe(true);
});
