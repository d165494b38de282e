import { type Peer, trustEngineOf } from '../../federation/peers/peer.js';
import { retryUntilStatusKnown } from '../../security/revocation/live-status.js';
import { signatureOf, type Signed, verifyDetached, verifyElement } from '../../security/signing/verify.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import {
  attribute,
  children,
  type Element,
  isNamed,
  optionalChild,
  requiredAttribute,
  trimmedText,
} from '../../xml/dom.js';
import type { InboundMessage } from '../bindings/decode.js';
import type { ValidationContext } from '../context.js';
import type { Endpoint } from '../endpoint.js';
import { checkDestination } from './destination.js';
import { ValidatedMessage } from './message.js';
import { checkPlacement } from './placement.js';
import { type MessageKind, messageSignatureRequirement } from './signature-policy.js';
import { checkAgeAndGetExpiry, checkValidityPeriod } from './time.js';

/**
 * Validates an incoming SAML message. Every message, of any kind and on any binding, is checked here first: structure,
 * issuer, signature, Destination, version and age. `afterSignatureCheck` is called once the message has met the
 * signature policy, and before the remaining checks. The caller can then note where to send an error response if one of
 * those fails, or run a check of its own first.
 */
export async function validateMessage(
  endpoint: Endpoint,
  inbound: InboundMessage,
  kind: MessageKind,
  context: ValidationContext,
  afterSignatureCheck?: (message: ValidatedMessage) => void,
): Promise<ValidatedMessage> {
  const { checks, now, audit } = context;
  const { root } = inbound;
  audit.message = kind;
  checks.run(
    'Structure',
    () => checkKind(inbound, kind),
    () => `${kind} over ${inbound.binding}`,
  );
  if (endpoint.peers.mdqPeers) await loadIssuerMetadata(endpoint, inbound, context);
  const peer = checks.run(
    'Issuer',
    () => requireIssuer(endpoint, inbound, now),
    ({ entityId }) => entityId,
  );
  audit.peer = peer.entityId;
  const signature = await checkSignature(endpoint, inbound, kind, peer, context);
  audit.isSigned = signature !== undefined;
  const message = new ValidatedMessage(endpoint, peer, inbound, signature, context);
  afterSignatureCheck?.(message);
  checks.all({
    Destination: () => checkDestination(message, kind, context),
    Version: () => checkVersion(root),
    Age: () => {
      // An AuthnRequest has no age limit, because people bookmark login URLs and an old request gains an attacker
      // nothing.
      if (kind === 'AuthnRequest') return 'not limited for an AuthnRequest';
      checkAgeAndGetExpiry(root, endpoint, now);
      return checkValidityPeriod(root, endpoint, now, 'MESSAGE_EXPIRED');
    },
  });
  return message;
}

function checkKind({ root, detachedSignature }: InboundMessage, kind: MessageKind): void {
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

/**
 * Returns the issuer that the message names. The name is not yet trusted: it only selects the keys that must then
 * verify the signature.
 */
function claimedIssuer({ peers }: Endpoint, { root, artifactResponse }: InboundMessage): string | undefined {
  const claimed = issuerOf(root);
  if (claimed !== undefined || !isNamed(root, 'samlp:Response')) return claimed;
  // A Response may omit its Issuer. The first assertion's Issuer is then used. If the assertions are encrypted, the
  // issuer is taken to be the artifact's sender or the endpoint's only peer. Every assertion's Issuer is compared with
  // the result later.
  const [assertion] = children(root, 'saml:Assertion');
  return assertion ? issuerOf(assertion) : (artifactResponse?.peer ?? peers.solePeer)?.entityId;
}

/**
 * Fetches the issuer's metadata from an MDQ service. A malformed Issuer is ignored here, because the next check reports
 * it.
 */
function loadIssuerMetadata(
  endpoint: Endpoint,
  inbound: InboundMessage,
  { browser }: ValidationContext,
): Promise<void> | undefined {
  try {
    return endpoint.peers.load(claimedIssuer(endpoint, inbound), browser?.address);
  } catch (thrown) {
    return void signetErrorOrRethrow(thrown);
  }
}

function requireIssuer(endpoint: Endpoint, inbound: InboundMessage, now: number): Peer {
  const claimed = claimedIssuer(endpoint, inbound);
  const expected = inbound.artifactResponse?.peer.entityId;
  if (!claimed) throw new SignetError('MESSAGE_INVALID', `${inbound.root.localName} has no Issuer.`);
  if (expected !== undefined && claimed !== expected)
    throw new SignetError(
      'ISSUER_MISMATCH',
      'The message in the ArtifactResponse has a different Issuer from the artifact.',
      {
        expected,
        received: claimed,
      },
    );
  return endpoint.peers.require(claimed, now);
}

/** Applies the signature policy, and returns the verified signature that covers the message, if there is one. */
async function checkSignature(
  endpoint: Endpoint,
  inbound: InboundMessage,
  kind: MessageKind,
  peer: Peer,
  { checks, now, budget }: ValidationContext,
): Promise<Signed | undefined> {
  const { root, binding, detachedSignature } = inbound;
  const { verify, requiredBecause } = messageSignatureRequirement(kind, binding, peer);
  const checkName = `${kind} signature`;
  if (!detachedSignature && !signatureOf(root)) {
    if (requiredBecause)
      throw checks.fail(
        checkName,
        new SignetError('SIGNATURE_MISSING', `The ${kind} is not signed, but ${requiredBecause}.`),
      );
    const outerSignature = inbound.artifactResponse?.signed?.narrowedTo(root);
    checks.pass(
      checkName,
      outerSignature ? 'covered by the ArtifactResponse’s signature' : 'not signed, which the policy allows',
    );
    return outerSignature;
  }
  if (!verify) {
    const isDisabled = peer.settings.signatureValidationPolicy === 'disabled';
    checks.skip(checkName, isDisabled ? 'signatureValidationPolicy is "disabled"' : 'the peer has no certificateFiles');
    return undefined;
  }
  const verifyAll = (): Signed | undefined => {
    const options = { trust: trustEngineOf(peer), limits: endpoint.limits, now, budget };
    // A detached signature is the one in an HTTP-Redirect query. If there is also an XML signature, both must be valid.
    const detached = detachedSignature && verifyDetached(root, detachedSignature, options);
    return verifyElement(root, options) ?? detached;
  };
  // The verification is repeated if it has to wait for a certificate's revocation status.
  return checks.runAsync(checkName, retryUntilStatusKnown(verifyAll), (signature) => signature?.describe());
}

export function checkVersion(node: Element): void {
  const received = attribute(node, 'Version') ?? 'none';
  if (received !== '2.0')
    throw new SignetError('VERSION_UNSUPPORTED', `The ${node.localName} is not SAML 2.0.`, {
      expected: '2.0',
      received,
    });
}

/**
 * Checks that a response comes from the peer that the request went to, and answers that request. The request is
 * undefined for the `signet inspect` command, which has none.
 */
export function requireResponseTo(
  request: { peer: string; id: string } | undefined,
  { peer, root }: ValidatedMessage,
): void {
  const inResponseTo = attribute(root, 'InResponseTo');
  if (request && peer.entityId !== request.peer)
    throw new SignetError('ISSUER_MISMATCH', 'The request went to another peer.', {
      expected: request.peer,
      received: peer.entityId,
    });
  if (request && inResponseTo !== request.id)
    throw new SignetError('REQUEST_UNKNOWN', 'The response answers a different request.', {
      expected: request.id,
      received: inResponseTo,
    });
}
