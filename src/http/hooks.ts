import type { Request, Response } from 'express';
import type { Deployment } from '../config/model.js';
import type { AppHooks, AppSession } from '../saml/context.js';
import { type Identity, viewOf } from '../sp/identity.js';
import { messageOf, SignetError } from '../util/errors.js';
import { withTimeout } from '../util/timeout.js';
import { digestOf } from '../util/tokens.js';
import type { Hooks, LoginEvent, LoginVerdict, LogoutEvent } from './hook-types.js';

interface HookContext {
  readonly request: Request;
  readonly response: Response;
  readonly deployment: Deployment;
}

const responsesStarted = new WeakSet<Response>();

/** True if a hook has sent a response, or has started to. */
export const isAnswered = (response: Response): boolean => response.headersSent || responsesStarted.has(response);

/**
 * Adds the response to `responsesStarted` if the application's hook pipes into it or calls `render` or `sendFile`.
 * These operations send their headers later, so `headersSent` is still false when the hook returns. If Signet sent its
 * own response in the meantime, the operation would throw an exception that nothing can catch.
 */
function trackResponseStart(response: Response): void {
  response.once('pipe', () => responsesStarted.add(response));
  for (const name of ['render', 'sendFile'] as const) {
    const original = response[name].bind(response) as (...args: unknown[]) => void;
    response[name] = (...args: unknown[]): void => (responsesStarted.add(response), original(...args));
  }
}

/**
 * Calls a hook with a timeout. A `SignetError` from it is a deliberate refusal, and any other exception is a failure of
 * the application.
 */
export async function callHook<T>(
  name: keyof Hooks,
  { deployment, response }: HookContext,
  hook: () => T | Promise<T>,
): Promise<T> {
  try {
    // Only `onRefusal` is allowed to send a response. `onLogin` is tracked too, so that a response from it is reported
    // as an error.
    if (name !== 'onLogout') trackResponseStart(response);
    return await withTimeout(deployment.server.limits.appSeconds, hook);
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : Object.assign(new SignetError('APP_HOOK_FAILED', `${name} failed: ${messageOf(thrown)}`), { cause: thrown });
  }
}

/**
 * Builds the event for `onLogout`, which is also the basis of the event for `onLogin`. An SP's hooks get a copy of the
 * identity. If the SP logs users in for one of Signet's IdPs (a broker), a hook could otherwise change the assertion
 * that this IdP issues.
 */
function eventOf({ id, endpointId, userId, data }: AppSession, { request, response }: HookContext): LogoutEvent {
  // An endpoint ID has the form "<role>:<name>".
  const role = endpointId.startsWith('sp:') ? 'sp' : 'idp';
  const identity = role === 'sp' ? structuredClone(viewOf(data as Identity, userId)) : undefined;
  return {
    endpoint: endpointId.slice(role.length + 1),
    role,
    userId,
    identity,
    // The application gets a digest, so that the value identifies the session but grants no access to it.
    sessionId: digestOf('application', id),
    request,
    response,
  };
}

const callLogoutHook = async (hooks: Hooks, session: AppSession, context: HookContext): Promise<void> =>
  void (await callHook('onLogout', context, () => hooks.onLogout?.(eventOf(session, context))));

/** Returns the URL that `onLogin` chose, if any. Throws if the hook refused the login, or sent a response itself. */
function redirectUrlOf(result: LoginVerdict, response: Response): string | undefined {
  if (result === false || result === null)
    throw new SignetError('ACCESS_DENIED', 'The application’s onLogin refused this user.', {
      fix: 'See the application’s own rules.',
    });
  if (isAnswered(response))
    throw new SignetError('APP_HOOK_FAILED', 'onLogin answered the request, so the session’s cookie cannot be set.', {
      fix: 'Return { returnTo } in place of a redirect, or false to refuse.',
    });
  return typeof result === 'object' ? result.returnTo : undefined;
}

/** Adapts the application's `onLogin` and `onLogout` to the interface that the login and logout flows call. */
export function appHooksFor(hooks: Hooks | undefined, context: HookContext): AppHooks | undefined {
  if (!hooks?.onLogin && !hooks?.onLogout) return undefined;
  return {
    notifyLogout: (session) => callLogoutHook(hooks, session, context),

    // `confirm` returns the URL to redirect to. It throws if the URL that the hook chose is not allowed, or if the
    // session has ended in the meantime.
    async notifyLogin(session, returnTo, confirm) {
      const { response } = context;
      const cookiesBeforeHook = [response.getHeader('set-cookie') ?? []].flat().map(String);
      let isRunning = true;
      let hasTimedOut = false;
      const runLoginHook = async (): Promise<LoginVerdict> => {
        try {
          return await hooks.onLogin?.({ ...eventOf(session, context), returnTo } as LoginEvent);
        } finally {
          isRunning = false;
          // When `onLogin` times out, the login is refused and `onLogout` is called. But `onLogin` keeps running, and
          // might start the application's session after that. So `onLogout` is called again once `onLogin` has
          // finished.
          if (hasTimedOut) await callLogoutHook(hooks, session, context);
        }
      };
      try {
        return await confirm(redirectUrlOf(await callHook('onLogin', context, runLoginHook), response));
      } catch (thrown) {
        // The hook can still be running here only if the exception is its timeout.
        hasTimedOut = isRunning;
        // The login is refused, so the cookies that the hook has set are dropped. Such a cookie might be enough to log
        // the user in to the application.
        if (!response.headersSent) response.setHeader('Set-Cookie', cookiesBeforeHook);
        throw thrown;
      }
    },
  };
}
