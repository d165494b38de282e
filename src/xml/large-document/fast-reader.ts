import type { Element } from '../dom.js';
import { NAMESPACES, XMLNS } from '../namespaces.js';

// With xmldom, parsing would take half the time of loading a federation's aggregate. This reader parses an ordinary
// EntityDescriptor into a smaller tree, and leaves anything unusual or invalid to xmldom. A property test checks that
// both build the same tree. SAML messages never use this reader.

const NAME = '(?:([A-Za-z_][\\w.-]*):)?([A-Za-z_][\\w.-]*)';
const START_TAG = new RegExp(`<(${NAME})`, 'y');
const ATTRIBUTE = new RegExp(`[ \\t\\n]+(${NAME})=(?:"([^"]*)"|'([^']*)')`, 'y');
const TAG_END = /[ \t\n]*\/?>/y;
/** A declaration of one of these namespaces has special rules, so it is left to xmldom. */
const RESERVED_NAMESPACES = ['', NAMESPACES.xml, XMLNS];
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
const MAX_ATTRIBUTES = 32;

/**
 * Decodes entity and character references, which scan.ts has already validated. A leading "0" lets Number read both
 * numeric forms: "x41" becomes the hexadecimal "0x41", and "65" becomes the decimal "065".
 */
const unescaped = (text: string): string =>
  text.includes('&')
    ? text.replace(/&(#?)(\w+);/g, (_, numberSign: string, name: string) =>
        numberSign ? String.fromCodePoint(Number(`0${name}`)) : (ENTITIES[name] ?? ''),
      )
    : text;

interface LightAttribute {
  readonly name: string;
  readonly prefix: string | null;
  readonly localName: string;
  readonly value: string;
  namespaceURI: string | null;
}

/**
 * An element or text node, with only the parts of the DOM that `dom.ts`, XPath and exclusive canonicalisation read. Its
 * `nodeType` is 1 for an element and 3 for text, as in the DOM.
 */
class LightNode {
  firstChild: LightNode | null = null;
  nextSibling: LightNode | null = null;
  namespaceURI: string | null = null;

  constructor(
    readonly parentNode: LightNode | null,
    readonly nodeType: 1 | 3,
    readonly nodeValue: string | null,
    readonly tagName = '',
    readonly prefix: string | null = null,
    readonly localName = '',
    readonly attributes: readonly LightAttribute[] = NO_ATTRIBUTES,
  ) {}

  get nodeName(): string {
    return this.tagName || '#text';
  }

  get childNodes(): LightNode[] {
    const children: LightNode[] = [];
    for (let node = this.firstChild; node; node = node.nextSibling) children.push(node);
    return children;
  }

  getAttributeNode(name: string): LightAttribute | undefined {
    for (const attribute of this.attributes) if (attribute.name === name) return attribute;
    return undefined;
  }
}

const NO_ATTRIBUTES: readonly LightAttribute[] = [];

/** The methods that read nodes or attributes return undefined on unusual input, which is then left to xmldom. */
class FastReader {
  position = 0;
  /** The namespaces that the open elements declare, by prefix. They take precedence over the inherited namespaces. */
  private readonly declared = new Map<string, string | undefined>();

  constructor(
    private readonly text: string,
    private readonly inherited: Readonly<Record<string, string>>,
  ) {}

  element(parent: LightNode | null): LightNode | undefined {
    const [, tagName, prefix = null, localName] = this.consume(START_TAG) ?? [];
    // Names that start with "xml" are reserved, so such an element is left to xmldom.
    const attributes = tagName === undefined || tagName.startsWith('xml') ? undefined : this.attributes();
    if (!attributes || !this.consume(TAG_END)) return undefined;
    const node = new LightNode(parent, 1, null, tagName, prefix, localName, attributes);

    // The bindings that this element's declarations replace are saved here, and restored after its end tag.
    const shadowed: [prefix: string, namespace: string | undefined][] = [];
    for (const { namespaceURI, prefix, localName, value } of attributes) {
      if (namespaceURI !== XMLNS) continue;
      const boundPrefix = prefix ? localName : '';
      if (boundPrefix.startsWith('xml') || RESERVED_NAMESPACES.includes(value)) return undefined;
      shadowed.push([boundPrefix, this.declared.get(boundPrefix)]);
      this.declared.set(boundPrefix, value);
    }
    node.namespaceURI = this.namespaceOf(prefix ?? '');
    if (prefix && !node.namespaceURI) return undefined;
    for (const attribute of attributes)
      if (attribute.prefix && !(attribute.namespaceURI ??= this.namespaceOf(attribute.prefix))) return undefined;

    // A start tag that ends with "/>" has no content and no end tag.
    if (this.text[this.position - 2] !== '/' && !this.readContent(node)) return undefined;
    for (const [boundPrefix, namespace] of shadowed) this.declared.set(boundPrefix, namespace);
    return node;
  }

  private attributes(): LightAttribute[] | undefined {
    const attributes: LightAttribute[] = [];
    for (let match; (match = this.consume(ATTRIBUTE));) {
      // Group 4 is a value in double quotes, and group 5 is a value in single quotes.
      const [, name = '', prefix = null, localName = '', rawValue = match[5] ?? ''] = match;
      // Two attributes with one local name might be duplicates, depending on their namespaces, so they are left to
      // xmldom.
      if (attributes.length === MAX_ATTRIBUTES || attributes.some((other) => other.localName === localName))
        return undefined;
      const value = unescaped(/[\t\n]/.test(rawValue) ? rawValue.replace(/[\t\n]/g, ' ') : rawValue);
      attributes.push({ name, prefix, localName, value, namespaceURI: (prefix ?? name) === 'xmlns' ? XMLNS : null });
    }
    return attributes;
  }

  /** Reads the content and the end tag. Returns `parent` on success. */
  private readContent(parent: LightNode): LightNode | undefined {
    const { text } = this;
    let lastChild: LightNode | undefined;
    while (!text.startsWith('</', this.position)) {
      const node = text[this.position] === '<' ? this.element(parent) : this.characters(parent);
      if (!node) return undefined;
      lastChild = lastChild ? (lastChild.nextSibling = node) : (parent.firstChild = node);
    }
    const nameStart = this.position + '</'.length;
    this.position = nameStart + parent.tagName.length + 1;
    return text.startsWith(parent.tagName, nameStart) && text[this.position - 1] === '>' ? parent : undefined;
  }

  private characters(parent: LightNode): LightNode | undefined {
    const start = this.position;
    this.position = this.text.indexOf('<', start);
    return this.position < 0 ? undefined : new LightNode(parent, 3, unescaped(this.text.slice(start, this.position)));
  }

  private namespaceOf(prefix: string): string | null {
    return prefix === 'xml' ? NAMESPACES.xml : (this.declared.get(prefix) ?? this.inherited[prefix]) || null;
  }

  private consume(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.position;
    const match = pattern.exec(this.text);
    if (match) this.position = pattern.lastIndex;
    return match;
  }
}

/**
 * Parses text that has passed scan.ts and has normalised line ends. Returns undefined unless the text is one element
 * with only elements, text and ASCII names in it. The result is read-only, and xml-crypto cannot process it.
 */
export function tryFastParse(text: string, namespaces: Readonly<Record<string, string>>): Element | undefined {
  const reader = new FastReader(text, namespaces);
  // XML forbids "]]>" in text and scan.ts does not check for it, so such input is left to xmldom.
  const root = text.includes(']]>') ? undefined : reader.element(null);
  return reader.position === text.length ? (root as Element | undefined) : undefined;
}
