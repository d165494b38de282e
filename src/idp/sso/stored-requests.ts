import type { IdpEndpoint } from '../../config/model.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import { pendingRetention, type RequestContext } from '../../saml/context.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import { Table } from '../../store/tables.js';
import { SignetError } from '../../util/errors.js';
import { randomToken } from '../../util/tokens.js';
import { withQuery } from '../../util/urls.js';
import { defaultAcs } from './acs-selection.js';
import type { LoginRequest } from './authn-request.js';
import { type LoginPlan, planLogin, validateAuthnRequest } from './plan.js';
import { issueErrorResponse } from './response.js';

/** One record for each request, so that tabs do not disturb each other. It stays after the login, for the back button. */
const waiting = new Table<LoginRequest>('login');

/** What is done for a request that has passed its checks. A refusal in it goes to the SP, where SAML has a status for it. */
type Continuation<Step> = (plan: LoginPlan) => Promise<Step>;

/** Keeps a request while the user logs in, and returns its handle. */
export async function storeRequest(idp: IdpEndpoint, request: LoginRequest, context: RequestContext): Promise<string> {
  const handle = randomToken();
  await waiting.put(
    context.store,
    [idp.id, handle],
    { ...request, heldAt: context.now },
    pendingRetention(idp, request.sp, context),
  );
  return handle;
}

export const storedRequest = (
  idp: IdpEndpoint,
  handle: string,
  { store }: RequestContext,
): Promise<LoginRequest | undefined> => waiting.get(store, [idp.id, handle]);

export async function receiveAuthnRequest<Step>(
  idp: IdpEndpoint,
  inbound: InboundMessage,
  context: RequestContext,
  next: Continuation<Step>,
): Promise<Step | BrowserMessage> {
  let request: LoginRequest | undefined;
  try {
    const plan = await validateAuthnRequest(idp, inbound, context, (address) => (request = address));
    request = plan.request;
    if (inbound.binding === 'Redirect' || context.browser.cookie(idp, 'session')) return await next(plan);
    // A POST from another site brings no SameSite=Lax cookie. The GET that follows does.
    return redirectTo(withQuery(idp.urls.login, { request: await storeRequest(idp, request, context) }));
  } catch (thrown) {
    return issueErrorResponse(idp, request, thrown, context);
  }
}

export async function planUnsolicited(
  idp: IdpEndpoint,
  sp: string,
  relayState: string | undefined,
  context: RequestContext,
): Promise<LoginPlan> {
  await idp.peers.load(sp, context.browser.address);
  const peer = idp.peers.require(sp, context.now);
  return planLogin(idp, { sp, ...defaultAcs(idp, peer), relayState: relayState ?? peer.rules.relayState }, context);
}

/** Carries on with a waiting request. */
export async function withWaiting<Step extends { readonly kind: string }>(
  idp: IdpEndpoint,
  handle: string,
  context: RequestContext,
  next: Continuation<Step>,
): Promise<Step | BrowserMessage> {
  const request = await storedRequest(idp, handle, context);
  if (!request)
    throw new SignetError(
      'LOGIN_EXPIRED',
      `The request is unknown, or older than limits.pendingLoginSeconds (${idp.limits.pendingLoginSeconds}).`,
    );
  await idp.peers.load(request.sp);
  let step: Step | BrowserMessage;
  try {
    step = await next(planLogin(idp, request, context));
  } catch (thrown) {
    step = await issueErrorResponse(idp, request, thrown, context);
  }
  // The SP would refuse a second answer, so the back button must not set one off. Nor may one login meet ForceAuthn twice.
  if ((context.browser.isNavigating || request.forceAuthn) && 'isAnswer' in step)
    await waiting.put(
      context.store,
      [idp.id, handle],
      { ...request, isAnswered: true },
      pendingRetention(idp, request.sp, context),
    );
  return step;
}
