import { enforceLimit } from '../base/limits.js';
import { SignetError } from '../errors.js';
import { trustOf } from '../peers/peer.js';
import { onceStatusKnown } from '../pki/revocation/live-status.js';
import type { Examination } from '../saml/exchange.js';
import type { Message } from '../saml/inbound/message.js';
import { checkPlacement, ownAssertions } from '../saml/inbound/placement.js';
import { assertionDemand } from '../saml/inbound/signature-policy.js';
import { children, type Element, isNamed } from '../xml/dom.js';
import { NAMESPACES } from '../xml/namespaces.js';
import { type Signed, verifyElement } from '../xmlsec/verify.js';

/** An assertion that has met the signature policy. `cover` is undefined only under allowUnsignedLogins. */
export interface AcceptedAssertion {
  readonly assertion: Element;
  readonly cover: Signed | undefined;
}

function findAssertions({ root, peer, endpoint }: Message): Element[] {
  const found = ownAssertions(root);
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

function verifyAssertion(assertion: Element, message: Message, wasEncrypted: boolean, now: number): Signed | undefined {
  const { peer, endpoint, signed: outer, budget } = message;
  const own = verifyElement(assertion, { trust: trustOf(peer), limits: endpoint.limits, now, budget, wasEncrypted });
  if (own) {
    message.noteSignature(own);
    return own;
  }
  const demand = assertionDemand(peer);
  if (demand === 'assertion' && outer) {
    const error = new SignetError(
      'ASSERTION_NOT_SIGNED',
      'Only the Response is signed, but wantAssertionsSigned is on.',
    );
    throw error.telling('This endpoint has wantAssertionsSigned on.');
  }
  if (demand !== 'none' && !outer)
    throw new SignetError('SIGNATURE_MISSING', 'Neither the Response nor this assertion is signed.');
  return outer?.narrowedTo(assertion);
}

/** Decrypt, then verify. The gate has already verified the signature around it, if there is one. */
async function accept(found: Element, message: Message, { checks, now }: Examination): Promise<AcceptedAssertion> {
  const assertion = isNamed(found, 'saml:Assertion')
    ? found
    : await message.decrypt(found, 'saml:Assertion', message.signed);
  checks.run('Assertion structure', () => {
    if (assertion !== found) checkPlacement(assertion);
    // Plaintext takes its prefixes from the Response, where rebinding one could hide a part without breaking a signature.
    const stranger = children(assertion).find(
      (node) => node.namespaceURI !== NAMESPACES.saml && !isNamed(node, 'ds:Signature'),
    );
    if (stranger) throw new SignetError('MESSAGE_INVALID', `The Assertion holds an unexpected ${stranger.tagName}.`);
  });
  if (message.peer.settings.signatureValidationPolicy === 'disabled') {
    checks.skip('Assertion signature', 'signatureValidationPolicy is "disabled"');
    return { assertion, cover: undefined };
  }
  const cover = await checks.after(
    'Assertion signature',
    onceStatusKnown(() => verifyAssertion(assertion, message, assertion !== found, now)),
    (signed) => signed?.describe() ?? 'not signed, which allowUnsignedLogins permits',
  );
  return { assertion: cover?.element ?? assertion, cover };
}

/** Each must meet the policy by itself: no assertion’s signature vouches for another. */
export async function acceptAssertions(message: Message, examination: Examination): Promise<AcceptedAssertion[]> {
  const all = examination.checks.run(
    'Assertion',
    () => findAssertions(message),
    (found) => found.map(({ localName }) => `one ${localName}`).join(', '),
  );
  const accepted: AcceptedAssertion[] = [];
  for (const found of all) accepted.push(await accept(found, message, examination));
  return accepted;
}
