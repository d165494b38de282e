import type { InboundMessage } from '../saml/bindings/decode.js';
import { pendingRetention, quotaOwnerOfPeer, type RequestContext, requireStorableSize } from '../saml/context.js';
import type { Endpoint } from '../saml/endpoint.js';
import { validateMessage } from '../saml/inbound/gate.js';
import type { ValidatedMessage } from '../saml/inbound/message.js';
import { markRequestAsUsed } from '../saml/inbound/replay.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { checkAgeAndGetExpiry } from '../saml/inbound/time.js';
import { redirectTo } from '../saml/outbound/messages.js';
import { statusFor } from '../saml/parts/status.js';
import { dropBrowserPendingLogin } from '../saml/sessions/pending-logins.js';
import { recordLogout } from '../saml/sessions/recent-logouts.js';
import { browserSession } from '../saml/sessions/sessions.js';
import { Table } from '../store/tables.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import { randomToken } from '../util/tokens.js';
import { withQuery } from '../util/urls.js';
import { attribute, elementsAt, isNamed } from '../xml/dom.js';
import { requiredInstant } from '../xml/instants.js';
import { matchSessions, type SessionMatch } from './match-sessions.js';
import { type LogoutSubject, readLogoutSubject, validateLogoutResponse } from './messages.js';
import { type Initiator, logoutsInProgress, type LogoutState, recordResult } from './propagate.js';
import { continueLogout, type LogoutResult, statusOf } from './respond.js';
import { type LogoutOptions, startLogout } from './start.js';

interface ReceivedRequest {
  readonly initiator: Initiator;
  readonly subject: LogoutSubject;
  readonly isSigned?: boolean;
}

/**
 * LogoutRequests that wait between a cross-site POST and the redirected GET that carries the session cookie. The table
 * holds both signed and unsigned requests. Its name is part of the stored keys, so the name cannot change.
 */
const awaitingRedirect = new Table<ReceivedRequest>('unsigned-logout');

/**
 * Reads the NameID and SessionIndexes of a LogoutRequest. An SP endpoint also records a signed request, so that it can
 * reject an assertion for the same session that is still in transit.
 */
async function readAndRecordSubject(message: ValidatedMessage, { store, now }: RequestContext): Promise<LogoutSubject> {
  const { endpoint, peer, root, signed: signature } = message;
  const subject = await readLogoutSubject(message);
  if (endpoint.role !== 'sp' || !signature) return subject;
  const participant = { endpointId: endpoint.id, peer: peer.entityId, nameId: subject.nameId };
  await recordLogout(store, participant, subject.sessionIndexes, requiredInstant(root, 'IssueInstant'), {
    expiresAt: checkAgeAndGetExpiry(root, endpoint, now),
    quotaOwner: quotaOwnerOfPeer(endpoint, peer.entityId),
  });
  return subject;
}

/** Starts a logout that a peer requested, and reports any mismatch between its request and the sessions. */
async function startLogoutForPeer(
  endpoint: Endpoint,
  match: SessionMatch,
  options: LogoutOptions,
  context: RequestContext,
): Promise<LogoutState> {
  const { checks, audit, reference } = context;
  // `match.refusal` is set if the request is ambiguous, and a session that the peer may have meant stays active. The
  // sessions that did match are still ended, but the peer gets an error status instead of Success.
  if (match.refusal) audit.refusal = checks.fail('Subject', match.refusal);
  const errorStatus = match.refusal && statusFor(match.refusal, reference);
  const { logout } = await startLogout(endpoint.id, match.ids, { ...options, refusal: errorStatus }, context);
  if (match.warning) checks.warnings.push(match.warning.problem);
  return logout;
}

/**
 * Ends the sessions that a front-channel LogoutRequest names. `mayLackCookie` is true if the request has no session
 * cookie, but may be a cross-site POST or have come to another origin. If such a request matches no session, it is
 * stored and processed again after a redirect to a GET, which carries the cookie.
 */
async function processLogoutRequest(
  endpoint: Endpoint,
  request: ReceivedRequest,
  mayLackCookie: boolean,
  context: RequestContext,
): Promise<LogoutResult> {
  const { initiator, subject, isSigned = false } = request;
  const { peer } = initiator;
  const currentSession = await browserSession(endpoint, context);
  const requestInfo = { ...subject, peer, isSigned, browserSessionId: currentSession?.id };
  const match = await matchSessions(endpoint, requestInfo, context.store);
  if (mayLackCookie && match.ids.length === 0) {
    const handle = randomToken();
    requireStorableSize([subject]);
    await awaitingRedirect.put(
      context.store,
      [endpoint.id, handle],
      request,
      pendingRetention(endpoint, peer, context),
    );
    return redirectTo(withQuery(endpoint.urls.logout, { request: handle }));
  }
  if (currentSession && match.ids.includes(currentSession.id))
    context.browser.setCookie(endpoint, 'session', undefined);
  await dropBrowserPendingLogin(endpoint, context);
  return continueLogout(
    await startLogoutForPeer(endpoint, match, { initiator, initiatorId: peer, hasBrowser: true }, context),
    context,
  );
}

