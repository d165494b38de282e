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

/** The page that ends a logout when the browser is not sent anywhere else. */
export interface LoggedOut {
  readonly kind: 'logged-out';
  /** The result of the logout at each participant. */
  readonly verdicts: readonly ParticipantResult[];
  readonly returnTo?: string;
}

export type LogoutResult = BrowserMessage | LoggedOut;

const unconfirmedResults = ({ verdicts }: LogoutState): ParticipantResult[] =>
  verdicts.filter(({ result }) => result !== 'confirmed');

/**
 * Returns the status for the LogoutResponse. `logout.refusal` is an error status. It is set if the LogoutRequest nearly
 * matched a session that was left active, for example with the right NameID value in another format. A partial logout
 * is different: the session has ended, but a participant did not confirm.
 */
export function statusOf(logout: LogoutState): Status {
  if (logout.refusal) return logout.refusal;
  const names = unconfirmedResults(logout).map(({ name }) => name);
  return names.length === 0 ? SUCCESS : { ...PARTIAL_LOGOUT, message: `Still logged in: ${names.join(', ')}` };
}

/** Builds the LogoutResponse for the initiator, which is the peer that requested the logout. */
async function respondToInitiator(
  logout: LogoutState,
  { peer: entityId, requestId, binding, relayState }: Initiator,
  context: RequestContext,
): Promise<BrowserMessage> {
  // `originId` is the ID of the local endpoint that received the LogoutRequest.
  const initiator = { endpointId: logout.originId, peer: entityId };
  await loadPeer(initiator, context);
  const [endpoint, peer] = endpointAndPeerOf(initiator, context);
  const service = frontChannelService('LogoutResponse', peer.metadata.logoutServices, endpoint, peer, binding);
  const attributes = { Destination: service.responseLocation ?? service.location, InResponseTo: requestId };
  return encodeForBrowser(
    protocolMessage('LogoutResponse', endpoint, context.now, attributes, statusElement(statusOf(logout))),
    service.binding,
    endpoint,
    peer,
    relayState,
  );
}

/** Returns where the browser goes next: to another participant, back to the initiator, or to the result page. */
export async function continueLogout(logout: LogoutState, context: RequestContext): Promise<LogoutResult> {
  const next = await sendToNextParticipant(logout, context);
  if (next) return next;
  const initiator = logout.initiator?.wantsNoAnswer ? undefined : logout.initiator;
  // `reply` is the LogoutResponse, or the SignetError that prevented it.
  const reply = initiator && (await respondToInitiator(logout, initiator, context).catch(signetErrorOrRethrow));
  if (reply instanceof SignetError) context.checks.fail('LogoutResponse', reply);
  else if (reply) return reply;
  // No LogoutResponse can carry the error status at this point. An error is thrown instead, so that the result page
  // does not claim that the user is logged out. `audit.refusal` has the detailed error only if it arose in this HTTP
  // request, so a general error is the fallback.
  if (logout.refusal) throw context.audit.refusal ?? new SignetError('LOGOUT_SUBJECT_MISMATCH');
  if (logout.returnTo && unconfirmedResults(logout).length === 0) return redirectTo(logout.returnTo);
  return { kind: 'logged-out', verdicts: logout.verdicts, returnTo: logout.returnTo };
}
