import type { IncomingMessage } from 'node:http';

/** One of the application’s own users. */
export interface AppUser {
  /** The name by which SPs and rules know them. Persistent NameIDs derive from it. */
  readonly id: string;
  /** Where `id` can change or be given to someone else: one that cannot, such as a row’s key. */
  readonly lastingId?: string;
  /** When the password last changed. Signet’s sessions and unfinished logins from before then stop working. */
  readonly passwordChangedAt?: Date | string;
  /** What templates may release. One that is null or undefined is left out. */
  readonly attributes?: Readonly<Record<string, string | readonly string[] | null | undefined>>;
}

/** The user of the application’s session, with how they logged in. */
export interface AppLogin extends AppUser {
  /** Without it, a request with ForceAuthn cannot be met. It may be the text that JSON makes of a Date. */
  readonly authenticatedAt?: Date | string;
  /** In place of the source’s `contextClass`, such as REFEDS MFA after a second factor. */
  readonly contextClass?: string;
}

export type UserAnswer<T> = T | null | undefined | Promise<T | null | undefined>;

/** Users who give their password on Signet’s page, behind its throttle. */
export interface PasswordUsers {
  /** Nothing for a wrong password, or an unknown or blocked user. Throw only for an outage. */
  authenticate(name: string, password: string): UserAnswer<AppUser>;
  /** Asked for each assertion and query, so that a user who is removed gets no more. */
  find(id: string): UserAnswer<AppUser>;
}

/** Users who log in on the application’s own page, at the source’s `loginUrl`. */
export interface SessionUsers<Request = IncomingMessage> {
  /** Who is logged in to the application in this request. It is asked at each single sign-on. */
  current(request: Request): UserAnswer<AppLogin>;
  /** Only for attribute queries, which come without a browser. */
  find?(id: string): UserAnswer<AppUser>;
}

export type AppUsersByKey = Readonly<Record<string, PasswordUsers | SessionUsers | undefined>>;
