import { randomToken } from '../base/tokens.js';
import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { signetErrorOrRethrow, SignetError } from '../errors.js';
import { recordEvent } from '../saml/audit.js';
import type { InboundMessage } from '../saml/bindings/inbound.js';
import type { Endpoint } from '../saml/endpoint.js';
import { type RequestContext, quotaOwnerOfPeer, pendingRetention, limitStoredSize } from '../saml/exchange.js';
import { validateMessage } from '../saml/inbound/gate.js';
import type { ValidatedMessage } from '../saml/inbound/message.js';
import { redirectTo } from '../saml/outbound/messages.js';
import { markRequestAsUsed } from '../saml/inbound/replay.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { checkAge } from '../saml/inbound/time.js';
import { statusFor } from '../saml/parts/status.js';
import { endSessions } from '../sessions/end.js';
import { recordLogout } from '../sessions/late-logins.js';
import { dropPendingLogin, dropPendingLoginsOf } from '../sessions/pending-logins.js';
import { browserSession, type Session } from '../sessions/sessions.js';
import { Table } from '../store/tables.js';
import { attribute, elementsAt, isNamed } from '../xml/dom.js';
import { requiredInstant } from '../xml/instants.js';
import { continueLogout, type LogoutResult, statusOf } from './conclude.js';
import { type SessionMatch, matchSessions } from './match.js';
import { validateLogoutResponse, type LogoutSubject, readLogoutSubject } from './messages.js';
import {
  type Initiator,
  recordResult,
  type LogoutState,
  logoutsInProgress,
  notifyParticipants,
  type ParticipantResult,
} from './run.js';

interface ReceivedRequest {
  readonly initiator: Initiator;
  readonly subject: LogoutSubject;
  readonly isSigned?: boolean;
}

/** Requests on their way from a cross-site POST to the GET that brings the session’s cookie. */
const awaitingRedirect = new Table<ReceivedRequest>('unsigned-logout');

/** Reads whom a request is about. An SP also remembers it, against an assertion that is still on its way. */
async function readAndRecordSubject(message: ValidatedMessage, { store, now }: RequestContext): Promise<LogoutSubject> {
  const { endpoint, peer, root, signed } = message;
  const subject = await readLogoutSubject(message);
  if (endpoint.role !== 'sp' || !signed) return subject;
  const participant = { endpointId: endpoint.id, peer: peer.entityId, nameId: subject.nameId };
  await recordLogout(store, participant, subject.sessionIndexes, requiredInstant(root, 'IssueInstant'), {
    expiresAt: checkAge(root, endpoint, now),
    quotaOwner: quotaOwnerOfPeer(endpoint, peer.entityId),
  });
  return subject;
}

interface LogoutOptions extends Pick<LogoutState, 'initiator' | 'returnTo' | 'refusal'> {
  /** The peer that asked, which need not be told. */
  readonly initiatorId?: string;
  readonly hasBrowser: boolean;
}

/** An application that cannot end its own session makes the logout partial, like any other participant. */
async function notifyApplication(
  run: LogoutState,
  sessions: readonly Session[],
  context: RequestContext,
): Promise<void> {
  for (const session of sessions) {
    const failure = await context.app?.loggedOut(session).catch(signetErrorOrRethrow);
    if (!failure) continue;
    const { endpointId } = session;
    recordResult(
      run,
      { endpointId, peer: context.endpoints.get(endpointId)?.entityId ?? endpointId },
      failure,
      context,
    );
  }
}

/** A login that waits for its second factor would otherwise survive the logout, and could still enrol one. */
async function dropPendingLogins(sessions: readonly Session[], context: RequestContext): Promise<void> {
  for (const { endpointId, userId } of sessions) {
    const endpoint = context.endpoints.get(endpointId);
    if (endpoint?.role === 'idp' && (endpoint as IdpEndpoint).secondFactor)
      await dropPendingLoginsOf(endpoint, userId, context);
  }
}

/** Ends the local sessions first, and only then tells the others. */
async function startLogout(
  originId: string,
  ids: readonly string[],
  { initiatorId, hasBrowser, ...options }: LogoutOptions,
  context: RequestContext,
): Promise<{ run: LogoutState; ended: readonly Session[] }> {
  const { sessions, participants } = await endSessions(context.store, ids);
  const userId = sessions[0]?.userId;
  if (sessions.length > 0) recordEvent(context, { event: 'logout', user: userId, peer: initiatorId });
  const run: LogoutState = { originId, ...options, userId, waiting: [], verdicts: [] };
  if (originId)
    context.checks.pass('Sessions', `${sessions.filter(({ id }) => ids.includes(id)).length} found and ended`);
  await dropPendingLogins(sessions, context);
  await notifyApplication(run, sessions, context);
  await notifyParticipants(
    run,
    participants.filter(({ endpointId, peer }) => endpointId !== originId || peer !== initiatorId),
    hasBrowser,
    context,
  );
  return { run, ended: sessions };
}

