import { recordEvent } from '../../saml/audit.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import { type AppHooks, type LoginDetails, quotaOwnerOfPeer, type RequestContext } from '../../saml/context.js';
import { markAsUsed, replayError } from '../../saml/inbound/replay.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import { StatusError } from '../../saml/parts/status.js';
import { endSessions } from '../../saml/sessions/end.js';
import { addParticipant, participantsOf, removeParticipant } from '../../saml/sessions/participants.js';
import { wasLoggedOut } from '../../saml/sessions/recent-logouts.js';
import { type Session, sessionById, startSession } from '../../saml/sessions/sessions.js';
import { Table } from '../../store/tables.js';
import type { Check } from '../../util/checks.js';
import type { ErrorCode } from '../../util/error-codes.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { randomToken } from '../../util/tokens.js';
import { withQuery } from '../../util/urls.js';
import { attribute } from '../../xml/dom.js';
import { type Downstream, type SentRequest, sentRequests } from '../authn-request.js';
import type { SpEndpoint } from '../endpoint.js';
import { type Identity, userIdOf } from '../identity.js';
import { checkReturnTo, returnUrlInRelayState } from '../return-to.js';
import { isFromRequestingClient, matchRequest } from './match-request.js';
import { replayRecordsOf, type ValidatedResponse, validateResponse } from './validate-response.js';

/**
 * The result of a login that a broker started. A broker is an IdP endpoint whose users log in at an upstream IdP,
 * through this SP endpoint.
 */
export type UpstreamResult = { readonly kind: 'upstream-result'; readonly downstream: Downstream } & (
  { readonly session: Session<Identity> } | { readonly failure: SignetError }
);

export type AcsResult = BrowserMessage | UpstreamResult;

/**
 * A browser sends no SameSite=Lax cookies with the IdP's cross-site POST, so the validated Response waits here while
 * the browser is redirected to a GET that does carry them. Existing records use this file's table names, so the names
 * cannot change.
 */
const awaitingRedirect = new Table<ValidatedResponse & { checks: Check[] }>('response');
/** The assertions in `awaitingRedirect`, so that posting one assertion repeatedly does not store it repeatedly. */
const assertionsAwaitingRedirect = new Table<true>('parked-assertion');
const REDIRECT_TIMEOUT_MS = 120_000;

/**
 * Calls the embedding application's onLogin hook, which can refuse the login or choose another page. The session
 * already exists, but its cookie has not yet been sent, so a refusal can end the session before it is used.
 */
async function callLoginHook(
  sp: SpEndpoint,
  app: AppHooks,
  session: Session<Identity>,
  details: LoginDetails,
  context: RequestContext,
): Promise<string> {
  const { store, browser, checks } = context;
  const confirm = async (redirectUrl?: string): Promise<string> => {
    // A logout may have arrived while the hook was still creating the application's session.
    if (!(await sessionById(store, session.id))) throw new SignetError('ASSERTION_LOGGED_OUT');
    return checkReturnTo(sp, redirectUrl) ?? details.returnTo;
  };
  try {
    const nextUrl = await app.notifyLogin(session, details, confirm);
    checks.pass('Application');
    return nextUrl;
  } catch (thrown) {
    browser.setCookie(sp, 'session', undefined);
    await app.notifyLogout(session).catch(signetErrorOrRethrow);
    // Ending a session also ends any broker session that is based on it, and the application is told of those too.
    const linkedSessions = (await endSessions(store, [session.id])).sessions.filter(({ id }) => id !== session.id);
    for (const linkedSession of linkedSessions) await app.notifyLogout(linkedSession).catch(signetErrorOrRethrow);
    throw checks.fail('Application', signetErrorOrRethrow(thrown));
  }
}

async function logIn(
  sp: SpEndpoint,
  validated: ValidatedResponse,
  sent: SentRequest | undefined,
  context: RequestContext,
): Promise<AcsResult> {
  const { store, checks, audit } = context;
  const { identity, inResponseTo, relayState } = validated;
  // A NameID outside the IdP's scopes is left out of the identity, but a LogoutRequest will still name the user by it.
  const { issuer, nameId = validated.droppedNameId, sessionIndex, moreSessionIndexes } = identity;
  const participant = { endpointId: sp.id, peer: issuer, nameId, sessionIndex, moreSessionIndexes };
  const loggedOutError = (): SignetError => checks.fail('Not logged out', new SignetError('ASSERTION_LOGGED_OUT'));
  if (sent && !isFromRequestingClient(validated, sent, context))
    throw checks.fail('Browser binding', new SignetError('BROWSER_MISMATCH'));
  if (sent) checks.pass('Browser binding');
  if (await wasLoggedOut(store, participant, validated.issuedAt)) throw loggedOutError();
  for (const record of replayRecordsOf(validated)) await markAsUsed(sp, record, context);
  if (inResponseTo && !(await sentRequests.take(store, [sp.id, inResponseTo])))
    throw new SignetError('REQUEST_UNKNOWN');

  const session = await startSession(sp, context, {
    userId: userIdOf(sp, identity),
    quotaOwner: quotaOwnerOfPeer(sp, issuer),
    data: identity,
    notAfter: identity.sessionNotOnOrAfter,
  });
  // `startSession` reuses the session if the same user logs in again. An SP session has one participant, the IdP with
  // the NameID and SessionIndex of the latest login, so the earlier one is removed.
  for (const earlier of await participantsOf(store, session.id)) await removeParticipant(store, session.id, earlier);
  await addParticipant(store, session, participant);
  // Check again, because a concurrent logout would have found no session to end.
  if (await wasLoggedOut(store, participant, validated.issuedAt)) {
    await endSessions(store, [session.id]);
    throw loggedOutError();
  }
  audit.user = session.userId;
  const returnTo = (sent ? sent.returnTo : returnUrlInRelayState(sp, relayState)) ?? sp.defaultReturnTo;
  const nextUrl = context.app
    ? await callLoginHook(sp, context.app, session, { returnTo, relayState }, context)
    : returnTo;
  recordEvent(context, { event: 'login', user: session.userId, peer: issuer });
  return sent?.downstream ? { kind: 'upstream-result', downstream: sent.downstream, session } : redirectTo(nextUrl);
}

