import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Request as ExpressRequest, Response as ExpressResponse } from 'express';
import type { SessionView as Identity } from '../sp/session-view.js';
import type { Check } from '../util/checks.js';
import type { SignetError } from '../util/errors.js';

/** The request and response that hooks get from each kind of host. */
export interface HostObjects {
  express: { request: ExpressRequest; response: ExpressResponse };
  node: { request: IncomingMessage; response: ServerResponse };
  /** Signet adds `response.headers` to the Response that `fetch` resolves to. */
  fetch: { request: Request; response: { readonly headers: Headers } };
}

/**
 * How the application passes requests to Signet. It selects the types of a hook's `request` and `response`, and has no
 * effect at run time.
 *
 * @example
 * const host = 'fetch' satisfies HostKind;
 * await createSignet<typeof host>({
 *   config: './config',
 *   onLogin: ({ response }) => response.headers.append('Set-Cookie', 'seen=1'),
 * });
 */
export type HostKind = keyof HostObjects;

interface HookEvent<Host extends HostKind, Absent = never> {
  /** The name (`key`) of the IdP or SP endpoint in the configuration. For a tenant, it is "tenant:KEY". */
  readonly endpoint: string;
  /** The key of the tenant, if the event is at a tenant's SP. */
  readonly tenant?: string;
  /** That tenant's `id`, as text. Know a user by this and `userId`, because a key can pass to a new customer. */
  readonly tenantId?: string;
  readonly request: HostObjects[Host]['request'] | Absent;
  readonly response: HostObjects[Host]['response'] | Absent;
}

/**
 * A login at an SP that has passed every check.
 *
 * @example
 * async function onLogin({ identity, sessionId }: LoginEvent) {
 *   await db.startSession(sessionId, identity.userId);
 * }
 */
export interface LoginEvent<Host extends HostKind = 'express'> extends HookEvent<Host> {
  readonly identity: Identity;
  /** Identifies Signet's session. The logout event has the same value. It is not a secret, and grants no access. */
  readonly sessionId: string;
  /** The URL that the browser will be redirected to, unless the hook returns another. */
  readonly returnTo: string;
  /** The RelayState that came with the Response, if any. No signature covers it, so treat it as the user's input. */
  readonly relayState: string | undefined;
  /** The assertion's AuthnContextClassRef, which says how the user authenticated at the IdP. */
  readonly authnContext: string | undefined;
  /** When Signet's session ends: after `sessionLifetimeSeconds`, or at the IdP's SessionNotOnOrAfter if that is sooner. */
  readonly expiresAt: Date;
}

/**
 * A session that has ended. In a SOAP logout the HTTP request comes from a peer and has none of the user's cookies, so
 * find your own session by `sessionId`. If your application calls `endSessions`, the event has neither `request` nor
 * `response`, although the types for Express do not say so. After `logout`, it may lack `response`.
 *
 * @example
 * async function onLogout({ sessionId }: LogoutEvent) {
 *   await db.endSession(sessionId);
 * }
 */
export interface LogoutEvent<Host extends HostKind = 'express'> extends HookEvent<
  Host,
  Host extends 'express' ? never : undefined
> {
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
export interface RefusalEvent<Host extends HostKind = 'express'> extends HookEvent<Host> {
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
export interface Hooks<Host extends HostKind = 'express'> {
  /**
   * Create your user or start your session here. Return `false`, or throw, to refuse the login. The hook may set
   * cookies, but must not send a response.
   */
  onLogin?(event: LoginEvent<Host>): LoginVerdict | Promise<LoginVerdict>;
  /**
   * End your session here. If the hook throws, the logout is reported as partial. The hook is also called if Signet
   * refuses a login after it has called `onLogin`, so that you can undo what `onLogin` did.
   */
  onLogout?(event: LogoutEvent<Host>): unknown;
  /**
   * Called when Signet refuses a request. The hook can send its own response, and otherwise Signet sends its usual
   * reply. Under `fetch`, it does so by returning a Response.
   */
  onRefusal?(event: RefusalEvent<Host>): unknown;
}
