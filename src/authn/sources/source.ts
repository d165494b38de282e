import type { IncomingMessage } from 'node:http';
import type { PeerDirectory } from '../../federation/peers/directory.js';
import type { Attributes } from '../../util/attributes.js';

export interface User {
  /**
   * The user name as the user source (a file, directory or provider) spells it, however it was typed. Persistent
   * NameIDs are derived from it.
   */
  readonly id: string;
  /** An ID that, unlike the name, is never given to someone else. The users of an upstream provider have none. */
  readonly immutableId?: string;
  readonly attributes: Attributes;
  /**
   * The source's configuration key, or the upstream issuer. This value prefixes a NameID made from the user's
   * attributes, so that users of different sources cannot get the same NameID. Users of the IdP's main source have no
   * qualifier.
   */
  readonly qualifier?: string;
  /** An opaque value that changes whenever the password does. It is absent where the source cannot tell. */
  readonly passwordVersion?: string;
  /** When the password last changed, if the source says so. */
  readonly passwordChangedAt?: number;
}

/**
 * True if the user’s password has changed since this login. The password versions are compared if both are known.
 * Otherwise the time of the login is compared with the time of the change. If the time of the change is unknown too,
 * the password counts as unchanged.
 */
export function predatesPassword(login: { instant: number; passwordVersion?: string }, user: User): boolean {
  return login.passwordVersion !== undefined && user.passwordVersion !== undefined
    ? login.passwordVersion !== user.passwordVersion
    : login.instant < (user.passwordChangedAt ?? -Infinity);
}

/** What a session stores about the upstream login that it is based on. */
export interface UpstreamIdentity {
  /** Absent for a SAML login. */
  readonly protocol?: 'oidc';
  readonly issuer: string;
  /** The user's ID at the upstream provider. */
  readonly localId?: string;
  /** The verified mail address. It is set only if the source's `domains` setting restricts the allowed mail domains. */
  readonly address?: string;
  readonly attributes: Attributes;
}

/** The current configuration and time, against which an upstream login is checked again. */
export interface UpstreamCheckContext {
  readonly endpoints: ReadonlyMap<string, { readonly peers: PeerDirectory }>;
  readonly now: number;
}

/** The account whose password is about to be checked, or only the entered name if the source has no such account. */
export type AttemptedAccount = Pick<User, 'immutableId' | 'passwordVersion'> | string;

/** Called with the account before its password is checked. It throws to prevent the attempt. */
export type BeforeAttempt = (account: AttemptedAccount) => Promise<void>;

/**
 * A source whose users enter their password at Signet. Its methods return undefined for an unknown user, a blocked user
 * or a wrong password, and throw for an outage.
 */
export interface PasswordSource {
  /** Sources of one kind share a queue for their password checks. */
  readonly kind: string;
  /** True if a password check uses this server's CPU, and so counts against `throttle.concurrentHashes`. */
  readonly hashesLocally?: boolean;
  /** Identifies the file or directory. Sources with the same origin have the same users. */
  readonly origin?: string;
  /**
   * Returns the user if the password is correct. It can also throw to say why the user cannot log in, such as an
   * expired password.
   */
  authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined>;
  find(id: string): Promise<User | undefined>;
  /** For admin commands, which must also find a locked or disabled user. It is absent if a source has no such users. */
  findEvenIfBlocked?(id: string): Promise<User | undefined>;
  /** Returns the user with this attribute value, or undefined unless there is exactly one. */
  findBy(attribute: string, value: string): Promise<User | undefined>;
  /** Finds the same person under whatever name they have now. */
  findByImmutableId(user: { readonly id: string; readonly immutableId: string }): Promise<User | undefined>;
  /** True if the source has a user with this login name. The method is absent if answering would need I/O. */
  hasName?(name: string): boolean;
}

/** A source whose users log in at another provider, and are known only while they have a session. */
export interface UpstreamSource {
  /** The OpenID provider's issuer, which is the prefix of its users' IDs. A SAML source has `spId` instead. */
  readonly issuer?: string;
  /** The ID of the SP endpoint through which the users log in. */
  readonly spId?: string;
  /** True if the admin allows a user's verified mail address as a NameID without the `qualifier` prefix. */
  readonly plainNameIds?: boolean;
  /** Returns the path of the OpenID Connect redirect URI, relative to the IdP's context path. */
  callbackPath?(sourceKey: string): string;
  /** True if the current configuration still trusts the provider and the login that a session is based on. */
  isLoginStillValid(login: UpstreamIdentity, context: UpstreamCheckContext): boolean | Promise<boolean>;
}

/** A user who is logged in to the application that embeds Signet. */
export type SessionUser = User & { readonly authenticatedAt?: Date; readonly contextClass: string };

/** A source that can tell from an HTTP request who is logged in. It is always an IdP's only source. */
export interface SessionSource {
  current(request: IncomingMessage | undefined): Promise<SessionUser | undefined>;
  find(id: string): Promise<User | undefined>;
}

export type UserSource = PasswordSource | UpstreamSource | SessionSource;

export const isPasswordSource = (source: UserSource): source is PasswordSource => 'authenticate' in source;
export const isUpstreamSource = (source: UserSource): source is UpstreamSource => 'isLoginStillValid' in source;
export const isSessionSource = (source: UserSource): source is SessionSource => 'current' in source;

/** A user source, as one IdP lists it in its configuration. */
export interface ConfiguredSource<Source extends UserSource = UserSource> {
  /** The `type` of the configuration object, such as "LdapUserSource". */
  readonly type: string;
  readonly key: string;
  readonly source: Source;
  /** The label of the source's button on the login page. */
  readonly name: string;
}

/** Removes the DOMAIN\ prefix that Windows users type. */
export const withoutDomain = (typed: string): string => typed.replace(/^[\w.-]+\\/, '');

/** The user of the demo configuration. The password is public, so it is accepted only on loopback. */
export const DEMO_USER = { name: 'alice', password: 'signet-demo' } as const;
