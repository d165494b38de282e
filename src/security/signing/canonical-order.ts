import type { Attr } from '@xmldom/xmldom';

/**
 * Compares by code point. JavaScript's own comparison uses UTF-16 units, which sorts astral characters before U+E000.
 */
export function byCodePoint(a: string, b: string): number {
  let index = 0;
  while (index < a.length && a.charCodeAt(index) === b.charCodeAt(index)) index++;
  return (a.codePointAt(index) ?? -1) - (b.codePointAt(index) ?? -1);
}

/** Compares attributes by namespace, and then by local name (Canonical XML 2.2). */
export const byExpandedName = (a: Attr, b: Attr): number =>
  byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? '');
