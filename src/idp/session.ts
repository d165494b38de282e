import { valuesOf } from '../base/attributes.js';
import type { WorkBudget } from '../base/work-budget.js';
import type { IdpEndpoint } from '../config/model.js';
import { signetErrorOrRethrow, SignetError } from '../errors.js';
import { isFactorStillValid, type UsedFactor } from '../factors/shown.js';
import { FactorStore } from '../factors/vault.js';
import type { Peer } from '../peers/peer.js';
import type { RuleInput } from '../rules/expression.js';
import { recordEvent } from '../saml/audit.js';
import {
  type AuthnContext,
  satisfyingClass,
  isMultiFactor,
  type RequestedContext,
  acceptsPasswordLogin,
} from '../saml/parts/authn-context.js';
import type { RequestContext } from '../saml/exchange.js';
import type { ProxyRestriction } from '../saml/parts/proxy-restriction.js';
import { satisfiesIdpList } from '../saml/parts/scoping.js';
import { browserSession, type Session } from '../sessions/sessions.js';
import type { AppSessionSource } from '../users/app.js';
import { unqualifiedIdOf } from '../users/directory.js';
import { predatesPassword, type User, type UpstreamIdentity } from '../users/source.js';
import type { AuthnRequest } from './request.js';

/** What is kept of the assertion or ID token that a login rests on. */
export interface UpstreamLogin extends UpstreamIdentity {
  /** The IdPs behind the issuer. */
  readonly authorities?: readonly string[];
  /** A query service may have any of those as another upstream, as which the issuer must not pass. */
  readonly hasUnprovenAuthorities?: true;
  /** The user's ID there changes with each login. */
  readonly isTransient: boolean;
  /** Other IdPs could assert the same attribute values. */
  readonly isOneOfSeveral: boolean;
  readonly proxyRestriction?: ProxyRestriction;
}

export interface Authentication extends AuthnContext {
  readonly instant: number;
  readonly upstream?: UpstreamLogin;
  /** When one of the user’s factors here was last shown. */
  readonly factorAt?: number;
  readonly factor?: UsedFactor;
  /** The factor that completed the login, where another has been shown since. The session rests on both. */
  readonly firstFactor?: UsedFactor;
  /** The user’s `passwordVersion` at this login, even if a passkey was used instead. */
  readonly passwordVersion?: string;
  /** The handle of the request for which the user logged in. For that one, ForceAuthn is met. */
  readonly madeFor?: string;
  /** For the user’s own list of sessions. */
  readonly client?: string;
}

/** The other IdPs that a login came through, the nearest last (SAML core 3.4.1.5.1). */
export function authoritiesOf({ upstream }: Authentication): string[] {
  return upstream
    ? [...(upstream.authorities ?? []).filter((other) => other !== upstream.issuer), upstream.issuer]
    : [];
}

/** Those that count for an IDPList. */
export const provenAuthoritiesOf = (authentication: Authentication): string[] =>
  authoritiesOf(authentication).slice(authentication.upstream?.hasUnprovenAuthorities ? -1 : 0);

export type IdpSession = Session<Authentication>;

export interface Login {
  readonly session: IdpSession;
  readonly user: User;
}

/** Whom an assertion is about, with or without a session. */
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

/** False once the user’s password has changed, or the factor behind the session has been removed. */
export async function areCredentialsCurrent(
  idp: IdpEndpoint,
  { data, secretHash }: IdpSession,
  user: User,
  context: StoreContext,
): Promise<boolean> {
  if (predatesPassword(data, user)) return false;
  if (data.factorAt === undefined || !idp.secondFactor) return true;
  const factors = await new FactorStore(idp, context).load(user).catch(signetErrorOrRethrow);
  if (!(factors instanceof SignetError)) return isFactorStillValid(factors, data, secretHash);
  // The browser must still get the login page, and the next login says what is wrong with the record.
  if (factors.code === 'FACTORS_UNREADABLE' || factors.code === 'USER_ID_CLASH') return false;
  throw factors;
}

/** The user whom a session still logs in, if any. */
export async function sessionUser(
  idp: IdpEndpoint,
  session: IdpSession,
  context: StoreContext,
): Promise<User | undefined> {
  const user = await idp.users.reloadUser(session, session.data.upstream, context);
  return user && (await areCredentialsCurrent(idp, session, user, context)) ? user : undefined;
}

/** `peer` has been issued an assertion. Without one, the user has logged in to the IdP’s own pages. */
export function recordLogin(
  idp: IdpEndpoint,
  { user, session }: Login,
  peer: string | undefined,
  context: RequestContext,
): void {
  recordEvent(context, { event: 'login', endpoint: idp.key, user: user.id, peer, factor: session.data.factor?.kind });
}

/** A session that rests on the application’s counts only while that one is still the same login. */
async function appSessionUser(
  source: AppSessionSource,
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

export async function currentLogin(idp: IdpEndpoint, context: RequestContext): Promise<Login | undefined> {
  const session = await browserSession<Authentication>(idp, context);
  const { appSession } = idp.users;
  const user =
    session && (await (appSession ? appSessionUser(appSession, session, context) : sessionUser(idp, session, context)));
  return user && { session, user };
}

/**
 * The part of a request that still binds. `requireSecondFactor` makes Signet ask another provider for MFA in place of a
 * password class, and the answer does not say whether a password was one of the factors. The SP is then told MFA.
 */
export function effectiveContext(
  { users }: IdpEndpoint,
  peer: Peer | undefined,
  requested: RequestedContext | undefined,
  authentication: Authentication,
): RequestedContext | undefined {
  const wasOverruled =
    peer?.rules.requireSecondFactor && (authentication.upstream ?? users.appSession) && isMultiFactor(authentication);
  return wasOverruled && acceptsPasswordLogin(requested) && !satisfyingClass(requested, authentication)
    ? undefined
    : requested;
}

/** A login answers only a request that is no stricter than it was (SAML core 3.4.1.5.1). */
export function suits(
  idp: IdpEndpoint,
  requirements: AuthnRequest,
  authentication: Authentication,
  peer?: Peer,
): boolean {
  const authorities = authoritiesOf(authentication);
  return (
    satisfyingClass(effectiveContext(idp, peer, requirements.context, authentication), authentication) !== undefined &&
    authorities.length <= (requirements.proxyCount ?? Infinity) &&
    satisfiesIdpList(requirements, [idp.entityId, ...provenAuthoritiesOf(authentication)])
  );
}

/** A provider’s `sub` means nothing to its user. */
export function displayedUserName({ user, session: { data } }: Login): string {
  const address = data.upstream?.protocol ? valuesOf(user.attributes, 'mail')[0] : undefined;
  return address ?? data.upstream?.localId ?? unqualifiedIdOf(user);
}
