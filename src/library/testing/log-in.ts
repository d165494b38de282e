import { ROUTES } from '../../saml/endpoint.js';
import { parseWebUrl, redactedUrl } from '../../util/urls.js';
import { Browser } from './browser.js';
import { TestLoginError } from './errors.js';
import type { IdentityProvider } from './identity-provider.js';
import { failureOn, hasSamlRequest, isChooser, type Navigation, nextNavigation, type Page } from './page.js';
import type { TestLoginOptions, TestUser } from './types.js';
import { readUser } from './user.js';

const MAX_REDIRECTS = 20;
const SESSION_COOKIE = /^(__Host-)?signet-session-[\w.-]+=[^;]/;

const redirectLoop = (page: Page): TestLoginError => failureOn(page, 'The application redirects in a loop');

function webUrl(url: string | URL, name: string): URL {
  const parsed = parseWebUrl(String(url));
  if (!parsed) throw new TypeError(`${name} must be an absolute http or https URL, such as http://127.0.0.1:3000/.`);
  return parsed;
}

/** Follows the application's redirects up to the page that sends the AuthnRequest. */
async function findAuthnRequest(
  idp: IdentityProvider,
  browser: Browser,
  start: URL,
): Promise<{ loginPage: Page; request: Navigation }> {
  let page = await browser.open({ url: start });
  for (let count = 0; count < MAX_REDIRECTS; count++) {
    let next = nextNavigation(page);
    if (isChooser(page)) {
      next = { url: new URL(page.url) };
      next.url.searchParams.set('idp', idp.entityId);
    }
    if (!next) throw failureOn(page, 'The application started no login. Give logIn a URL that needs one');
    if (next.url.origin === idp.origin) return { loginPage: page, request: next };
    if (hasSamlRequest(next))
      throw new TestLoginError(
        `The application sent the AuthnRequest to another IdP, at ${redactedUrl(next.url.href)}. Configure that SP with this test IdP’s metadata.`,
      );
    page = await browser.open(next);
  }
  throw redirectLoop(page);
}

/** Fetches the SP's metadata, which Signet serves beside the login URL. */
async function fetchSpMetadata(browser: Browser, loginUrl: URL): Promise<string | undefined> {
  const { status, headers, body } = await browser.open({ url: new URL(`.${ROUTES.metadata}`, loginUrl) });
  return status === 200 && headers.get('content-type')?.includes('samlmetadata') ? body : undefined;
}

/**
 * Posts the Response, and follows the redirects, in which an application may start its own session. The login has
 * succeeded if Signet set its session cookie. The last page's status says nothing, because a test application may lack
 * that page, and an application may redirect to an ordinary page after a refusal.
 */
async function deliverResponse(browser: Browser, response: Navigation, origins: readonly string[]): Promise<void> {
  let page = await browser.open(response);
  for (let count = 0; count < MAX_REDIRECTS; count++) {
    const next = nextNavigation(page);
    if (page.headers.getSetCookie().some((line) => SESSION_COOKIE.test(line))) return finish(browser, page, origins);
    if (!next?.url.pathname.endsWith(ROUTES.finishLogin)) throw failureOn(page, 'The application refused the login');
    page = await browser.open(next);
  }
  throw redirectLoop(page);
}

/** Follows the redirects after an accepted Response, as long as they stay in the application. */
async function finish(browser: Browser, acceptingPage: Page, origins: readonly string[]): Promise<void> {
  let page = acceptingPage;
  if (page.status >= 500) throw failureOn(page, 'Signet accepted the Response, but the application then failed');
  for (let count = 0; count < MAX_REDIRECTS; count++) {
    const next = nextNavigation(page);
    if (next && hasSamlRequest(next))
      throw new TestLoginError(
        'Signet accepted the Response, but the application then started another login. Check that it sets its session cookie, and that the page belongs to the same SP.',
      );
    if (!next || ![...origins, acceptingPage.url.origin].includes(next.url.origin)) return;
    page = await browser.open(next);
  }
  throw redirectLoop(page);
}

export async function logIn(
  idp: IdentityProvider,
  url: string | URL,
  user: string | TestUser,
  options: TestLoginOptions,
): Promise<string> {
  const start = webUrl(url, 'The URL for logIn');
  const assertedUser = readUser(user);
  const browser = new Browser(new URL(webUrl(options.server ?? start, 'The option server').origin), options);
  const { loginPage, request } = await findAuthnRequest(idp, browser, start);
  const response = await idp.answer(request, assertedUser, await fetchSpMetadata(browser, loginPage.url));
  await deliverResponse(browser, response, [start.origin, loginPage.url.origin]);
  return browser.cookieHeader();
}