/**
 * True if no LogoutResponse is to be sent. A peer asks for that with the aslo:Asynchronous extension, but Shibboleth
 * adds the extension to all its requests, even when the user should return to a page. By default, the extension is
 * therefore honoured only in a request without a RelayState. If the peer's `asyncLogout` setting is true or false, the
 * extension is always or never honoured.
 */
const wantsNoAnswer = ({ root, peer, relayState }: ValidatedMessage): boolean =>
  (peer.settings.asyncLogout ?? !relayState) && elementsAt(root, 'samlp:Extensions', 'aslo:Asynchronous').length > 0;

async function receiveRequest(
  endpoint: Endpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<LogoutResult> {
  const message = await validateMessage(endpoint, inbound, 'LogoutRequest', context);
  await markRequestAsUsed(message, context);
  const subject = await readAndRecordSubject(message, context);
  const binding = inbound.binding === 'POST' ? 'POST' : 'Redirect';
  const initiator: Initiator = {
    peer: message.peer.entityId,
    requestId: message.id,
    binding,
    relayState: message.relayState,
    wantsNoAnswer: wantsNoAnswer(message) || undefined,
  };
  const mayLackCookie =
    (binding === 'POST' || endpoint.receivesOnOtherOrigin) && !context.browser.cookie(endpoint, 'session');
  return processLogoutRequest(
    endpoint,
    { initiator, subject, isSigned: message.signed !== undefined },
    mayLackCookie,
    context,
  );
}

/**
 * Handles a participant's LogoutResponse. If it is invalid, that participant is recorded as not having confirmed, and
 * the logout continues with the next participant.
 */
async function receiveResponse(
  endpoint: Endpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<LogoutResult> {
  const id = attribute(inbound.root, 'InResponseTo') ?? '';
  const inProgress = await logoutsInProgress.take(context.store, [endpoint.id, id]);
  if (!inProgress)
    throw new SignetError('REQUEST_UNKNOWN', 'No logout is waiting for this LogoutResponse.', { received: id });
  context.browser.setCookie(endpoint, 'logout', undefined);
  try {
    recordResult(
      inProgress.logout,
      inProgress.awaitedParticipant,
      await validateLogoutResponse(endpoint, inbound, { peer: inProgress.awaitedParticipant.peer, id }, context),
      context,
    );
  } catch (thrown) {
    recordResult(
      inProgress.logout,
      inProgress.awaitedParticipant,
      (context.audit.refusal = signetErrorOrRethrow(thrown)),
      context,
    );
  }
  return continueLogout(inProgress.logout, context);
}

export function receiveLogoutMessage(
  endpoint: Endpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<LogoutResult> {
  return (isNamed(inbound.root, 'samlp:LogoutResponse') ? receiveResponse : receiveRequest)(endpoint, inbound, context);
}

export function receiveSoapLogout(
  endpoint: Endpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<SoapReply> {
  return serveSoap(endpoint, inbound, 'LogoutRequest', context, async (message) => {
    const initiatorId = message.peer.entityId;
    // The request counts as signed, because serveSoap requires a signature on every SOAP request.
    const requestInfo = { ...(await readAndRecordSubject(message, context)), peer: initiatorId, isSigned: true };
    const match = await matchSessions(endpoint, requestInfo, context.store);
    const logout = await startLogoutForPeer(endpoint, match, { initiatorId, hasBrowser: false }, context);
    return { status: statusOf(logout), isAsynchronous: wantsNoAnswer(message) };
  });
}

/**
 * Resumes one of two things: the stored LogoutRequest whose random ID is `handle`, or a logout that stalled because a
 * participant never sent the browser back. Returns undefined if there is neither.
 */
export async function resumeLogout(
  endpoint: Endpoint,
  handle: string | undefined,
  context: RequestContext,
): Promise<LogoutResult | undefined> {
  const { store, browser } = context;
  const request = handle ? await awaitingRedirect.take(store, [endpoint.id, handle]) : undefined;
  if (request) {
    Object.assign(context.audit, { message: 'LogoutRequest', peer: request.initiator.peer });
    return processLogoutRequest(endpoint, request, false, context);
  }
  // The `logout` cookie holds the ID of the last LogoutRequest that this browser took to a participant.
  const id = browser.cookie(endpoint, 'logout');
  // A user who has logged in again must get the logout form, not a page that says that they are logged out.
  const interrupted =
    id && !(await browserSession(endpoint, context))
      ? await logoutsInProgress.take(store, [endpoint.id, id])
      : undefined;
  if (!interrupted) return undefined;
  browser.setCookie(endpoint, 'logout', undefined);
  recordResult(
    interrupted.logout,
    interrupted.awaitedParticipant,
    new SignetError('PEER_UNREACHABLE', 'The browser came back without its LogoutResponse.'),
    context,
  );
  return continueLogout(interrupted.logout, context);
}
