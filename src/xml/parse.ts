import { DOMParser, type Element } from '@xmldom/xmldom';
import { messageOf, SignetError, truncate } from '../util/errors.js';
import { enforceLimit, type Limits } from '../util/limits.js';
import { decodeText, detectEncoding } from '../util/text.js';
import { descendants, isNamed } from './dom.js';
import { tryFastParse } from './large-document/fast-reader.js';
import { checkNamespaces } from './namespace-rules.js';
import { NAMESPACES } from './namespaces.js';
import { type DocumentKind, type ParseContext, checkLimitsAndCountAttributes } from './scan.js';

/**
 * Returns the encoding that the first bytes show (such as a byte order mark), or else the declared encoding, or else
 * UTF-8.
 */
export function encodingOf(bytes: Buffer): string {
  const declared = /^\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)["']/.exec(bytes.toString('latin1', 0, 200))?.[1];
  // A declaration of UTF-16 is ignored here, because a file whose declaration can be read as single bytes is not
  // UTF-16. .NET writes UTF-8 files that wrongly declare UTF-16.
  const declaredOrDefault = declared && !/^utf-?16/i.test(declared) ? declared : 'utf-8';
  return detectEncoding(bytes) ?? declaredOrDefault;
}

/**
 * Parses a document within the limits. For a decrypted element, pass as `context.namespaces` the namespaces that are in
 * scope at the EncryptedData that it replaces.
 */
export function parseXml(
  bytes: Buffer,
  kind: DocumentKind,
  limits: Limits,
  context: Pick<ParseContext, 'namespaces' | 'budget'> = {},
): Element {
  enforceLimit(limits, kind === 'message' ? 'messageBytes' : 'metadataBytes', bytes.length);
  return parseText(decodeText(bytes, encodingOf(bytes)), kind, limits, context);
}

/**
 * Turns CR LF and CR into LF, as XML 1.0 requires. xmldom's default would also turn U+0085 and U+2028 into line feeds,
 * which breaks signatures.
 */
const normalizeLineEndings = (text: string): string => (text.includes('\r') ? text.replace(/\r\n?/g, '\n') : text);

export function parseText(source: string, kind: DocumentKind, limits: Limits, context: ParseContext): Element {
  // Pasted and templated documents often have a blank line before the declaration.
  const text = source.replace(/^[ \t\r\n]+(?=<\?xml)/, '');
  return buildDom(text, checkLimitsAndCountAttributes(text, kind, limits, context), context);
}

/**
 * Parses one EntityDescriptor of a metadata aggregate into a read-only tree, which is faster than building a DOM.
 * Unusual input falls back to the DOM parser.
 */
export function parseReadOnly(
  text: string,
  limits: Limits,
  context: ParseContext & { namespaces: Record<string, string> },
): Element {
  const attributeCount = checkLimitsAndCountAttributes(text, 'entity', limits, context);
  return tryFastParse(normalizeLineEndings(text), context.namespaces) ?? buildDom(text, attributeCount, context);
}

function buildDom(text: string, attributeCount: number, context: ParseContext): Element {
  let parseError: string | undefined;
  const parser = new DOMParser({
    locator: false,
    xmlns: context.namespaces,
    normalizeLineEndings,
    onError: (level, message) => {
      // xmldom warns about U+FFFD, which XML allows. Every other warning is treated as an error.
      if (level === 'warning' && message.startsWith('Unicode replacement character')) return;
      parseError ??= message;
      throw new Error(message);
    },
  });
  let root: Element | null = null;
  try {
    root = parser.parseFromString(text, 'text/xml').documentElement;
  } catch (thrown) {
    parseError ??= messageOf(thrown);
  }
  if (!root)
    throw new SignetError(
      'XML_MALFORMED',
      `The XML is not well formed: ${truncate(parseError ?? 'it has no root element', 120)}`,
    );
  // `attributeCount` is the number of attributes in the text. It reveals any duplicate attribute that xmldom dropped.
  checkNamespaces(root, attributeCount);
  return root;
}

/** Returns the values of `xml:id`, and of the attributes named ID or Id with any prefix other than `xmlns`. */
function idsOf({ attributes }: Element): string[] {
  const ids: string[] = [];
  for (let index = 0; index < attributes.length; index++) {
    const { name = '', value = '' } = attributes[index] ?? {};
    if (/^(?:(?!xmlns:)[^:]+:)?I[Dd]$|^xml:id$/.test(name)) ids.push(value);
  }
  return ids;
}

const REFERENCEABLE_NAMESPACES = new Set<string | null>([
  NAMESPACES.saml,
  NAMESPACES.samlp,
  NAMESPACES.ds,
  NAMESPACES.xenc,
]);

/** Signet never follows a reference to a Signature, or to an element outside SAML, XML Signature and XML Encryption. */
const canBeReferenced = (node: Element): boolean =>
  REFERENCEABLE_NAMESPACES.has(node.namespaceURI) && !isNamed(node, 'ds:Signature');

/**
 * Adds the IDs under `root` to those seen in the same message, and rejects duplicates. A duplicate would make a
 * reference ambiguous, which signature wrapping attacks exploit. Two elements are allowed to share an ID only if
 * neither can be referenced.
 */
export function registerUniqueIds(root: Element, seen: Set<string>): void {
  for (const node of descendants(root)) {
    for (const id of idsOf(node)) {
      // The ID of an element that cannot be referenced is stored with a NUL in front. That cannot collide with a real
      // ID, because XML does not allow that character.
      const unreferenceableKey = `\0${id}`;
      const isReferenceable = canBeReferenced(node);
      if (seen.has(id) || (isReferenceable && seen.has(unreferenceableKey)))
        throw new SignetError('XML_DUPLICATE_ID', undefined, { received: id });
      seen.add(isReferenceable ? id : unreferenceableKey);
    }
  }
}
