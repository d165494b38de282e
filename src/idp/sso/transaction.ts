import type { LoginRequirements } from '../../authn/requirements.js';
import type { LoginTransaction } from '../../authn/transaction.js';
import { displayOf } from '../../federation/peers/peer.js';
import { validLoginHint } from '../../saml/bindings/decode.js';
import type { RequestContext } from '../../saml/context.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { LoginPlan } from './plan.js';
import { loginHintFromSubject } from './requested-subject.js';
import { storeRequest } from './stored-requests.js';

/** Translates an AuthnRequest and the SP's settings into the terms of the authentication layer. */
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
    savedAt: request.heldAt,
    isAnswered: request.isAnswered,
  };
}

/** Returns the login transaction for an SP's request. `handle` is set if the request is already stored. */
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
      respondsByRedirect: request.binding === 'Artifact',
      display: () => displayOf(peer, context.browser.languages),
      saveRequest: () => storeRequest(idp, request, context),
    },
  };
}
