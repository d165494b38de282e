import { recordEvent } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import type { Endpoint } from '../saml/endpoint.js';
import { endSessions } from '../saml/sessions/end.js';
import { dropBrowserPendingLogin, dropPendingLoginsOfUser } from '../saml/sessions/pending-logins.js';
import { browserSession, type Session } from '../saml/sessions/sessions.js';
import { signetErrorOrRethrow } from '../util/errors.js';
import { type LogoutState, notifyParticipants, type ParticipantResult, recordResult } from './propagate.js';
import { continueLogout, type LogoutResult } from './respond.js';

export interface LogoutOptions extends Pick<LogoutState, 'initiator' | 'returnTo' | 'refusal'> {
  /** The entity ID of the peer that requested the logout, which is not sent a LogoutRequest itself. */
  readonly initiatorId?: string;
  readonly hasBrowser: boolean;
  /** True if no peer is to be told of the logout. */
  readonly isLocal?: boolean;
}

/**
 * Calls the onLogout hook of the application that embeds Signet, if there is one. If the hook fails, the session's own
 * endpoint is recorded as a participant that did not confirm, which makes the logout partial.
 */
async function notifyApplication(
  logout: LogoutState,
  sessions: readonly Session[],
  context: RequestContext,
): Promise<void> {
  for (const session of sessions) {
    const failure = await context.app?.notifyLogout(session).catch(signetErrorOrRethrow);
    if (!failure) continue;
    const { endpointId } = session;
    recordResult(
      logout,
      { endpointId, peer: context.endpoints.get(endpointId)?.entityId ?? endpointId },
      failure,
      context,
    );
  }
}

/**
 * Invalidates the pending logins of these sessions' users. A pending login has passed the password check and waits for
 * a second factor. It would otherwise survive the logout, and could still be used to enrol a second factor.
 */
async function dropPendingLoginsForSessions(sessions: readonly Session[], context: RequestContext): Promise<void> {
  for (const { endpointId, userId } of sessions) {
    const endpoint = context.endpoints.get(endpointId);
    if (endpoint?.secondFactor) await dropPendingLoginsOfUser(endpoint, userId, context);
  }
}

/**
 * Ends the local sessions and those linked to them, and then notifies their participants, the peers that share those
 * sessions. `startEndpointId` is the ID of the endpoint at which the logout was requested, or '' if there is none.
 */
export async function startLogout(
  startEndpointId: string,
  sessionIds: readonly string[],
  { initiatorId, hasBrowser, isLocal, ...options }: LogoutOptions,
  context: RequestContext,
): Promise<{ logout: LogoutState; ended: readonly Session[] }> {
  const { sessions, participants } = await endSessions(context.store, sessionIds);
  const userId = sessions[0]?.userId;
  if (sessions.length > 0) recordEvent(context, { event: 'logout', user: userId, peer: initiatorId });
  // `waiting` will list the participants to notify through the browser, and `verdicts` each participant's result.
  const logout: LogoutState = { originId: startEndpointId, ...options, userId, waiting: [], verdicts: [] };
  if (startEndpointId)
    context.checks.pass('Sessions', `${sessions.filter(({ id }) => sessionIds.includes(id)).length} found and ended`);
  await dropPendingLoginsForSessions(sessions, context);
  await notifyApplication(logout, sessions, context);
  await notifyParticipants(
    logout,
    isLocal
      ? []
      : participants.filter(({ endpointId, peer }) => endpointId !== startEndpointId || peer !== initiatorId),
    hasBrowser,
    context,
  );
  return { logout, ended: sessions };
}

/** Starts a logout that the user requested, at `/logout` or from the application. */
export async function logOutFromPage(
  endpoint: Endpoint,
  returnTo: string | undefined,
  context: RequestContext,
  isLocal = false,
): Promise<LogoutResult> {
  const session = await browserSession(endpoint, context);
  context.browser.setCookie(endpoint, 'session', undefined);
  await dropBrowserPendingLogin(endpoint, context);
  const { logout } = await startLogout(
    endpoint.id,
    session ? [session.id] : [],
    { returnTo, hasBrowser: true, isLocal },
    context,
  );
  return continueLogout(logout, context);
}

/**
 * Ends sessions whose browser is not making this request, as when an admin ends them or the user does so from another
 * browser. Only participants that support SOAP can be notified. `verdicts` holds each participant's result.
 */
export async function logOutWithoutBrowser(
  sessionIds: readonly string[],
  context: RequestContext,
): Promise<{ ended: readonly Session[]; verdicts: readonly ParticipantResult[] }> {
  // The endpoint ID is empty, because this logout does not start at an endpoint's logout service.
  const { logout, ended } = await startLogout('', sessionIds, { hasBrowser: false }, context);
  return { ended, verdicts: logout.verdicts };
}

export interface SessionEndResult {
  /** The number of sessions that were ended. */
  readonly ended: number;
  readonly peers: readonly { entityId: string; result: ParticipantResult['result']; cause?: string }[];
}

/** Like `logOutWithoutBrowser`, with a result for an admin. `context.checks` must still be empty. */
export async function endSessionsAndReport(
  sessionIds: readonly string[],
  context: RequestContext,
): Promise<SessionEndResult> {
  const { ended, verdicts } = await logOutWithoutBrowser(sessionIds, context);
  // The logout adds one entry to `checks` for each participant, in the order of the results. The entry's message says
  // why that participant's logout failed.
  const peers = verdicts.map(({ entityId, result, note }, index) => ({
    entityId,
    result,
    cause: context.checks.entries[index]?.message ?? note,
  }));
  // The logout can also end linked sessions at other endpoints of this server, which are not counted.
  return { ended: ended.filter(({ id }) => sessionIds.includes(id)).length, peers };
}
