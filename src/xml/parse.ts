import { DOMParser, type Element } from '@xmldom/xmldom';
import { enforceLimit, type Limits } from '../base/limits.js';
import { decodeText, markedEncoding } from '../base/text.js';
import { clip, messageOf, SignetError } from '../errors.js';
import { descendants, isNamed } from './dom.js';
import { withKeptPatterns } from './kept-patterns.js';
import { checkNamespaces } from './namespace-rules.js';
import { NAMESPACES } from './namespaces.js';
import { plainElement } from './plain.js';
import { type DocumentKind, scan, type Surroundings } from './scan.js';

export function encodingOf(bytes: Buffer): string {
  const declared = /^\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)["']/.exec(bytes.toString('latin1', 0, 200))?.[1];
  // A declaration that is readable as single bytes is not UTF-16, whatever it says. .NET writes such files.
  const credible = declared && !/^utf-?16/i.test(declared) ? declared : 'utf-8';
  return markedEncoding(bytes) ?? credible;
}

/** `around.namespaces` are those in scope around a decrypted fragment. */
export function parseXml(
  bytes: Buffer,
  kind: DocumentKind,
  limits: Limits,
  around: Pick<Surroundings, 'namespaces' | 'budget'> = {},
): Element {
  enforceLimit(limits, kind === 'message' ? 'messageBytes' : 'metadataBytes', bytes.length);
  return parseText(decodeText(bytes, encodingOf(bytes)), kind, limits, around);
}

/** XML 1.0's rule. xmldom's own would also turn U+0085 and U+2028 into line feeds, and so break signatures. */
const normalizeLineEndings = (text: string): string => (text.includes('\r') ? text.replace(/\r\n?/g, '\n') : text);

export function parseText(source: string, kind: DocumentKind, limits: Limits, around: Surroundings): Element {
  // Pasted and templated documents often have a blank line before the declaration.
  const text = source.replace(/^[ \t\r\n]+(?=<\?xml)/, '');
  return domOf(text, scan(text, kind, limits, around), around);
}

/** Quicker, for a member of an aggregate that will only be read. */
export function parseToRead(
  text: string,
  limits: Limits,
  around: Surroundings & { namespaces: Record<string, string> },
): Element {
  const attributes = scan(text, 'entity', limits, around);
  return plainElement(normalizeLineEndings(text), around.namespaces) ?? domOf(text, attributes, around);
}

function domOf(text: string, attributes: number, around: Surroundings): Element {
  let fault: string | undefined;
  const parser = new DOMParser({
    locator: false,
    xmlns: around.namespaces,
    normalizeLineEndings,
    onError: (level, message) => {
      if (level === 'warning' && message.startsWith('Unicode replacement character')) return;
      fault ??= message;
      throw new Error(message);
    },
  });
  let root: Element | null = null;
  try {
    root = withKeptPatterns(() => parser.parseFromString(text, 'text/xml')).documentElement;
  } catch (thrown) {
    fault ??= messageOf(thrown);
  }
  if (!root)
    throw new SignetError(
      'XML_MALFORMED',
      `The XML is not well formed: ${clip(fault ?? 'it has no root element', 120)}`,
    );
  checkNamespaces(root, attributes);
  return root;
}

function idsOf({ attributes }: Element): string[] {
  const ids: string[] = [];
  for (let at = 0; at < attributes.length; at++) {
    const { name = '', value = '' } = attributes[at] ?? {};
    if (/^(?:(?!xmlns:)[^:]+:)?I[Dd]$|^xml:id$/.test(name)) ids.push(value);
  }
  return ids;
}

const OWN_NAMESPACES = new Set<string | null>([NAMESPACES.saml, NAMESPACES.samlp, NAMESPACES.ds, NAMESPACES.xenc]);

/** Signet follows no reference to a signature, or to an element of another vocabulary. */
const canBeNamed = (node: Element): boolean => OWN_NAMESPACES.has(node.namespaceURI) && !isNamed(node, 'ds:Signature');

/** Adds the IDs under `root` to those seen in the same message. Only elements that cannot be named may share one. */
export function claimIds(root: Element, seen: Set<string>): void {
  for (const node of descendants(root)) {
    for (const id of idsOf(node)) {
      // No ID can hold a NUL.
      const [shared, isOwn] = [`\0${id}`, canBeNamed(node)];
      if (seen.has(id) || (isOwn && seen.has(shared)))
        throw new SignetError('XML_DUPLICATE_ID', undefined, { received: id });
      seen.add(isOwn ? id : shared);
    }
  }
}
