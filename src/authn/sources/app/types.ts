import type { IncomingMessage } from 'node:http';

/**
 * One of the application's own users.
 *
 * @example
 * const user: AppUser = { id: 'alice', lastingId: '1041', attributes: { mail: 'alice@example.org' } };
 */
export interface AppUser {
  /** The name by which SPs and the configuration's rules know the user. Persistent NameIDs are derived from it. */
  readonly id: string;
  /** An immutable ID, such as a database key. Set it if `id` can change or be given to someone else. */
  readonly lastingId?: string;
  /** When the password last changed. Signet rejects the user's earlier sessions and unfinished logins. */
  readonly passwordChangedAt?: Date | string;
  /** The attributes that Signet can release to SPs. Those that are null or undefined are ignored. */
  readonly attributes?: Readonly<Record<string, string | readonly string[] | null | undefined>>;
}

/**
 * The user of the application's session, with when and how they logged in.
 *
 * @example
 * const login: AppLogin = { id: 'alice', authenticatedAt: new Date() };
 */
export interface AppLogin extends AppUser {
  /** When the user logged in, as a Date or an ISO 8601 string. Without it, a request with ForceAuthn fails. */
  readonly authenticatedAt?: Date | string;
  /** Overrides the source's `contextClass` for this login, for example with REFEDS MFA after a second factor. */
  readonly contextClass?: string;
}

export type UserAnswer<T> = T | null | undefined | Promise<T | null | undefined>;

/**
 * The functions for users who enter their password on Signet's login page. Signet throttles wrong passwords.
 *
 * @example
 * const users: PasswordUsers = {
 *   authenticate: (name, password) => db.checkPassword(name, password),
 *   find: (id) => db.findUser(id),
 * };
 */
export interface PasswordUsers {
  /** Returns the user, or nothing for a wrong password or an unknown or blocked user. Throw only for an outage. */
  authenticate(name: string, password: string): UserAnswer<AppUser>;
  /** Signet calls this for each assertion and query, so that a removed user loses access at once. */
  find(id: string): UserAnswer<AppUser>;
}

/**
 * The functions for users who log in on the application's own page, at the source's `loginUrl`.
 *
 * @example
 * const users: SessionUsers = { current: (request) => db.userOfCookie(request.headers.cookie) };
 */
export interface SessionUsers<Request = IncomingMessage> {
  /** Returns the user who is logged in to the application in this request. It is called at each single sign-on. */
  current(request: Request): UserAnswer<AppLogin>;
  /** Finds a user by ID. It is needed only for attribute queries, which come without a browser. */
  find?(id: string): UserAnswer<AppUser>;
}

/** The application's user functions, by the configuration key of their AppUserSource. */
export type AppUsersByKey = Readonly<Record<string, PasswordUsers | SessionUsers | undefined>>;
