import type { SpEndpoint } from '../config/model.js';
import { beginEcp } from '../sp/ecp.js';
import { loginUrlFor } from '../sp/forward-auth.js';
import { allowedTarget } from '../sp/return-to.js';
import type { HttpContext } from './call.js';
import { jsonReply, paosReply, redirectReply, type Reply, withHeaders } from './reply.js';

/** A script’s own request says so, or does not ask for a page. */
function wantsPage({ request, browser }: HttpContext): boolean {
  const { accept, 'x-requested-with': script, 'sec-fetch-dest': use } = request.headers;
  return !script && use !== 'empty' && (browser.isNavigating || (accept?.includes('text/html') ?? true));
}

/** Only a GET can be repeated after the login. From any other, the user goes back to the page that sent it. */
function returnToOf(sp: SpEndpoint, { request: { method, originalUrl, headers } }: HttpContext): string | undefined {
  return method === 'GET' || method === 'HEAD' ? sp.returnToOrigins[0] + originalUrl : headers.referer;
}

/** For a request without a session. */
export async function loginNeededReply(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  if (context.wantsEcp(sp))
    return paosReply(await beginEcp(sp, { returnTo: allowedTarget(sp, returnToOf(sp, context)) }, context));
  if (wantsPage(context)) return redirectReply(loginUrlFor(sp, returnToOf(sp, context)));
  return withHeaders(jsonReply({ error: 'Not logged in.', loginUrl: sp.urls.login }, 401), {
    'X-Auth-Login': sp.urls.login,
  });
}
