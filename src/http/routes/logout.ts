import type { AnyEndpoint } from '../../config/model.js';
import { resumeLogout } from '../../slo/single-logout-service.js';
import { logOutFromPage } from '../../slo/start.js';
import { SignetError } from '../../util/errors.js';
import { randomToken, sameSecret } from '../../util/tokens.js';
import { withQuery } from '../../util/urls.js';
import { redirectToOwnHost } from '../host.js';
import type { HttpContext } from '../http-context.js';
import { logoutReply, logoutReturnTo, logoutUrl } from '../logout-steps.js';
import { logoutFormPage } from '../pages/common.js';
import { jsonReply, pageReply, redirectReply, type Reply } from '../reply.js';

/** How long a browser has to follow the redirect that `redirectForCookie` sends. */
const CONFIRMATION_SECONDS = 60;
const JSON_TYPE = 'application/json';

/** Returns the purpose for which the logout form's CSRF token is made, so that the token is valid for nothing else. */
const logoutPurpose = ({ id }: AnyEndpoint): string => `logout ${id}`;

/**
 * Repeats a logout as a GET, because a POST from another site carries no SameSite=Lax cookie. The URL has a token that
 * is also set as a cookie, so the URL logs out no other browser than the one that sent the POST.
 */
function redirectForCookie(endpoint: AnyEndpoint, returnTo: string | undefined, { browser }: HttpContext): Reply {
  const confirmed = randomToken();
  browser.setCookie(endpoint, 'leaving', confirmed, CONFIRMATION_SECONDS);
  return redirectReply(withQuery(endpoint.urls.logout, { confirmed, returnTo }));
}

/** True if this request follows `redirectForCookie` in the same browser. The token is then used up. */
function takeConfirmation(endpoint: AnyEndpoint, { query, browser }: HttpContext): boolean {
  const token = browser.cookie(endpoint, 'leaving');
  if (!token || !sameSecret(token, query.get('confirmed') ?? '')) return false;
  browser.setCookie(endpoint, 'leaving', undefined);
  return true;
}

/** Continues a logout that has been started or confirmed, if there is one, and otherwise shows the logout form. */
export async function showLogout(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> {
  const { query, browser } = context;
  const redirect =
    browser.isNavigating && !query.has('request') && redirectToOwnHost(endpoint, endpoint.urls.logout, context);
  if (redirect) return redirect;
  const returnTo = (): string | undefined => logoutReturnTo(endpoint, query.get('returnTo'));
  if (takeConfirmation(endpoint, context))
    return logoutReply(endpoint, await logOutFromPage(endpoint, returnTo(), context), context, browser.isNavigating);
  const resumed = await resumeLogout(endpoint, query.get('request'), context);
  if (resumed) return logoutReply(endpoint, resumed, context);
  const fields = { csrf: browser.browserToken(logoutPurpose(endpoint)), returnTo: returnTo() };
  return pageReply(logoutFormPage(context.texts, endpoint.urls.logout, fields));
}

/**
 * Says whether a POST comes from one of the application's pages, which have no CSRF token. Such a page is on the
 * endpoint's own origin, or on another in `returnToOrigins`. No page can forge the two headers that are read here.
 */
function appPageOf(endpoint: AnyEndpoint, { request }: HttpContext): 'own origin' | 'listed origin' | undefined {
  const { origin = 'null', 'sec-fetch-site': site } = request.headers;
  // A form on a page with `Referrer-Policy: no-referrer` sends `Origin: null`. So does a hostile page, and only
  // Sec-Fetch-Site tells the two apart.
  if (origin === 'null') return site === 'same-origin' ? 'own origin' : undefined;
  if (origin === new URL(endpoint.urls.logout).origin) return 'own origin';
  return endpoint.role === 'sp' && endpoint.returnToOrigins.includes(origin) ? 'listed origin' : undefined;
}

export async function submitLogout(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> {
  const { browser, request, response } = context;
  const { origin = '', accept = '', 'sec-fetch-dest': destination } = request.headers;
  const appPage = appPageOf(endpoint, context);
  const isOtherOrigin = appPage === 'listed origin';
  if (isOtherOrigin) {
    response.setHeader('Access-Control-Allow-Origin', origin);
    response.setHeader('Access-Control-Allow-Credentials', 'true');
  }
  const form = await context.form();
  const hasToken = browser.isTokenOfThisBrowser(logoutPurpose(endpoint), form.get('csrf') ?? '');
  if (!appPage && !hasToken) throw new SignetError('CSRF_INVALID');
  const returnTo = logoutReturnTo(endpoint, form.get('returnTo'));
  // A script cannot follow a redirect to the IdP, so it is told where to send the browser.
  const wantsJson = isOtherOrigin ? accept.includes(JSON_TYPE) || destination === 'empty' : accept === JSON_TYPE;
  const isScript = wantsJson && !browser.isNavigating;
  // A page on another origin may not send the session cookie, and Signet must then not claim that the user is logged
  // out. With `Origin: null`, the page and this request may both be on another host name of the application. A script on
  // another site cannot have a cookie set either, so its user confirms the logout on Signet's form.
  const mayLackCookie = isOtherOrigin || (!hasToken && origin !== new URL(endpoint.urls.logout).origin);
  if (mayLackCookie && !browser.cookie(endpoint, 'session'))
    return isScript
      ? jsonReply({ redirectTo: withQuery(endpoint.urls.logout, { returnTo }) })
      : redirectForCookie(endpoint, returnTo, context);
  const step = await logOutFromPage(endpoint, returnTo, context);
  return isScript
    ? jsonReply({ redirectTo: await logoutUrl(endpoint, step, context) })
    : logoutReply(endpoint, step, context, !hasToken && browser.isNavigating);
}
