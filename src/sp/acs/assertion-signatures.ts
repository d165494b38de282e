import { trustEngineOf } from '../../federation/peers/peer.js';
import type { ValidationContext } from '../../saml/context.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { checkPlacement, topLevelAssertions } from '../../saml/inbound/placement.js';
import { assertionSignatureRequirement } from '../../saml/inbound/signature-policy.js';
import { retryUntilStatusKnown } from '../../security/revocation/live-status.js';
import { type Signed, verifyElement } from '../../security/signing/verify.js';
import { SignetError } from '../../util/errors.js';
import { enforceLimit } from '../../util/limits.js';
import { children, type Element, isNamed } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

/**
 * An assertion that is signed as the settings for its IdP require. `coveringSignature` is its own verified signature,
 * or else the Response's. It is undefined only if the allowUnsignedLogins setting is on.
 */
export interface AcceptedAssertion {
  readonly assertion: Element;
  readonly coveringSignature: Signed | undefined;
}

function findAssertions({ root, peer, endpoint }: ValidatedMessage): Element[] {
  const found = topLevelAssertions(root);
  if (found.length === 0) throw new SignetError('ASSERTION_MISSING');
  enforceLimit(endpoint.limits, 'assertions', found.length);
  if (peer.settings.enforceAssertionEncryption && found.some((node) => isNamed(node, 'saml:Assertion'))) {
    throw new SignetError(
      'ASSERTION_NOT_ENCRYPTED',
      'The assertion is in the clear, but enforceAssertionEncryption is on.',
    );
  }
  return found;
}

/** Returns the signature that covers the assertion: its own, or else the Response's if the policy allows that. */
function verifyAssertion(
  assertion: Element,
  message: ValidatedMessage,
  wasEncrypted: boolean,
  now: number,
): Signed | undefined {
  const { peer, endpoint, signed: responseSignature, budget } = message;
  const ownSignature = verifyElement(assertion, {
    trust: trustEngineOf(peer),
    limits: endpoint.limits,
    now,
    budget,
    wasEncrypted,
  });
  if (ownSignature) {
    message.recordSignature(ownSignature);
    return ownSignature;
  }
  const requirement = assertionSignatureRequirement(peer);
  if (requirement === 'assertion' && responseSignature) {
    const error = new SignetError(
      'ASSERTION_NOT_SIGNED',
      'Only the Response is signed, but wantAssertionsSigned is on.',
    );
    // `telling` adds a note for the sender, who does not see the detailed message.
    throw error.telling('This endpoint has wantAssertionsSigned on.');
  }
  if (requirement !== 'none' && !responseSignature)
    throw new SignetError('SIGNATURE_MISSING', 'Neither the Response nor this assertion is signed.');
  return responseSignature?.narrowedTo(assertion);
}

/**
 * Decrypts an assertion and then verifies it. `validateMessage` has already verified the Response's signature, if there
 * is one.
 */
async function acceptAssertion(
  received: Element,
  message: ValidatedMessage,
  { checks, now }: ValidationContext,
): Promise<AcceptedAssertion> {
  const assertion = isNamed(received, 'saml:Assertion')
    ? received
    : await message.decrypt(received, 'saml:Assertion', message.signed);
  checks.run('Assertion structure', () => {
    // A decrypted assertion was not visible when the Response was checked for signature wrapping.
    if (assertion !== received) checkPlacement(assertion);
    // Decrypted XML inherits namespace prefixes from the Response. An attacker could bind one to another namespace
    // there without breaking a signature, and a child such as Conditions would then be overlooked.
    const unexpected = children(assertion).find(
      (node) => node.namespaceURI !== NAMESPACES.saml && !isNamed(node, 'ds:Signature'),
    );
    if (unexpected)
      throw new SignetError('MESSAGE_INVALID', `The Assertion holds an unexpected ${unexpected.tagName}.`);
  });
  if (message.peer.settings.signatureValidationPolicy === 'disabled') {
    checks.skip('Assertion signature', 'signatureValidationPolicy is "disabled"');
    return { assertion, coveringSignature: undefined };
  }
  // The verification is repeated if it has to wait for a certificate's revocation status.
  const coveringSignature = await checks.runAsync(
    'Assertion signature',
    retryUntilStatusKnown(() => verifyAssertion(assertion, message, assertion !== received, now)),
    (signed) => signed?.describe() ?? 'not signed, which allowUnsignedLogins permits',
  );
  return { assertion: coveringSignature?.element ?? assertion, coveringSignature };
}

/** Applies the signature policy to each assertion separately, so that no signature on one assertion covers another. */
export async function acceptAssertions(
  message: ValidatedMessage,
  context: ValidationContext,
): Promise<AcceptedAssertion[]> {
  const elements = context.checks.run(
    'Assertion',
    () => findAssertions(message),
    (found) => found.map(({ localName }) => `one ${localName}`).join(', '),
  );
  const accepted: AcceptedAssertion[] = [];
  for (const found of elements) accepted.push(await acceptAssertion(found, message, context));
  return accepted;
}
