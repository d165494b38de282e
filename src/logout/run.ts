import { Checks } from '../base/checks.js';
import { randomId } from '../base/tokens.js';
import { WorkBudget } from '../base/work-budget.js';
import { clip, messageOf, SignetError } from '../errors.js';
import type { Service } from '../metadata/model.js';
import { displayNameOf, type Peer } from '../peers/peer.js';
import { callSoap } from '../saml/bindings/soap.js';
import type { Endpoint } from '../saml/endpoint.js';
import { type Exchange, pendingLease } from '../saml/exchange.js';
import { browserService, deliver, type Delivery, finish } from '../saml/outbound/messages.js';
import type { Status } from '../saml/parts/status.js';
import type { Participant } from '../sessions/participants.js';
import { Table } from '../store/tables.js';
import { type Confirmation, examineLogoutResponse, logoutRequest } from './messages.js';

/** The peer that asked for the logout, and is answered at the end. */
export interface Initiator {
  readonly peer: string;
  readonly requestId: string;
  readonly binding: 'Redirect' | 'POST';
  readonly relayState?: string;
  readonly wantsNoAnswer?: true;
}

export interface Verdict {
  readonly entityId: string;
  readonly name: string;
  /** `partial`: it logged out, but not everyone behind it did. */
  readonly result: 'confirmed' | 'partial' | 'unconfirmed';
  readonly note?: string;
}

/** A logout under way. The local sessions have already ended. */
export interface Run {
  /** The endpoint at which it began. */
  readonly originId: string;
  readonly initiator?: Initiator;
  readonly returnTo?: string;
  readonly userId?: string;
  /** The answer for the peer that asked, if a session that it may have meant goes on. */
  readonly refusal?: Status;
  /** Still to be told through the browser, in order. */
  readonly waiting: Participant[];
  readonly verdicts: Verdict[];
}

/** By the asking endpoint's id and the ID of the LogoutRequest that the browser is carrying. */
export const suspended = new Table<{ run: Run; asked: Participant }>('logout');

export const loadPeer = ({ endpointId, peer }: Participant, { endpoints }: Exchange): Promise<void> | undefined =>
  endpoints.get(endpointId)?.peers.load(peer);

export function partiesOf({ endpointId, peer }: Participant, { endpoints, now }: Exchange): [Endpoint, Peer] {
  const endpoint = endpoints.get(endpointId);
  if (!endpoint) throw new SignetError('ISSUER_UNKNOWN', `The endpoint ${endpointId} is no longer configured.`);
  return [endpoint, endpoint.peers.require(peer, now)];
}

function logoutServicesOf(peer: Peer | undefined, { onlyAt }: Participant): Service[] {
  return peer?.metadata.logoutServices.filter(({ location }) => !onlyAt || new URL(location).origin === onlyAt) ?? [];
}

/** A peer’s keys or answer can set off an error in a library, and that too is only this peer’s failure. */
const failureAtPeer = (thrown: unknown): SignetError =>
  thrown instanceof SignetError
    ? thrown
    : new SignetError('PEER_UNREACHABLE', `It could not be told: ${messageOf(thrown)}`);

/** One participant's failure never stops the rest. */
export function record(
  run: Run,
  { endpointId, peer: entityId }: Participant,
  outcome: Confirmation | SignetError,
  exchange: Exchange,
): void {
  const peer = exchange.endpoints.get(endpointId)?.peers.get(entityId);
  const who = { entityId, name: peer ? displayNameOf(peer) : entityId };
  const failed = outcome instanceof SignetError;
  if (failed) exchange.checks.fail(`Logout at ${entityId}`, outcome);
  else exchange.checks.pass(`Logout at ${entityId}`);
  if (!failed && outcome.partial === undefined) return void run.verdicts.push({ ...who, result: 'confirmed' });
  run.verdicts.push(
    failed ? { ...who, result: 'unconfirmed' } : { ...who, result: 'partial', note: clip(outcome.partial ?? '') },
  );
  // The logout has its audit line from when it began. A later step gets another only if it falls short.
  Object.assign(exchange.audit, {
    event: 'logout',
    user: run.userId,
    unconfirmed: [...(exchange.audit.unconfirmed ?? []), entityId],
  });
}

