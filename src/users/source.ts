import type { Attributes } from '../base/attributes.js';
import type { PeerDirectory } from '../peers/directory.js';

export interface User {
  /** The source's own spelling of the name, however it was typed. Persistent NameIDs derive from it. */
  readonly id: string;
  /** Unlike the name, it is never given to someone else. An upstream provider’s users have none. */
  readonly immutableId?: string;
  readonly attributes: Attributes;
  /** Set for the users of every source but the main one. A NameID from their attributes is qualified with it. */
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

/** What a session keeps of the upstream login that it rests on. */
export interface UpstreamIdentity {
  /** Absent for SAML. */
  readonly protocol?: 'oidc';
  readonly issuer: string;
  /** The user’s ID there. */
  readonly localId?: string;
  /** The verified mail address, where the admin’s `domains` let the provider speak for it. */
  readonly address?: string;
  readonly attributes: Attributes;
}

/** The configuration and the time against which an upstream login is judged again. */
export interface UpstreamCheckContext {
  readonly endpoints: ReadonlyMap<string, { readonly peers: PeerDirectory }>;
  readonly now: number;
}

/** An account whose password is about to be tried, or only the typed name if the source knows no such account. */
export type AttemptedAccount = Pick<User, 'immutableId' | 'passwordVersion'> | string;

/** Told which account a typed name is, before its password is tried. It throws to prevent that. */
export type BeforeAttempt = (account: AttemptedAccount) => Promise<void>;

/** Undefined always means no such user, one who may not log in, or a wrong password. An outage throws. */
export interface PasswordSource {
  readonly kind: 'file' | 'ldap' | 'app';
  /** Where the users come from. Two sources with the same origin have the same users, whatever their keys are. */
  readonly origin?: string;
  /** It also throws to tell someone who knew the password why the account cannot be used. */
  authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined>;
  find(id: string): Promise<User | undefined>;
  /** For admins’ commands: it also finds a user who is locked or disabled. A source that has no such users omits it. */
  findEvenIfBlocked?(id: string): Promise<User | undefined>;
  /** The one user with this attribute value; undefined if there are several. */
  findBy(attribute: string, value: string): Promise<User | undefined>;
  /** The same person, under whatever name they have now. */
  findByImmutableId(user: { readonly id: string; readonly immutableId: string }): Promise<User | undefined>;
  /** Only where that can be told at once. */
  hasName?(name: string): boolean;
}

/** A source whose users log in elsewhere, and are known only while they have a session. */
export interface UpstreamSource {
  isLoginStillValid(login: UpstreamIdentity, context: UpstreamCheckContext): boolean | Promise<boolean>;
}

/** Whether a stored record is about this person, and not an earlier holder of the name. Format 1 may not say. */
export const isSamePerson = (record: Pick<User, 'immutableId'>, user: Pick<User, 'immutableId'>): boolean =>
  record.immutableId === undefined || record.immutableId === user.immutableId;

/** Windows users write DOMAIN\name. */
export const withoutDomain = (typed: string): string => typed.replace(/^[\w.-]+\\/, '');

export const DEMO_USER = { name: 'alice', password: 'signet-demo' } as const;
