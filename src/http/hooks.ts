import type { AnyEndpoint, Deployment } from '../config/model.js';
import type { AppHooks, AppSession, LoginDetails } from '../saml/context.js';
import { type Identity, viewOf } from '../sp/identity.js';
import { messageOf, SignetError } from '../util/errors.js';
import { withTimeout } from '../util/timeout.js';
import { digestOf } from '../util/tokens.js';
import { isFetchResponse } from './fetch-host.js';
import type { Hooks, LoginEvent, LoginVerdict, LogoutEvent } from './hook-types.js';
import type { HostRequest, HostResponse } from './host-request.js';

interface HookContext {
  readonly request: HostRequest;
  readonly response: HostResponse;
  readonly deployment: Deployment;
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
    // Only `onRefusal` is allowed to send a response. `onLogin` is watched too, so that a response from it is reported
    // as an error.
    return await withTimeout(
      deployment.server.limits.appSeconds,
      name === 'onLogout' ? hook : () => response.watch(hook),
    );
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : Object.assign(new SignetError('APP_HOOK_FAILED', `${name} failed: ${messageOf(thrown)}`), { cause: thrown });
  }
}

/** The application gets a digest of a session's ID, which identifies the session but grants no access to it. */
export const publicSessionId = (id: string): string => digestOf('application', id);

/** Returns the properties of a hook's event that name the tenant, if the endpoint is a tenant's SP. */
export const tenantFieldsOf = (endpoint: AnyEndpoint | undefined): Pick<LogoutEvent, 'tenant' | 'tenantId'> =>
  endpoint?.tenant ? { tenant: endpoint.tenant.key, tenantId: endpoint.tenant.id } : {};

/**
 * Builds the event for `onLogout`, which is also the basis of the event for `onLogin`. An SP's hooks get a copy of the
 * identity. If the SP logs users in for one of Signet's IdPs (a broker), a hook could otherwise change the assertion
 * that this IdP issues.
 */
function eventOf({ id, endpointId, userId, data }: AppSession, context: HookContext): LogoutEvent {
  const endpoint = context.deployment.endpoints.get(endpointId);
  // A linked session's endpoint may no longer be configured. Its ID has the form "<role>:<name>".
  const role = endpoint?.role ?? (endpointId.startsWith('idp:') ? 'idp' : 'sp');
  const identity = role === 'sp' ? structuredClone(viewOf(data as Identity, userId)) : undefined;
  return {
    endpoint: endpoint?.key ?? endpointId.slice(endpointId.indexOf(':') + 1),
    ...tenantFieldsOf(endpoint),
    role,
    userId,
    identity,
    sessionId: publicSessionId(id),
    request: context.request.native,
    response: context.response.native,
  } as LogoutEvent;
}

function loginEventOf(session: AppSession, details: LoginDetails, context: HookContext): LoginEvent {
  const authnContext = (session.data as Identity).contextClass;
  const expiresAt = new Date(session.expiresAt);
  return { ...eventOf(session, context), ...details, authnContext, expiresAt } as LoginEvent;
}

const callLogoutHook = async (hooks: Hooks, session: AppSession, context: HookContext): Promise<void> =>
  void (await callHook('onLogout', context, () => hooks.onLogout?.(eventOf(session, context))));

/** Returns the URL that `onLogin` chose, if any. Throws if the hook refused the login, or sent a response itself. */
function redirectUrlOf(result: LoginVerdict, response: HostResponse): string | undefined {
  if (result === false || result === null)
    throw new SignetError('ACCESS_DENIED', 'The application’s onLogin refused this user.', {
      fix: 'See the application’s own rules.',
    });
  if (response.isAnswered || isFetchResponse(result))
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
    async notifyLogin(session, details, confirm) {
      const { response } = context;
      const cookiesBeforeHook = response.cookies;
      let isRunning = true;
      let hasTimedOut = false;
      const runLoginHook = async (): Promise<LoginVerdict> => {
        try {
          return await hooks.onLogin?.(loginEventOf(session, details, context));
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
        response.cookies = cookiesBeforeHook;
        throw thrown;
      }
    },
  };
}
