import type { LoginRequirements } from '../../authn/requirements.js';
import type { LoginTransaction } from '../../authn/transaction.js';
import { displayOf } from '../../federation/peers/peer.js';
import { validLoginHint } from '../../saml/bindings/decode.js';
import type { RequestContext } from '../../saml/context.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { LoginPlan } from './plan.js';
import { loginHintFromSubject } from './requested-subject.js';
import { storeRequest } from './stored-requests.js';

/** Returns what the user's login must satisfy, according to the AuthnRequest and the SP's settings. */
export function requirementsOf({ request, peer }: LoginPlan): LoginRequirements {
  return {
    forceAuthn: request.forceAuthn,
    isPassive: request.isPassive,
    context: request.context,
    proxyCount: request.proxyCount,
    idpList: request.idpList,
    getComplete: request.getComplete,
    requesterIds: request.requesterIds,
    requireSecondFactor: peer.rules.requireSecondFactor,
    loginHint: validLoginHint(loginHintFromSubject(request)) ?? request.loginHint,
    // `heldAt` is the time at which the request was stored. With ForceAuthn, the user must log in after that time.
    savedAt: request.heldAt,
    isAnswered: request.isAnswered,
  };
}

/**
 * Returns the login transaction, which tells the authentication code what the SP requires, how to display the SP, and
 * how to store its request. `handle` is the request's random ID in the store, if it is already stored.
 */
export function transactionFor(
  idp: IdpEndpoint,
  plan: LoginPlan,
  handle: string | undefined,
  context: RequestContext,
): LoginTransaction {
  const { peer, request } = plan;
  return {
    handle,
    requirements: requirementsOf(plan),
    application: {
      id: peer.entityId,
      // An artifact reaches the SP by a redirect, whereas HTTP-POST uses a form.
      respondsByRedirect: request.binding === 'Artifact',
      display: () => displayOf(peer, context.browser.languages),
      saveRequest: () => storeRequest(idp, request, context),
    },
  };
}