/** An SP sends the browser to its IdP if it can, because the IdP may need it to reach the other SPs. */
function soapLocationOf(participant: Participant, hasBrowser: boolean, { endpoints }: Exchange): string | undefined {
  const endpoint = endpoints.get(participant.endpointId);
  const services = logoutServicesOf(endpoint?.peers.get(participant.peer), participant);
  if (hasBrowser && endpoint?.role === 'sp' && services.some(({ binding }) => binding !== 'SOAP')) return undefined;
  return services.find(({ binding }) => binding === 'SOAP')?.location;
}

/** A LogoutResponse has a few kilobytes, and one logout can ask many peers for one. */
const SOAP_ANSWER_SHARE = 0.1;

async function tellBySoap(participant: Participant, location: string, exchange: Exchange): Promise<Confirmation> {
  const [endpoint, peer] = partiesOf(participant, exchange);
  const id = randomId();
  const request = await finish(
    logoutRequest(endpoint, peer, participant, id, location, exchange.now),
    endpoint,
    peer.settings,
  );
  // Each answer is a message from another peer, which must not be able to use up the budget of the others.
  const budget = new WorkBudget(endpoint.limits, SOAP_ANSWER_SHARE);
  const answer = await callSoap(location, request, endpoint, peer, budget);
  return examineLogoutResponse(
    endpoint,
    answer,
    { peer: peer.entityId, id },
    { now: exchange.now, checks: new Checks(), audit: {}, budget },
  );
}

/** Tells all who take SOAP, in parallel, and queues the rest for the browser: SPs first, an upstream IdP last. */
export async function tell(
  run: Run,
  participants: readonly Participant[],
  hasBrowser: boolean,
  exchange: Exchange,
): Promise<void> {
  await Promise.all(participants.flatMap((participant) => loadPeer(participant, exchange) ?? []));
  const isUpstream = ({ endpointId }: Participant): number => Number(exchange.endpoints.get(endpointId)?.role === 'sp');
  const calls = participants
    .toSorted((a, b) => isUpstream(a) - isUpstream(b))
    .map(async (participant) => {
      const location = soapLocationOf(participant, hasBrowser, exchange);
      if (location)
        record(run, participant, await tellBySoap(participant, location, exchange).catch(failureAtPeer), exchange);
      else if (hasBrowser) run.waiting.push(participant);
      else
        record(
          run,
          participant,
          new SignetError('BINDING_UNAVAILABLE', 'It has no SOAP logout service, and this logout has no browser.'),
          exchange,
        );
    });
  await Promise.all(calls);
}

async function tellThroughBrowser(
  participant: Participant,
  id: string,
  exchange: Exchange,
): Promise<[Endpoint, Delivery]> {
  await loadPeer(participant, exchange);
  const [endpoint, peer] = partiesOf(participant, exchange);
  const { binding, location } = browserService('LogoutRequest', logoutServicesOf(peer, participant), endpoint, peer);
  return [
    endpoint,
    await deliver(logoutRequest(endpoint, peer, participant, id, location, exchange.now), binding, endpoint, peer, id),
  ];
}

/** Sends the browser to the next participant. Undefined when there is none left. */
export async function askNext(run: Run, exchange: Exchange): Promise<Delivery | undefined> {
  for (let asked = run.waiting.shift(); asked; asked = run.waiting.shift()) {
    const id = randomId();
    const step = await tellThroughBrowser(asked, id, exchange).catch(failureAtPeer);
    if (step instanceof SignetError) {
      record(run, asked, step, exchange);
      continue;
    }
    const [endpoint, delivery] = step;
    await suspended.put(
      exchange.store,
      [endpoint.id, id],
      { run, asked },
      pendingLease(endpoint, asked.peer, exchange),
    );
    // If the peer strands the browser, this lets /logout carry on.
    exchange.browser.setCookie(endpoint, 'logout', id, endpoint.limits.pendingLoginSeconds);
    return delivery;
  }
  return undefined;
}
