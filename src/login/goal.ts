import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { type ConsentQuestion, grantLogin } from '../idp/grant.js';
import type { LoginPlan } from '../idp/plan.js';
import type { Wishes } from '../idp/request.js';
import { issueLogin } from '../idp/respond.js';
import { type Authentication, type Login, shownName, suits } from '../idp/session.js';
import { hold, withWaiting } from '../idp/waiting.js';
import { type Look, lookOf } from '../peers/peer.js';
import { recordRequirement } from '../saml/audit.js';
import { isMultiFactor } from '../saml/parts/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound/messages.js';

/** In place of a request’s handle: the user logs in to see their account, or to change it. */
export const SEE_ACCOUNT = 'account';
export const CHANGE_ACCOUNT = 'change-account';

/** What a login is for: an SP’s request, the account page, or, with neither, the IdP’s own home. */
export interface Goal {
  /** A request that has just arrived has none yet. */
  readonly handle?: string;
  readonly plan?: LoginPlan;
  /** The mark of the consent page that the user has just agreed to. */
  readonly agreedTo?: string;
}

export const isRequestHandle = (handle: string | undefined): handle is string =>
  !!handle && handle !== SEE_ACCOUNT && handle !== CHANGE_ACCOUNT;

export const wishesFor = ({ handle, plan }: Goal): Wishes => plan?.request ?? { forceAuthn: handle === CHANGE_ACCOUNT };

export const insistsOnFactor = ({ plan }: Goal): boolean => plan?.peer.rules.requireSecondFactor === true;

export const wouldReach = (idp: IdpEndpoint, goal: Goal, authentication: Authentication): boolean =>
  suits(idp, wishesFor(goal), authentication, goal.plan?.peer) &&
  (!insistsOnFactor(goal) || isMultiFactor(authentication));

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

export interface ConsentForm extends Form, ConsentQuestion {
  readonly kind: 'consent-form';
  readonly user: string;
  readonly privacyUrl?: string;
}

/** The last step for a login that is good enough, unless the user has yet to agree to what is sent. */
export async function reach(
  idp: IdpEndpoint,
  goal: Goal,
  login: Login,
  exchange: Exchange,
): Promise<Delivery | ConsentForm> {
  const { handle, plan, agreedTo } = goal;
  if (!plan) return redirectTo(handle ? idp.urls.account : idp.urls.home);
  const grant = await grantLogin(idp, plan, login, exchange, agreedTo);
  if (!('mark' in grant)) return issueLogin(idp, plan, login, grant, exchange);
  recordRequirement(exchange, 'consent');
  if (plan.request.isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The user has yet to agree to what is sent, and the request forbids asking.',
    );
  const form = formFor(idp, await held(idp, goal, exchange), exchange);
  return { kind: 'consent-form', ...form, ...grant, user: shownName(login), privacyUrl: plan.peer.metadata.privacyUrl };
}

/** Every form of one login carries the same token. */
const purposeOf = (idp: IdpEndpoint, handle = ''): string => `login ${idp.id} ${handle}`;

/** What each form on the way to a goal has. */
export interface Form {
  readonly handle?: string;
  readonly application?: Look;
  readonly csrf: string;
  readonly error?: SignetError;
  /** Sending it may end in a redirect to the SP. */
  readonly leadsOn?: boolean;
}

export function formFor(idp: IdpEndpoint, { handle, plan }: Goal, { browser }: Exchange): Form {
  const [application, leadsOn] = [plan && lookOf(plan.peer, browser.languages), plan?.request.binding === 'Artifact'];
  return { handle, application, leadsOn, csrf: browser.proof(purposeOf(idp, handle)) };
}

export function requireOwnForm(idp: IdpEndpoint, { handle, csrf }: Form, { browser }: Exchange): void {
  if (!browser.holds(purposeOf(idp, handle), csrf)) throw new SignetError('CSRF_INVALID');
}
