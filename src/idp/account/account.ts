import { type LoginState, stateOfLogin } from '../../authn/login-state.js';
import { factorChangeDenial, isFresh } from '../../authn/mfa/changes.js';
import { FactorStore } from '../../authn/mfa/factor-store.js';
import { creationOptions, type PasskeyOptions } from '../../authn/mfa/passkeys.js';
import type { Factors } from '../../authn/mfa/records.js';
import {
  type Authentication,
  currentLogin,
  displayedUserName,
  type IdpSession,
  type Login,
} from '../../authn/session.js';
import type { User } from '../../authn/sources/source.js';
import { requiresSecondFactor } from '../../authn/step-up.js';
import { MANAGE_ACCOUNT, resumeUrlOf, VIEW_ACCOUNT } from '../../authn/transaction.js';
import { displayNameOf } from '../../federation/peers/peer.js';
import type { RequestContext } from '../../saml/context.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import { participantsOf } from '../../saml/sessions/participants.js';
import { sessionsOfUser } from '../../saml/sessions/sessions.js';
import type { Store } from '../../store/store.js';
import { SignetError } from '../../util/errors.js';
import { isSamePerson } from '../../util/same-person.js';
import { digestOf } from '../../util/tokens.js';
import { type Consent, consentsOf } from '../consent.js';
import type { IdpEndpoint } from '../endpoint.js';

interface SessionSummary {
  /**
   * A digest of the session's ID. The ID itself is never shown, because the SPs' session indexes are derived from it.
   */
  readonly name: string;
  readonly isCurrent: boolean;
  /** A description of the browser or other client that logged in. */
  readonly client?: string;
  readonly since: number;
  readonly applications: readonly string[];
}

/** The part of the account page that lists the user's second factors. */
export interface FactorsView {
  readonly factors: Factors;
  /** True if the user has no factor, and may add the first one only with an invitation link. */
  readonly needsLink: boolean;
  readonly passkey?: PasskeyOptions;
}

export interface AccountView {
  readonly kind: 'account';
  readonly user: string;
  readonly csrf: string;
  /**
   * True if the user may edit their second factors and end sessions without logging in again. The login must be recent,
   * and must have used a second factor if the user has one.
   */
  readonly mayChange: boolean;
  /** Absent if the IdP stores no second factors for this user. */
  readonly factorsView?: FactorsView;
  readonly sessions: readonly SessionSummary[];
  readonly consents: readonly Consent[];
  readonly error?: SignetError;
  /** The SPs that did not confirm the logout of a session that the user has just ended. */
  readonly stillLoggedIn?: readonly string[];
}

export type AccountUser = LoginState & Login;

/**
 * Redirects to the login, which then leads to the account page. `handle` is VIEW_ACCOUNT, which accepts an existing
 * session, or MANAGE_ACCOUNT, which forces a new login.
 */
export const redirectToLogin = (idp: IdpEndpoint, handle: string): BrowserMessage =>
  redirectTo(resumeUrlOf(idp, { handle }));

/** Returns the logged-in user if the browser has a session that meets the IdP's second-factor policy. */
export async function accountUserOf(idp: IdpEndpoint, context: RequestContext): Promise<AccountUser | undefined> {
  const login = await currentLogin(idp, context);
  context.audit.user = login?.user.id;
  const accountUser = login && stateOfLogin(login);
  return accountUser && !(await requiresSecondFactor(idp, accountUser, context)) ? accountUser : undefined;
}

/**
 * Returns the text that an account form's CSRF token is bound to. It includes the session's ID, so that the form is
 * valid only in the session that it was shown in.
 */
export const csrfPurpose = ({ session }: AccountUser): string => `account ${session.id}`;

export const publicSessionId = ({ id }: IdpSession): string => digestOf('account', id);

/**
 * Returns the user's sessions, newest first. Sessions are found by user name, and a name can be reassigned, so the
 * sessions of an earlier user with the same name are filtered out.
 */
