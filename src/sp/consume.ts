import type { Check } from '../base/checks.js';
import { randomToken } from '../base/tokens.js';
import { withQuery } from '../base/urls.js';
import type { SpEndpoint } from '../config/model.js';
import type { ErrorCode } from '../error-codes.js';
import { refusal, SignetError } from '../errors.js';
import { recordEvent } from '../saml/audit.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import { type Exchange, holderOfPeer, type Host } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound/messages.js';
import { replayed, spend } from '../saml/inbound/replay.js';
import { StatusError } from '../saml/parts/status.js';
import { endSessions } from '../sessions/end.js';
import { wasLoggedOut } from '../sessions/late-logins.js';
import { join, leave, participantsOf } from '../sessions/participants.js';
import { type Session, sessionById, startSession } from '../sessions/sessions.js';
import { Table } from '../store/tables.js';
import { attribute } from '../xml/dom.js';
import { type Identity, userIdOf } from './identity.js';
import { begunHere, matchRequest } from './match-request.js';
import { type Downstream, type SentRequest, sentRequests } from './request.js';
import { type Candidate, examineResponse, usesOf } from './response.js';
import { allowedTarget, checkReturnTo } from './return-to.js';

/** The end of a login that a broker's IdP asked for. */
export type UpstreamResult = { readonly kind: 'upstream-result'; readonly downstream: Downstream } & (
  { readonly session: Session<Identity> } | { readonly failure: SignetError }
);

export type ConsumeStep = Delivery | UpstreamResult;

/** Checked Responses on their way from the POST to the GET that brings the browser's cookies. */
const parked = new Table<Candidate & { checks: Check[] }>('response');
const parkedAssertions = new Table<true>('parked-assertion');
const PARKED_MS = 120_000;

/** The application may refuse, or name another page. The browser has no cookie yet, so nobody has used the session. */
async function askHost(
  sp: SpEndpoint,
  host: Host,
  session: Session<Identity>,
  returnTo: string,
  exchange: Exchange,
): Promise<string> {
  const { store, browser, checks } = exchange;
  const confirm = async (named?: string): Promise<string> => {
    // A logout that ran meanwhile reached the application before it had its own session.
    if (!(await sessionById(store, session.id))) throw new SignetError('ASSERTION_LOGGED_OUT');
    return checkReturnTo(sp, named) ?? returnTo;
  };
  try {
    const target = await host.loggedIn(session, returnTo, confirm);
    checks.pass('Application');
    return target;
  } catch (thrown) {
    browser.setCookie(sp, 'session', undefined);
    await host.loggedOut(session).catch(refusal);
    const linked = (await endSessions(store, [session.id])).sessions.filter(({ id }) => id !== session.id);
    for (const other of linked) await host.loggedOut(other).catch(refusal);
    throw checks.fail('Application', refusal(thrown));
  }
}

async function logIn(
  sp: SpEndpoint,
  candidate: Candidate,
  sent: SentRequest | undefined,
  exchange: Exchange,
): Promise<ConsumeStep> {
  const { store, checks, audit } = exchange;
  const { identity, inResponseTo, relayState } = candidate;
  const { issuer, nameId = candidate.droppedNameId, sessionIndex, moreSessionIndexes } = identity;
  const participant = { endpointId: sp.id, peer: issuer, nameId, sessionIndex, moreSessionIndexes };
  const loggedOut = (): SignetError => checks.fail('Not logged out', new SignetError('ASSERTION_LOGGED_OUT'));
  if (sent && !begunHere(candidate, sent, exchange))
    throw checks.fail('Browser binding', new SignetError('BROWSER_MISMATCH'));
  if (sent) checks.pass('Browser binding');
  if (await wasLoggedOut(store, participant, candidate.issuedAt)) throw loggedOut();
  for (const use of usesOf(candidate)) await spend(sp, use, exchange);
  if (inResponseTo && !(await sentRequests.take(store, [sp.id, inResponseTo])))
    throw new SignetError('REQUEST_UNKNOWN');

  const session = await startSession(sp, exchange, {
    userId: userIdOf(sp, identity),
    holder: holderOfPeer(sp, issuer),
    data: identity,
    notAfter: identity.sessionNotOnOrAfter,
  });
  for (const earlier of await participantsOf(store, session.id)) await leave(store, session.id, earlier);
  await join(store, session, participant);
  // A logout that ran meanwhile found no session to end.
  if (await wasLoggedOut(store, participant, candidate.issuedAt)) {
    await endSessions(store, [session.id]);
    throw loggedOut();
  }
  audit.user = session.userId;
  const asked = (sent ? sent.returnTo : allowedTarget(sp, relayState)) ?? sp.defaultReturnTo;
  const target = exchange.host ? await askHost(sp, exchange.host, session, asked, exchange) : asked;
  recordEvent(exchange, { event: 'login', user: session.userId, peer: issuer });
  return sent?.downstream ? { kind: 'upstream-result', downstream: sent.downstream, session } : redirectTo(target);
}

