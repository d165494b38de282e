import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { type Claimant, isFresh } from '../factors/changes.js';
import { type Authentication, currentLogin, type IdpSession, type Login, recordLogin } from '../idp/session.js';
import { recordRequirement } from '../saml/audit.js';
import type { Exchange } from '../saml/exchange.js';
import { link } from '../sessions/participants.js';
import { dropPendingLogin, keepPendingLogin, pendingLoginOf } from '../sessions/pending-logins.js';
import { sessionById, startSession } from '../sessions/sessions.js';
import { userHolder } from '../store/shares.js';
import { predatesPassword } from '../users/source.js';
import { CHANGE_ACCOUNT, type Goal, isRequestHandle, wishesFor } from './goal.js';
import type { Proof } from './method.js';

/** How far this browser has come towards a goal. */
export interface Progress extends Proof, Claimant {
  readonly authentication: Authentication;
  /** Absent while the login is half finished. */
  readonly session?: IdpSession;
}

export async function keepHalf(
  idp: IdpEndpoint,
  handle: string | undefined,
  proof: Proof,
  exchange: Exchange,
): Promise<Progress> {
  const { user, authentication } = proof;
  recordRequirement(exchange, 'second factor');
  const pending = { userId: user.id, lastingId: user.lastingId, handle, authentication };
  return { ...proof, loginSecret: await keepPendingLogin(idp, pending, exchange) };
}

async function halfFor(idp: IdpEndpoint, { handle, plan }: Goal, exchange: Exchange): Promise<Progress | undefined> {
  // A request that has just arrived has no handle yet, and must not pass for the goal that has none.
  const pending =
    idp.secondFactor && (handle || !plan) ? await pendingLoginOf<Authentication>(idp, exchange) : undefined;
  if (!pending || pending.handle !== handle) return undefined;
  const { authentication, token } = pending;
  const user = await idp.users.recall(pending, undefined, exchange);
  return user && !predatesPassword(authentication, user) ? { user, authentication, loginSecret: token } : undefined;
}

export const progressIn = ({ user, session }: Login): Progress & Login => ({
  user,
  session,
  authentication: session.data,
  loginSecret: session.secretHash,
});

/** Undefined where there is no login, or where the goal wants a newer one. */
export async function progressTowards(idp: IdpEndpoint, goal: Goal, exchange: Exchange): Promise<Progress | undefined> {
  const half = await halfFor(idp, goal, exchange);
  if (half) return half;
  const login = await currentLogin(idp, exchange);
  if (!login) return undefined;
  const { instant, madeFor } = login.session.data;
  const isNewEnough =
    goal.handle === CHANGE_ACCOUNT
      ? isFresh(instant, exchange.now)
      : !wishesFor(goal).forceAuthn ||
        (madeFor !== undefined && madeFor === goal.handle && !goal.plan?.request.isAnswered);
  return isNewEnough ? progressIn(login) : undefined;
}

/** Logs the browser in. The caller sees to it that no factor is owed. A step-up gives the session a new secret, but no longer life. */
export async function openSession(
  idp: IdpEndpoint,
  proof: Proof & Pick<Progress, 'session'>,
  exchange: Exchange,
): Promise<Login> {
  const { user, authentication, holder = userHolder(idp.id, user.id), restsOn, session: steppedUp } = proof;
  const { store, browser, audit } = exchange;
  // A step-up must not bring back a session that was ended while its factor was being checked.
  if (steppedUp && !(await sessionById(store, steppedUp.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
  await dropPendingLogin(idp, exchange);
  const session = await startSession(idp, exchange, {
    userId: user.id,
    lastingId: user.lastingId,
    holder,
    data: { ...authentication, client: [browser.description, browser.address].filter(Boolean).join(', ') },
    notAfter: (restsOn ?? steppedUp)?.expiresAt,
  });
  if (restsOn) await link(store, session, restsOn);
  recordRequirement(exchange, 'nothing');
  audit.user = user.id;
  return { session, user };
}

/** A new session that no SP has asked for is a login to the IdP’s own pages, unless this request has already logged one. */
export function recordLoginWithoutSp(idp: IdpEndpoint, { handle, plan }: Goal, login: Login, exchange: Exchange): void {
  const isLogged = exchange.audit.events?.some(({ event }) => event === 'login');
  if (!plan && !isRequestHandle(handle) && !isLogged) recordLogin(idp, login, undefined, exchange);
}