export async function ownSessions(idp: IdpEndpoint, user: User, store: Store): Promise<IdpSession[]> {
  const sessions = await sessionsOfUser<Authentication>(idp, user.id, store);
  return sessions.filter((session) => isSamePerson(session, user)).sort((a, b) => b.data.instant - a.data.instant);
}

async function describeSessions(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  { store }: RequestContext,
): Promise<SessionSummary[]> {
  const summarize = async (session: IdpSession): Promise<SessionSummary> => {
    const entityIds = (await participantsOf(store, session.id)).map(({ peer }) => peer);
    await Promise.all(entityIds.flatMap((entityId) => idp.peers.load(entityId) ?? []));
    const peers = entityIds.flatMap((entityId) => idp.peers.get(entityId) ?? []);
    const { client, instant: since } = session.data;
    return {
      name: publicSessionId(session),
      isCurrent: session.id === accountUser.session.id,
      client,
      since,
      applications: [...new Set(peers.map(displayNameOf))],
    };
  };
  const summaries = await Promise.all((await ownSessions(idp, accountUser.user, store)).map(summarize));
  return summaries.sort((a, b) => Number(b.isCurrent) - Number(a.isCurrent));
}

interface ChangePermission {
  /** True if the login is recent enough for changes to the account, and used a second factor if one is needed. */
  readonly isFresh: boolean;
  readonly factors?: Factors;
  /** Why the user may not change their factors. */
  readonly denial?: SignetError;
}

export async function changePermissionOf(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  context: RequestContext,
): Promise<ChangePermission> {
  const { user, authentication } = accountUser;
  // The IdP stores no second factors if the feature is off, or if the user logged in at an upstream provider.
  if (!idp.secondFactor || authentication.upstream) return { isFresh: isFresh(authentication.instant, context.now) };
  const factors = await new FactorStore(idp, context).load(user);
  const denial = factorChangeDenial(idp, factors, accountUser, context);
  return { isFresh: denial?.code !== 'FRESH_LOGIN_NEEDED', factors, denial };
}

export async function accountViewOf(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  context: RequestContext,
): Promise<AccountView> {
  const { isFresh: mayChange, factors, denial } = await changePermissionOf(idp, accountUser, context);
  const { user } = accountUser;
  const policy = idp.secondFactor;
  const csrf = context.browser.browserToken(csrfPurpose(accountUser));
  const passkey =
    factors && policy?.allowsPasskeys && !denial
      ? creationOptions({ idp, policy, csrf, now: context.now }, user, factors)
      : undefined;
  return {
    kind: 'account',
    user: displayedUserName(accountUser),
    csrf,
    mayChange,
    factorsView: factors && { factors, needsLink: mayChange && denial !== undefined, passkey },
    sessions: await describeSessions(idp, accountUser, context),
    consents: (await consentsOf(idp, user, context.store)).sort((a, b) => b.givenAt - a.givenAt),
    error: denial?.code === 'INVITATION_INVALID' ? denial : undefined,
  };
}

export async function showAccount(idp: IdpEndpoint, context: RequestContext): Promise<AccountView | BrowserMessage> {
  const accountUser = await accountUserOf(idp, context);
  return accountUser ? accountViewOf(idp, accountUser, context) : redirectToLogin(idp, VIEW_ACCOUNT);
}

/**
 * Handles an invitation link, with which a user may add a first factor. Opening the link only stores its token in a
 * cookie. The token is not used up until a factor is added, so a mail scanner may open the link.
 */
export function openInvitation(idp: IdpEndpoint, token: string, { browser }: RequestContext): BrowserMessage {
  if (!/^[\w-]{32}$/.test(token)) throw new SignetError('INVITATION_INVALID', 'The link is cut short, or was changed.');
  browser.setCookie(idp, 'invitation', token, 2 * idp.limits.pendingLoginSeconds);
  return redirectToLogin(idp, MANAGE_ACCOUNT);
}
