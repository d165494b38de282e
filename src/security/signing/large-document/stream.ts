import { createRequire } from 'node:module';
import { StringDecoder } from 'node:string_decoder';
import type * as Saxes from 'saxes';
import { SignetError } from '../../../util/errors.js';
import { escapeAttribute, escapeText } from '../../../util/xml-characters.js';
import { type Element, namespacesAt } from '../../../xml/dom.js';
import { NAMESPACES } from '../../../xml/namespaces.js';
import { byCodePoint } from '../canonical-order.js';
import type { Canonicalization } from '../canonicalize.js';
import { namespacesRenderedAt } from './fast-exclusive.js';

// An EntityDescriptor (a member) of a metadata aggregate that is too large or too deep to parse into a tree must still
// be digested, because one signature covers all members. This file writes its canonical form from a streaming parser's
// events. A property test compares the result with xml-crypto's. SAML messages never use this code.

/** The limit on the sum of open elements, attributes of the current element, and namespace declarations in scope. */
const MAX_STACK_ENTRIES = 250_000;
/**
 * The limit on the length of a namespace URI. The URI is compared once for each element or attribute that uses it, so a
 * long URI would slow down every one of them.
 */
const MAX_NAMESPACE_LENGTH = 8192;
const CHUNK_LENGTH = 64 * 1024;

/** The start tag of the streamed root element. */
export interface StartTag {
  readonly namespace: string;
  readonly attributes: Readonly<Record<string, string>>;
}

/** Namespaces by prefix. The default namespace has the empty prefix. */
type Bindings = Map<string, string>;

const isDeclaration = (name: string): boolean => name === 'xmlns' || name.startsWith('xmlns:');
const prefixOf = (name: string): string => name.slice(0, Math.max(0, name.indexOf(':')));

/**
 * Returns a test of whether a prefix is written where it is declared (inclusive), rather than only where it is used
 * (exclusive).
 */
const inclusivePrefixTest = ({ exclusive, prefixes }: Canonicalization): ((prefix: string) => boolean) => {
  const listed = new Set(prefixes);
  // A PrefixList names the default namespace, whose prefix is empty here, as "#default".
  return (prefix) => !exclusive || listed.has(prefix || '#default');
};

/**
 * Returns the declarations that the canonical form of the whole document has already written on `parent` and its
 * ancestors.
 */
export function namespacesWrittenAt(parent: Element, form: Canonicalization): Record<string, string> {
  const written = Object.create(null) as Record<string, string>;
  const isInclusive = inclusivePrefixTest(form);
  for (let declaration = namespacesRenderedAt(parent); declaration; declaration = declaration.outer)
    written[declaration.prefix] ??= declaration.namespace;
  for (const [prefix, namespace] of Object.entries(namespacesAt(parent)))
    if (isInclusive(prefix)) written[prefix] = namespace;
  return written;
}

const entityTooComplex = (what: string): SignetError =>
  new SignetError('LIMIT_EXCEEDED', `One entity has ${what}, so the document cannot be digested.`, {
    fix: 'Have the publisher remove that entity.',
  });

class CanonicalWriter {
  root?: StartTag;
  /** The namespaces that the source document declares at the current element. */
  private readonly inScope: Bindings;
  /** The namespaces that the canonical output has declared at the current element. */
  private readonly written: Bindings;
  private readonly isInclusive: (prefix: string) => boolean;
  /** The bindings that open elements have shadowed. Each is restored when its element ends. */
  private readonly shadowedBindings: [bindings: Bindings, prefix: string, previousNamespace: string | undefined][] = [];
  /** For each open element, the length that `shadowedBindings` had before the element started. */
  private readonly scopeStarts: number[] = [];
  /** The number of attributes that the parser has read in the current start tag. */
  private attributesSeen = 0;

  constructor(
    parent: Element,
    form: Canonicalization,
    private readonly write: (text: string) => void,
  ) {
    this.inScope = new Map(Object.entries({ ...namespacesAt(parent), xml: NAMESPACES.xml }));
    this.written = new Map(Object.entries({ ...namespacesWrittenAt(parent, form), xml: NAMESPACES.xml }));
    this.isInclusive = inclusivePrefixTest(form);
  }

  countAttribute(): void {
    this.attributesSeen++;
    this.enforceStackLimit();
  }

