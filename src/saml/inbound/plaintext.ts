import { SignetError } from '../../errors.js';
import { descendants, type Element } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

/** The elements of an assertion that Signet reads. */
const ELEMENTS_READ = new Set([
  ...['Assertion', 'EncryptedAssertion', 'Issuer', 'Subject', 'NameID', 'EncryptedID'],
  ...['SubjectConfirmation', 'SubjectConfirmationData'],
  ...['Conditions', 'AudienceRestriction', 'ProxyRestriction', 'Audience', 'OneTimeUse'],
  ...['AuthnStatement', 'AuthnContext', 'AuthnContextClassRef', 'AuthnContextDeclRef', 'AuthenticatingAuthority'],
  ...['AttributeStatement', 'Attribute', 'EncryptedAttribute', 'AttributeValue'],
]);

function isBoundWithin(node: Element, plaintext: Element): boolean {
  const declaration = node.prefix ? `xmlns:${node.prefix}` : 'xmlns';
  for (let at = node; !at.hasAttribute(declaration); at = at.parentNode as Element) if (at === plaintext) return false;
  return true;
}

/**
 * Plaintext takes prefixes from the XML around its ciphertext, and no signature covers a declaration that only the
 * plaintext uses. Anyone could rebind one, and so hide a value or a condition.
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
