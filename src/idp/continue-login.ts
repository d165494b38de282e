import { authenticate, isPrompt } from '../authn/authenticate.js';
import type { LoginInput } from '../authn/input.js';
import { currentLogin } from '../authn/session.js';
import { isRequestHandle, transactionWithoutApplication } from '../authn/transaction.js';
import { displayOf, type Peer, type PeerDisplay } from '../federation/peers/peer.js';
import type { RequestContext } from '../saml/context.js';
import { urlsOf } from '../saml/endpoint.js';
import { redirectTo } from '../saml/outbound/messages.js';
import { SignetError } from '../util/errors.js';
import type { IdpEndpoint } from './endpoint.js';
import { type ConsentAnswer, consentDeclinedError } from './sso/consent-step.js';
import { singleSignOn, type SsoStep } from './sso/single-sign-on.js';
import { storedRequest } from './sso/stored-requests.js';

/** The page that a user sees on returning to a login URL whose request has been answered or has expired. */
export interface Finished {
  readonly kind: 'finished';
  readonly isLoggedIn: boolean;
  /** The SP that sent the request, with a link to it. It is absent if the request or the SP is no longer known. */
  readonly application?: PeerDisplay & { readonly url: string };
}

/**
 * Returns the URL at which a user starts using an SP: its configured `loginUrl`, or its home page if the SP is one of
 * this server's own endpoints, or else the path "/" at the origin of its ACS URL.
 */
function startUrlOf(peer: Peer, consumerUrl: string, { endpoints }: RequestContext): string {
  const localEndpoint = [...endpoints.values()].find(
    (endpoint) =>
      endpoint.role === 'sp' &&
      endpoint.entityId === peer.entityId &&
      urlsOf(endpoint, 'assertionConsumer').includes(consumerUrl),
  );
  return peer.rules.loginUrl ?? localEndpoint?.urls.home ?? new URL('/', consumerUrl).href;
}

/**
 * Returns the `Finished` page if the browser has navigated back to a request that has been answered, or to an expired
 * request while the user is logged in. Otherwise it returns undefined. `handle` is the stored request's random ID.
 */
export async function finishedPageFor(
  idp: IdpEndpoint,
  handle: string | undefined,
  context: RequestContext,
): Promise<Finished | undefined> {
  if (!context.browser.isNavigating || !isRequestHandle(handle)) return undefined;
  const request = await storedRequest(idp, handle, context);
  if (request && !request.isAnswered) return undefined;
  const isLoggedIn = (await currentLogin(idp, context)) !== undefined;
  const peer = request && idp.peers.get(request.sp);
  const application = peer && {
    ...displayOf(peer, context.browser.languages),
    url: startUrlOf(peer, request.consumerUrl, context),
  };
  return request || isLoggedIn ? { kind: 'finished', isLoggedIn, application } : undefined;
}

/**
 * Continues the login that `handle` identifies. The handle is the random ID of an SP's stored request, or
 * `VIEW_ACCOUNT` or `MANAGE_ACCOUNT` for the account page. Without a handle, the login leads to the IdP's home page.
 */
export async function continueLogin(
  idp: IdpEndpoint,
  handle: string | undefined,
  input: LoginInput,
  context: RequestContext,
  consent?: ConsentAnswer,
): Promise<SsoStep> {
  if (isRequestHandle(handle)) {
    const request = await storedRequest(idp, handle, context);
    if (request) return singleSignOn(idp, { kind: 'stored', handle, request, consent }, input, context);
    // An expired request is an error, except after a wrong password (`rejected`). The login form is then shown again,
    // because the right password will still start a session at the IdP, although the SP will get no Response.
    if (input.kind !== 'rejected')
      throw new SignetError(
        'LOGIN_EXPIRED',
        `The request is unknown, or older than limits.pendingLoginSeconds (${idp.limits.pendingLoginSeconds}).`,
      );
  }
  if (consent?.isDeclined) throw await consentDeclinedError(idp, context);
  const login = await authenticate(idp, transactionWithoutApplication(handle), input, context);
  // A prompt is a further step for the user, such as a form. Otherwise the login is complete.
  return isPrompt(login) ? login : redirectTo(handle ? idp.urls.account : idp.urls.home);
}
