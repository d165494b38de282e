import type { RequestContext } from '../saml/context.js';
import {
  type BrowserMessage,
  encodeForBrowser,
  frontChannelService,
  protocolMessage,
  redirectTo,
} from '../saml/outbound/messages.js';
import { PARTIAL_LOGOUT, type Status, statusElement, SUCCESS } from '../saml/parts/status.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import {
  endpointAndPeerOf,
  type Initiator,
  loadPeer,
  type LogoutState,
  type ParticipantResult,
  sendToNextParticipant,
} from './propagate.js';

export interface LoggedOut {
  readonly kind: 'logged-out';
  readonly verdicts: readonly ParticipantResult[];
  readonly returnTo?: string;
}

export type LogoutResult = BrowserMessage | LoggedOut;

const unconfirmedResults = ({ verdicts }: LogoutState): ParticipantResult[] =>
  verdicts.filter(({ result }) => result !== 'confirmed');

export function statusOf(logout: LogoutState): Status {
  if (logout.refusal) return logout.refusal;
  const names = unconfirmedResults(logout).map(({ name }) => name);
  return names.length === 0 ? SUCCESS : { ...PARTIAL_LOGOUT, message: `Still logged in: ${names.join(', ')}` };
}

async function respondToInitiator(
  logout: LogoutState,
  { peer: entityId, requestId, binding, relayState }: Initiator,
  context: RequestContext,
): Promise<BrowserMessage> {
  const initiator = { endpointId: logout.originId, peer: entityId };
  await loadPeer(initiator, context);
  const [origin, peer] = endpointAndPeerOf(initiator, context);
  const service = frontChannelService('LogoutResponse', peer.metadata.logoutServices, origin, peer, binding);
  const attributes = { Destination: service.responseLocation ?? service.location, InResponseTo: requestId };
  return encodeForBrowser(
    protocolMessage('LogoutResponse', origin, context.now, attributes, statusElement(statusOf(logout))),
    service.binding,
    origin,
    peer,
    relayState,
  );
}

/** Returns where the browser goes next: to another participant, back to the initiator, or to the result page. */
export async function continueLogout(logout: LogoutState, context: RequestContext): Promise<LogoutResult> {
  const next = await sendToNextParticipant(logout, context);
  if (next) return next;
  const initiator = logout.initiator?.wantsNoAnswer ? undefined : logout.initiator;
  const reply = initiator && (await respondToInitiator(logout, initiator, context).catch(signetErrorOrRethrow));
  if (reply instanceof SignetError) context.checks.fail('LogoutResponse', reply);
  else if (reply) return reply;
  // With no initiator to tell, the error is thrown, so that the page does not claim that the user is logged out.
  if (logout.refusal) throw context.audit.refusal ?? new SignetError('LOGOUT_SUBJECT_MISMATCH');
  if (logout.returnTo && unconfirmedResults(logout).length === 0) return redirectTo(logout.returnTo);
  return { kind: 'logged-out', verdicts: logout.verdicts, returnTo: logout.returnTo };
}
