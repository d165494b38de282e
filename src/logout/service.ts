import { randomToken } from '../base/tokens.js';
import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import { recordEvent } from '../saml/audit.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import type { Endpoint } from '../saml/endpoint.js';
import { type Exchange, holderOfPeer, pendingLease, requireKeepable } from '../saml/exchange.js';
import { admit } from '../saml/inbound/gate.js';
import type { Message } from '../saml/inbound/message.js';
import { redirectTo } from '../saml/outbound/messages.js';
import { spendRequest } from '../saml/inbound/replay.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { checkAge } from '../saml/inbound/time.js';
import { statusFor } from '../saml/parts/status.js';
import { endSessions } from '../sessions/end.js';
import { noteLogout } from '../sessions/late-logins.js';
import { dropPendingLogin, dropPendingLoginsOf } from '../sessions/pending-logins.js';
import { browserSession, type Session } from '../sessions/sessions.js';
import { Table } from '../store/tables.js';
import { attribute, elementsAt, isNamed } from '../xml/dom.js';
import { requiredInstant } from '../xml/instants.js';
import { advance, type LogoutStep, statusOf } from './conclude.js';
import { type Match, matchSessions } from './match.js';
import { examineLogoutResponse, type LogoutSubject, subjectOf } from './messages.js';
import { type Initiator, record, type Run, suspended, tell, type Verdict } from './run.js';

interface ReceivedRequest {
  readonly initiator: Initiator;
  readonly subject: LogoutSubject;
  readonly isSigned?: boolean;
}

/** Requests on their way from a cross-site POST to the GET that brings the session’s cookie. */
const parked = new Table<ReceivedRequest>('unsigned-logout');

/** Reads whom a request is about. An SP also remembers it, against an assertion that is still on its way. */
async function takeSubject(message: Message, { store, now }: Exchange): Promise<LogoutSubject> {
  const { endpoint, peer, root, signed } = message;
  const subject = await subjectOf(message);
  if (endpoint.role !== 'sp' || !signed) return subject;
  const who = { endpointId: endpoint.id, peer: peer.entityId, nameId: subject.nameId };
  await noteLogout(store, who, subject.sessionIndexes, requiredInstant(root, 'IssueInstant'), {
    expiresAt: checkAge(root, endpoint, now),
    holder: holderOfPeer(endpoint, peer.entityId),
  });
  return subject;
}

interface Cause extends Pick<Run, 'initiator' | 'returnTo' | 'refusal'> {
  /** The peer that asked, which need not be told. */
  readonly asker?: string;
  readonly hasBrowser: boolean;
}

/** An application that cannot end its own session makes the logout partial, like any other participant. */
async function tellHost(run: Run, sessions: readonly Session[], exchange: Exchange): Promise<void> {
  for (const session of sessions) {
    const failure = await exchange.host?.loggedOut(session).catch(refusal);
    if (!failure) continue;
    const { endpointId } = session;
    record(run, { endpointId, peer: exchange.endpoints.get(endpointId)?.entityId ?? endpointId }, failure, exchange);
  }
}

/** A login that waits for its second factor would otherwise survive the logout, and could still enrol one. */
async function dropPendingLogins(sessions: readonly Session[], exchange: Exchange): Promise<void> {
  for (const { endpointId, userId } of sessions) {
    const endpoint = exchange.endpoints.get(endpointId);
    if (endpoint?.role === 'idp' && (endpoint as IdpEndpoint).secondFactor)
      await dropPendingLoginsOf(endpoint, userId, exchange);
  }
}

/** Ends the local sessions first, and only then tells the others. */
async function begin(
  originId: string,
  ids: readonly string[],
  { asker, hasBrowser, ...cause }: Cause,
  exchange: Exchange,
): Promise<{ run: Run; ended: readonly Session[] }> {
  const { sessions, participants } = await endSessions(exchange.store, ids);
  const userId = sessions[0]?.userId;
  if (sessions.length > 0) recordEvent(exchange, { event: 'logout', user: userId, peer: asker });
  const run: Run = { originId, ...cause, userId, waiting: [], verdicts: [] };
  if (originId)
    exchange.checks.pass('Sessions', `${sessions.filter(({ id }) => ids.includes(id)).length} found and ended`);
  await dropPendingLogins(sessions, exchange);
  await tellHost(run, sessions, exchange);
  await tell(
    run,
    participants.filter(({ endpointId, peer }) => endpointId !== originId || peer !== asker),
    hasBrowser,
    exchange,
  );
  return { run, ended: sessions };
}

/** Begins the logout that a peer has asked for, and reports any mismatch between its request and the sessions. */
async function beginForPeer(endpoint: Endpoint, match: Match, cause: Cause, exchange: Exchange): Promise<Run> {
  const { checks, audit, reference } = exchange;
  if (match.refusal) audit.refusal = checks.fail('Subject', match.refusal);
  const status = match.refusal && statusFor(match.refusal, reference);
  const { run } = await begin(endpoint.id, match.ids, { ...cause, refusal: status }, exchange);
  if (match.warning) checks.warnings.push(match.warning.problem);
  return run;
}

/** `mayLackCookie`: the request came by POST without the session’s cookie, as it does from another site. */
async function actOn(
  endpoint: Endpoint,
  request: ReceivedRequest,
  mayLackCookie: boolean,
  exchange: Exchange,
): Promise<LogoutStep> {
  const { initiator, subject, isSigned = false } = request;
  const { peer } = initiator;
  const own = await browserSession(endpoint, exchange);
  const order = { ...subject, peer, isSigned, browserSessionId: own?.id };
  const match = await matchSessions(endpoint, order, exchange.store);
  if (mayLackCookie && match.ids.length === 0) {
    const handle = randomToken();
    requireKeepable([subject]);
    await parked.put(exchange.store, [endpoint.id, handle], request, pendingLease(endpoint, peer, exchange));
    return redirectTo(withQuery(endpoint.urls.logout, { request: handle }));
  }
  if (own && match.ids.includes(own.id)) exchange.browser.setCookie(endpoint, 'session', undefined);
  await dropPendingLogin(endpoint, exchange);
  return advance(await beginForPeer(endpoint, match, { initiator, asker: peer, hasBrowser: true }, exchange), exchange);
}

