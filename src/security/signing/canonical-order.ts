import type { Attr } from '@xmldom/xmldom';

/**
 * Compares by code point. JavaScript's own comparison uses UTF-16 units, which wrongly sorts the characters above
 * U+FFFF before those from U+E000 to U+FFFF.
 */
export function byCodePoint(a: string, b: string): number {
  let index = 0;
  while (index < a.length && a.charCodeAt(index) === b.charCodeAt(index)) index++;
  // -1 stands for the end of a string, so that a string sorts before a longer string that starts with it.
  return (a.codePointAt(index) ?? -1) - (b.codePointAt(index) ?? -1);
}

/** Compares attributes by namespace, and then by local name (Canonical XML 2.2). */
export const byExpandedName = (a: Attr, b: Attr): number =>
  byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? '');
