import type { Attr, Node } from '@xmldom/xmldom';
import { escapeAttribute, escapeText } from '../xml/characters.js';
import type { Element } from '../xml/dom.js';

// Exclusive XML Canonicalization with no comments and no PrefixList, which nearly every signature uses. xml-crypto takes
// over twice as long over it. A property test holds the two to the same bytes.

const [ELEMENT, TEXT, CDATA, INSTRUCTION] = [1, 3, 4, 7];

/** The declarations that have been written on the elements around, the nearest first. */
interface Written {
  readonly prefix: string;
  readonly namespace: string;
  readonly outer?: Written;
}

/** JavaScript compares UTF-16 units, in which a character outside the basic plane comes before U+E000. */
export function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

export const byExpandedName = (a: Attr, b: Attr): number =>
  byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? '');

function isWritten(prefix: string, namespace: string, written: Written | undefined): boolean {
  while (written && written.prefix !== prefix) written = written.outer;
  return prefix === 'xml' || (written?.namespace ?? '') === namespace;
}

function writeElement(element: Element, written: Written | undefined): string {
  const [own, users]: [Attr[], Node[]] = [[], [element]];
  for (let at = 0, all = element.attributes; at < all.length; at++) {
    const attribute = all[at];
    if (!attribute || attribute.name === 'xmlns' || attribute.prefix === 'xmlns') continue;
    own.push(attribute);
    if (attribute.prefix) users.push(attribute);
  }
  if (users.length > 1) users.sort((a, b) => byCodePoint(a.prefix ?? '', b.prefix ?? ''));
  if (own.length > 1) own.sort(byExpandedName);

  let text = `<${element.tagName}`;
  for (const user of users) {
    const [prefix, namespace] = [user.prefix ?? '', user.namespaceURI ?? ''];
    if (isWritten(prefix, namespace, written)) continue;
    written = { prefix, namespace, outer: written };
    text += ` xmlns${prefix && ':'}${prefix}="${escapeAttribute(namespace)}"`;
  }
  for (const { name, value } of own) text += ` ${name}="${escapeAttribute(value)}"`;
  text += '>';
  for (let node = element.firstChild; node; node = node.nextSibling) text += exclusiveForm(node, written);
  return `${text}</${element.tagName}>`;
}

export function exclusiveForm(node: Node, written?: Written): string {
  const { nodeType } = node;
  if (nodeType === ELEMENT) return writeElement(node as Element, written);
  if (nodeType === TEXT || nodeType === CDATA) return escapeText(node.nodeValue ?? '');
  return nodeType === INSTRUCTION ? `<?${node.nodeName}${node.nodeValue ? ` ${node.nodeValue}` : ''}?>` : '';
}
