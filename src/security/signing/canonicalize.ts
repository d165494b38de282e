import type { Comment, Node } from '@xmldom/xmldom';
import { C14nCanonicalization, ExclusiveCanonicalization } from 'xml-crypto';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { type Element, namespacesAt, selfAndAncestors } from '../../xml/dom.js';
import { byCodePoint, byExpandedName } from './canonical-order.js';

export interface Canonicalization {
  readonly exclusive: boolean;
  readonly comments: boolean;
  /** The InclusiveNamespaces PrefixList. */
  readonly prefixes: readonly string[];
  /** True for Canonical XML 1.1, in which fewer `xml:` attributes are inherited. */
  readonly version11?: boolean;
  /** Ancestors from which the apex, which is the top element being canonicalised, inherits nothing. */
  readonly ignoredAncestors?: readonly Element[];
}

/**
 * Overrides the methods in which xml-crypto departs from Canonical XML: xml-crypto sorts prefixes by locale, sorts
 * attributes by the concatenation of namespace and name, and escapes the text of comments.
 */
function withCorrections<T extends object>(canonicalizer: T, comments: boolean): T {
  return Object.assign(canonicalizer, {
    includeComments: comments,
    nsCompare: (a: { prefix: string }, b: { prefix: string }) => byCodePoint(a.prefix, b.prefix),
    attrCompare: byExpandedName,
    renderComment: ({ data }: Comment) => (comments ? `<!--${data}-->` : ''),
  });
}

/**
 * xml-crypto declares the `xml` prefix on an element whose own name has it. Canonical XML never declares that prefix.
 * This pattern finds such a declaration in the output, so that it can be removed. Its first group matches a whole
 * comment or processing instruction, which is kept as it is, because text in it can look like a tag.
 */
