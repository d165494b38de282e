import type { Request } from 'express';
import type { SignetOptions } from '../types.js';

/**
 * The user as the verify callback gets them, in passport-saml's shape. Each attribute is also a property of its own,
 * unless its name is one of the properties below.
 *
 * @example
 * const keyOf = (profile: Profile) => `${profile.endpoint} ${profile.userId}`;
 */
export interface Profile {
  /** The IdP's entity ID. */
  issuer: string;
  nameID?: string;
  nameIDFormat?: string;
  sessionIndex?: string;
  /** The key of the SP at which the user logged in. */
  endpoint: string;
  /** The tenant's key, after a login at a tenant. */
  tenant?: string;
  /** The tenant's `id`, as text. Know a user by this and `userId`, because a key can pass to a new customer. */
  tenantId?: string;
  /** The NameID, or the value of the SP's `userIdAttribute`. It is unique only together with `endpoint`. */
  userId: string;
  /** The value of the attribute `mail`, or else of its urn:oid name. */
  mail?: string | string[];
  /** The value of the attribute `email`, or else the same as `mail`. */
  email?: string | string[];
  /** An attribute with one value is a string, and one with several is a list. */
  attributes: Record<string, string | string[] | undefined>;
  [attribute: string]: unknown;
}

/**
 * Ends a verify callback. A user accepts the login, no user refuses it, and an error goes to the error handler.
 *
 * @example
 * const refuse = (done: VerifiedCallback) => done(null, false, { message: 'This account is blocked.' });
 */
export type VerifiedCallback = (error: unknown, user?: unknown, info?: object | string) => void;

/**
 * Finds the application's user for a login that has passed every check.
 *
 * @example
 * const verify: VerifyWithoutRequest = async (profile, done) => done(null, await db.findUser(profile.userId));
 */
export type VerifyWithoutRequest = (profile: Profile, done: VerifiedCallback) => unknown;

/**
 * The verify callback with `passReqToCallback`.
 *
 * @example
 * const verify: VerifyWithRequest = (request, profile, done) => done(null, { id: profile.userId, ip: request.ip });
 */
export type VerifyWithRequest = (request: Request, profile: Profile, done: VerifiedCallback) => unknown;

/**
 * The options of `createSignet`, and those of the strategy itself.
 *
 * @example
 * const options: StrategyOptions = { config: './config', endpoint: 'sp', logger: console };
 */
export interface StrategyOptions extends SignetOptions {
  /** The key of the SP at which logins start, or a function that gives it for a request. Default: "sp". */
  readonly endpoint?: string | ((request: Request) => string | undefined | Promise<string | undefined>);
  /** The key of the tenant at which logins start, or a function that gives it. It takes the place of `endpoint`. */
  readonly tenant?: StrategyOptions['endpoint'];
  /** The strategy's name in `passport.authenticate`. Default: "saml". */
  readonly name?: string;
  /** Give the request to the verify callback, as its first argument. */
  readonly passReqToCallback?: boolean;
  /** The path of the callback route, if a proxy changes it. Default: the path of the SP's ACS URL. */
  readonly callbackPath?: string;
}

/**
 * The options of `passport.authenticate` that the strategy reads. Passport reads its own, such as `failureRedirect`.
 *
 * @example
 * const options: AuthenticateOptions = { returnTo: '/reports', forceAuthn: true };
 */
export interface AuthenticateOptions {
  /** The URL that comes back in `request.authInfo.returnTo`. Default: the request's `returnTo` parameter. */
  readonly returnTo?: string;
  /** The entity ID of the IdP to use, if the SP has several. */
  readonly idp?: string;
  readonly forceAuthn?: boolean;
  readonly isPassive?: boolean;
  /** Only `RelayState` and `login_hint` are supported. */
  readonly additionalParams?: { readonly RelayState?: string; readonly login_hint?: string };
  /** With "logout-request", the route starts a logout instead of a login. */
  readonly samlFallback?: 'login-request' | 'logout-request';
}
