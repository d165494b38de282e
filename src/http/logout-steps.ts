import type { AnyEndpoint } from '../config/model.js';
import type { LogoutResult } from '../slo/respond.js';
import { checkReturnTo } from '../sp/return-to.js';
import type { HttpContext } from './http-context.js';
import { autoPostPage, loggedOutPage, onwardPage } from './pages/common.js';
import type { Page } from './pages/layout.js';
import { type HistoryTarget, pageReply, redirectReply, type Reply } from './reply.js';
import { storePage } from './stored-pages.js';

/** Validates the URL to go to after a logout. Only an SP supports such a URL, so an IdP ignores it. */
export const logoutReturnTo = (endpoint: AnyEndpoint, requested: string | undefined): string | undefined =>
  endpoint.role === 'sp' ? checkReturnTo(endpoint, requested) : undefined;

/**
 * Returns the URL or the page that takes the browser to a logout's next step. A page's target takes the request's place
 * in the browser's history, so that Back and Reload do not repeat the request.
 *
 * `isFromAppForm` is true if the browser has submitted a form on one of the application's pages. Such a page may have
 * the CSP directive `form-action 'self'`, which browsers also apply to the redirects that follow the submission. The
 * browser therefore leaves this origin from a page, and not by a redirect.
 */
function destinationOf(
  { urls }: AnyEndpoint,
  step: LogoutResult,
  isFromAppForm: boolean,
  context: HttpContext,
): string | [Page, HistoryTarget] {
  if (step.kind === 'logged-out')
    return [loggedOutPage(context.texts, step, urls.home), { url: urls.home, lasts: 'while logged out' }];
  if (step.kind === 'post') return [autoPostPage(context.texts, step.url, step.fields), { url: urls.logout }];
  return isFromAppForm && new URL(step.url).origin !== new URL(urls.logout).origin
    ? [onwardPage(context.texts, step.url), { url: urls.logout }]
    : step.url;
}

/** Shows the result of a finished logout, or sends the browser on with the next logout message. */
export function logoutReply(
  endpoint: AnyEndpoint,
  step: LogoutResult,
  context: HttpContext,
  isFromAppForm = false,
): Reply {
  const destination = destinationOf(endpoint, step, isFromAppForm, context);
  return typeof destination === 'string' ? redirectReply(destination) : pageReply(destination[0], 200, destination[1]);
}

/** Like `logoutReply`, for a caller that can only send the browser to a URL. A page is stored, and the URL shows it. */
export async function logoutUrl(endpoint: AnyEndpoint, step: LogoutResult, context: HttpContext): Promise<string> {
  const isFromAppForm = context.request.method === 'POST' && context.browser.isNavigating;
  const destination = destinationOf(endpoint, step, isFromAppForm, context);
  if (typeof destination === 'string') return destination;
  const [page, target] = destination;
  // The page is not bound to the browser, because the caller may be unable to set a cookie. Like a URL of the
  // HTTP-Redirect binding, the URL gives the message to whoever has it.
  return storePage(endpoint, { page, status: 200, isBound: false }, target, context);
}
