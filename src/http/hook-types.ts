import type { Request, Response } from 'express';
import type { SessionView as Identity } from '../sp/session-view.js';
import type { Check } from '../util/checks.js';
import type { SignetError } from '../util/errors.js';

interface HookEvent {
  /** The endpoint’s key. */
  readonly endpoint: string;
  readonly request: Request;
  readonly response: Response;
}

/** A login at an SP that has passed every check. */
export interface LoginEvent extends HookEvent {
  readonly identity: Identity;
  /** Names Signet’s session, and comes again at its logout. It is no secret, and grants nothing. */
  readonly sessionId: string;
  /** Where the browser is about to go. */
  readonly returnTo: string;
}

/** A session that has ended. By SOAP the request is a peer’s, not the user’s, so find your session by `sessionId`. */
export interface LogoutEvent extends HookEvent {
  readonly role: 'idp' | 'sp';
  readonly userId: string;
  readonly sessionId: string;
  /** Only at an SP. */
  readonly identity?: Identity;
}

/** A request that Signet refused. */
export interface RefusalEvent extends HookEvent {
  /** Show the sender only its `publicMessage` and `publicCode`: the rest can help an attacker. */
  readonly error: SignetError;
  /** Each check that was made, in order. */
  readonly checks: readonly Check[];
  /** The one on the user’s page and in the log line. */
  readonly reference: string;
  /** The other party’s entity ID, once it is known. */
  readonly peer?: string;
}

/** What `onLogin` may say: `false` or `null` to refuse, or another page on an allowed origin to go to. */
export type LoginVerdict = void | null | boolean | { readonly returnTo: string };

/** The functions through which an embedding application learns of logins, logouts and refusals. */
export interface Hooks {
  /** Create your user or start your session here. Return `false`, or throw, to refuse. It may set cookies, but not answer. */
  onLogin?(event: LoginEvent): LoginVerdict | Promise<LoginVerdict>;
  /** End your session here. If it throws, the logout is reported as partial. It also follows a login that is refused after `onLogin`. */
  onLogout?(event: LogoutEvent): unknown;
  /** It may answer the request itself. If it does not, Signet does. */
  onRefusal?(event: RefusalEvent): unknown;
}