/**
 * Stores a validated Response and redirects the browser to a GET. While the Response waits, another POST of the same
 * assertion is refused as a replay. The assertion is not yet marked as used, so if the GET shows that this browser did
 * not start the login, the browser that did can still post it.
 */
async function storeForRedirect(
  sp: SpEndpoint,
  validated: ValidatedResponse,
  context: RequestContext,
): Promise<BrowserMessage> {
  const { store, now } = context;
  const { replayRecord } = validated;
  const handle = randomToken();
  const retention = {
    expiresAt: Math.min(now + REDIRECT_TIMEOUT_MS, replayRecord.staleAt),
    quotaOwner: quotaOwnerOfPeer(sp, replayRecord.issuer),
  };
  if (
    !(await assertionsAwaitingRedirect.putIfAbsent(
      store,
      [sp.id, replayRecord.issuer, replayRecord.id],
      true,
      retention,
    ))
  )
    throw replayError(replayRecord, context);
  // The results of the checks are carried over, so that the admin console shows the whole login as one entry.
  // InResponseTo is left out, because the GET checks it again.
  const checks = context.checks.entries.filter(({ name }) => name !== 'InResponseTo');
  await awaitingRedirect.put(store, [sp.id, handle], { ...validated, checks }, retention);
  return redirectTo(withQuery(sp.urls.finishLogin, { handle }));
}

/** The errors that a broker relays to its downstream SP as a SAML status. Any other error is shown as a page. */
const RELAYED_ERRORS: readonly ErrorCode[] = [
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

/**
 * Decides what follows a failed login. A broker relays the failure to its downstream SP. If the IdP refused a passive
 * request, the browser goes to its return URL without a session. Any other failure is thrown.
 */
async function handleFailure(
  sp: SpEndpoint,
  failure: SignetError,
  requestId: string | undefined,
  { store, audit }: RequestContext,
): Promise<AcsResult> {
  const isRelayed = requestId && RELAYED_ERRORS.includes(failure.publicCode);
  const sent = isRelayed ? await sentRequests.get(store, [sp.id, requestId]) : undefined;
  // `audit.peer` is the Response's issuer. Only the IdP that the request went to can report that the login failed.
  if (!sent || sent.idp !== audit.peer) throw failure;
  if (!sent.downstream && !(sent.isPassive && failure instanceof StatusError)) throw failure;
  // The failure is not thrown, so it is recorded for the log here.
  audit.refusal = failure;
  return sent.downstream
    ? { kind: 'upstream-result', downstream: sent.downstream, failure }
    : redirectTo(sent.returnTo ?? sp.defaultReturnTo);
}

/** Matches a validated Response to its AuthnRequest, and then runs the next step. */
async function matchAndContinue(
  sp: SpEndpoint,
  validated: ValidatedResponse,
  context: RequestContext,
  step: (sent: SentRequest | undefined) => Promise<AcsResult>,
): Promise<AcsResult> {
  try {
    return await step(await matchRequest(sp, validated, context));
  } catch (thrown) {
    const failure = signetErrorOrRethrow(thrown);
    // If no signature covered the CBC ciphertext, an error such as "replayed" would tell an attacker that an altered
    // ciphertext still decrypts to a valid assertion.
    if (validated.hasUnsignedCbc && failure.httpStatus < 500) failure.disguisedAs('DECRYPTION_FAILED');
    return handleFailure(sp, failure, validated.inResponseTo, context);
  }
}

export async function receiveResponse(
  sp: SpEndpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<AcsResult> {
  let validated: ValidatedResponse;
  try {
    validated = await validateResponse(sp, inbound, context);
  } catch (thrown) {
    return handleFailure(sp, signetErrorOrRethrow(thrown), attribute(inbound.root, 'InResponseTo'), context);
  }
  return matchAndContinue(sp, validated, context, (sent) => {
    // A redirect to a GET is needed if the cross-site POST lacks the SameSite=Lax cookie that shows who started a
    // solicited login. A redirect is also needed if the ACS may be on another origin than this endpoint's pages,
    // because the ACS cannot then set the session cookie for those pages.
    const hasNeededCookies = sent ? isFromRequestingClient(validated, sent, context) : true;
    return (hasNeededCookies && !sp.receivesOnOtherOrigin) || validated.isEcp
      ? logIn(sp, validated, sent, context)
      : storeForRedirect(sp, validated, context);
  });
}

/** Completes a login on the GET that follows `storeForRedirect`. `handle` identifies the stored Response. */
export async function finishLogin(sp: SpEndpoint, handle: string, context: RequestContext): Promise<AcsResult> {
  const { store, checks, audit } = context;
  const validated = await awaitingRedirect.take(store, [sp.id, handle]);
  if (!validated) throw new SignetError('LOGIN_EXPIRED', 'This login is already finished, or has expired.');
  const { issuer, id } = validated.replayRecord;
  await sp.peers.load(issuer);
  await assertionsAwaitingRedirect.delete(store, [sp.id, issuer, id]);
  Object.assign(audit, { message: 'Response', peer: issuer });
  checks.entries.push(...validated.checks);
  return matchAndContinue(sp, validated, context, (sent) => logIn(sp, validated, sent, context));
}
