import { nearMiss } from '../../base/near-miss.js';
import { sameUrl } from '../../base/urls.js';
import { refusal, SignetError } from '../../errors.js';
import { type Peer, trustOf } from '../../peers/peer.js';
import { onceStatusKnown } from '../../pki/revocation/live-status.js';
import {
  attribute,
  children,
  type Element,
  isNamed,
  optionalChild,
  requiredAttribute,
  trimmedAttribute,
  trimmedText,
} from '../../xml/dom.js';
import { signatureOf, type Signed, verifyDetached, verifyElement } from '../../xmlsec/verify.js';
import type { Inbound } from '../bindings/inbound.js';
import type { Endpoint, RouteName } from '../endpoint.js';
import type { Examination } from '../exchange.js';
import { Message } from './message.js';
import { checkPlacement } from './placement.js';
import { messageDemand, type MessageKind } from './signature-policy.js';
import { checkAge, checkWindow } from './time.js';

/** A SOAP answer comes back on the connection that asked for it, and has no URL. */
const OVER_SOAP: Partial<Record<MessageKind, RouteName>> = {
  AuthnRequest: 'ecp',
  LogoutRequest: 'singleLogoutSoap',
  ArtifactResolve: 'artifactResolution',
  AttributeQuery: 'attributeQuery',
  AuthnQuery: 'authnQuery',
  AuthzDecisionQuery: 'authzQuery',
};

const ADDRESSED_TO: Partial<Record<MessageKind, RouteName>> = {
  ...OVER_SOAP,
  AuthnRequest: 'singleSignOn',
  Response: 'assertionConsumer',
  LogoutRequest: 'singleLogout',
  LogoutResponse: 'singleLogout',
};

/**
 * The one way in, for every kind of message on every binding. `onAuthenticated` runs once the sender is known and
 * before the remaining checks, for what should be reported or noted whatever those say.
 */
export async function admit(
  endpoint: Endpoint,
  inbound: Inbound,
  kind: MessageKind,
  examination: Examination,
  onAuthenticated?: (message: Message) => void,
): Promise<Message> {
  const { checks, now, audit } = examination;
  const { root } = inbound;
  audit.message = kind;
  checks.run(
    'Structure',
    () => checkKind(inbound, kind),
    () => `${kind} over ${inbound.binding}`,
  );
  if (endpoint.peers.queried) await loadSender(endpoint, inbound, examination);
  const peer = checks.run(
    'Issuer',
    () => senderOf(endpoint, inbound, now),
    ({ entityId }) => entityId,
  );
  audit.peer = peer.entityId;
  const signed = await checkSignature(endpoint, inbound, kind, peer, examination);
  audit.isSigned = signed !== undefined;
  const message = new Message(endpoint, peer, inbound, signed, examination);
  onAuthenticated?.(message);
  checks.all({
    Destination: () => checkDestination(message, kind),
    Version: () => checkVersion(root),
    Age: () => {
      // People bookmark login URLs, and an old request gains an attacker nothing.
      if (kind === 'AuthnRequest') return 'not limited for an AuthnRequest';
      checkAge(root, endpoint, now);
      return checkWindow(root, endpoint, now, 'MESSAGE_EXPIRED');
    },
  });
  return message;
}

function checkKind({ root, detachedSignature }: Inbound, kind: MessageKind): void {
  if (!isNamed(root, `samlp:${kind}`)) {
    const received = `{${root.namespaceURI ?? ''}}${root.localName}`;
    throw new SignetError('MESSAGE_UNEXPECTED', `The message is not a SAML 2.0 ${kind}.`, { expected: kind, received });
  }
  requiredAttribute(root, 'ID');
  checkPlacement(root, detachedSignature !== undefined);
}

export function issuerOf(parent: Element): string | undefined {
  const issuer = optionalChild(parent, 'saml:Issuer');
  return issuer && trimmedText(issuer);
}

/** Only a claim so far. It picks the keys that must then bear it out. */
function claimedSender({ peers }: Endpoint, { root, carrier }: Inbound): string | undefined {
  const claimed = issuerOf(root);
  if (claimed !== undefined || !isNamed(root, 'samlp:Response')) return claimed;
  // A Response may leave the Issuer to its assertion, which is checked against this peer later.
  const [assertion] = children(root, 'saml:Assertion');
  return assertion ? issuerOf(assertion) : (carrier?.peer ?? peers.only)?.entityId;
}

