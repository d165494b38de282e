import type { AnyEndpoint } from '../../config/model.js';
import { publishedMetadata } from '../../saml/federation-metadata/document.js';
import type { SoapReply } from '../../saml/inbound/soap-service.js';
import type { LogoutResult } from '../../slo/respond.js';
import { receiveLogoutMessage, receiveSoapLogout, resumeLogout } from '../../slo/single-logout-service.js';
import { logOutFromPage } from '../../slo/start.js';
import { checkReturnTo } from '../../sp/return-to.js';
import { SignetError } from '../../util/errors.js';
import { redirectToOwnHost } from '../host.js';
import type { HttpContext, Routes } from '../http-context.js';
import { loggedOutPage, logoutFormPage } from '../pages/common.js';
import { browserMessageReply, pageReply, type Reply, textReply, withHeaders } from '../reply.js';

export const soapReply = ({ xml }: SoapReply): Reply => textReply('text/xml', xml);

async function metadata(endpoint: AnyEndpoint, { request }: HttpContext): Promise<Reply> {
  const { xml, version } = await publishedMetadata(endpoint);
  // `version` is a digest of the content and the signer. The ETag is weak, because the bytes can differ for the same
  // version: ECDSA and RSA-PSS signatures are randomised.
  const headers = { ETag: `W/"${version}"`, 'Cache-Control': 'no-cache' };
  if (request.headers['if-none-match']?.includes(`"${version}"`)) return { status: 304, headers };
  return withHeaders(textReply('application/samlmetadata+xml', xml), headers);
}

/**
 * Shows the result of a finished logout, or sends the browser on with the next logout message. Either way, `url`
 * takes this request's place in the browser's history, so that Back and Reload do not repeat the request.
 */
const logoutReply = ({ urls }: AnyEndpoint, step: LogoutResult, { texts }: HttpContext): Reply =>
  step.kind === 'logged-out'
    ? pageReply(loggedOutPage(texts, step, urls.home), 200, { url: urls.home, lasts: 'while logged out' })
    : browserMessageReply(texts, step, { url: urls.logout });

/** Validates the URL to go to after a logout. Only an SP supports such a URL, so an IdP ignores it. */
const returnToOf = (endpoint: AnyEndpoint, requested: string | undefined): string | undefined =>
  endpoint.role === 'sp' ? checkReturnTo(endpoint, requested) : undefined;

/** Returns the purpose for which the logout form's CSRF token is made, so that the token is valid for nothing else. */
const logoutPurpose = ({ id }: AnyEndpoint): string => `logout ${id}`;

/** Continues the logout that the `request` parameter names, if there is one, and otherwise shows the logout form. */
async function showLogout(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> {
  const { query, browser } = context;
  const redirect =
    browser.isNavigating && !query.has('request') && redirectToOwnHost(endpoint, endpoint.urls.logout, context);
  if (redirect) return redirect;
  const resumed = await resumeLogout(endpoint, query.get('request'), context);
  if (resumed) return logoutReply(endpoint, resumed, context);
  const fields = {
    csrf: browser.browserToken(logoutPurpose(endpoint)),
    returnTo: returnToOf(endpoint, query.get('returnTo')),
  };
  return pageReply(logoutFormPage(context.texts, endpoint.urls.logout, fields));
}

async function submitLogout(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> {
  const form = await context.form();
  // An application on the same origin can post here from its own logout button, and has no CSRF token. The Origin
  // header is enough in that case, because another site cannot forge it.
  const isSameOrigin = context.request.headers.origin === new URL(endpoint.urls.logout).origin;
  if (!isSameOrigin && !context.browser.isTokenOfThisBrowser(logoutPurpose(endpoint), form.get('csrf') ?? ''))
    throw new SignetError('CSRF_INVALID');
  return logoutReply(
    endpoint,
    await logOutFromPage(endpoint, returnToOf(endpoint, form.get('returnTo')), context),
    context,
  );
}

async function singleLogout(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> {
  return logoutReply(endpoint, await receiveLogoutMessage(endpoint, await context.browserMessage(), context), context);
}

export const SHARED_ROUTES: Routes<AnyEndpoint> = {
  metadata: { GET: metadata },
  logout: { GET: showLogout, POST: submitLogout },
  singleLogout: { GET: singleLogout, POST: singleLogout },
  singleLogoutSoap: {
    POST: async (endpoint, context) =>
      soapReply(await receiveSoapLogout(endpoint, await context.soapMessage(), context)),
  },
};
