import { beginEcp } from '../sp/ecp.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import { loginUrlFor } from '../sp/forward-auth.js';
import { allowedReturnUrl } from '../sp/return-to.js';
import type { HttpContext } from './http-context.js';
import { jsonReply, paosReply, redirectReply, type Reply, withHeaders } from './reply.js';

/**
 * True if the client should be redirected to a login page. It is false for a script's request, which is recognised by
 * X-Requested-With, by `Sec-Fetch-Dest: empty`, or by an Accept header without HTML.
 */
function wantsPage({ request, browser }: HttpContext): boolean {
  const { accept, 'x-requested-with': requestedWith, 'sec-fetch-dest': fetchDestination } = request.headers;
  return (
    !requestedWith && fetchDestination !== 'empty' && (browser.isNavigating || (accept?.includes('text/html') ?? true))
  );
}

/**
 * Returns the URL to go to after the login. A redirect can repeat only a GET or HEAD request, so after any other method
 * the user returns to the page that sent the request. `returnToOrigins[0]` is the endpoint's own origin.
 */
function returnToOf(sp: SpEndpoint, { request: { method, originalUrl, headers } }: HttpContext): string | undefined {
  return method === 'GET' || method === 'HEAD' ? sp.returnToOrigins[0] + originalUrl : headers.referer;
}

/**
 * Answers a request that has no session. An ECP client gets an AuthnRequest, a browser is redirected to the login, and
 * any other client gets 401.
 */
export async function loginNeededReply(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  if (context.wantsEcp(sp))
    return paosReply(await beginEcp(sp, { returnTo: allowedReturnUrl(sp, returnToOf(sp, context)) }, context));
  if (wantsPage(context)) return redirectReply(loginUrlFor(sp, returnToOf(sp, context)));
  return withHeaders(jsonReply({ error: 'Not logged in.', loginUrl: sp.urls.login }, 401), {
    'X-Auth-Login': sp.urls.login,
  });
}
