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
  /** The AuthenticatingAuthority values: the further IdPs that the issuer says took part in the login. */
  readonly authorities?: readonly string[];
  /**
   * True if `authorities` must not count towards an IDPList. An entry that names another configured upstream IdP is
   * normally dropped, so that the issuer cannot claim a login there, but with MDQ those IdPs are not all known.
   */
  readonly hasUnprovenAuthorities?: true;
  /** True if the user's upstream ID changes with each login. */
  readonly isTransient: boolean;
  /** True if there are other upstream IdPs, which could assert the same attribute values. */
  readonly isOneOfSeveral: boolean;
  readonly proxyRestriction?: ProxyRestriction;
}

/** How and when a user logged in. Sessions and pending logins store it. */
export interface Authentication extends AuthnContext {
  readonly instant: number;
  readonly upstream?: UpstreamLogin;
  /** When the user last used one of their second factors here. */
  readonly factorAt?: number;
  /** The second factor that the user last used. */
  readonly factor?: UsedFactor;
  /**
   * The earliest second factor that the session used, if a later one has replaced it in `factor`. It is never the
   * password. The session is valid only while the user still has both this factor and `factor`.
   */
  readonly firstFactor?: UsedFactor;
  /** The user’s `passwordVersion` at this login. A new password ends the session, even if the login used a passkey. */
  readonly passwordVersion?: string;
  /**
   * The ID of the login transaction that this login was made for. It satisfies ForceAuthn for that transaction only.
   */
  readonly madeFor?: string;
  /** A description of the browser and its IP address, for the user's own list of sessions. */
  readonly client?: string;
}

/** Returns the other IdPs that a login passed through, with the nearest last (SAML core 3.4.1.5.1). */
export function authoritiesOf({ upstream }: Authentication): string[] {
  return upstream
    ? [...(upstream.authorities ?? []).filter((authority) => authority !== upstream.issuer), upstream.issuer]
    : [];
}

/** Returns the authorities that count towards an IDPList. If they are unproven, only the last, the issuer, counts. */
export const provenAuthoritiesOf = (authentication: Authentication): string[] =>
  authoritiesOf(authentication).slice(authentication.upstream?.hasUnprovenAuthorities ? -1 : 0);

export type IdpSession = Session<Authentication>;

/** A user who is logged in, with their session. */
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
  // A session without `factorAt` has used no second factor here, so there is nothing more to check.
  if (data.factorAt === undefined || !idp.secondFactor) return true;
  const factors = await new FactorStore(idp, context).load(user).catch(signetErrorOrRethrow);
  // `secretHash`, the hash of the session cookie, identifies this login. A login that removed a factor stays valid.
  if (!(factors instanceof SignetError)) return isFactorStillValid(factors, data, secretHash);
  // A factor record that cannot be used makes the session invalid rather than causing an error, so that the browser
  // still gets the login page. The next login then reports what is wrong with the record.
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
 * Writes a login to the audit log. `peer` is the SP that has been issued an assertion, or undefined if the user has
 * logged in to the IdP's own pages.
 */
export function recordLogin(
  idp: AuthnEndpoint,
  { user, session }: Login,
  peer: string | undefined,
  context: RequestContext,
): void {
  recordEvent(context, { event: 'login', endpoint: idp.key, user: user.id, peer, factor: session.data.factor?.kind });
}

/**
 * Returns the user of a session that is based on the embedding application's session. It returns undefined unless the
 * application still reports the same user and the same login.
 */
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

/** Returns the browser's session and its user, or undefined if the browser has no valid session. */
export async function currentLogin(idp: AuthnEndpoint, context: RequestContext): Promise<Login | undefined> {
  const session = await browserSession<Authentication>(idp, context);
  const { appSession } = idp.users;
  const user =
    session && (await (appSession ? appSessionUser(appSession, session, context) : sessionUser(idp, session, context)));
  return user && { session, user };
}

/**
 * Returns the user name to show on the IdP's pages. For a user of an OpenID provider it is the mail address if there is
 * one, because the `sub` claim means nothing to the user.
 */
export function displayedUserName({ user, session: { data } }: Login): string {
  // `protocol` is set only for an OpenID Connect login.
  const address = data.upstream?.protocol ? valuesOf(user.attributes, 'mail')[0] : undefined;
  return address ?? data.upstream?.localId ?? unqualifiedIdOf(user);
}
