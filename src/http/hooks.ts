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
 * Records when a hook pipes into the response, or calls `render` or `sendFile`. These send their headers later, so
 * `headersSent` is still false. If Signet sent its own response in the meantime, they would throw where nothing can
 * catch it.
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
    if (name !== 'onLogout') trackResponseStart(response);
    return await withTimeout(deployment.server.limits.appSeconds, hook);
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : Object.assign(new SignetError('APP_HOOK_FAILED', `${name} failed: ${messageOf(thrown)}`), { cause: thrown });
  }
}

/**
 * Builds a hook's event for a session. An SP's hooks get a copy of the identity, so that their changes do not reach a
 * broker's assertion.
 */
function eventOf({ id, endpointId, userId, data }: AppSession, { request, response }: HookContext): LogoutEvent {
  const role = endpointId.startsWith('sp:') ? 'sp' : 'idp';
  const identity = role === 'sp' ? structuredClone(viewOf(data as Identity, userId)) : undefined;
  return {
    endpoint: endpointId.slice(role.length + 1),
    role,
    userId,
    identity,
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
          // `onLogout` is called again if `onLogin` finishes after its timeout, because the application may have
          // started its own session after it was told of the logout.
          if (hasTimedOut) await callLogoutHook(hooks, session, context);
        }
      };
      try {
        return await confirm(redirectUrlOf(await callHook('onLogin', context, runLoginHook), response));
      } catch (thrown) {
        hasTimedOut = isRunning;
        // The application's new cookies are dropped, because one of them may be a complete session.
        if (!response.headersSent) response.setHeader('Set-Cookie', cookiesBeforeHook);
        throw thrown;
      }
    },
  };
}
