import type { Peer } from '../federation/peers/peer.js';
import type { RuleInput } from '../federation/rules/expression.js';
import { recordEvent } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import type { AuthnContext } from '../saml/parts/authn-context.js';
import type { ProxyRestriction } from '../saml/parts/proxy-restriction.js';
import { browserSession, type Session } from '../saml/sessions/sessions.js';
import { valuesOf } from '../util/attributes.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import type { WorkBudget } from '../util/work-budget.js';
import type { AuthnEndpoint } from './endpoint.js';
import { FactorStore } from './mfa/factor-store.js';
import { isFactorStillValid, type UsedFactor } from './mfa/used-factor.js';
import { unqualifiedIdOf } from './sources/directory.js';
import { predatesPassword, type SessionSource, type UpstreamIdentity, type User } from './sources/source.js';

/** What a session stores about the upstream assertion or ID token that it is based on. */
export interface UpstreamLogin extends UpstreamIdentity {
  /** The AuthenticatingAuthority values: the IdPs behind the issuer. */
  readonly authorities?: readonly string[];
  /**
   * Set if an MDQ service may know one of those authorities as another upstream IdP, which the issuer must not
   * impersonate.
   */
  readonly hasUnprovenAuthorities?: true;
  /** True if the user's upstream ID changes with each login. */
  readonly isTransient: boolean;
  /** True if there are other upstream IdPs, which could assert the same attribute values. */
  readonly isOneOfSeveral: boolean;
  readonly proxyRestriction?: ProxyRestriction;
}

export interface Authentication extends AuthnContext {
  readonly instant: number;
  readonly upstream?: UpstreamLogin;
  /** When the user last used one of their second factors here. */
  readonly factorAt?: number;
  readonly factor?: UsedFactor;
  /** The factor that completed the login, if another has been used since. The session is valid only while both are. */
  readonly firstFactor?: UsedFactor;
  /** The user’s `passwordVersion` at this login, even if a passkey was used instead. */
  readonly passwordVersion?: string;
  /**
   * The handle of the login transaction for which the user logged in. ForceAuthn is satisfied for that transaction
   * only.
   */
  readonly madeFor?: string;
  /** The browser and address, for the user's own list of sessions. */
  readonly client?: string;
}

/** Returns the other IdPs that a login passed through, with the nearest last (SAML core 3.4.1.5.1). */
export function authoritiesOf({ upstream }: Authentication): string[] {
  return upstream
    ? [...(upstream.authorities ?? []).filter((other) => other !== upstream.issuer), upstream.issuer]
    : [];
}

/** Returns the authorities that may satisfy an IDPList. */
export const provenAuthoritiesOf = (authentication: Authentication): string[] =>
  authoritiesOf(authentication).slice(authentication.upstream?.hasUnprovenAuthorities ? -1 : 0);

export type IdpSession = Session<Authentication>;

export interface Login {
  readonly session: IdpSession;
  readonly user: User;
}

/** The user that an assertion is about, with or without a session. */
export interface Subject {
  readonly user: User;
  readonly upstream?: UpstreamLogin;
}

export const subjectOf = ({ user, session }: Login): Subject => ({ user, upstream: session.data.upstream });

export const ruleInputFor = ({ id, attributes }: User, { entityId }: Peer, budget: WorkBudget): RuleInput => ({
  user: attributes,
  userId: id,
  peerId: entityId,
  budget,
});

type StoreContext = Pick<RequestContext, 'store' | 'endpoints' | 'now'>;

/** Returns false once the user's password has changed, or the factor that the session used has been removed. */
export async function areCredentialsCurrent(
  idp: AuthnEndpoint,
  { data, secretHash }: IdpSession,
  user: User,
  context: StoreContext,
): Promise<boolean> {
  if (predatesPassword(data, user)) return false;
  if (data.factorAt === undefined || !idp.secondFactor) return true;
  const factors = await new FactorStore(idp, context).load(user).catch(signetErrorOrRethrow);
  if (!(factors instanceof SignetError)) return isFactorStillValid(factors, data, secretHash);
  // The browser must still get the login page. The next login then reports what is wrong with the record.
  if (factors.code === 'FACTORS_UNREADABLE' || factors.code === 'USER_ID_CLASH') return false;
  throw factors;
}

/** Returns the session's user, or undefined if the session is no longer valid for them. */
export async function sessionUser(
  idp: AuthnEndpoint,
  session: IdpSession,
  context: StoreContext,
): Promise<User | undefined> {
  const user = await idp.users.reloadUser(session, session.data.upstream, context);
  return user && (await areCredentialsCurrent(idp, session, user, context)) ? user : undefined;
}

/**
 * Logs a login to `peer`, which has been issued an assertion. Without a peer, the user has logged in to the IdP's own
 * pages.
 */
export function recordLogin(
  idp: AuthnEndpoint,
  { user, session }: Login,
  peer: string | undefined,
  context: RequestContext,
): void {
  recordEvent(context, { event: 'login', endpoint: idp.key, user: user.id, peer, factor: session.data.factor?.kind });
}

/** A session that is based on the application's session is valid only while the application reports the same login. */
async function appSessionUser(
  source: SessionSource,
  session: IdpSession,
  { browser }: RequestContext,
): Promise<User | undefined> {
  const appUser = await source.current(browser.request);
  const { instant, contextClass } = session.data;
  const isSameLogin =
    appUser?.contextClass === contextClass && (appUser.authenticatedAt?.getTime() ?? instant) === instant;
  return isSameLogin && appUser.id === session.userId && appUser.immutableId === session.immutableId
    ? appUser
    : undefined;
}

export async function currentLogin(idp: AuthnEndpoint, context: RequestContext): Promise<Login | undefined> {
  const session = await browserSession<Authentication>(idp, context);
  const { appSession } = idp.users;
  const user =
    session && (await (appSession ? appSessionUser(appSession, session, context) : sessionUser(idp, session, context)));
  return user && { session, user };
}

/** An OpenID provider's `sub` means nothing to the user, so the mail address is shown instead. */
export function displayedUserName({ user, session: { data } }: Login): string {
  const address = data.upstream?.protocol ? valuesOf(user.attributes, 'mail')[0] : undefined;
  return address ?? data.upstream?.localId ?? unqualifiedIdOf(user);
}
