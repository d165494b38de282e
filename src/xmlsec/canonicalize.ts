import type { Attr, Comment, Node } from '@xmldom/xmldom';
import { C14nCanonicalization, ExclusiveCanonicalization } from 'xml-crypto';
import { type Element, namespacesAt } from '../xml/dom.js';

export interface Canonicalization {
  readonly exclusive: boolean;
  readonly comments: boolean;
  /** An InclusiveNamespaces PrefixList. */
  readonly prefixes: readonly string[];
}

const byCodePoint = (a: string, b: string): -1 | 0 | 1 => (a === b ? 0 : a < b ? -1 : 1);

/**
 * Where xml-crypto departs from Canonical XML: it sorts prefixes by locale, sorts attributes by namespace and name
 * run together, and escapes the text of comments.
 */
function corrected<T extends object>(canonicalizer: T, comments: boolean): T {
  return Object.assign(canonicalizer, {
    includeComments: comments,
    nsCompare: (a: { prefix: string }, b: { prefix: string }) => byCodePoint(a.prefix, b.prefix),
    attrCompare: (a: Attr, b: Attr) =>
      byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? ''),
    renderComment: ({ data }: Comment) => (comments ? `<!--${data}-->` : ''),
  });
}

const variants = <T extends object>(Type: new () => T): { plain: T; commented: T } => ({
  plain: corrected(new Type(), false),
  commented: corrected(new Type(), true),
});
const EXCLUSIVE = variants(ExclusiveCanonicalization);
const INCLUSIVE = variants(C14nCanonicalization);

/**
 * The declarations that the element inherits, leaving out those that it overrides. xml-crypto writes the default
 * namespace of an element without a prefix by itself, and would write it twice.
 */
function inheritedBy(apex: Element): { prefix: string; namespaceURI: string }[] {
  return Object.entries(namespacesAt(apex))
    .filter(([prefix, namespaceURI]) => namespaceURI && !apex.hasAttribute(prefix ? `xmlns:${prefix}` : 'xmlns'))
    .filter(([prefix]) => prefix !== 'xml' && (prefix !== '' || Boolean(apex.prefix)))
    .map(([prefix, namespaceURI]) => ({ prefix, namespaceURI }));
}

/** With `wholeDocument`, processing instructions around the root count too, as the empty URI demands. */
export function canonicalize(
  apex: Element,
  { exclusive, comments, prefixes }: Canonicalization,
  wholeDocument = false,
): string {
  const canonicalizer = (exclusive ? EXCLUSIVE : INCLUSIVE)[comments ? 'commented' : 'plain'];
  const node: Node = wholeDocument ? (apex.ownerDocument ?? apex) : apex;
  // xml-crypto is typed against the browser's DOM, which this project does not load.
  return canonicalizer.process(node as never, {
    // Given no list, xml-crypto looks for one in the content itself. No prefix is empty, so this one matches nothing.
    inclusiveNamespacesPrefixList: prefixes.length > 0 ? [...prefixes] : [''],
    ancestorNamespaces: exclusive && prefixes.length === 0 ? [] : inheritedBy(apex),
  });
}
