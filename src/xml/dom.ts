import type { Element, Node } from '@xmldom/xmldom';
import { decodeBase64 } from '../util/base64.js';
import { type ErrorCode, SignetError } from '../util/errors.js';
import { expand, type ExpandedName, type QName } from './namespaces.js';

export type { Element };

const isElement = (node: Node): node is Element => node.nodeType === 1;
/** True for a text node or a CDATA section. */
const isText = (node: Node): boolean => node.nodeType === 3 || node.nodeType === 4;

const hasName = (node: Element, { namespace, localName }: ExpandedName): boolean =>
  node.localName === localName && node.namespaceURI === namespace;

export const isNamed = (node: Element, name: QName): boolean => hasName(node, expand(name));

export function children(parent: Element, name?: QName): Element[] {
  const found = [] as Element[];
  const wanted = name && expand(name);
  for (let node = parent.firstChild; node; node = node.nextSibling) {
    if (isElement(node) && (!wanted || hasName(node, wanted))) found.push(node);
  }
  return found;
}

/** Returns all the elements that a path of child names leads to, like the XPath `a/b/c`. */
export function elementsAt(start: Element, ...path: QName[]): Element[] {
  let found = [start];
  // flatMap is slow, so it is avoided in the common case of at most one parent.
  for (const name of path)
    found =
      found.length > 1
        ? found.flatMap((parent) => children(parent, name))
        : found[0]
          ? children(found[0], name)
          : found;
  return found;
}

/** Returns the element and all of its descendants, in document order. */
export function descendants(root: Element, found: Element[] = []): Element[] {
  found.push(root);
  for (let node = root.firstChild; node; node = node.nextSibling) if (isElement(node)) descendants(node, found);
  return found;
}

/**
 * Rejects a repeated child, because signature wrapping attacks rely on the signature check and the rest of the code
 * picking different copies.
 */
export function optionalChild(parent: Element, name: QName, code: ErrorCode = 'MESSAGE_INVALID'): Element | undefined {
  const [first, second] = children(parent, name);
  if (second) throw new SignetError(code, `${parent.localName} has more than one ${second.localName}.`);
  return first;
}

export function requiredChild(parent: Element, name: QName, code: ErrorCode = 'MESSAGE_INVALID'): Element {
  const child = optionalChild(parent, name, code);
  if (!child) throw new SignetError(code, `${parent.localName} has no ${expand(name).localName}.`);
  return child;
}

export function attribute(node: Element, name: string): string | undefined {
  return node.getAttributeNode(name)?.value;
}

const isSpace = (code: number): boolean => code === 0x20 || code === 0x9 || code === 0xa || code === 0xd;

/**
 * Trims only XML's four white-space characters. String's trim() removes more, which could make two different names
 * equal.
 */
export function trimXml(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && isSpace(text.charCodeAt(start))) start++;
  while (end > start && isSpace(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}

/** Reads an attribute whose surrounding white space is insignificant, such as a URI, number or keyword. */
export function trimmedAttribute(node: Element, name: string): string | undefined {
  const value = attribute(node, name);
  return value && trimXml(value);
}

export function requiredAttribute(node: Element, name: string, code: ErrorCode = 'MESSAGE_INVALID'): string {
  const value = attribute(node, name);
  if (!value) throw new SignetError(code, `${node.localName} has no ${name} attribute.`);
  return value;
}

export function booleanAttribute(node: Element, name: string): boolean | undefined {
  const value = trimmedAttribute(node, name)?.toLowerCase();
  if (value === undefined) return undefined;
  if (!['true', '1', 'false', '0'].includes(value)) {
    throw new SignetError('MESSAGE_INVALID', `${node.localName}’s ${name} is neither true nor false.`, {
      received: value,
    });
  }
  return value === 'true' || value === '1';
}

export function integerAttribute(node: Element, name: string): number | undefined {
  const value = trimmedAttribute(node, name);
  if (value === undefined) return undefined;
  if (!/^\d{1,9}$/.test(value)) {
    throw new SignetError('MESSAGE_INVALID', `${node.localName}’s ${name} is not a whole number.`, { received: value });
  }
  return Number(value);
}

/**
 * Returns all text under the element, exactly as it was signed. The text on both sides of an XML comment is joined,
 * because a signature does not cover comments and an attacker could otherwise insert one to truncate a signed value.
 */
export function textOf(parent: Element): string {
  let text = '';
  for (let node = parent.firstChild; node; node = node.nextSibling) {
    if (isElement(node)) text += textOf(node);
    else if (isText(node)) text += node.nodeValue;
  }
  return text;
}

export const trimmedText = (node: Element): string => trimXml(textOf(node));

export function bytesOf(node: Element, code: ErrorCode): Buffer {
  const bytes = decodeBase64(textOf(node));
  if (!bytes) throw new SignetError(code, `${node.localName} is not base64.`);
  return bytes;
}

/** Returns the element, followed by its ancestors from the parent up. */
export function selfAndAncestors(start: Element): Element[] {
  const ancestors: Element[] = [];
  for (let node: Node | null = start; node && isElement(node); node = node.parentNode) ancestors.push(node);
  return ancestors;
}

/**
 * Maps each prefix in scope at an element to its namespace. The default namespace has the empty prefix. `ancestors` are
 * the elements whose declarations count, nearest first, including `start` itself.
 */
export function namespacesAt(start: Element, ancestors = selfAndAncestors(start)): Record<string, string> {
  const inScope = Object.create(null) as Record<string, string>;
  for (const node of ancestors) {
    for (const { name, value } of node.attributes) {
      if (name === 'xmlns' || name.startsWith('xmlns:')) inScope[name.slice('xmlns:'.length)] ??= value;
    }
  }
  return inScope;
}
