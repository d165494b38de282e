import type { Attr } from '@xmldom/xmldom';

/**
 * Compares by code point. JavaScript's own comparison uses UTF-16 units, which sorts astral characters before U+E000.
 */
export function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** Compares attributes by namespace, and then by local name (Canonical XML 2.2). */
export const byExpandedName = (a: Attr, b: Attr): number =>
  byCodePoint(a.namespaceURI ?? '', b.namespaceURI ?? '') || byCodePoint(a.localName ?? '', b.localName ?? '');