/** A query service may have to supply the sender’s metadata. A malformed Issuer is for the next check to report. */
function loadSender(endpoint: Endpoint, inbound: Inbound, { browser }: Examination): Promise<void> | undefined {
  try {
    return endpoint.peers.load(claimedSender(endpoint, inbound), browser?.address);
  } catch (thrown) {
    return void refusal(thrown);
  }
}

function senderOf(endpoint: Endpoint, inbound: Inbound, now: number): Peer {
  const [claimed, expected] = [claimedSender(endpoint, inbound), inbound.carrier?.peer.entityId];
  if (!claimed) throw new SignetError('MESSAGE_INVALID', `${inbound.root.localName} has no Issuer.`);
  if (expected !== undefined && claimed !== expected)
    throw new SignetError('ISSUER_MISMATCH', 'The artifact’s issuer answered with another’s message.', {
      expected,
      received: claimed,
    });
  return endpoint.peers.require(claimed, now);
}

async function checkSignature(
  endpoint: Endpoint,
  inbound: Inbound,
  kind: MessageKind,
  peer: Peer,
  { checks, now, budget }: Examination,
): Promise<Signed | undefined> {
  const { root, binding, detachedSignature } = inbound;
  const { verify, requiredBecause } = messageDemand(kind, binding, peer);
  const name = `${kind} signature`;
  if (!detachedSignature && !signatureOf(root)) {
    if (requiredBecause)
      throw checks.fail(
        name,
        new SignetError('SIGNATURE_MISSING', `The ${kind} is not signed, but ${requiredBecause}.`),
      );
    const around = inbound.carrier?.signed?.narrowedTo(root);
    checks.pass(name, around ? 'the ArtifactResponse’s covers it' : 'not signed, which the policy allows');
    return around;
  }
  if (!verify) {
    const isDisabled = peer.settings.signatureValidationPolicy === 'disabled';
    checks.skip(name, isDisabled ? 'signatureValidationPolicy is "disabled"' : 'the peer has no certificateFiles');
    return undefined;
  }
  const verifyAll = (): Signed | undefined => {
    const options = { trust: trustOf(peer), limits: endpoint.limits, now, budget };
    const detached = detachedSignature && verifyDetached(root, detachedSignature, options);
    return verifyElement(root, options) ?? detached;
  };
  return checks.after(name, onceStatusKnown(verifyAll), (signed) => signed?.describe());
}

function checkDestination({ endpoint, root, binding, signed }: Message, kind: MessageKind): string {
  const route = (binding === 'SOAP' && kind !== 'Response' ? OVER_SOAP : ADDRESSED_TO)[kind];
  if (!route) return 'none applies';
  const expected = endpoint.urls[route];
  const received = trimmedAttribute(root, 'Destination');
  if (!received) {
    if (signed && (binding === 'Redirect' || binding === 'POST'))
      throw new SignetError('DESTINATION_MISSING', undefined, { expected });
    return 'none given';
  }
  if (sameUrl(expected, received)) return expected;
  throw new SignetError(
    'DESTINATION_MISMATCH',
    `The Destination is not this endpoint’s URL.${nearMiss(expected, received)}`,
    { expected, received },
  );
}

export function checkVersion(node: Element): void {
  const received = attribute(node, 'Version') ?? 'none';
  if (received !== '2.0')
    throw new SignetError('VERSION_UNSUPPORTED', `The ${node.localName} is not SAML 2.0.`, {
      expected: '2.0',
      received,
    });
}

/** `asked`: the peer that a request went to, and the request’s ID. `inspect` has no record of those. */
export function requireAnswerTo(asked: { peer: string; id: string } | undefined, { peer, root }: Message): void {
  const answers = attribute(root, 'InResponseTo');
  if (asked && peer.entityId !== asked.peer)
    throw new SignetError('ISSUER_MISMATCH', 'The request went to another peer.', {
      expected: asked.peer,
      received: peer.entityId,
    });
  if (asked && answers !== asked.id)
    throw new SignetError('REQUEST_UNKNOWN', 'The answer is to another request.', {
      expected: asked.id,
      received: answers,
    });
}
