import type { IdpEndpoint } from '../config/model.js';
import { recordRemainingStep } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { linkSessions } from '../saml/sessions/participants.js';
import { dropPendingLogin, pendingLoginOf, savePendingLogin } from '../saml/sessions/pending-logins.js';
import { sessionById, startSession } from '../saml/sessions/sessions.js';
import { userQuotaOwner } from '../store/quotas.js';
import { SignetError } from '../util/errors.js';
import type { AuthnResult } from './login-method.js';
import { type ChangeRequester, isFresh } from './mfa/changes.js';
import { type Authentication, currentLogin, type IdpSession, type Login, recordLogin } from './session.js';
import { predatesPassword } from './sources/source.js';
import { CHANGE_ACCOUNT, isRequestHandle, type LoginTransaction, wishesFor } from './transaction.js';

/** How far this browser has come towards a goal. */
export interface LoginState extends AuthnResult, ChangeRequester {
  readonly authentication: Authentication;
  /** Absent while the login is half finished. */
  readonly session?: IdpSession;
}

export async function keepHalf(
  idp: IdpEndpoint,
  handle: string | undefined,
  result: AuthnResult,
  context: RequestContext,
): Promise<LoginState> {
  const { user, authentication } = result;
  recordRemainingStep(context, 'second factor');
  const pending = { userId: user.id, immutableId: user.immutableId, handle, authentication };
  return { ...result, loginSecret: await savePendingLogin(idp, pending, context) };
}

async function halfFor(
  idp: IdpEndpoint,
  { handle, plan }: LoginTransaction,
  context: RequestContext,
): Promise<LoginState | undefined> {
  // A request that has just arrived has no handle yet, and must not pass for the goal that has none.
  const pending =
    idp.secondFactor && (handle || !plan) ? await pendingLoginOf<Authentication>(idp, context) : undefined;
  if (!pending || pending.handle !== handle) return undefined;
  const { authentication, token } = pending;
  const user = await idp.users.reloadUser(pending, undefined, context);
  return user && !predatesPassword(authentication, user) ? { user, authentication, loginSecret: token } : undefined;
}

export const stateOfLogin = ({ user, session }: Login): LoginState & Login => ({
  user,
  session,
  authentication: session.data,
  loginSecret: session.secretHash,
});

/** Undefined where there is no login, or where the goal wants a newer one. */
export async function progressTowards(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  context: RequestContext,
): Promise<LoginState | undefined> {
  const half = await halfFor(idp, transaction, context);
  if (half) return half;
  const login = await currentLogin(idp, context);
  if (!login) return undefined;
  const { instant, madeFor } = login.session.data;
  const isNewEnough =
    transaction.handle === CHANGE_ACCOUNT
      ? isFresh(instant, context.now)
      : !wishesFor(transaction).forceAuthn ||
        (madeFor !== undefined && madeFor === transaction.handle && !transaction.plan?.request.isAnswered);
  return isNewEnough ? stateOfLogin(login) : undefined;
}

/** Logs the browser in. The caller sees to it that no factor is owed. A step-up gives the session a new secret, but no longer life. */
export async function openSession(
  idp: IdpEndpoint,
  result: AuthnResult & Pick<LoginState, 'session'>,
  context: RequestContext,
): Promise<Login> {
  const {
    user,
    authentication,
    quotaOwner = userQuotaOwner(idp.id, user.id),
    upstreamSession,
    session: steppedUp,
  } = result;
  const { store, browser, audit } = context;
  // A step-up must not bring back a session that was ended while its factor was being checked.
  if (steppedUp && !(await sessionById(store, steppedUp.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
  await dropPendingLogin(idp, context);
  const session = await startSession(idp, context, {
    userId: user.id,
    immutableId: user.immutableId,
    quotaOwner,
    data: { ...authentication, client: [browser.description, browser.address].filter(Boolean).join(', ') },
    notAfter: (upstreamSession ?? steppedUp)?.expiresAt,
  });
  if (upstreamSession) await linkSessions(store, session, upstreamSession);
  recordRemainingStep(context, 'nothing');
  audit.user = user.id;
  return { session, user };
}

/** A new session that no SP has asked for is a login to the IdP’s own pages, unless this request has already logged one. */
export function recordLoginWithoutSp(
  idp: IdpEndpoint,
  { handle, plan }: LoginTransaction,
  login: Login,
  context: RequestContext,
): void {
  const isLogged = context.audit.events?.some(({ event }) => event === 'login');
  if (!plan && !isRequestHandle(handle) && !isLogged) recordLogin(idp, login, undefined, context);
}
