import type { IdpEndpoint } from '../config/model.js';
import { displayOf, type Peer, type PeerDisplay } from '../federation/peers/peer.js';
import { storedRequest } from '../idp/sso/stored-requests.js';
import type { RequestContext } from '../saml/context.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import type { AuthnResult, UpstreamCallback, UpstreamChoice, UserChoice } from './login-method.js';
import { askToLogIn, hasSeveralMethods, type LoginForm, loginForm, recognise } from './login-page.js';
import {
  keepHalf,
  type LoginState,
  openSession,
  progressTowards,
  recordLoginWithoutSp,
  stateOfLogin,
} from './login-state.js';
import { askForFactor, type EnrolForm, type FactorForm } from './second-factor.js';
import { currentLogin } from './session.js';
import { lackOf, requiresSecondFactor } from './step-up.js';
import { type ConsentForm, isRequestHandle, type LoginTransaction, reach, withGoal } from './transaction.js';

/** The browser has come back to a request that is over. */
export interface Finished {
  readonly kind: 'finished';
  readonly isLoggedIn: boolean;
  readonly application?: PeerDisplay & { readonly url: string };
}

export type LoginStep = BrowserMessage | UpstreamChoice | LoginForm | FactorForm | EnrolForm | ConsentForm | Finished;

/** The next step towards a goal, from whatever this browser has shown so far. */
export async function nextStep(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<LoginStep> {
  const state = await progressTowards(idp, transaction, context);
  const lack = state && (await lackOf(idp, transaction, state, context));
  if (state?.session && lack === 'nothing')
    return reach(idp, transaction, { user: state.user, session: state.session }, context);
  const form = state && lack === 'factor' ? await askForFactor(idp, transaction, state, context) : undefined;
  if (form) return form;
  // Such a method is its IdP’s only one, and Signet keeps no factors for its users.
  const known = await recognise(idp, transaction, choice, context);
  if (!known) return askToLogIn(idp, transaction, choice, context);
  const login = await openSession(idp, known, context);
  recordLoginWithoutSp(idp, transaction, login, context);
  return reach(idp, transaction, login, context);
}

/** Where a user goes to use an SP. */
function entranceOf(peer: Peer, consumerUrl: string, { endpoints }: RequestContext): string {
  const local = [...endpoints.values()].find(({ entityId }) => entityId === peer.entityId);
  return peer.rules.loginUrl ?? local?.urls.home ?? new URL('/', consumerUrl).href;
}

async function finished(idp: IdpEndpoint, handle: string, context: RequestContext): Promise<Finished | undefined> {
  const request = await storedRequest(idp, handle, context);
  if (request && !request.isAnswered) return undefined;
  const isLoggedIn = (await currentLogin(idp, context)) !== undefined;
  const peer = request && idp.peers.get(request.sp);
  const application = peer && {
    ...displayOf(peer, context.browser.languages),
    url: entranceOf(peer, request.consumerUrl, context),
  };
  return request || isLoggedIn ? { kind: 'finished', isLoggedIn, application } : undefined;
}

export async function resumeLogin(
  idp: IdpEndpoint,
  handle: string | undefined,
  choice: UserChoice,
  context: RequestContext,
): Promise<LoginStep> {
  const over =
    context.browser.isNavigating && isRequestHandle(handle) ? await finished(idp, handle, context) : undefined;
  return over ?? withGoal(idp, handle, context, (transaction) => nextStep(idp, transaction, choice, context));
}

/** From the proof that a form or another provider gave to a session. While the policy wants a second factor, there is none. */
export async function conclude(
  idp: IdpEndpoint,
  handle: string | undefined,
  given: AuthnResult,
  context: RequestContext,
): Promise<LoginStep> {
  const result = { ...given, authentication: { ...given.authentication, madeFor: handle } };
  const state: LoginState = (await requiresSecondFactor(idp, result, context))
    ? await keepHalf(idp, handle, result, context)
    : stateOfLogin(await openSession(idp, result, context));
  const { user, session } = state;
  if (session) recordLoginWithoutSp(idp, { handle }, { user, session }, context);
  return withGoal(idp, handle, context, async (transaction) => {
    // Another login would be no better, so one that falls short goes on to be refused.
    if (session && (await lackOf(idp, transaction, state, context)) !== 'factor')
      return reach(idp, transaction, { user, session }, context);
    return (await askForFactor(idp, transaction, state, context)) ?? loginForm(idp, transaction, context);
  });
}

/** A failure at the only provider goes on to the SP. Where there are other ways in, the user may try one. */
export function comeHome(callback: UpstreamCallback, context: RequestContext): Promise<LoginStep> {
  const { idp, handle } = callback;
  if ('result' in callback) return conclude(idp, handle, callback.result, context);
  const { failure: error } = callback;
  context.audit.refusal = error;
  return withGoal(idp, handle, context, (transaction) =>
    hasSeveralMethods(idp)
      ? Promise.resolve({ ...loginForm(idp, transaction, context), error })
      : Promise.reject(error),
  );
}
