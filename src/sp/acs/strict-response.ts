import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { BEARER } from '../../saml/parts/confirmation.js';
import { isUnspecified } from '../../saml/parts/name-id.js';
import { SignetError } from '../../util/errors.js';
import { type Element, elementsAt, optionalChild, trimmedAttribute, trimXml } from '../../xml/dom.js';
import type { AssertedIdentity } from './scope-filter.js';

function requirePart(isPresent: unknown, part: string): void {
  if (!isPresent)
    throw new SignetError('STRICT_RESPONSE_UNMET', `${part} is missing or empty, and strictResponses is on.`);
}

function requireAttribute(node: Element | undefined, elementName: string, name: string): void {
  requirePart(node && trimmedAttribute(node, name), `${name} on ${elementName}`);
}

function checkAssertion(assertion: Element): void {
  requireAttribute(optionalChild(assertion, 'saml:Issuer'), 'the assertion’s Issuer', 'Format');
  for (const name of ['NotBefore', 'NotOnOrAfter'])
    requireAttribute(optionalChild(assertion, 'saml:Conditions'), 'Conditions', name);
  for (const node of elementsAt(assertion, 'saml:Subject', 'saml:SubjectConfirmation'))
    if (trimmedAttribute(node, 'Method') === BEARER)
      requireAttribute(optionalChild(node, 'saml:SubjectConfirmationData'), 'SubjectConfirmationData', 'InResponseTo');
}

/**
 * Requires the parts of a Response that SAML leaves optional, for the setting `strictResponses`. The checks that every
 * Response gets then decide whether their values are right.
 */
export function checkStrictResponse(
  { root, peer }: ValidatedMessage,
  assertions: readonly Element[],
  { nameId, attributes }: AssertedIdentity,
): void {
  requirePart(optionalChild(root, 'saml:Issuer'), 'The Response’s Issuer');
  requireAttribute(root, 'the Response', 'InResponseTo');
  assertions.forEach(checkAssertion);
  requirePart(trimXml(nameId?.value ?? ''), 'The NameID');
  requirePart(trimXml(nameId?.nameQualifier ?? ''), 'NameQualifier on the NameID');
  const [expected, received] = [peer.settings.nameIdFormat, trimXml(nameId?.format ?? '') || 'none'];
  if (!isUnspecified(expected) && received !== expected)
    throw new SignetError(
      'STRICT_RESPONSE_UNMET',
      'The NameID lacks the requested Format, and strictResponses is on.',
      {
        expected,
        received,
      },
    );
  requirePart(Object.values(attributes).flat().some(trimXml), 'An attribute with a value');
}
