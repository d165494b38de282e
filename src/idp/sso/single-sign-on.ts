import { authenticate, isPrompt, type LoginPrompt } from '../../authn/authenticate.js';
import type { LoginInput } from '../../authn/input.js';
import { resumeUrlOf, saveIfNew } from '../../authn/transaction.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import type { RequestContext } from '../../saml/context.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { LoginRequest, ReplyAddress } from './authn-request.js';
import { authorize, requireRequestedSubject } from './authorize.js';
import {
  checkAndSaveConsent,
  type ConsentAnswer,
  consentDeclinedError,
  type ConsentForm,
  consentForm,
} from './consent-step.js';
import { type LoginPlan, planLogin, planUnsolicited, validateAuthnRequest } from './plan.js';
import { issueErrorResponse, issueResponse } from './response.js';
import { markAnswered } from './stored-requests.js';
import { transactionFor } from './transaction.js';

/** Where the request for a single sign-on comes from. */
export type SsoRequest =
  /** An AuthnRequest has just arrived. */
  | { readonly kind: 'message'; readonly message: InboundMessage }
  /** The user has started the login at the IdP. */
  | { readonly kind: 'unsolicited'; readonly sp: string; readonly relayState?: string }
  /** The user continues with a request that was stored earlier. `handle` is its random ID in the store. */
  | {
      readonly kind: 'stored';
      readonly handle: string;
      readonly request: LoginRequest;
      readonly consent?: ConsentAnswer;
    };

/** What the browser gets next: the Response for the SP, or a page on the way to it. */
export type SsoStep = BrowserMessage | LoginPrompt | ConsentForm;

/**
 * Checks the request, and plans its Response. For a new AuthnRequest or a stored request, `onAddress` is called with
 * the ACS once it is safe to send an error Response there.
 */
async function validateAndPlan(
  idp: IdpEndpoint,
  ssoRequest: SsoRequest,
  context: RequestContext,
  onAddress: (address: ReplyAddress) => void,
): Promise<LoginPlan> {
  if (ssoRequest.kind === 'message') return validateAuthnRequest(idp, ssoRequest.message, context, onAddress);
  if (ssoRequest.kind === 'unsolicited') return planUnsolicited(idp, ssoRequest.sp, ssoRequest.relayState, context);
  await idp.peers.load(ssoRequest.request.sp);
  onAddress(ssoRequest.request);
  return planLogin(idp, ssoRequest.request, context);
}

/**
 * True if the browser may have a session although it sent no cookie, because a POST from another site carries no
 * SameSite=Lax cookie, and a request to another origin carries none of this IdP's. A redirect to the login URL then
 * makes the browser send the cookie.
 */
const mayLackSessionCookie = (idp: IdpEndpoint, ssoRequest: SsoRequest, { browser }: RequestContext): boolean =>
  ssoRequest.kind === 'message' &&
  (ssoRequest.message.binding !== 'Redirect' || idp.receivesOnOtherOrigin) &&
  !browser.cookie(idp, 'session');

/**
 * Implements the IdP's part of the Web Browser SSO profile (SAML profiles 4.1). Every HTTP request of a login runs
 * these steps from the top, and stops at the first one that needs the user. A stored request is planned and authorized
 * anew each time, so a change to the configuration or to the user takes effect at once.
 */
export async function singleSignOn(
  idp: IdpEndpoint,
  ssoRequest: SsoRequest,
  input: LoginInput,
  context: RequestContext,
): Promise<SsoStep> {
  const stored = ssoRequest.kind === 'stored' ? ssoRequest : undefined;
  // This holds only the reply address at first, and the whole request once that is validated. While it is undefined, an
  // error cannot be sent to the SP and is shown as a page.
  let request: LoginRequest | undefined;
  let response: BrowserMessage;
  try {
    // 1. Validate the request.
    const plan = await validateAndPlan(idp, ssoRequest, context, (address) => (request = address));
    request = plan.request;
    const transaction = transactionFor(idp, plan, stored?.handle, context);
    if (mayLackSessionCookie(idp, ssoRequest, context))
      return redirectTo(resumeUrlOf(idp, await saveIfNew(transaction)));
    if (stored?.consent?.isDeclined) throw await consentDeclinedError(idp, context);

    // 2. Authenticate the user, and step up to a second factor if one is needed.
    const login = await authenticate(idp, transaction, input, context);
    if (isPrompt(login)) return login;

    // 3. Authorize the user for this SP. The grant is the NameID and the attributes that the SP will get.
    const grant = authorize(idp, plan, login, context);

    // 4. Ask for consent.
    const question = await checkAndSaveConsent(idp, plan, login, grant, context, stored?.consent);
    if (question) return await consentForm(idp, plan, transaction, login, question, context);
    // The requested Subject is compared only after consent, because the result tells the SP who the user is.
    requireRequestedSubject(plan, login, grant, context);

    // 5. Issue the Response.
    response = await issueResponse(idp, plan, login, grant, context);
  } catch (thrown) {
    response = await issueErrorResponse(idp, request, thrown, context);
  }
  if (stored) await markAnswered(idp, stored.handle, stored.request, context);
  return response;
}
