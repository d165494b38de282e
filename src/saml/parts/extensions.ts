import { canonicalize, PLAIN_EXCLUSIVE } from '../../security/signing/canonicalize.js';
import { SignetError } from '../../util/errors.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { type Content, foreignXml } from '../../xml/build.js';
import { children, descendants, type Element, isNamed, trimXml } from '../../xml/dom.js';
import { NAMESPACES, type Prefix } from '../../xml/namespaces.js';
import { parseText } from '../../xml/parse.js';

/** The checked content of an Extensions element. */
export interface ExtensionXml {
  readonly content: Content;
  /** The namespaces of its outermost elements. */
  readonly namespaces: readonly string[];
  /** Gives the XML, which is how the console shows the setting. */
  toJSON(): string;
}

/** Parses XML content inside an element that uses the given prefixes, as the content's ancestors will. */
function parseContent(text: string, declared: readonly Prefix[] = []): Element {
  const uses = declared.map((prefix) => ` xmlns:${prefix}="${NAMESPACES[prefix]}" ${prefix}:used=""`).join('');
  return parseText(`<Extensions${uses}>${text}</Extensions>`, 'message', DEFAULT_LIMITS, {});
}

/** Returns the canonical form of an element's content. The prefix `xs` is kept, because signatures can list it. */
function canonicalInside(parent: Element): string {
  const xml = canonicalize(parent, { ...PLAIN_EXCLUSIVE, prefixes: ['xs'] });
  return xml.slice(xml.indexOf('>') + 1, xml.lastIndexOf('<'));
}

/** Returns an `xsi:type` value whose prefix is not declared, if there is one. */
function unresolvedType(parent: Element): string | undefined {
  for (const node of descendants(parent)) {
    const type = trimXml(node.getAttributeNS(NAMESPACES.xsi, 'type') ?? '');
    if (type && !node.lookupNamespaceURI(type.includes(':') ? type.replace(/:.*/s, '') : '')) return type;
  }
  return undefined;
}

const invalid = (detail: string, fix: string): SignetError => new SignetError('CONFIG_INVALID_VALUE', detail, { fix });

function checkElements(parent: Element, container: 'md' | 'samlp'): void {
  const hasText = Array.from(parent.childNodes).some(
    ({ nodeName, nodeValue }) => nodeName !== '#comment' && trimXml(nodeValue ?? '') !== '',
  );
  if (hasText || children(parent).length === 0)
    throw invalid('Extensions must be one or more XML elements, with no text between them.', 'Write only elements.');
  const misplaced = children(parent).find(
    ({ namespaceURI }) => !namespaceURI || namespaceURI === NAMESPACES[container],
  );
  if (misplaced)
    throw invalid(
      `The extension ${misplaced.tagName} needs a namespace other than ${NAMESPACES[container]}.`,
      'Declare its namespace with xmlns, and leave out the Extensions element around it.',
    );
  const unsafeNamespace = descendants(parent)
    .flatMap((node) => [node, ...Array.from(node.attributes)].map(({ namespaceURI }) => namespaceURI))
    .find((uri) => uri && !/^[a-z][a-z\d+.-]*:[^\s&<>"]+$/i.test(uri));
  if (unsafeNamespace)
    throw invalid(
      `The namespace "${unsafeNamespace}" would keep peers from verifying the signature.`,
      'Use an absolute URI without white space or "&".',
    );
  if (descendants(parent).some((node) => isNamed(node, 'ds:Signature')))
    throw invalid('An extension holds a Signature, which a peer could take for the document’s.', 'Remove it.');
}

/**
 * Parses and checks the text that an admin gives for `md:Extensions` or `samlp:Extensions`. What Signet sends is
 * written from the parsed tree, so the text cannot affect the elements around it.
 */
export function parseExtensions(text: string, container: 'md' | 'samlp'): ExtensionXml {
  const parent = parseContent(text);
  checkElements(parent, container);
  const canonical = canonicalInside(parent);
  // The canonical form drops a declaration that only an attribute's value uses.
  const type = unresolvedType(parseContent(canonical));
  if (type)
    throw invalid(
      `The namespace of xsi:type="${type}" is not declared, or would be lost when the XML is signed.`,
      'Remove the xsi:type, or give its namespace the prefix xs.',
    );
  return {
    content: foreignXml((declared) => canonicalInside(parseContent(canonical, declared))),
    namespaces: children(parent).map(({ namespaceURI }) => namespaceURI ?? ''),
    toJSON: () => canonical,
  };
}
