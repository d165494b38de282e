import type { Attr, Node } from '@xmldom/xmldom';
import { escapeAttribute, escapeText } from '../../../util/xml-characters.js';
import { type Element, selfAndAncestors } from '../../../xml/dom.js';
import { byCodePoint, byExpandedName } from '../canonical-order.js';

// This file implements Exclusive XML Canonicalization without comments or a PrefixList. It is used for the
// EntityDescriptors of a large metadata aggregate, for which xml-crypto would take over twice as long. A property test
// checks that this code and xml-crypto give the same bytes. SAML messages never use this code.

const ELEMENT = 1;
const TEXT = 3;
const CDATA = 4;
const INSTRUCTION = 7;

/** A linked list of the declarations that were written on the enclosing elements, nearest first. */
interface RenderedNamespace {
  readonly prefix: string;
  readonly namespace: string;
  readonly outer?: RenderedNamespace;
}

/** True if the prefix needs no new declaration, because the output already binds it to this namespace. */
function isRendered(prefix: string, namespace: string, rendered: RenderedNamespace | undefined): boolean {
  while (rendered && rendered.prefix !== prefix) rendered = rendered.outer;
  // The `xml` prefix is never declared. An element in no namespace ('') needs xmlns="" only if the output has a
  // default namespace in scope.
  return prefix === 'xml' || (rendered?.namespace ?? '') === namespace;
}

const isDeclaration = ({ name, prefix }: Attr): boolean => name === 'xmlns' || prefix === 'xmlns';

/**
 * Returns `rendered`, extended with the declarations that the element's name and attributes need and that the list
 * lacks. They are added in canonical order, so the list has them in reverse order.
 */
function withUsedNamespaces(element: Element, rendered: RenderedNamespace | undefined): RenderedNamespace | undefined {
  const prefixedNodes: Node[] = [element];
  for (let index = 0, attributes = element.attributes; index < attributes.length; index++) {
    const attribute = attributes[index];
    if (attribute?.prefix && !isDeclaration(attribute)) prefixedNodes.push(attribute);
  }
  if (prefixedNodes.length > 1) prefixedNodes.sort((a, b) => byCodePoint(a.prefix ?? '', b.prefix ?? ''));
  for (const node of prefixedNodes) {
    const prefix = node.prefix ?? '';
    const namespace = node.namespaceURI ?? '';
    if (!isRendered(prefix, namespace, rendered)) rendered = { prefix, namespace, outer: rendered };
  }
  return rendered;
}

/**
 * Returns the declarations that the canonical form of the whole document has written on this element and its ancestors.
 */
export const namespacesRenderedAt = (parent: Element): RenderedNamespace | undefined =>
  selfAndAncestors(parent).reduceRight<RenderedNamespace | undefined>(
    (rendered, element) => withUsedNamespaces(element, rendered),
    undefined,
  );

function writeElement(element: Element, inherited: RenderedNamespace | undefined): string {
  const ordinaryAttributes = [] as Attr[];
  const rendered = withUsedNamespaces(element, inherited);
  for (let index = 0, attributes = element.attributes; index < attributes.length; index++) {
    const attribute = attributes[index];
    if (attribute && !isDeclaration(attribute)) ordinaryAttributes.push(attribute);
  }
  if (ordinaryAttributes.length > 1) ordinaryAttributes.sort(byExpandedName);

  // The entries in front of `inherited` are this element's own. Prepending each entry restores the canonical order.
  let declarations = '';
  for (let added = rendered; added && added !== inherited; added = added.outer)
    declarations = ` xmlns${added.prefix && ':'}${added.prefix}="${escapeAttribute(added.namespace)}"${declarations}`;
  let text = `<${element.tagName}${declarations}`;
  for (const { name, value } of ordinaryAttributes) text += ` ${name}="${escapeAttribute(value)}"`;
  text += '>';
  for (let node = element.firstChild; node; node = node.nextSibling) text += fastExclusiveC14n(node, rendered);
  return `${text}</${element.tagName}>`;
}

/** Returns a node's canonical form. `rendered` has the declarations that its ancestors have already written. */
export function fastExclusiveC14n(node: Node, rendered?: RenderedNamespace): string {
  const { nodeType } = node;
  if (nodeType === ELEMENT) return writeElement(node as Element, rendered);
  if (nodeType === TEXT || nodeType === CDATA) return escapeText(node.nodeValue ?? '');
  return nodeType === INSTRUCTION ? `<?${node.nodeName}${node.nodeValue ? ` ${node.nodeValue}` : ''}?>` : '';
}
