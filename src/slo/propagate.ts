import type { Service } from '../federation/metadata/model.js';
import { displayNameOf, type Peer } from '../federation/peers/peer.js';
import { callSoap } from '../saml/bindings/soap.js';
import { pendingRetention, type RequestContext } from '../saml/context.js';
import type { Endpoint } from '../saml/endpoint.js';
import {
  type BrowserMessage,
  encodeForBrowser,
  frontChannelService,
  signIfRequired,
} from '../saml/outbound/messages.js';
import type { Status } from '../saml/parts/status.js';
import type { Participant } from '../saml/sessions/participants.js';
import { recordTenantOfRequest } from '../saml/sessions/tenant-requests.js';
import { Table } from '../store/tables.js';
import { Checks } from '../util/checks.js';
import { messageOf, SignetError, truncate } from '../util/errors.js';
import { randomId } from '../util/tokens.js';
import { WorkBudget } from '../util/work-budget.js';
import { buildLogoutRequest, type LogoutConfirmation, validateLogoutResponse } from './messages.js';

/** The peer that requested the logout, and that gets a LogoutResponse at the end. */
export interface Initiator {
  readonly peer: string;
  readonly requestId: string;
  readonly binding: 'Redirect' | 'POST';
  readonly relayState?: string;
  /** Set for an asynchronous LogoutRequest, which gets no LogoutResponse. */
  readonly wantsNoAnswer?: true;
}

export interface ParticipantResult {
  readonly entityId: string;
  readonly name: string;
  /** `partial` means that the peer logged out, but some of its own participants did not. */
  readonly result: 'confirmed' | 'partial' | 'unconfirmed';
  readonly note?: string;
}

/**
 * A logout in progress. The local sessions have already ended, and their participants (the peers that shared them) are
 * being notified. This is a stored format, so the field names cannot change.
 */
export interface LogoutState {
  /** The ID of the local endpoint at which the logout started, or '' if `logOutWithoutBrowser` started the logout. */
  readonly originId: string;
  readonly initiator?: Initiator;
  readonly returnTo?: string;
  readonly userId?: string;
  /**
   * The error status for the initiator. It is set if the LogoutRequest nearly matched a session that was left active,
   * for example with the right NameID value in another format.
   */
  readonly refusal?: Status;
  /** The participants that must still be notified through the browser, in order. */
  readonly waiting: Participant[];
  /** The results of the participants that have been notified so far. */
  readonly verdicts: ParticipantResult[];
}

/** Logouts that wait for a LogoutResponse through the browser, by the endpoint's ID and the LogoutRequest's ID. */
export const logoutsInProgress = new Table<{ logout: LogoutState; awaitedParticipant: Participant }>('logout');

export const loadPeer = ({ endpointId, peer }: Participant, { endpoints }: RequestContext): Promise<void> | undefined =>
  endpoints.get(endpointId)?.peers.load(peer);

export function endpointAndPeerOf(
  { endpointId, peer }: Participant,
  { endpoints, now }: RequestContext,
): [Endpoint, Peer] {
  const endpoint = endpoints.get(endpointId);
  if (!endpoint) throw new SignetError('ISSUER_UNKNOWN', `The endpoint ${endpointId} is no longer configured.`);
  return [endpoint, endpoint.peers.require(peer, now)];
}

/**
 * Returns the SingleLogoutServices that may receive the participant's NameID. If the assertion template was chosen by
 * the ACS URL, which the peer might not own, only the services at that URL's origin qualify.
 */
function logoutServicesOf(peer: Peer | undefined, { onlyAt: requiredOrigin }: Participant): Service[] {
  return (
    peer?.metadata.logoutServices.filter(
      ({ location }) => !requiredOrigin || new URL(location).origin === requiredOrigin,
    ) ?? []
  );
}

/**
 * Converts any error into a failure of one peer, because a peer's keys or response can make a library throw, and that
 * must not stop the logout at the other peers.
 */
const asPeerFailure = (thrown: unknown): SignetError =>
  thrown instanceof SignetError
    ? thrown
    : new SignetError('PEER_UNREACHABLE', `The peer could not be notified: ${messageOf(thrown)}`);

/** Records one participant's result. A failure never stops the logout at the other participants. */
export function recordResult(
  logout: LogoutState,
  { endpointId, peer: entityId }: Participant,
  outcome: LogoutConfirmation | SignetError,
  context: RequestContext,
): void {
  const peer = context.endpoints.get(endpointId)?.peers.get(entityId);
  const identity = { entityId, name: peer ? displayNameOf(peer) : entityId };
  const failed = outcome instanceof SignetError;
  if (failed) context.checks.fail(`Logout at ${entityId}`, outcome);
  else context.checks.pass(`Logout at ${entityId}`);
  if (!failed && outcome.partial === undefined) return void logout.verdicts.push({ ...identity, result: 'confirmed' });
  logout.verdicts.push(
    failed
      ? { ...identity, result: 'unconfirmed' }
      : { ...identity, result: 'partial', note: truncate(outcome.partial ?? '') },
  );
  // The start of the logout is already in the audit log. The current HTTP request gets a logout entry of its own only
  // when, as here, a participant did not fully confirm.
  Object.assign(context.audit, {
    event: 'logout',
    user: logout.userId,
    unconfirmed: [...(context.audit.unconfirmed ?? []), entityId],
  });
}

