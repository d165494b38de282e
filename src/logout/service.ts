import { randomToken } from '../base/tokens.js';
import { withQuery } from '../base/urls.js';
import { refusal, SignetError } from '../errors.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import type { Endpoint } from '../saml/endpoint.js';
import { type Exchange, holderOfPeer, pendingLease } from '../saml/exchange.js';
import { admit } from '../saml/inbound/gate.js';
import type { Message } from '../saml/inbound/message.js';
import { redirectTo } from '../saml/outbound/messages.js';
import { spendRequest } from '../saml/inbound/replay.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { checkAge } from '../saml/inbound/time.js';
import { endSessions } from '../sessions/end.js';
import { noteLogout } from '../sessions/late-logins.js';
import { sessionsNamed } from '../sessions/participants.js';
import { browserSession, type Session } from '../sessions/sessions.js';
import { Table } from '../store/tables.js';
import { attribute, elementsAt, isNamed } from '../xml/dom.js';
import { requiredInstant } from '../xml/instants.js';
import { advance, type LogoutStep, statusOf } from './conclude.js';
import { examineLogoutResponse, type LogoutSubject, subjectOf } from './messages.js';
import { type Initiator, record, type Run, suspended, tell, type Verdict } from './run.js';

/** Unsigned requests on their way from a POST to the GET that brings the session's cookie. */
const parked = new Table<{ initiator: Initiator; subject: LogoutSubject }>('unsigned-logout');

const sessionsOf = (
  endpoint: Endpoint,
  peer: string,
  { nameId, sessionIndexes }: LogoutSubject,
  { store }: Exchange,
): Promise<string[]> => sessionsNamed(store, { endpointId: endpoint.id, peer, nameId }, sessionIndexes);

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

interface Cause extends Pick<Run, 'initiator' | 'returnTo'> {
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

/** Ends the local sessions first, and only then tells the others. */
async function begin(
  endpoint: Endpoint,
  ids: readonly string[],
  { asker, hasBrowser, ...cause }: Cause,
  exchange: Exchange,
): Promise<Run> {
  const { sessions, participants } = await endSessions(exchange.store, ids);
  const userId = sessions[0]?.userId;
  Object.assign(exchange.audit, { event: 'logout', user: userId });
  exchange.checks.pass('Sessions', `${ids.length} found and ended`);
  const run: Run = { originId: endpoint.id, ...cause, userId, waiting: [], verdicts: [] };
  await tellHost(run, sessions, exchange);
  await tell(
    run,
    participants.filter(({ endpointId, peer }) => endpointId !== endpoint.id || peer !== asker),
    hasBrowser,
    exchange,
  );
  return run;
}

/** A request that anyone could have written ends only the session of the browser that brings it. */
async function actOn(
  endpoint: Endpoint,
  initiator: Initiator,
  subject: LogoutSubject,
  signed: boolean,
  exchange: Exchange,
): Promise<LogoutStep> {
  const [named, own] = [
    await sessionsOf(endpoint, initiator.peer, subject, exchange),
    await browserSession(endpoint, exchange),
  ];
  const ids = named.filter((id) => signed || id === own?.id);
  if (own && ids.includes(own.id)) exchange.browser.setCookie(endpoint, 'session', undefined);
  return advance(
    await begin(endpoint, ids, { initiator, asker: initiator.peer, hasBrowser: true }, exchange),
    exchange,
  );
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
  if (message.signed || binding === 'Redirect' || exchange.browser.cookie(endpoint, 'session')) {
    return actOn(endpoint, initiator, subject, message.signed !== undefined, exchange);
  }
  const handle = randomToken();
  await parked.put(
    exchange.store,
    [endpoint.id, handle],
    { initiator, subject },
    pendingLease(endpoint, initiator.peer, exchange),
  );
  return redirectTo(withQuery(endpoint.urls.logout, { request: handle }));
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
    const ids = await sessionsOf(endpoint, asker, await takeSubject(message, exchange), exchange);
    const run = await begin(endpoint, ids, { asker, hasBrowser: false }, exchange);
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
  return advance(
    await begin(endpoint, session ? [session.id] : [], { returnTo, hasBrowser: true }, exchange),
    exchange,
  );
}

/** An admin, or the user from another browser, ends sessions. Only the peers that offer SOAP can be told. */
export async function logOutWithoutBrowser(sessionIds: readonly string[], exchange: Exchange): Promise<Verdict[]> {
  const { sessions, participants } = await endSessions(exchange.store, sessionIds);
  const run: Run = { originId: '', userId: sessions[0]?.userId, waiting: [], verdicts: [] };
  await tellHost(run, sessions, exchange);
  await tell(run, participants, false, exchange);
  return run.verdicts;
}

/** Carries on with a parked request, or with a logout that a dead peer stranded. Undefined if there is neither. */
export async function resumeLogout(
  endpoint: Endpoint,
  handle: string | undefined,
  exchange: Exchange,
): Promise<LogoutStep | undefined> {
  const { store, browser } = exchange;
  const request = handle ? await parked.take(store, [endpoint.id, handle]) : undefined;
  if (request) return actOn(endpoint, request.initiator, request.subject, false, exchange);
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
