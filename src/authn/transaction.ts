import type { IdpEndpoint } from '../config/model.js';
import { displayOf, type PeerDisplay } from '../federation/peers/peer.js';
import type { AuthnRequest } from '../idp/sso/authn-request.js';
import { type ConsentQuestion, grantLogin } from '../idp/sso/authorize.js';
import type { LoginPlan } from '../idp/sso/plan.js';
import { issueResponse } from '../idp/sso/response.js';
import { storeRequest, withWaiting } from '../idp/sso/stored-requests.js';
import { recordRemainingStep } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { type BrowserMessage, redirectTo } from '../saml/outbound/messages.js';
import { isMultiFactor } from '../saml/parts/authn-context.js';
import { SignetError } from '../util/errors.js';
import { withQuery } from '../util/urls.js';
import { type Authentication, displayedUserName, type Login, suits } from './session.js';

/** In place of a request’s handle: the user logs in to see their account, or to change it. */
export const VIEW_ACCOUNT = 'account';
export const CHANGE_ACCOUNT = 'change-account';

/** What a login is for: an SP’s request, the account page, or, with neither, the IdP’s own home. */
export interface LoginTransaction {
  /** A request that has just arrived has none yet. */
  readonly handle?: string;
  readonly plan?: LoginPlan;
  /** The mark of the consent page that the user has just agreed to. */
  readonly agreedTo?: string;
}

export const isRequestHandle = (handle: string | undefined): handle is string =>
  !!handle && handle !== VIEW_ACCOUNT && handle !== CHANGE_ACCOUNT;

export const wishesFor = ({ handle, plan }: LoginTransaction): AuthnRequest =>
  plan?.request ?? { forceAuthn: handle === CHANGE_ACCOUNT };

export const insistsOnFactor = ({ plan }: LoginTransaction): boolean => plan?.peer.rules.requireSecondFactor === true;

export const satisfies = (idp: IdpEndpoint, transaction: LoginTransaction, authentication: Authentication): boolean =>
  suits(idp, wishesFor(transaction), authentication, transaction.plan?.peer) &&
  (!insistsOnFactor(transaction) || isMultiFactor(authentication));

export const resumeUrlOf = (idp: IdpEndpoint, { handle }: LoginTransaction): string =>
  withQuery(idp.urls.login, { request: handle });

export function withGoal<Step extends { readonly kind: string }>(
  idp: IdpEndpoint,
  handle: string | undefined,
  context: RequestContext,
  next: (transaction: LoginTransaction) => Promise<Step>,
): Promise<Step | BrowserMessage> {
  return isRequestHandle(handle)
    ? withWaiting(idp, handle, context, (plan) => next({ handle, plan }))
    : next({ handle });
}

/** The goal, kept for as long as the user needs to log in. */
export async function held(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  context: RequestContext,
): Promise<LoginTransaction> {
  return transaction.plan && !transaction.handle
    ? { ...transaction, handle: await storeRequest(idp, transaction.plan.request, context) }
    : transaction;
}

export interface ConsentForm extends LoginFormFields, ConsentQuestion {
  readonly kind: 'consent-form';
  readonly user: string;
  readonly privacyUrl?: string;
}

/** The last step for a login that is good enough, unless the user has yet to agree to what is sent. */
export async function reach(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  login: Login,
  context: RequestContext,
): Promise<BrowserMessage | ConsentForm> {
  const { handle, plan, agreedTo } = transaction;
  if (!plan) return redirectTo(handle ? idp.urls.account : idp.urls.home);
  const grant = await grantLogin(idp, plan, login, context, agreedTo);
  if (!('mark' in grant)) return issueResponse(idp, plan, login, grant, context);
  recordRemainingStep(context, 'consent');
  if (plan.request.isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The user has yet to agree to what is sent, and the request forbids asking.',
    );
  const form = formFieldsFor(idp, await held(idp, transaction, context), context);
  return {
    kind: 'consent-form',
    ...form,
    ...grant,
    user: displayedUserName(login),
    privacyUrl: plan.peer.metadata.privacyUrl,
  };
}

/** Every form of one login carries the same token. */
const purposeOf = (idp: IdpEndpoint, handle = ''): string => `login ${idp.id} ${handle}`;

/** What each form on the way to a goal has. */
export interface LoginFormFields {
  readonly handle?: string;
  readonly application?: PeerDisplay;
  readonly csrf: string;
  readonly error?: SignetError;
  /** Sending it may end in a redirect to the SP. */
  readonly leadsOn?: boolean;
}

export function formFieldsFor(
  idp: IdpEndpoint,
  { handle, plan }: LoginTransaction,
  { browser }: RequestContext,
): LoginFormFields {
  const application = plan && displayOf(plan.peer, browser.languages);
  const leadsOn = plan?.request.binding === 'Artifact';
  return { handle, application, leadsOn, csrf: browser.bindingToken(purposeOf(idp, handle)) };
}

export function requireCsrfToken(
  idp: IdpEndpoint,
  { handle, csrf }: LoginFormFields,
  { browser }: RequestContext,
): void {
  if (!browser.isValidBinding(purposeOf(idp, handle), csrf)) throw new SignetError('CSRF_INVALID');
}
