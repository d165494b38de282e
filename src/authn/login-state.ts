import { recordRemainingStep } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { linkSessions } from '../saml/sessions/participants.js';
import { dropBrowserPendingLogin, pendingLoginOf, savePendingLogin } from '../saml/sessions/pending-logins.js';
import { sessionById, startSession } from '../saml/sessions/sessions.js';
import { userQuotaOwner } from '../store/quotas.js';
import { SignetError } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import type { AuthnResult } from './login-method.js';
import { type FactorChangeRequester, isFresh } from './mfa/changes.js';
import { type Authentication, currentLogin, type IdpSession, type Login, recordLogin } from './session.js';
import { predatesPassword } from './sources/source.js';
import { MANAGE_ACCOUNT, isRequestHandle, type LoginTransaction } from './transaction.js';

/** How far a browser has got with logging in: who the user is, and which factors they have used. */
export interface LoginState extends AuthnResult, FactorChangeRequester {
  readonly authentication: Authentication;
  /** Absent while the login is pending, which means that it waits for a second factor. */
  readonly session?: IdpSession;
}

/** Stores a login whose first factor has passed. It is not a session until the second factor has passed too. */
export async function startPendingLogin(
  idp: AuthnEndpoint,
  handle: string | undefined,
  result: AuthnResult,
  context: RequestContext,
): Promise<LoginState> {
  const { user, authentication } = result;
  recordRemainingStep(context, 'second factor');
  const pending = { userId: user.id, immutableId: user.immutableId, handle, authentication };
  return { ...result, loginSecret: await savePendingLogin(idp, pending, context) };
}

/** Returns the browser's pending login, if it belongs to this transaction and its user and password are unchanged. */
async function pendingLoginFor(
  idp: AuthnEndpoint,
  { handle, application }: LoginTransaction,
  context: RequestContext,
): Promise<LoginState | undefined> {
  // The handle is the transaction's ID. An application's request has no handle until the request is saved, and must not
  // match a pending login to the IdP's home page, which has no handle either.
  const isUnsavedRequest = application && !handle;
  const pending =
    idp.secondFactor && !isUnsavedRequest ? await pendingLoginOf<Authentication>(idp, context) : undefined;
  if (!pending || pending.handle !== handle) return undefined;
  const { authentication, token } = pending;
  const user = await idp.users.reloadUser(pending, undefined, context);
  return user && !predatesPassword(authentication, user) ? { user, authentication, loginSecret: token } : undefined;
}

export const stateOfLogin = ({ user, session }: Login): LoginState & Login => ({
  user,
  session,
  authentication: session.data,
  // `loginSecret` identifies this login when its factors are changed. For a session it is the cookie's hash, and for a
  // pending login its token.
  loginSecret: session.secretHash,
});

/** Returns the browser's pending login or session, unless the transaction requires a newer login. */
export async function loginStateFor(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  context: RequestContext,
): Promise<LoginState | undefined> {
  const pending = await pendingLoginFor(idp, transaction, context);
  if (pending) return pending;
  const login = await currentLogin(idp, context);
  if (!login) return undefined;
  const { instant, madeFor } = login.session.data;
  const { forceAuthn, isAnswered } = transaction.requirements;
  // The fixed handle MANAGE_ACCOUNT means that the user wants to edit their account settings, which needs a recent
  // login. ForceAuthn needs a login that was made for this very request (`madeFor` is its handle). Once the request has
  // been answered, that login no longer counts as new.
  const isNewEnough =
    transaction.handle === MANAGE_ACCOUNT
      ? isFresh(instant, context.now)
      : !forceAuthn || (madeFor !== undefined && madeFor === transaction.handle && !isAnswered);
  return isNewEnough ? stateOfLogin(login) : undefined;
}

/**
 * Starts a session for the browser. The caller must already have checked that no second factor is required. If `result`
 * has a session, a second factor is being added to it (a step-up): the session gets a new secret, but keeps its expiry.
 */
export async function openSession(
  idp: AuthnEndpoint,
  result: AuthnResult & Pick<LoginState, 'session'>,
  context: RequestContext,
): Promise<Login> {
  const {
    user,
    authentication,
    quotaOwner = userQuotaOwner(idp.id, user.id),
    upstreamSession,
    session: sessionToStepUp,
  } = result;
  const { store, browser, audit } = context;
  // A step-up must not bring back a session that was ended while its factor was being checked.
  if (sessionToStepUp && !(await sessionById(store, sessionToStepUp.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
  await dropBrowserPendingLogin(idp, context);
  const session = await startSession(idp, context, {
    userId: user.id,
    immutableId: user.immutableId,
    quotaOwner,
    data: { ...authentication, client: [browser.description, browser.address].filter(Boolean).join(', ') },
    notAfter: (upstreamSession ?? sessionToStepUp)?.expiresAt,
  });
  if (upstreamSession) await linkSessions(store, session, upstreamSession);
  recordRemainingStep(context, 'nothing');
  audit.user = user.id;
  return { session, user };
}

/**
 * Records the login in the audit log if it is for the IdP's own pages, unless this HTTP request has already recorded a
 * login. A login to an application is recorded later, when its response is issued.
 */
export function recordLoginIfNoApplication(
  idp: AuthnEndpoint,
  { handle, application }: Pick<LoginTransaction, 'handle' | 'application'>,
  login: Login,
  context: RequestContext,
): void {
  const isAlreadyRecorded = context.audit.events?.some(({ event }) => event === 'login');
  // A login is for an application if `application` is set, or if the handle names a saved request that is not loaded.
  if (!application && !isRequestHandle(handle) && !isAlreadyRecorded) recordLogin(idp, login, undefined, context);
}
