import type { IdpEndpoint } from '../config/model.js';
import { currentLogin } from '../idp/session.js';
import { waitingRequest } from '../idp/waiting.js';
import { type Look, lookOf, type Peer } from '../peers/peer.js';
import type { Exchange } from '../saml/exchange.js';
import type { Delivery } from '../saml/outbound/messages.js';
import { type ConsentForm, type Goal, isRequestHandle, reach, withGoal } from './goal.js';
import type { Choice, Homecoming, Proof, UpstreamChoice } from './method.js';
import { askToLogIn, hasSeveralMethods, type LoginForm, loginForm, recognise } from './methods.js';
import { lackOf, owesFactor } from './policy.js';
import { keepHalf, openSession, type Progress, progressIn, progressTowards, recordLoginWithoutSp } from './progress.js';
import { askForFactor, type EnrolForm, type FactorForm } from './second-step.js';

/** The browser has come back to a request that is over. */
export interface Finished {
  readonly kind: 'finished';
  readonly isLoggedIn: boolean;
  readonly application?: Look & { readonly url: string };
}

export type LoginStep = Delivery | UpstreamChoice | LoginForm | FactorForm | EnrolForm | ConsentForm | Finished;

/** The next step towards a goal, from whatever this browser has shown so far. */
export async function nextStep(idp: IdpEndpoint, goal: Goal, choice: Choice, exchange: Exchange): Promise<LoginStep> {
  const progress = await progressTowards(idp, goal, exchange);
  const lack = progress && (await lackOf(idp, goal, progress, exchange));
  if (progress?.session && lack === 'nothing')
    return reach(idp, goal, { user: progress.user, session: progress.session }, exchange);
  const form = progress && lack === 'factor' ? await askForFactor(idp, goal, progress, exchange) : undefined;
  if (form) return form;
  // Such a method is its IdP’s only one, and Signet keeps no factors for its users.
  const known = await recognise(idp, goal, choice, exchange);
  if (!known) return askToLogIn(idp, goal, choice, exchange);
  const login = await openSession(idp, known, exchange);
  recordLoginWithoutSp(idp, goal, login, exchange);
  return reach(idp, goal, login, exchange);
}

/** Where a user goes to use an SP. */
function entranceOf(peer: Peer, consumerUrl: string, { endpoints }: Exchange): string {
  const local = [...endpoints.values()].find(({ entityId }) => entityId === peer.entityId);
  return peer.rules.loginUrl ?? local?.urls.home ?? new URL('/', consumerUrl).href;
}

async function finished(idp: IdpEndpoint, handle: string, exchange: Exchange): Promise<Finished | undefined> {
  const request = await waitingRequest(idp, handle, exchange);
  if (request && !request.isAnswered) return undefined;
  const isLoggedIn = (await currentLogin(idp, exchange)) !== undefined;
  const peer = request && idp.peers.get(request.sp);
  const application = peer && {
    ...lookOf(peer, exchange.browser.languages),
    url: entranceOf(peer, request.consumerUrl, exchange),
  };
  return request || isLoggedIn ? { kind: 'finished', isLoggedIn, application } : undefined;
}

export async function resumeLogin(
  idp: IdpEndpoint,
  handle: string | undefined,
  choice: Choice,
  exchange: Exchange,
): Promise<LoginStep> {
  const over =
    exchange.browser.isNavigating && isRequestHandle(handle) ? await finished(idp, handle, exchange) : undefined;
  return over ?? withGoal(idp, handle, exchange, (goal) => nextStep(idp, goal, choice, exchange));
}

/** From the proof that a form or another provider gave to a session. While the policy wants a second factor, there is none. */
export async function conclude(
  idp: IdpEndpoint,
  handle: string | undefined,
  given: Proof,
  exchange: Exchange,
): Promise<LoginStep> {
  const proof = { ...given, authentication: { ...given.authentication, madeFor: handle } };
  const progress: Progress = (await owesFactor(idp, proof, exchange))
    ? await keepHalf(idp, handle, proof, exchange)
    : progressIn(await openSession(idp, proof, exchange));
  const { user, session } = progress;
  if (session) recordLoginWithoutSp(idp, { handle }, { user, session }, exchange);
  return withGoal(idp, handle, exchange, async (goal) => {
    // Another login would be no better, so one that falls short goes on to be refused.
    if (session && (await lackOf(idp, goal, progress, exchange)) !== 'factor')
      return reach(idp, goal, { user, session }, exchange);
    return (await askForFactor(idp, goal, progress, exchange)) ?? loginForm(idp, goal, exchange);
  });
}

/** A failure at the only provider goes on to the SP. Where there are other ways in, the user may try one. */
export function comeHome(homecoming: Homecoming, exchange: Exchange): Promise<LoginStep> {
  const { idp, handle } = homecoming;
  if ('proof' in homecoming) return conclude(idp, handle, homecoming.proof, exchange);
  const { failure: error } = homecoming;
  exchange.audit.refusal = error;
  return withGoal(idp, handle, exchange, (goal) =>
    hasSeveralMethods(idp) ? Promise.resolve({ ...loginForm(idp, goal, exchange), error }) : Promise.reject(error),
  );
}
