import { createRequire } from 'node:module';
import type { Comment, Node } from '@xmldom/xmldom';
import type * as XmlCrypto from 'xml-crypto';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { type Element, namespacesAt, selfAndAncestors } from '../../xml/dom.js';
import { byCodePoint, byExpandedName, fastExclusiveC14n } from './large-document/fast-exclusive.js';

export interface Canonicalization {
  readonly exclusive: boolean;
  readonly comments: boolean;
  /** The InclusiveNamespaces PrefixList. */
  readonly prefixes: readonly string[];
  /** True for Canonical XML 1.1, in which fewer `xml:` attributes are inherited. */
  readonly version11?: boolean;
  /** Ancestors of the apex element from which nothing is inherited. */
  readonly ignoredAncestors?: readonly Element[];
}

/**
 * Overrides the methods in which xml-crypto departs from Canonical XML: it sorts prefixes by locale, sorts attributes
 * by the concatenation of namespace and name, and escapes the text of comments.
 */
function withCorrections<T extends object>(canonicalizer: T, comments: boolean): T {
  return Object.assign(canonicalizer, {
    includeComments: comments,
    nsCompare: (a: { prefix: string }, b: { prefix: string }) => byCodePoint(a.prefix, b.prefix),
    attrCompare: byExpandedName,
    renderComment: ({ data }: Comment) => (comments ? `<!--${data}-->` : ''),
  });
}

let xmlCrypto: typeof XmlCrypto | undefined;

const contributingAncestors = (apex: Element, { ignoredAncestors = [] }: Canonicalization): Element[] =>
  selfAndAncestors(apex).filter((node) => !ignoredAncestors.includes(node));

/**
 * Returns the declarations that the element inherits and does not override. The default namespace of an element without
 * a prefix is omitted, because xml-crypto already writes it.
 */
function inheritedNamespaces(apex: Element, form: Canonicalization): { prefix: string; namespaceURI: string }[] {
  return Object.entries(namespacesAt(apex, contributingAncestors(apex, form)))
    .filter(([prefix, namespaceURI]) => namespaceURI && !apex.hasAttribute(prefix ? `xmlns:${prefix}` : 'xmlns'))
    .filter(([prefix]) => prefix !== 'xml' && (prefix !== '' || Boolean(apex.prefix)))
    .map(([prefix, namespaceURI]) => ({ prefix, namespaceURI }));
}

/**
 * Returns the nearest value of each `xml:` attribute above the apex (Canonical XML 2.4). Version 1.1's joining of
 * several xml:base values is not implemented.
 */
function inheritedXmlAttributes(apex: Element, form: Canonicalization): { localName: string; value: string }[] {
  const found = new Map<string, string>();
  for (const node of contributingAncestors(apex, form).slice(1)) {
    for (const { prefix, name, value } of node.attributes) {
      const isInherited = prefix === 'xml' && (!form.version11 || ['xml:lang', 'xml:space', 'xml:base'].includes(name));
      if (isInherited && !found.has(name)) found.set(name, value);
    }
  }
  return Array.from(found, ([name, value]) => ({ localName: name.slice('xml:'.length), value }));
}

export function byXmlCrypto(apex: Element, form: Canonicalization, wholeDocument: boolean): string {
  const { exclusive, comments, prefixes } = form;
  // Loaded on demand, since most deployments never need it.
  xmlCrypto ??= createRequire(import.meta.url)('xml-crypto') as typeof XmlCrypto;
  const canonicalizer = withCorrections(
    exclusive ? new xmlCrypto.ExclusiveCanonicalization() : new xmlCrypto.C14nCanonicalization(),
    comments,
  );
  const node: Node = wholeDocument ? (apex.ownerDocument ?? apex) : apex;
  const options = {
    // With an empty list, xml-crypto would look for a PrefixList in the content itself. The empty prefix matches
    // nothing.
    inclusiveNamespacesPrefixList: prefixes.length > 0 ? [...prefixes] : [''],
    ancestorNamespaces: exclusive && prefixes.length === 0 ? [] : inheritedNamespaces(apex, form),
    ancestorXmlAttributes: exclusive ? [] : inheritedXmlAttributes(apex, form),
  };
  return canonicalizer.process(node, options);
}

export const isPlainExclusive = ({ exclusive, comments, prefixes }: Canonicalization): boolean =>
  exclusive && !comments && prefixes.length === 0;

/** Both canonicalisers search the namespaces in scope for each name, and the library copies them for each node too. */
function canonicalizationCost(node: Node, perNode: number, inScope: number): number {
  const { attributes } = node as Partial<Element>;
  const count = attributes?.length ?? 0;
  for (let at = 0; at < count; at++) if (attributes?.[at]?.prefix === 'xmlns') inScope++;
  let cost = (1 + count) * (perNode + inScope * COST.namespaceInScope);
  for (let child = node.firstChild; child; child = child.nextSibling)
    cost += canonicalizationCost(child, perNode, inScope);
  return cost;
}

/** With `wholeDocument`, processing instructions around the root count too, as the empty URI demands. */
export function canonicalize(
  apex: Element,
  form: Canonicalization,
  wholeDocument = false,
  budget?: WorkBudget,
): string {
  const isUsual = isPlainExclusive(form) && !wholeDocument;
  const step = 'canonicalising XML';
  if (budget) {
    const inScope =
      form.prefixes.length +
      selfAndAncestors(apex)
        .slice(1)
        .reduce((sum, { attributes }) => sum + attributes.length, 0);
    budget.spend(canonicalizationCost(apex, isUsual ? COST.canonicalNode : COST.canonicalNodeByLibrary, inScope), step);
  }
  const text = isUsual ? fastExclusiveC14n(apex) : byXmlCrypto(apex, form, wholeDocument);
  budget?.spend(text.length * COST.canonicalCharacter, step);
  return text;
}

/** What is between an element’s tags, as XML that stands by itself. It has nothing that a signature does not cover. */
export function canonicalContent(parent: Element): string {
  let xml = '';
  for (let node = parent.firstChild; node; node = node.nextSibling) xml += fastExclusiveC14n(node);
  return xml;
}
