import { refusal, SignetError } from '../errors.js';
import type { Exchange } from '../saml/exchange.js';
import { browserService, deliver, type Delivery, protocolMessage, redirectTo } from '../saml/outbound/messages.js';
import { PARTIAL_LOGOUT, type Status, statusElement, SUCCESS } from '../saml/parts/status.js';
import { askNext, type Initiator, loadPeer, partiesOf, type Run, type Verdict } from './run.js';

export interface LoggedOut {
  readonly kind: 'logged-out';
  readonly verdicts: readonly Verdict[];
  readonly returnTo?: string;
}

export type LogoutStep = Delivery | LoggedOut;

const unsettled = ({ verdicts }: Run): Verdict[] => verdicts.filter(({ result }) => result !== 'confirmed');

export function statusOf(run: Run): Status {
  if (run.refusal) return run.refusal;
  const names = unsettled(run).map(({ name }) => name);
  return names.length === 0 ? SUCCESS : { ...PARTIAL_LOGOUT, message: `Still logged in: ${names.join(', ')}` };
}

async function answer(
  run: Run,
  { peer: entityId, requestId, binding, relayState }: Initiator,
  exchange: Exchange,
): Promise<Delivery> {
  const asker = { endpointId: run.originId, peer: entityId };
  await loadPeer(asker, exchange);
  const [origin, peer] = partiesOf(asker, exchange);
  const service = browserService('LogoutResponse', peer.metadata.logoutServices, origin, peer, binding);
  const attributes = { Destination: service.responseLocation ?? service.location, InResponseTo: requestId };
  return deliver(
    protocolMessage('LogoutResponse', origin, exchange.now, attributes, statusElement(statusOf(run))),
    service.binding,
    origin,
    peer,
    relayState,
  );
}

/** The browser's next stop: another participant, the peer that asked, or the page that says how it went. */
export async function advance(run: Run, exchange: Exchange): Promise<LogoutStep> {
  const next = await askNext(run, exchange);
  if (next) return next;
  const asker = run.initiator?.wantsNoAnswer ? undefined : run.initiator;
  const reply = asker && (await answer(run, asker, exchange).catch(refusal));
  if (reply instanceof SignetError) exchange.checks.fail('LogoutResponse', reply);
  else if (reply) return reply;
  // With no peer to answer, the page must not say that the user is logged out.
  if (run.refusal) throw exchange.audit.refusal ?? new SignetError('LOGOUT_SUBJECT_MISMATCH');
  if (run.returnTo && unsettled(run).length === 0) return redirectTo(run.returnTo);
  return { kind: 'logged-out', verdicts: run.verdicts, returnTo: run.returnTo };
}