/** One copy waits at a time. Nothing is spent yet, so once a wrong browser is refused the right one can still log in. */
async function park(sp: SpEndpoint, candidate: Candidate, exchange: Exchange): Promise<Delivery> {
  const { store, now } = exchange;
  const { use } = candidate;
  const handle = randomToken();
  const lease = { expiresAt: Math.min(now + PARKED_MS, use.staleAt), holder: holderOfPeer(sp, use.issuer) };
  if (!(await parkedAssertions.putIfAbsent(store, [sp.id, use.issuer, use.id], true, lease)))
    throw replayed(use, exchange);
  // The console shows the whole login as one exchange.
  const checks = exchange.checks.entries.filter(({ name }) => name !== 'InResponseTo');
  await parked.put(store, [sp.id, handle], { ...candidate, checks }, lease);
  return redirectTo(withQuery(sp.urls.finishLogin, { handle }));
}

/** What an IdP’s answer can fall short in, that the SP behind a broker should hear of. Any other fault is a page. */
const RELAYED: readonly ErrorCode[] = [
  'STATUS_NOT_SUCCESS',
  'AUTHN_NOT_FRESH',
  'AUTHN_CONTEXT_UNAVAILABLE',
  'AUTHN_STATEMENT_MISSING',
  'USER_ID_MISSING',
  'SCOPE_MISMATCH',
  'ACCESS_DENIED',
  'RULE_FAILED',
  'GROUP_OVERAGE',
];

/** A broker passes a failure on, and a passive login that fails simply goes on without a user. */
async function afterFailure(
  sp: SpEndpoint,
  failure: SignetError,
  requestId: string | undefined,
  { store, audit }: Exchange,
): Promise<ConsumeStep> {
  const isRelayed = requestId && RELAYED.includes(failure.publicCode);
  const sent = isRelayed ? await sentRequests.get(store, [sp.id, requestId]) : undefined;
  if (!sent || sent.idp !== audit.peer) throw failure;
  if (!sent.downstream && !(sent.isPassive && failure instanceof StatusError)) throw failure;
  audit.refusal = failure;
  return sent.downstream
    ? { kind: 'upstream-result', downstream: sent.downstream, failure }
    : redirectTo(sent.returnTo ?? sp.defaultReturnTo);
}

/** Matches the candidate to its request, and takes the next step. */
async function proceed(
  sp: SpEndpoint,
  candidate: Candidate,
  exchange: Exchange,
  step: (sent: SentRequest | undefined) => Promise<ConsumeStep>,
): Promise<ConsumeStep> {
  try {
    return await step(await matchRequest(sp, candidate, exchange));
  } catch (thrown) {
    const failure = refusal(thrown);
    // "Replayed" would tell whoever altered the ciphertext that it still decrypts to a valid assertion.
    if (candidate.hasUnsignedCbc && failure.httpStatus < 500) failure.disguisedAs('DECRYPTION_FAILED');
    return afterFailure(sp, failure, candidate.inResponseTo, exchange);
  }
}

export async function receiveResponse(sp: SpEndpoint, inbound: Inbound, exchange: Exchange): Promise<ConsumeStep> {
  let candidate: Candidate;
  try {
    candidate = await examineResponse(sp, inbound, exchange);
  } catch (thrown) {
    return afterFailure(sp, refusal(thrown), attribute(inbound.root, 'InResponseTo'), exchange);
  }
  return proceed(sp, candidate, exchange, (sent) => {
    // A POST from another site brings no SameSite=Lax cookie, and an ACS on another origin could not set the session's.
    const hasCookies = sent ? begunHere(candidate, sent, exchange) : true;
    const isOwnOrigin = new URL(sp.urls.assertionConsumer).origin === sp.returnToOrigins[0];
    return (hasCookies && isOwnOrigin) || candidate.isEcp
      ? logIn(sp, candidate, sent, exchange)
      : park(sp, candidate, exchange);
  });
}

export async function finishLogin(sp: SpEndpoint, handle: string, exchange: Exchange): Promise<ConsumeStep> {
  const { store, checks, audit } = exchange;
  const candidate = await parked.take(store, [sp.id, handle]);
  if (!candidate) throw new SignetError('LOGIN_EXPIRED', 'This login is already finished, or has expired.');
  const { issuer, id } = candidate.use;
  await sp.peers.load(issuer);
  await parkedAssertions.delete(store, [sp.id, issuer, id]);
  Object.assign(audit, { message: 'Response', peer: issuer });
  checks.entries.push(...candidate.checks);
  return proceed(sp, candidate, exchange, (sent) => logIn(sp, candidate, sent, exchange));
}
