import type { Request, Response } from 'express';
import type { LoginEvent, LogoutEvent, SignetOptions } from '../api/types.js';
import { within } from '../base/deadline.js';
import { digestOf } from '../base/tokens.js';
import type { Deployment } from '../config/model.js';
import { messageOf, SignetError } from '../errors.js';
import type { Host, HostedSession } from '../saml/exchange.js';
import { type Identity, viewOf } from '../sp/identity.js';

export type Hooks = Pick<SignetOptions, 'onLogin' | 'onLogout' | 'onRefusal'>;

interface Occasion {
  readonly request: Request;
  readonly response: Response;
  readonly deployment: Deployment;
}

/** A `SignetError` is the application’s own refusal. Anything else that it throws is its failure. */
export async function calling<T>(name: keyof Hooks, { deployment }: Occasion, hook: () => T | Promise<T>): Promise<T> {
  try {
    return await within(deployment.server.limits.appSeconds, hook);
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : Object.assign(new SignetError('APP_HOOK_FAILED', `${name} failed: ${messageOf(thrown)}`), { cause: thrown });
  }
}

/** An SP’s hooks get copies, so that what they change does not reach a broker’s assertion. */
function eventOf({ id, endpointId, userId, data }: HostedSession, { request, response }: Occasion): LogoutEvent {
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

export function hostFor(hooks: Hooks | undefined, occasion: Occasion): Host | undefined {
  if (!hooks?.onLogin && !hooks?.onLogout) return undefined;
  return {
    async loggedIn(session, returnTo) {
      const verdict = await calling('onLogin', occasion, () =>
        hooks.onLogin?.({ ...eventOf(session, occasion), returnTo } as LoginEvent),
      );
      if (verdict === false)
        throw new SignetError('ACCESS_DENIED', 'The application’s onLogin refused this user.', {
          fix: 'See the application’s own rules.',
        });
      if (occasion.response.headersSent)
        throw new SignetError(
          'APP_HOOK_FAILED',
          'onLogin answered the request, so the session’s cookie cannot be set.',
          { fix: 'Return { returnTo } in place of a redirect, or false to refuse.' },
        );
      return typeof verdict === 'object' ? verdict?.returnTo : undefined;
    },
    loggedOut: async (session) =>
      void (await calling('onLogout', occasion, () => hooks.onLogout?.(eventOf(session, occasion)))),
  };
}
