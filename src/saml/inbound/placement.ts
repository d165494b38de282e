import { SignetError } from '../../errors.js';
import { children, type Element, elementsAt, isNamed } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

const isAssertion = (node: Element): boolean =>
  isNamed(node, 'saml:Assertion') || isNamed(node, 'saml:EncryptedAssertion');

/** The only assertions that count: a Response’s own children, or the root itself once it is decrypted. */
export const topLevelAssertions = (root: Element): Element[] =>
  isAssertion(root) ? [root] : isNamed(root, 'samlp:Response') ? children(root).filter(isAssertion) : [];

/** Where an assertion may quote others, with their signatures. Nothing there is verified, and no identity is read. */
function opaqueParts(assertion: Element): Element[] {
  if (!isNamed(assertion, 'saml:Assertion')) return [];
  const values = children(assertion, 'saml:AttributeStatement')
    .flatMap((statement) => children(statement, 'saml:Attribute'))
    .flatMap((attribute) => children(attribute, 'saml:AttributeValue'));
  return [...children(assertion, 'saml:Advice'), ...values];
}

/** The message in an ArtifactResponse. It goes through the gate by itself. */
export const responsesInArtifactResponse = (root: Element): Element[] =>
  isNamed(root, 'samlp:ArtifactResponse') ? children(root, 'samlp:Response') : [];

/** Extensions of other vocabularies, which Signet reads nothing from. */
const foreignExtensions = (root: Element): Element[] =>
  elementsAt(root, 'samlp:Extensions')
    .flatMap((node) => children(node))
    .filter(
      ({ namespaceURI }) => ![null, NAMESPACES.saml, NAMESPACES.samlp, NAMESPACES.ds].includes(namespaceURI as never),
    );

/** The root and every element under it, but nothing inside the opaque parts of its own assertions, or inside `more`. */
export function inspectedElements(root: Element, moreOpaque: readonly Element[] = []): Element[] {
  const [opaque, found] = [new Set([...topLevelAssertions(root).flatMap(opaqueParts), ...moreOpaque]), [] as Element[]];
  const visit = (node: Element): void => {
    found.push(node);
    if (!opaque.has(node)) for (const child of children(node)) visit(child);
  };
  visit(root);
  return found;
}

/** Assertions only directly in a Response, and signatures only on those and the root. All else is a hiding place. */
export function checkPlacement(root: Element, hasDetachedSignature = false): void {
  // A query may carry assertions as Evidence. Nothing is read from them.
  if (isNamed(root, 'samlp:AuthzDecisionQuery')) return;
  // An extension may hold signed parts of its own, unless a stranger could have added it to someone’s signed assertion.
  const allowsSignedExtensions =
    hasDetachedSignature || isNamed(root, 'samlp:AuthnRequest') || children(root, 'ds:Signature').length > 0;
  const [all, topLevel] = [
    inspectedElements(root, [
      ...responsesInArtifactResponse(root),
      ...(allowsSignedExtensions ? foreignExtensions(root) : []),
    ]),
    new Set(topLevelAssertions(root)),
  ];
  const assertions = all.filter(isAssertion);
  const hidden = assertions.find((node) => !topLevel.has(node));
  if (hidden && assertions.length > 1)
    throw new SignetError('ASSERTION_MULTIPLE', `A further assertion sits inside ${hidden.parentNode?.localName}.`);
  const mayHaveSignature = (parent: Element): boolean =>
    parent === root || (topLevel.has(parent) && isNamed(parent, 'saml:Assertion'));
  const stray = all.find((node) => isNamed(node, 'ds:Signature') && !mayHaveSignature(node.parentNode as Element));
  if (stray)
    throw new SignetError(
      'SIGNATURE_MISPLACED',
      `A signature sits inside ${stray.parentNode?.localName}, where it is not verified.`,
    );
}
