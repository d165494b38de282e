import { valuesOf } from '../base/attributes.js';
import type { IdpEndpoint } from '../config/model.js';
import type { Peer } from '../peers/peer.js';
import type { Facts } from '../rules/expression.js';
import { type AuthnContext, classMeeting } from '../saml/parts/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import type { ProxyRestriction } from '../saml/parts/proxy-restriction.js';
import { passesThroughListed } from '../saml/parts/scoping.js';
import { browserSession, type Session } from '../sessions/sessions.js';
import type { AppSessionSource } from '../users/app.js';
import { ownIdOf } from '../users/directory.js';
import type { Present, User, Vouched } from '../users/source.js';
import type { Wishes } from './request.js';

/** What is kept of the assertion or ID token that a login rests on. */
export interface Upstream extends Vouched {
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
  readonly upstream?: Upstream;
  /** When one of the user’s factors here was last shown. */
  readonly factorAt?: number;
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
  readonly upstream?: Upstream;
}

export const subjectIn = ({ user, session }: Login): Subject => ({ user, upstream: session.data.upstream });

export const factsOf = ({ id, attributes }: User, { entityId }: Peer): Facts => ({
  user: attributes,
  userId: id,
  peerId: entityId,
});

export const userOf = ({ users }: IdpEndpoint, session: IdpSession, present: Present): Promise<User | undefined> =>
  users.recall(session, session.data.upstream, present);

/** A session that rests on the application’s counts only while that one is still the same login. */
async function userInApp(
  source: AppSessionSource,
  session: IdpSession,
  { browser }: Exchange,
): Promise<User | undefined> {
  const seen = await source.current(browser.request);
  const { instant, contextClass } = session.data;
  const isSameLogin = seen?.contextClass === contextClass && (seen.authenticatedAt?.getTime() ?? instant) === instant;
  return isSameLogin && seen.id === session.userId && seen.lastingId === session.lastingId ? seen : undefined;
}

export async function currentLogin(idp: IdpEndpoint, exchange: Exchange): Promise<Login | undefined> {
  const session = await browserSession<Authentication>(idp, exchange);
  const { appSession } = idp.users;
  const user =
    session && (await (appSession ? userInApp(appSession, session, exchange) : userOf(idp, session, exchange)));
  return user && { session, user };
}

/** A login answers only a request that is no stricter than it was (SAML core 3.4.1.5.1). */
export function suits(idp: IdpEndpoint, wishes: Wishes, authentication: Authentication): boolean {
  const authorities = authoritiesOf(authentication);
  return (
    classMeeting(wishes.context, authentication) !== undefined &&
    authorities.length <= (wishes.proxyCount ?? Infinity) &&
    passesThroughListed(wishes, [idp.entityId, ...provenAuthoritiesOf(authentication)])
  );
}

/** A provider’s `sub` means nothing to its user. */
export function shownName({ user, session: { data } }: Login): string {
  const address = data.upstream?.protocol ? valuesOf(user.attributes, 'mail')[0] : undefined;
  return address ?? data.upstream?.localId ?? ownIdOf(user);
}