  open({ name, attributes }: Saxes.SaxesTagPlain): void {
    this.attributesSeen = 0;
    this.scopeStarts.push(this.shadowedBindings.length);
    this.enforceStackLimit();
    const names = Object.keys(attributes);
    const ordinaryNames = names.filter((attributeName) => !isDeclaration(attributeName));
    // These prefixes may need a declaration. An attribute without a prefix is in no namespace, so it adds none.
    const prefixes = new Set([prefixOf(name), ...ordinaryNames.map(prefixOf).filter(Boolean)]);
    for (const declaration of names.filter(isDeclaration)) {
      // A plain `xmlns` attribute gives the empty prefix.
      const prefix = declaration.slice('xmlns:'.length);
      this.bind(this.inScope, prefix, attributes[declaration] ?? '');
      if (this.isInclusive(prefix)) prefixes.add(prefix);
    }
    this.root ??= { namespace: this.namespaceOf(prefixOf(name)), attributes };

    this.write(`<${name}`);
    for (const prefix of [...prefixes].sort(byCodePoint)) {
      const namespace = this.namespaceOf(prefix);
      if (namespace === (this.written.get(prefix) ?? '')) continue;
      this.bind(this.written, prefix, namespace);
      this.writeAttribute(prefix ? `xmlns:${prefix}` : 'xmlns', namespace);
    }
    for (const attributeName of this.inCanonicalOrder(ordinaryNames))
      this.writeAttribute(attributeName, attributes[attributeName] ?? '');
    this.write('>');
  }

  close({ name }: Saxes.SaxesTagPlain): void {
    this.write(`</${name}>`);
    for (const [bindings, prefix, previousNamespace] of this.shadowedBindings
      .splice(this.scopeStarts.pop() ?? 0)
      .reverse()) {
      if (previousNamespace === undefined) bindings.delete(prefix);
      else bindings.set(prefix, previousNamespace);
    }
  }

  /**
   * Writes in chunks, because escaping can make a text five times as long. A chunk never ends inside a surrogate pair.
   */
  writeEscaped(text: string, escape = escapeText): void {
    for (let start = 0, end; start < text.length; start = end) {
      end = start + CHUNK_LENGTH;
      if ((text.codePointAt(end - 1) ?? 0) > 0xffff) end++;
      this.write(escape(text.slice(start, end)));
    }
  }

  private writeAttribute(name: string, value: string): void {
    this.write(` ${name}="`);
    this.writeEscaped(value, escapeAttribute);
    this.write('"');
  }

  /** Sorts attribute names by namespace, and then by local name. */
  private inCanonicalOrder(names: readonly string[]): string[] {
    return names
      .map((name) => ({
        name,
        namespace: name.includes(':') ? this.namespaceOf(prefixOf(name)) : '',
        localName: name.slice(name.indexOf(':') + 1),
      }))
      .sort(
        (a, b) =>
          (a.namespace === b.namespace ? 0 : byCodePoint(a.namespace, b.namespace)) ||
          byCodePoint(a.localName, b.localName),
      )
      .map(({ name }) => name);
  }

  private bind(bindings: Bindings, prefix: string, namespace: string): void {
    if (namespace.length > MAX_NAMESPACE_LENGTH)
      throw entityTooComplex(`a namespace of over ${MAX_NAMESPACE_LENGTH} characters`);
    this.shadowedBindings.push([bindings, prefix, bindings.get(prefix)]);
    bindings.set(prefix, namespace);
  }

  private namespaceOf(prefix: string): string {
    const namespace = this.inScope.get(prefix) ?? '';
    if (prefix && !namespace) throw new SignetError('XML_MALFORMED', 'The XML uses a prefix that it does not declare.');
    return namespace;
  }

  private enforceStackLimit(): void {
    if (this.scopeStarts.length + this.shadowedBindings.length + this.attributesSeen > MAX_STACK_ENTRIES)
      throw entityTooComplex(
        `more than ${MAX_STACK_ENTRIES} levels, attributes on one element and namespaces in scope`,
      );
  }
}

/**
 * Writes the canonical form that the element in `bytes` has as a child of `parent`, without building a tree. Returns
 * that element's start tag.
 */
export function streamCanonicalForm(
  bytes: Buffer,
  parent: Element,
  form: Canonicalization,
  output: (text: string) => void,
): StartTag | undefined {
  let pending = '';
  const write = (text: string): void => {
    if ((pending += text).length < CHUNK_LENGTH) return;
    output(pending);
    pending = '';
  };
  // The parser is loaded on demand, because most aggregates have no such member.
  const { SaxesParser } = createRequire(import.meta.url)('saxes') as typeof Saxes;
  // The parser's own namespace handling is off, because it searches all open elements for each name.
  const parser = new SaxesParser({ xmlns: false, position: false });
  const writer = new CanonicalWriter(parent, form, write);
  parser.on('attribute', () => writer.countAttribute());
  parser.on('opentag', (tag) => writer.open(tag));
  parser.on('closetag', (tag) => writer.close(tag));
  parser.on('text', (text) => writer.writeEscaped(text));
  parser.on('cdata', (text) => writer.writeEscaped(text));
  parser.on('comment', (text) => form.comments && write(`<!--${text}-->`));
  parser.on('processinginstruction', ({ target, body }) => write(`<?${target}${body && ' '}${body}?>`));
  parser.on('error', ({ message }) => {
    throw new SignetError('XML_MALFORMED', `The XML is not well formed: ${message.slice(0, 120)}`);
  });
  const decoder = new StringDecoder();
  for (let offset = 0; offset < bytes.length; offset += CHUNK_LENGTH)
    parser.write(decoder.write(bytes.subarray(offset, offset + CHUNK_LENGTH)));
  parser.close();
  output(pending);
  return writer.root;
}
