import type { Request, Response } from 'express';
import type { SessionView as Identity } from '../sp/session-view.js';
import type { Check } from '../util/checks.js';
import type { SignetError } from '../util/errors.js';

interface HookEvent {
  /** The name (`key`) of the IdP or SP endpoint in the configuration. */
  readonly endpoint: string;
  readonly request: Request;
  readonly response: Response;
}

/**
 * A login at an SP that has passed every check.
 *
 * @example
 * async function onLogin({ identity, sessionId }: LoginEvent) {
 *   await db.startSession(sessionId, identity.userId);
 * }
 */
export interface LoginEvent extends HookEvent {
  readonly identity: Identity;
  /** Identifies Signet's session. The logout event has the same value. It is not a secret, and grants no access. */
  readonly sessionId: string;
  /** The URL that the browser will be redirected to, unless the hook returns another. */
  readonly returnTo: string;
}

/**
 * A session that has ended. In a SOAP logout the HTTP request comes from a peer and has none of the user's cookies, so
 * find your own session by `sessionId`.
 *
 * @example
 * async function onLogout({ sessionId }: LogoutEvent) {
 *   await db.endSession(sessionId);
 * }
 */
export interface LogoutEvent extends HookEvent {
  readonly role: 'idp' | 'sp';
  /** The ID of the user whose session has ended. */
  readonly userId: string;
  readonly sessionId: string;
  /** The user who was logged in. It is set only at an SP. */
  readonly identity?: Identity;
}

/**
 * A request that Signet refused.
 *
 * @example
 * function onRefusal({ error, reference, response }: RefusalEvent) {
 *   response.status(error.httpStatus).json({ message: error.publicMessage, reference });
 * }
 */
export interface RefusalEvent extends HookEvent {
  /** Show the sender only `publicMessage` and `publicCode`, because the other fields can help an attacker. */
  readonly error: SignetError;
  /** Each check that was made, in order. */
  readonly checks: readonly Check[];
  /** The ID of this request, as shown on the user's error page and in the log. */
  readonly reference: string;
  /** The other party’s entity ID, once it is known. */
  readonly peer?: string;
}

/**
 * The result of `onLogin`. `false` or `null` refuses the login. An object sends the user to another page, which must be
 * on an allowed origin. Any other value accepts the login.
 *
 * @example
 * const onLogin = ({ identity }: LoginEvent): LoginVerdict =>
 *   identity.attributes.mail ? { returnTo: '/dashboard' } : false;
 */
export type LoginVerdict = void | null | boolean | { readonly returnTo: string };

/** The functions through which an embedding application learns of logins, logouts and refusals. */
export interface Hooks {
  /**
   * Create your user or start your session here. Return `false`, or throw, to refuse the login. The hook may set
   * cookies, but must not send a response.
   */
  onLogin?(event: LoginEvent): LoginVerdict | Promise<LoginVerdict>;
  /**
   * End your session here. If the hook throws, the logout is reported as partial. The hook is also called if Signet
   * refuses a login after it has called `onLogin`, so that you can undo what `onLogin` did.
   */
  onLogout?(event: LogoutEvent): unknown;
  /**
   * Called when Signet refuses a request. The hook can send its own response, and otherwise Signet sends its usual
   * reply.
   */
  onRefusal?(event: RefusalEvent): unknown;
}
