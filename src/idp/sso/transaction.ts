import type { LoginTransaction } from '../../authn/transaction.js';
import { displayOf } from '../../federation/peers/peer.js';
import type { RequestContext } from '../../saml/context.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { LoginPlan } from './plan.js';
import { storeRequest } from './stored-requests.js';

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
  const { peer, request, requirements } = plan;
  return {
    handle,
    requirements,
    application: {
      id: peer.entityId,
      // An artifact reaches the SP by a redirect, whereas HTTP-POST uses a form.
      respondsByRedirect: request.binding === 'Artifact',
      display: () => displayOf(peer, context.browser.languages),
      saveRequest: () => storeRequest(idp, request, context),
    },
  };
}
