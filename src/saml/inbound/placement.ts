import { SignetError } from '../../util/errors.js';
import { children, type Element, elementsAt, isNamed } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

const isAssertion = (node: Element): boolean =>
  isNamed(node, 'saml:Assertion') || isNamed(node, 'saml:EncryptedAssertion');

/**
 * Returns the only assertions that Signet reads: the children of a Response, or the root itself if it is a decrypted
 * assertion.
 */
export const topLevelAssertions = (root: Element): Element[] =>
  isAssertion(root) ? [root] : isNamed(root, 'samlp:Response') ? children(root).filter(isAssertion) : [];

/**
 * Returns the parts of an assertion whose content the placement check skips: its Advice and AttributeValues, which can
 * legitimately embed other assertions and their signatures. An embedded assertion is neither verified nor used to
 * identify the user.
 */
function opaqueParts(assertion: Element): Element[] {
  if (!isNamed(assertion, 'saml:Assertion')) return [];
  const values = children(assertion, 'saml:AttributeStatement')
    .flatMap((statement) => children(statement, 'saml:Attribute'))
    .flatMap((attribute) => children(attribute, 'saml:AttributeValue'));
  return [...children(assertion, 'saml:Advice'), ...values];
}

/** Returns the Response inside an ArtifactResponse. It is validated separately, as a message of its own. */
export const responsesInArtifactResponse = (root: Element): Element[] =>
  isNamed(root, 'samlp:ArtifactResponse') ? children(root, 'samlp:Response') : [];

/** Returns the extensions in other namespaces, from which Signet reads nothing. */
const foreignExtensions = (root: Element): Element[] =>
  elementsAt(root, 'samlp:Extensions')
    .flatMap((node) => children(node))
    .filter(
      ({ namespaceURI }) => ![null, NAMESPACES.saml, NAMESPACES.samlp, NAMESPACES.ds].includes(namespaceURI as never),
    );

/**
 * Returns the root and its descendants, without descending into the opaque parts of its assertions or into
 * `moreOpaque`.
 */
export function inspectedElements(root: Element, moreOpaque: readonly Element[] = []): Element[] {
  const opaque = new Set([...topLevelAssertions(root).flatMap(opaqueParts), ...moreOpaque]);
  const found = [] as Element[];
  const visit = (node: Element): void => {
    found.push(node);
    if (!opaque.has(node)) for (const child of children(node)) visit(child);
  };
  visit(root);
  return found;
}

/**
 * Defends against signature wrapping. It throws if a nested assertion accompanies another assertion, or if a signature
 * is anywhere but on the root or on a top-level assertion. `hasDetachedSignature` is true if the message has a
 * signature in its HTTP-Redirect query.
 */
export function checkPlacement(root: Element, hasDetachedSignature = false): void {
  // An AuthzDecisionQuery may carry assertions as Evidence, and nothing is read from them.
  if (isNamed(root, 'samlp:AuthzDecisionQuery')) return;
  // In a signed message or an AuthnRequest, extensions in other namespaces are skipped and may contain signatures. Any
  // other message has its extensions checked, because an attacker could have added them beside a signed assertion.
  const allowsSignedExtensions =
    hasDetachedSignature || isNamed(root, 'samlp:AuthnRequest') || children(root, 'ds:Signature').length > 0;
  const elements = inspectedElements(root, [
    ...responsesInArtifactResponse(root),
    ...(allowsSignedExtensions ? foreignExtensions(root) : []),
  ]);
  const topLevel = new Set(topLevelAssertions(root));
  const assertions = elements.filter(isAssertion);
  const nestedAssertion = assertions.find((node) => !topLevel.has(node));
  // A nested assertion is never read, so it is an error here only if there is another that it could be confused with.
  if (nestedAssertion && assertions.length > 1)
    throw new SignetError(
      'ASSERTION_MULTIPLE',
      `A further assertion sits inside ${nestedAssertion.parentNode?.localName}.`,
    );
  const mayHaveSignature = (parent: Element): boolean =>
    parent === root || (topLevel.has(parent) && isNamed(parent, 'saml:Assertion'));
  const stray = elements.find((node) => isNamed(node, 'ds:Signature') && !mayHaveSignature(node.parentNode as Element));
  if (stray)
    throw new SignetError(
      'SIGNATURE_MISPLACED',
      `A signature sits inside ${stray.parentNode?.localName}, where it is not verified.`,
    );
}
