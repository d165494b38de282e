import type { Peer } from '../federation/peers/peer.js';
import type { InboundMessage } from '../saml/bindings/decode.js';
import { requireStorableSize, type ValidationContext } from '../saml/context.js';
import type { Endpoint } from '../saml/endpoint.js';
import { requireResponseTo, validateMessage } from '../saml/inbound/gate.js';
import type { ValidatedMessage } from '../saml/inbound/message.js';
import { protocolMessage } from '../saml/outbound/messages.js';
import { encryptionSettingsFor } from '../saml/outbound/protection.js';
import { type NameId, nameIdElement } from '../saml/parts/name-id.js';
import { PARTIAL_LOGOUT, requireSuccess } from '../saml/parts/status.js';
import { chargeForSessionKeys, type Participant, sessionIndexesOf } from '../saml/sessions/participants.js';
import { Encryptor } from '../security/encryption/encrypt.js';
import { SignetError } from '../util/errors.js';
import { enforceLimit } from '../util/limits.js';
import { formatInstant } from '../util/text.js';
import { element, type XmlElement } from '../xml/build.js';
import { children, textOf } from '../xml/dom.js';

const REQUEST_LIFETIME_MS = 300_000;

export function buildLogoutRequest(
  endpoint: Endpoint,
  peer: Peer,
  participant: Participant,
  id: string,
  destination: string,
  now: number,
): XmlElement {
  const { nameId } = participant;
  if (!nameId)
    throw new SignetError(
      'USER_ID_MISSING',
      `The login from ${peer.entityId} had no NameID, so no LogoutRequest can name the user.`,
    );
  const nameIdNode = nameIdElement(nameId);
  return protocolMessage(
    'LogoutRequest',
    endpoint,
    now,
    { ID: id, Destination: destination, NotOnOrAfter: formatInstant(now + REQUEST_LIFETIME_MS) },
    peer.settings.encryptNameIds
      ? new Encryptor(encryptionSettingsFor(peer, now)).encrypt('saml:EncryptedID', nameIdNode)
      : nameIdNode,
    sessionIndexesOf(participant).map((index) => (index ? element('samlp:SessionIndex', {}, index) : undefined)),
  );
}

/** The user and sessions that a LogoutRequest refers to. */
export interface LogoutSubject {
  readonly nameId: NameId;
  readonly sessionIndexes: readonly string[];
}

export async function readLogoutSubject(message: ValidatedMessage): Promise<LogoutSubject> {
  // The request's verified signature, if any, is passed on, because a CBC-encrypted NameID may be refused without one.
  const nameId = await message.nameIdIn(message.root, message.signed);
  if (!nameId) throw new SignetError('MESSAGE_INVALID', 'The LogoutRequest has no NameID.');
  const subject = { nameId, sessionIndexes: children(message.root, 'samlp:SessionIndex').map(textOf).filter(Boolean) };
  enforceLimit(message.endpoint.limits, 'sessionIndexes', subject.sessionIndexes.length);
  // The NameID is hashed into store keys for each SessionIndex, which counts against the request's work budget.
  chargeForSessionKeys(nameId, subject.sessionIndexes.length, message.budget);
  // Limit what gets stored: always the request's ID, and also the subject of an unsigned request, which anyone can
  // send.
  requireStorableSize(message.signed ? [message.id] : [subject, message.id]);
  return subject;
}

/**
 * A peer's confirmation of a logout. `partial` is defined only if the peer answered PartialLogout. It holds the status
 * message, or '' if there is no message to show.
 */
export interface LogoutConfirmation {
  readonly partial?: string;
}

/**
 * Validates a LogoutResponse, and throws unless its top-level status is Success. `request` identifies the LogoutRequest
 * that it must answer. It is undefined for the `signet inspect` command, which has sent no request.
 */
export async function validateLogoutResponse(
  endpoint: Endpoint,
  inbound: InboundMessage,
  request: { peer: string; id: string } | undefined,
  context: ValidationContext,
): Promise<LogoutConfirmation> {
  const message = await validateMessage(endpoint, inbound, 'LogoutResponse', context);
  requireResponseTo(request, message);
  const status = context.checks.run('Status', () => requireSuccess(message));
  // The status message is shown to the user only if the LogoutResponse is signed, because anyone could have written an
  // unsigned one.
  return status.subCode === PARTIAL_LOGOUT.subCode ? { partial: (message.signed && status.message) || '' } : {};
}
