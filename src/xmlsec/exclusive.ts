import type { Attr, Node } from '@xmldom/xmldom';
import { escapeAttribute, escapeText } from '../xml/characters.js';
import { type Element, selfAndAncestors } from '../xml/dom.js';

// Exclusive XML Canonicalization with no comments and no PrefixList, which nearly every signature uses. xml-crypto takes
// over twice as long over it. A property test holds the two to the same bytes.

const [ELEMENT, TEXT, CDATA, INSTRUCTION] = [1, 3, 4, 7];

/** The declarations that have been written on the elements around, the nearest first. */
interface RenderedNamespace {
  readonly prefix: string;
  readonly namespace: string;
  readonly outer?: RenderedNamespace;
}

/** JavaScript compares UTF-16 units, in which a character outside the basic plane comes before U+E000. */
export function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

export const byExpandedName = (a: Attr, b: Attr): number =>
  byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? '');

function isRendered(prefix: string, namespace: string, rendered: RenderedNamespace | undefined): boolean {
  while (rendered && rendered.prefix !== prefix) rendered = rendered.outer;
  return prefix === 'xml' || (rendered?.namespace ?? '') === namespace;
}

const isDeclaration = ({ name, prefix }: Attr): boolean => name === 'xmlns' || prefix === 'xmlns';

/** Adds the declarations that the element and its attributes use, in their order. */
function withUsedNamespaces(element: Element, rendered: RenderedNamespace | undefined): RenderedNamespace | undefined {
  const prefixedNodes: Node[] = [element];
  for (let at = 0, all = element.attributes; at < all.length; at++) {
    const attribute = all[at];
    if (attribute?.prefix && !isDeclaration(attribute)) prefixedNodes.push(attribute);
  }
  if (prefixedNodes.length > 1) prefixedNodes.sort((a, b) => byCodePoint(a.prefix ?? '', b.prefix ?? ''));
  for (const node of prefixedNodes) {
    const [prefix, namespace] = [node.prefix ?? '', node.namespaceURI ?? ''];
    if (!isRendered(prefix, namespace, rendered)) rendered = { prefix, namespace, outer: rendered };
  }
  return rendered;
}

/** What the canonical form of a whole document has declared by the time that it is inside this element. */
export const namespacesRenderedAt = (parent: Element): RenderedNamespace | undefined =>
  selfAndAncestors(parent).reduceRight<RenderedNamespace | undefined>(
    (rendered, element) => withUsedNamespaces(element, rendered),
    undefined,
  );

function writeElement(element: Element, inherited: RenderedNamespace | undefined): string {
  const [ordinaryAttributes, rendered] = [[] as Attr[], withUsedNamespaces(element, inherited)];
  for (let at = 0, all = element.attributes; at < all.length; at++) {
    const attribute = all[at];
    if (attribute && !isDeclaration(attribute)) ordinaryAttributes.push(attribute);
  }
  if (ordinaryAttributes.length > 1) ordinaryAttributes.sort(byExpandedName);

  let declarations = '';
  for (let one = rendered; one && one !== inherited; one = one.outer)
    declarations = ` xmlns${one.prefix && ':'}${one.prefix}="${escapeAttribute(one.namespace)}"${declarations}`;
  let text = `<${element.tagName}${declarations}`;
  for (const { name, value } of ordinaryAttributes) text += ` ${name}="${escapeAttribute(value)}"`;
  text += '>';
  for (let node = element.firstChild; node; node = node.nextSibling) text += fastExclusiveC14n(node, rendered);
  return `${text}</${element.tagName}>`;
}

export function fastExclusiveC14n(node: Node, rendered?: RenderedNamespace): string {
  const { nodeType } = node;
  if (nodeType === ELEMENT) return writeElement(node as Element, rendered);
  if (nodeType === TEXT || nodeType === CDATA) return escapeText(node.nodeValue ?? '');
  return nodeType === INSTRUCTION ? `<?${node.nodeName}${node.nodeValue ? ` ${node.nodeValue}` : ''}?>` : '';
}