/**
 * Returns the participant's SOAP logout URL, or undefined if SOAP is not to be used. An SP endpoint notifies its IdP
 * through the browser where it can, because the IdP may need the browser to reach its other SPs.
 */
function soapLocationOf(
  participant: Participant,
  hasBrowser: boolean,
  { endpoints }: RequestContext,
): string | undefined {
  const endpoint = endpoints.get(participant.endpointId);
  const services = logoutServicesOf(endpoint?.peers.get(participant.peer), participant);
  if (hasBrowser && endpoint?.role === 'sp' && services.some(({ binding }) => binding !== 'SOAP')) return undefined;
  return services.find(({ binding }) => binding === 'SOAP')?.location;
}

/**
 * Each SOAP response gets this fraction of a request's work budget. A LogoutResponse is small, and one logout can call
 * many peers.
 */
const SOAP_RESPONSE_BUDGET_FRACTION = 0.1;

async function logOutOverSoap(
  participant: Participant,
  location: string,
  context: RequestContext,
): Promise<LogoutConfirmation> {
  const [endpoint, peer] = endpointAndPeerOf(participant, context);
  const id = randomId();
  const request = await signIfRequired(
    buildLogoutRequest(endpoint, peer, participant, id, location, context.now),
    endpoint,
    peer.settings,
  );
  // Each response has its own budget, so that one peer cannot use up the budget for the others.
  const budget = new WorkBudget(endpoint.limits, SOAP_RESPONSE_BUDGET_FRACTION);
  const answer = await callSoap(location, request, endpoint, peer, budget);
  return validateLogoutResponse(
    endpoint,
    answer,
    { peer: peer.entityId, id },
    { now: context.now, checks: new Checks(), audit: {}, budget },
  );
}

/**
 * Notifies all participants that support SOAP, in parallel, and queues the rest for the browser: SPs first, and an
 * upstream IdP last.
 */
export async function notifyParticipants(
  logout: LogoutState,
  participants: readonly Participant[],
  hasBrowser: boolean,
  context: RequestContext,
): Promise<void> {
  await Promise.all(participants.flatMap((participant) => loadPeer(participant, context) ?? []));
  // The peer of a local SP endpoint is an upstream IdP. It has rank 1, so it sorts after the SPs, which have rank 0.
  const sortRank = ({ endpointId }: Participant): number => Number(context.endpoints.get(endpointId)?.role === 'sp');
  const calls = participants
    .toSorted((a, b) => sortRank(a) - sortRank(b))
    .map(async (participant) => {
      const location = soapLocationOf(participant, hasBrowser, context);
      if (location)
        recordResult(
          logout,
          participant,
          await logOutOverSoap(participant, location, context).catch(asPeerFailure),
          context,
        );
      else if (hasBrowser) logout.waiting.push(participant);
      else
        recordResult(
          logout,
          participant,
          new SignetError('BINDING_UNAVAILABLE', 'It has no SOAP logout service, and this logout has no browser.'),
          context,
        );
    });
  await Promise.all(calls);
}

/** Encodes a LogoutRequest for the browser. `id` is both the request's ID and its RelayState. */
async function frontChannelRequest(
  participant: Participant,
  id: string,
  context: RequestContext,
): Promise<[Endpoint, BrowserMessage]> {
  await loadPeer(participant, context);
  const [endpoint, peer] = endpointAndPeerOf(participant, context);
  const { binding, location } = frontChannelService(
    'LogoutRequest',
    logoutServicesOf(peer, participant),
    endpoint,
    peer,
  );
  return [
    endpoint,
    await encodeForBrowser(
      buildLogoutRequest(endpoint, peer, participant, id, location, context.now),
      binding,
      endpoint,
      peer,
      id,
    ),
  ];
}

/** Returns the LogoutRequest that sends the browser to the next participant, or undefined if none is left. */
export async function sendToNextParticipant(
  logout: LogoutState,
  context: RequestContext,
): Promise<BrowserMessage | undefined> {
  for (let participant = logout.waiting.shift(); participant; participant = logout.waiting.shift()) {
    const id = randomId();
    const step = await frontChannelRequest(participant, id, context).catch(asPeerFailure);
    if (step instanceof SignetError) {
      recordResult(logout, participant, step, context);
      continue;
    }
    const [endpoint, message] = step;
    const retention = pendingRetention(endpoint, participant.peer, context);
    await logoutsInProgress.put(
      context.store,
      [endpoint.id, id],
      { logout, awaitedParticipant: participant },
      retention,
    );
    await recordTenantOfRequest(endpoint, id, context.store, retention);
    // If the peer never sends the browser back, this cookie lets /logout resume the logout.
    context.browser.setCookie(endpoint, 'logout', id, endpoint.limits.pendingLoginSeconds);
    return message;
  }
  return undefined;
}
