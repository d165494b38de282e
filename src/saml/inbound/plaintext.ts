import { SignetError } from '../../util/errors.js';
import { descendants, type Element } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

/** The local names of the assertion elements that Signet reads. */
const ELEMENTS_READ = new Set([
  ...['Assertion', 'EncryptedAssertion', 'Issuer', 'Subject', 'NameID', 'EncryptedID'],
  ...['SubjectConfirmation', 'SubjectConfirmationData'],
  ...['Conditions', 'AudienceRestriction', 'ProxyRestriction', 'Audience', 'OneTimeUse'],
  ...['AuthnStatement', 'AuthnContext', 'AuthnContextClassRef', 'AuthnContextDeclRef', 'AuthenticatingAuthority'],
  ...['AttributeStatement', 'Attribute', 'EncryptedAttribute', 'AttributeValue'],
]);

/** True if the element's namespace prefix is declared inside the decrypted XML, rather than inherited from outside. */
function isBoundWithin(node: Element, plaintext: Element): boolean {
  const declaration = node.prefix ? `xmlns:${node.prefix}` : 'xmlns';
  for (let ancestor = node; !ancestor.hasAttribute(declaration); ancestor = ancestor.parentNode as Element)
    if (ancestor === plaintext) return false;
  return true;
}

/**
 * Throws if a decrypted element has the local name of a SAML element, but inherits another namespace from outside the
 * ciphertext. A signature over the ciphertext does not protect a prefix that only the plaintext uses, because exclusive
 * canonicalisation omits declarations that look unused. An attacker could bind such a prefix to another namespace, and
 * Signet would then overlook a value or a condition.
 */
export function rejectReboundPrefixes(plaintext: Element): void {
  const hidden = descendants(plaintext).find(
    (node) =>
      node.namespaceURI !== NAMESPACES.saml &&
      ELEMENTS_READ.has(node.localName ?? '') &&
      !isBoundWithin(node, plaintext),
  );
  if (!hidden) return;
  throw new SignetError(
    'MESSAGE_INVALID',
    `The decrypted ${hidden.tagName} is not understood: XML outside the ciphertext puts it in another namespace.`,
    {
      expected: NAMESPACES.saml,
      received: hidden.namespaceURI ?? 'none',
      fix: 'Check that nothing rewrites the message on its way. This can be an attempt to hide a value.',
    },
  );
}