/** Shibboleth marks all its requests so. One with a RelayState has somewhere to come back to, so by default it does. */
const wantsNoAnswer = ({ root, peer, relayState }: Message): boolean =>
  (peer.settings.asyncLogout ?? !relayState) && elementsAt(root, 'samlp:Extensions', 'aslo:Asynchronous').length > 0;

async function receiveRequest(endpoint: Endpoint, inbound: Inbound, exchange: Exchange): Promise<LogoutStep> {
  const message = await admit(endpoint, inbound, 'LogoutRequest', exchange);
  await spendRequest(message, exchange);
  const subject = await takeSubject(message, exchange);
  const binding = inbound.binding === 'POST' ? 'POST' : 'Redirect';
  const initiator: Initiator = {
    peer: message.peer.entityId,
    requestId: message.id,
    binding,
    relayState: message.relayState,
    wantsNoAnswer: wantsNoAnswer(message) || undefined,
  };
  const mayLackCookie = binding === 'POST' && !exchange.browser.cookie(endpoint, 'session');
  return actOn(endpoint, { initiator, subject, isSigned: message.signed !== undefined }, mayLackCookie, exchange);
}

/** A faulty answer leaves that peer unconfirmed, and the logout goes on. */
async function receiveResponse(endpoint: Endpoint, inbound: Inbound, exchange: Exchange): Promise<LogoutStep> {
  const id = attribute(inbound.root, 'InResponseTo') ?? '';
  const found = await suspended.take(exchange.store, [endpoint.id, id]);
  if (!found)
    throw new SignetError('REQUEST_UNKNOWN', 'No logout is waiting for this LogoutResponse.', { received: id });
  exchange.browser.setCookie(endpoint, 'logout', undefined);
  try {
    record(
      found.run,
      found.asked,
      await examineLogoutResponse(endpoint, inbound, { peer: found.asked.peer, id }, exchange),
      exchange,
    );
  } catch (thrown) {
    record(found.run, found.asked, (exchange.audit.refusal = refusal(thrown)), exchange);
  }
  return advance(found.run, exchange);
}

export function receiveLogoutMessage(endpoint: Endpoint, inbound: Inbound, exchange: Exchange): Promise<LogoutStep> {
  return (isNamed(inbound.root, 'samlp:LogoutResponse') ? receiveResponse : receiveRequest)(
    endpoint,
    inbound,
    exchange,
  );
}

export function receiveSoapLogout(endpoint: Endpoint, inbound: Inbound, exchange: Exchange): Promise<SoapReply> {
  return serveSoap(endpoint, inbound, 'LogoutRequest', exchange, async (message) => {
    const asker = message.peer.entityId;
    // serveSoap has applied the policy for the back channel, which has no browser to hold a request to.
    const order = { ...(await takeSubject(message, exchange)), peer: asker, isSigned: true };
    const match = await matchSessions(endpoint, order, exchange.store);
    const run = await beginForPeer(endpoint, match, { asker, hasBrowser: false }, exchange);
    return { status: statusOf(run), isSilent: wantsNoAnswer(message) };
  });
}

/** The user asks here, at `/logout`. */
export async function logOutHere(
  endpoint: Endpoint,
  returnTo: string | undefined,
  exchange: Exchange,
): Promise<LogoutStep> {
  const session = await browserSession(endpoint, exchange);
  exchange.browser.setCookie(endpoint, 'session', undefined);
  await dropPendingLogin(endpoint, exchange);
  const { run } = await begin(endpoint.id, session ? [session.id] : [], { returnTo, hasBrowser: true }, exchange);
  return advance(run, exchange);
}

/** An admin, or the user from another browser, ends sessions. Only the peers that offer SOAP can be told. */
export async function logOutWithoutBrowser(
  sessionIds: readonly string[],
  exchange: Exchange,
): Promise<{ ended: readonly Session[]; verdicts: readonly Verdict[] }> {
  const { run, ended } = await begin('', sessionIds, { hasBrowser: false }, exchange);
  return { ended, verdicts: run.verdicts };
}

/** Carries on with a parked request, or with a logout that a dead peer stranded. Undefined if there is neither. */
export async function resumeLogout(
  endpoint: Endpoint,
  handle: string | undefined,
  exchange: Exchange,
): Promise<LogoutStep | undefined> {
  const { store, browser } = exchange;
  const request = handle ? await parked.take(store, [endpoint.id, handle]) : undefined;
  if (request) {
    Object.assign(exchange.audit, { message: 'LogoutRequest', peer: request.initiator.peer });
    return actOn(endpoint, request, false, exchange);
  }
  const id = browser.cookie(endpoint, 'logout');
  // Someone who has logged in again since must get the form, not a page that says they are logged out.
  const stranded =
    id && !(await browserSession(endpoint, exchange)) ? await suspended.take(store, [endpoint.id, id]) : undefined;
  if (!stranded) return undefined;
  browser.setCookie(endpoint, 'logout', undefined);
  record(
    stranded.run,
    stranded.asked,
    new SignetError('PEER_UNREACHABLE', 'The browser came back without its LogoutResponse.'),
    exchange,
  );
  return advance(stranded.run, exchange);
}
