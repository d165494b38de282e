import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { LoginPlan } from '../idp/plan.js';
import type { Wishes } from '../idp/request.js';
import { issueLogin } from '../idp/respond.js';
import { type Authentication, type Login, suits } from '../idp/session.js';
import { hold, withWaiting } from '../idp/waiting.js';
import { type Look, lookOf } from '../peers/peer.js';
import { isMultiFactor } from '../saml/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound.js';

/** In place of a request’s handle: the user logs in to see their account, or to change it. */
export const SEE_ACCOUNT = 'account';
export const CHANGE_ACCOUNT = 'change-account';

/** What a login is for: an SP’s request, the account page, or, with neither, the IdP’s own home. */
export interface Goal {
  /** A request that has just arrived has none yet. */
  readonly handle?: string;
  readonly plan?: LoginPlan;
}

export const isRequestHandle = (handle: string | undefined): handle is string =>
  !!handle && handle !== SEE_ACCOUNT && handle !== CHANGE_ACCOUNT;

export const wishesFor = ({ handle, plan }: Goal): Wishes => plan?.request ?? { forceAuthn: handle === CHANGE_ACCOUNT };

export const insistsOnFactor = ({ plan }: Goal): boolean => plan?.peer.rules.requireSecondFactor === true;

export const wouldReach = (idp: IdpEndpoint, goal: Goal, authentication: Authentication): boolean =>
  suits(idp, wishesFor(goal), authentication) && (!insistsOnFactor(goal) || isMultiFactor(authentication));

export const urlOf = (idp: IdpEndpoint, { handle }: Goal): string => withQuery(idp.urls.login, { request: handle });

export function withGoal<Step extends { readonly kind: string }>(
  idp: IdpEndpoint,
  handle: string | undefined,
  exchange: Exchange,
  next: (goal: Goal) => Promise<Step>,
): Promise<Step | Delivery> {
  return isRequestHandle(handle)
    ? withWaiting(idp, handle, exchange, (plan) => next({ handle, plan }))
    : next({ handle });
}

/** The goal, kept for as long as the user needs to log in. */
export async function held(idp: IdpEndpoint, goal: Goal, exchange: Exchange): Promise<Goal> {
  return goal.plan && !goal.handle ? { ...goal, handle: await hold(idp, goal.plan.request, exchange) } : goal;
}

export async function reach(
  idp: IdpEndpoint,
  { handle, plan }: Goal,
  login: Login,
  exchange: Exchange,
): Promise<Delivery> {
  return plan ? issueLogin(idp, plan, login, exchange) : redirectTo(handle ? idp.urls.account : idp.urls.home);
}

/** Every form of one login carries the same token. */
const purposeOf = (idp: IdpEndpoint, handle = ''): string => `login ${idp.id} ${handle}`;

/** What each form on the way to a goal has. */
export interface Form {
  readonly handle?: string;
  readonly application?: Look;
  readonly csrf: string;
  readonly error?: SignetError;
}

export function formFor(idp: IdpEndpoint, { handle, plan }: Goal, { browser }: Exchange): Form {
  return { handle, application: plan && lookOf(plan.peer), csrf: browser.proof(purposeOf(idp, handle)) };
}

export function requireOwnForm(idp: IdpEndpoint, { handle, csrf }: Form, { browser }: Exchange): void {
  if (!browser.holds(purposeOf(idp, handle), csrf)) throw new SignetError('CSRF_INVALID');
}