const XML_PREFIX_DECLARATION =
  /(<!--[^]*?-->|<\?[^]*?\?>)|(<xml:[^\s<>]+(?: xmlns[^\s<>=]*="[^"<]*")*?) xmlns:xml="[^"<]*"/g;

/** Returns the apex itself, followed by the ancestors that it inherits from. */
const contributingAncestors = (apex: Element, { ignoredAncestors = [] }: Canonicalization): Element[] =>
  selfAndAncestors(apex).filter((node) => !ignoredAncestors.includes(node));

/**
 * Returns the declarations that the element inherits and does not override. The default namespace of an element without
 * a prefix is omitted, because xml-crypto already writes it.
 */
function inheritedNamespaces(apex: Element, c14n: Canonicalization): { prefix: string; namespaceURI: string }[] {
  return Object.entries(namespacesAt(apex, contributingAncestors(apex, c14n)))
    .filter(([prefix, namespaceURI]) => namespaceURI && !apex.hasAttribute(prefix ? `xmlns:${prefix}` : 'xmlns'))
    .filter(([prefix]) => prefix !== 'xml' && (prefix !== '' || Boolean(apex.prefix)))
    .map(([prefix, namespaceURI]) => ({ prefix, namespaceURI }));
}

/**
 * Returns the nearest value of each `xml:` attribute above the apex (Canonical XML, section 2.4). Version 1.1's
 * joining of several xml:base values is not implemented.
 */
function inheritedXmlAttributes(apex: Element, c14n: Canonicalization): { localName: string; value: string }[] {
  const found = new Map<string, string>();
  for (const node of contributingAncestors(apex, c14n).slice(1)) {
    for (const { prefix, name, value } of node.attributes) {
      const isInherited = prefix === 'xml' && (!c14n.version11 || ['xml:lang', 'xml:space', 'xml:base'].includes(name));
      if (isInherited && !found.has(name)) found.set(name, value);
    }
  }
  return Array.from(found, ([name, value]) => ({ localName: name.slice('xml:'.length), value }));
}

function canonicalizeWithXmlCrypto(apex: Element, c14n: Canonicalization, wholeDocument: boolean): string {
  const { exclusive, comments, prefixes } = c14n;
  const canonicalizer = withCorrections(
    exclusive ? new ExclusiveCanonicalization() : new C14nCanonicalization(),
    comments,
  );
  const node: Node = wholeDocument ? (apex.ownerDocument ?? apex) : apex;
  const options = {
    // Given an empty list, xml-crypto would look for a PrefixList in the content itself. The list `['']` prevents that,
    // and matches no prefix.
    inclusiveNamespacesPrefixList: prefixes.length > 0 ? [...prefixes] : [''],
    ancestorNamespaces: exclusive && prefixes.length === 0 ? [] : inheritedNamespaces(apex, c14n),
    ancestorXmlAttributes: exclusive ? [] : inheritedXmlAttributes(apex, c14n),
  };
  const text = canonicalizer.process(node, options);
  return text.includes('<xml:') ? text.replace(XML_PREFIX_DECLARATION, '$1$2') : text;
}

/** Exclusive canonicalisation without comments or a PrefixList, which nearly every SAML signature uses. */
export const PLAIN_EXCLUSIVE: Canonicalization = { exclusive: true, comments: false, prefixes: [] };

export const isPlainExclusive = ({ exclusive, comments, prefixes }: Canonicalization): boolean =>
  exclusive && !comments && prefixes.length === 0;

/** `pattern` must have the `g` flag, so that each `test` continues after the previous match. */
function countMatches(text: string | null | undefined, pattern: RegExp): number {
  let count = 0;
  while (text && pattern.test(text)) count++;
  return count;
}

const ESCAPED_IN_TEXT = /[&<>\r]/g;
const ESCAPED_IN_ATTRIBUTE = /[&<"\t\n\r]/g;

/**
 * Estimates the work of canonicalising a node and its descendants. For each node, xml-crypto copies and searches the
 * namespaces in scope, so the cost grows with their number.
 */
function canonicalizationCost(node: Node, namespacesInScope: number): number {
  const { attributes } = node as Partial<Element>;
  const attributeCount = attributes?.length ?? 0;
  let escapedCharacters = countMatches(node.nodeValue, ESCAPED_IN_TEXT);
  for (let index = 0; index < attributeCount; index++) {
    if (attributes?.[index]?.prefix === 'xmlns') namespacesInScope++;
    escapedCharacters += countMatches(attributes?.[index]?.value, ESCAPED_IN_ATTRIBUTE);
  }
  let cost =
    (1 + attributeCount) * (COST.canonicalNode + namespacesInScope * COST.namespaceInScope) +
    escapedCharacters * COST.escapedCharacter;
  for (let child = node.firstChild; child; child = child.nextSibling)
    cost += canonicalizationCost(child, namespacesInScope);
  return cost;
}

/**
 * Returns the canonical form of an element and its descendants. With `wholeDocument`, the processing instructions
 * around the root are included too, as a Reference with an empty URI requires.
 */
export function canonicalize(
  apex: Element,
  c14n: Canonicalization,
  wholeDocument = false,
  budget?: WorkBudget,
): string {
  const step = 'canonicalising XML';
  if (budget) {
    const ancestors = selfAndAncestors(apex).slice(1);
    // This is an upper bound, because it counts every attribute of an ancestor as a namespace declaration.
    const namespacesInScope = ancestors.reduce((sum, { attributes }) => sum + attributes.length, c14n.prefixes.length);
    budget.spend(canonicalizationCost(apex, namespacesInScope), step);
  }
  const text = canonicalizeWithXmlCrypto(apex, c14n, wholeDocument);
  budget?.spend(text.length * COST.canonicalCharacter, step);
  return text;
}

/**
 * Returns an element's content as XML that declares the namespaces it uses. Comments are omitted, because a signature
 * does not cover them.
 */
export function canonicalContent(parent: Element): string {
  let xml = '';
  for (let node = parent.firstChild; node; node = node.nextSibling)
    xml += canonicalizeWithXmlCrypto(node as Element, PLAIN_EXCLUSIVE, false);
  return xml;
}