/** Begins the logout that a peer has asked for, and reports any mismatch between its request and the sessions. */
async function startLogoutForPeer(
  endpoint: Endpoint,
  match: SessionMatch,
  options: LogoutOptions,
  context: RequestContext,
): Promise<LogoutState> {
  const { checks, audit, reference } = context;
  if (match.refusal) audit.refusal = checks.fail('Subject', match.refusal);
  const status = match.refusal && statusFor(match.refusal, reference);
  const { run } = await startLogout(endpoint.id, match.ids, { ...options, refusal: status }, context);
  if (match.warning) checks.warnings.push(match.warning.problem);
  return run;
}

/** `mayLackCookie`: the request came by POST without the session’s cookie, as it does from another site. */
async function processLogoutRequest(
  endpoint: Endpoint,
  request: ReceivedRequest,
  mayLackCookie: boolean,
  context: RequestContext,
): Promise<LogoutResult> {
  const { initiator, subject, isSigned = false } = request;
  const { peer } = initiator;
  const ownSession = await browserSession(endpoint, context);
  const requestInfo = { ...subject, peer, isSigned, browserSessionId: ownSession?.id };
  const match = await matchSessions(endpoint, requestInfo, context.store);
  if (mayLackCookie && match.ids.length === 0) {
    const handle = randomToken();
    limitStoredSize([subject]);
    await awaitingRedirect.put(
      context.store,
      [endpoint.id, handle],
      request,
      pendingRetention(endpoint, peer, context),
    );
    return redirectTo(withQuery(endpoint.urls.logout, { request: handle }));
  }
  if (ownSession && match.ids.includes(ownSession.id)) context.browser.setCookie(endpoint, 'session', undefined);
  await dropPendingLogin(endpoint, context);
  return continueLogout(
    await startLogoutForPeer(endpoint, match, { initiator, initiatorId: peer, hasBrowser: true }, context),
    context,
  );
}

/** Shibboleth marks all its requests so. One with a RelayState has somewhere to come back to, so by default it does. */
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
  const mayLackCookie = binding === 'POST' && !context.browser.cookie(endpoint, 'session');
  return processLogoutRequest(
    endpoint,
    { initiator, subject, isSigned: message.signed !== undefined },
    mayLackCookie,
    context,
  );
}

/** A faulty answer leaves that peer unconfirmed, and the logout goes on. */
async function receiveResponse(
  endpoint: Endpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<LogoutResult> {
  const id = attribute(inbound.root, 'InResponseTo') ?? '';
  const found = await logoutsInProgress.take(context.store, [endpoint.id, id]);
  if (!found)
    throw new SignetError('REQUEST_UNKNOWN', 'No logout is waiting for this LogoutResponse.', { received: id });
  context.browser.setCookie(endpoint, 'logout', undefined);
  try {
    recordResult(
      found.run,
      found.asked,
      await validateLogoutResponse(endpoint, inbound, { peer: found.asked.peer, id }, context),
      context,
    );
  } catch (thrown) {
    recordResult(found.run, found.asked, (context.audit.refusal = signetErrorOrRethrow(thrown)), context);
  }
  return continueLogout(found.run, context);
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
    // serveSoap has applied the policy for the back channel, which has no browser to hold a request to.
    const requestInfo = { ...(await readAndRecordSubject(message, context)), peer: initiatorId, isSigned: true };
    const match = await matchSessions(endpoint, requestInfo, context.store);
    const run = await startLogoutForPeer(endpoint, match, { initiatorId, hasBrowser: false }, context);
    return { status: statusOf(run), isAsynchronous: wantsNoAnswer(message) };
  });
}

/** The user asks here, at `/logout`. */
export async function logOutFromPage(
  endpoint: Endpoint,
  returnTo: string | undefined,
  context: RequestContext,
): Promise<LogoutResult> {
  const session = await browserSession(endpoint, context);
  context.browser.setCookie(endpoint, 'session', undefined);
  await dropPendingLogin(endpoint, context);
  const { run } = await startLogout(endpoint.id, session ? [session.id] : [], { returnTo, hasBrowser: true }, context);
  return continueLogout(run, context);
}

/** An admin, or the user from another browser, ends sessions. Only the peers that offer SOAP can be told. */
export async function logOutWithoutBrowser(
  sessionIds: readonly string[],
  context: RequestContext,
): Promise<{ ended: readonly Session[]; verdicts: readonly ParticipantResult[] }> {
  const { run, ended } = await startLogout('', sessionIds, { hasBrowser: false }, context);
  return { ended, verdicts: run.verdicts };
}

/** Carries on with a parked request, or with a logout that a dead peer stranded. Undefined if there is neither. */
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
  const id = browser.cookie(endpoint, 'logout');
  // Someone who has logged in again since must get the form, not a page that says they are logged out.
  const interrupted =
    id && !(await browserSession(endpoint, context))
      ? await logoutsInProgress.take(store, [endpoint.id, id])
      : undefined;
  if (!interrupted) return undefined;
  browser.setCookie(endpoint, 'logout', undefined);
  recordResult(
    interrupted.run,
    interrupted.asked,
    new SignetError('PEER_UNREACHABLE', 'The browser came back without its LogoutResponse.'),
    context,
  );
  return continueLogout(interrupted.run, context);
}
