import { beginEcp } from '../sp/ecp.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import { loginUrlFor } from '../sp/forward-auth.js';
import { allowedReturnUrl } from '../sp/return-to.js';
import type { HttpContext } from './http-context.js';
import { jsonReply, paosReply, redirectReply, type Reply, withHeaders } from './reply.js';

/** False for a script's request, which either identifies itself or does not accept HTML. */
function wantsPage({ request, browser }: HttpContext): boolean {
  const { accept, 'x-requested-with': requestedWith, 'sec-fetch-dest': fetchDestination } = request.headers;
  return (
    !requestedWith && fetchDestination !== 'empty' && (browser.isNavigating || (accept?.includes('text/html') ?? true))
  );
}

/**
 * Returns the URL to go to after the login. Only a GET or HEAD request can be repeated, so after any other method the
 * user returns to the page that sent the request.
 */
function returnToOf(sp: SpEndpoint, { request: { method, originalUrl, headers } }: HttpContext): string | undefined {
  return method === 'GET' || method === 'HEAD' ? sp.returnToOrigins[0] + originalUrl : headers.referer;
}

/** Answers a request that has no session. */
export async function loginNeededReply(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  if (context.wantsEcp(sp))
    return paosReply(await beginEcp(sp, { returnTo: allowedReturnUrl(sp, returnToOf(sp, context)) }, context));
  if (wantsPage(context)) return redirectReply(loginUrlFor(sp, returnToOf(sp, context)));
  return withHeaders(jsonReply({ error: 'Not logged in.', loginUrl: sp.urls.login }, 401), {
    'X-Auth-Login': sp.urls.login,
  });
}
