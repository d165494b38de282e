import type { PeerDirectory } from '../../federation/peers/directory.js';
import type { Attributes } from '../../util/attributes.js';

export interface User {
  /** The user name as the source spells it, however it was typed. Persistent NameIDs are derived from it. */
  readonly id: string;
  /** An ID that, unlike the name, is never given to someone else. The users of an upstream provider have none. */
  readonly immutableId?: string;
  readonly attributes: Attributes;
  /**
   * Set for the users of every source except the main one. A NameID that is made from their attributes is qualified
   * with it.
   */
  readonly qualifier?: string;
  /** An opaque value that changes whenever the password does. It is absent where the source cannot tell. */
  readonly passwordVersion?: string;
  /** When the password last changed, if the source says so. */
  readonly passwordChangedAt?: number;
}

/** True if the user’s password has changed since this login. A login from release 0.1 has a time but no version. */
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
  /** The verified mail address, if the admin's `domains` allow the provider to assert it. */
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
  readonly kind: 'file' | 'ldap' | 'app';
  /**
   * Identifies the file or directory. Two sources with the same origin have the same users, whatever their keys are.
   */
  readonly origin?: string;
  /** It may also throw to tell a user with the correct password why the account cannot be used. */
  authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined>;
  find(id: string): Promise<User | undefined>;
  /** For admin commands, which must also find a locked or disabled user. A source that has no such users omits it. */
  findEvenIfBlocked?(id: string): Promise<User | undefined>;
  /** Returns the user with this attribute value, or undefined if there are several. */
  findBy(attribute: string, value: string): Promise<User | undefined>;
  /** Finds the same person under whatever name they have now. */
  findByImmutableId(user: { readonly id: string; readonly immutableId: string }): Promise<User | undefined>;
  /** Only a source that can answer without I/O has this method. */
  hasName?(name: string): boolean;
}

/** A source whose users log in at another provider, and are known only while they have a session. */
export interface UpstreamSource {
  isLoginStillValid(login: UpstreamIdentity, context: UpstreamCheckContext): boolean | Promise<boolean>;
}

/**
 * True if a stored record belongs to this person rather than an earlier user with the same name. An old record may have
 * no immutable ID.
 */
export const isSamePerson = (record: Pick<User, 'immutableId'>, user: Pick<User, 'immutableId'>): boolean =>
  record.immutableId === undefined || record.immutableId === user.immutableId;

/** Removes the DOMAIN\ prefix that Windows users type. */
export const withoutDomain = (typed: string): string => typed.replace(/^[\w.-]+\\/, '');

export const DEMO_USER = { name: 'alice', password: 'signet-demo' } as const;
