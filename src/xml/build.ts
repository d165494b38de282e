import { SignetError } from '../util/errors.js';
import { escapeAttribute, escapeText, illegalCharacterIn } from '../util/xml-characters.js';
import { expand, type ExpandedName, NAMESPACES, type Prefix, type QName } from './namespaces.js';
import type { ValueType } from './value-types.js';

/** XML attributes that are in no namespace. An attribute whose value is undefined is omitted. */
export type XmlAttributes = Readonly<Record<string, string | undefined>>;

type QualifiedAttributes = Readonly<Record<QName, string>>;

/**
 * A string is always escaped as text. Undefined and false are omitted, so that optional children can be written inline.
 */
export type Content = XmlElement | Serialized | Reusable | Foreign | string | undefined | false | readonly Content[];

/** These two children of a SOAP 1.1 Fault are the only elements that Signet writes in no namespace. */
type ElementName = QName | 'faultcode' | 'faultstring';

export class XmlElement {
  constructor(
    readonly name: ElementName,
    readonly attributes: XmlAttributes,
    readonly children: readonly Content[],
    /** The XML Schema type that is written as `xsi:type`. */
    readonly type?: ValueType,
    /** The attributes that have a namespace prefix, such as `xml:lang`. */
    readonly qualified?: QualifiedAttributes,
  ) {}

  /** Returns a copy of this element with these namespace-qualified attributes, and without any `xsi:type`. */
  with(qualified: QualifiedAttributes): XmlElement {
    return new XmlElement(this.name, this.attributes, this.children, undefined, qualified);
  }
}

export function element(name: ElementName, attributes: XmlAttributes = {}, ...children: Content[]): XmlElement {
  return new XmlElement(name, attributes, children);
}

/** Returns undefined if there are no children, for a container that the schema does not allow to be empty. */
export const unlessEmpty = (name: QName, ...parts: Content[]): XmlElement | undefined =>
  parts.some(Boolean) ? element(name, {}, parts) : undefined;

/** Builds an element with text content, and with an `xsi:type` if a type is given. */
export const typedElement = (name: QName, text: string, type: ValueType | undefined): XmlElement =>
  new XmlElement(name, {}, [text], type);

/** A set of namespace prefixes, with one bit for each. */
type PrefixSet = number;

/** XML that is already serialized, such as a signed element. A parent element includes its text unchanged. */
class Serialized {
  constructor(
    readonly text: string,
    readonly declaredPrefixes: PrefixSet,
  ) {}
}
export type { Serialized };

/** Content that many messages share. Its text is cached for each set of prefixes that is in scope where it is used. */
class Reusable {
  readonly written = new Map<PrefixSet, Serialized>();

  constructor(readonly content: Content) {}
}

export const reusable = (...content: Content[]): Content => new Reusable(content);

/** XML in namespaces that Signet does not know. Its canonical form depends on the prefixes that are in scope. */
class Foreign {
  constructor(readonly canonicalWithin: (declared: readonly Prefix[]) => string) {}
}

/** `canonicalWithin` must return the exclusive canonical form, with `xs` in the PrefixList. */
export const foreignXml = (canonicalWithin: Foreign['canonicalWithin']): Content =>
  reusable(new Foreign(canonicalWithin));

const PREFIX_BITS = Object.fromEntries(Object.keys(NAMESPACES).map((prefix, index) => [prefix, 1 << index])) as Record<
  Prefix,
  PrefixSet
>;

/** Matches the four markup characters " & < > and everything outside printable ASCII. Most values have none of them. */
const NEEDS_ESCAPING = /[^ !#-%'-;=?-~]/;

function escape(value: string, escaper = escapeAttribute): string {
  if (!NEEDS_ESCAPING.test(value)) return value;
  const illegal = illegalCharacterIn(value);
  if (illegal) throw new SignetError('XML_ILLEGAL_CHARACTER', `A value holds ${illegal}, which XML cannot carry.`);
  return escaper(value);
}

const byExpandedName = (a: ExpandedName, b: ExpandedName): number =>
  `${a.namespace} ${a.localName}` < `${b.namespace} ${b.localName}` ? -1 : 1;

/** Sorts the attribute names only if needed, because callers nearly always list them in order and sorting is slow. */
function sortedKeys(attributes: XmlAttributes): string[] {
  const keys = Object.keys(attributes);
  for (let index = 1; index < keys.length; index++)
    if ((keys[index - 1] ?? '') > (keys[index] ?? '')) return keys.sort();
  return keys;
}

/** Writes Exclusive XML Canonicalization's form directly, so that signing needs no parser. */
class Writer {
  /** Every prefix that the text written so far declares or relies on. */
  declaredPrefixes: PrefixSet = 0;
  /** The prefixes in scope inside the element that was opened last. */
  scope: PrefixSet = 0;

  /** Returns an element's start tag. `scope` has the prefixes that its ancestors have declared. */
  open({ name, attributes, type, qualified }: XmlElement, scope: PrefixSet): string {
    // An element in no namespace is treated as if it had the prefix `xml`, for which `declare` writes nothing.
    const elementPrefix = name === 'faultcode' || name === 'faultstring' ? 'xml' : expand(name).prefix;
    const qualifiedNames = qualified && (Object.keys(qualified) as QName[]).map(expand).sort(byExpandedName);
    this.scope = scope;
    let tag = `<${name}`;
    if (qualifiedNames)
      for (const prefix of [elementPrefix, ...qualifiedNames.map((attributeName) => attributeName.prefix)].sort())
        tag += this.declare(prefix);
    else tag += this.declare(elementPrefix);
    if (type) {
      tag += ` xmlns:xs="${NAMESPACES.xs}" xmlns:xsi="${NAMESPACES.xsi}" xsi:type="xs:${type}"`;
      // The `xs` bit records that the text has an `xsi:type`. The `hasTypes` fields are computed from that bit.
      this.declaredPrefixes |= PREFIX_BITS.xs;
    }
    for (const key of sortedKeys(attributes)) {
      const value = attributes[key];
      if (value !== undefined) tag += ` ${key}="${escape(value)}"`;
    }
    if (qualifiedNames)
      for (const { prefix, localName } of qualifiedNames)
        tag += ` ${prefix}:${localName}="${escape(qualified[`${prefix}:${localName}`] ?? '')}"`;
    return `${tag}>`;
  }

  /** Adds a prefix to the scope. Returns its declaration, or an empty string if the prefix was already in scope. */
  private declare(prefix: Prefix): string {
    if (prefix === 'xml') return '';
    const bit = PREFIX_BITS[prefix];
    const previousScope = this.scope;
    this.declaredPrefixes |= this.scope |= bit;
    return previousScope & bit ? '' : ` xmlns:${prefix}="${NAMESPACES[prefix]}"`;
  }

  write(content: Content, scope: PrefixSet): string {
    if (!content) return '';
    if (typeof content === 'string') return escape(content, escapeText);
    if (content instanceof XmlElement)
      return `${this.open(content, scope)}${this.write(content.children, this.scope)}</${content.name}>`;
    if (content instanceof Serialized) {
      // The serialized text declares its own prefixes, but the canonical form omits those that an ancestor has
      // declared.
      if (content.declaredPrefixes & scope)
        throw new Error('A serialized element repeats a declaration, so it is not canonical here.');
      this.declaredPrefixes |= content.declaredPrefixes;
      return content.text;
    }
    if (content instanceof Reusable) {
      const written = content.written.get(scope) ?? writeSerialized(content.content, scope);
      content.written.set(scope, written);
      this.declaredPrefixes |= written.declaredPrefixes;
      return written.text;
    }
    if (content instanceof Foreign) {
      const text = content.canonicalWithin(
        (Object.keys(NAMESPACES) as Prefix[]).filter((prefix) => scope & PREFIX_BITS[prefix]),
      );
      if (text.includes(' xmlns:xs="')) this.declaredPrefixes |= PREFIX_BITS.xs;
      return text;
    }
    let text = '';
    for (const part of content) text += this.write(part, scope);
    return text;
  }
}

function writeSerialized(content: Content, scope: PrefixSet): Serialized {
  const writer = new Writer();
  // Copying flattens V8's rope of concatenated strings, which every later use would otherwise traverse again.
  return new Serialized(Buffer.from(writer.write(content, scope)).toString(), writer.declaredPrefixes);
}

export function toSerialized(root: XmlElement): Serialized {
  const writer = new Writer();
  return new Serialized(writer.write(root, 0), writer.declaredPrefixes);
}

/**
 * A serialized protocol message as plain data that can be written to the store. `hasTypes` is true if the text has an
 * `xsi:type` attribute.
 */
export interface StoredMessage {
  readonly text: string;
  readonly hasTypes: boolean;
}

export function toStoredMessage(root: XmlElement | Serialized): StoredMessage {
  const { text, declaredPrefixes } = root instanceof Serialized ? root : toSerialized(root);
  return { text, hasTypes: (declaredPrefixes & PREFIX_BITS.xs) !== 0 };
}

/**
 * Prepares a stored message for nesting in another protocol message, such as an ArtifactResponse. The outer message
 * declares `samlp`, and the canonical form must not repeat that declaration, so it is removed.
 */
export const asNestedMessage = ({ text, hasTypes }: StoredMessage): Serialized =>
  new Serialized(text.replace(` xmlns:samlp="${NAMESPACES.samlp}"`, ''), hasTypes ? PREFIX_BITS.xs : 0);

export interface UnsignedElement {
  readonly canonical: string;
  /**
   * True if the element uses the `xs` prefix inside attribute values. The signature must then list `xs` in its
   * PrefixList.
   */
  readonly hasTypes: boolean;
  insert(child: XmlElement): Serialized;
}

/** Serializes an element once, and lets the caller insert its signature afterwards as the child at `position`. */
export function prepareForSigning(root: XmlElement, position: number): UnsignedElement {
  const writer = new Writer();
  const startTag = writer.open(root, 0);
  const scope = writer.scope;
  const head = startTag + writer.write(root.children.slice(0, position), scope);
  const tail = `${writer.write(root.children.slice(position), scope)}</${root.name}>`;
  const canonical = head + tail;
  // The caller hashes `canonical` before it calls `insert`, which makes V8 flatten it into one string. Slicing that
  // string is cheaper than joining `head` and `tail` again.
  const insert = (child: XmlElement): Serialized =>
    new Serialized(
      canonical.slice(0, head.length) + writer.write(child, scope) + canonical.slice(head.length),
      writer.declaredPrefixes,
    );
  return { canonical, hasTypes: (writer.declaredPrefixes & PREFIX_BITS.xs) !== 0, insert };
}

/**
 * Returns the text to send. U+0085, U+2028 and U+2029 are written as character references, because some parsers turn
 * the raw characters into line feeds, which would break a signature.
 */
export function serialize(root: XmlElement | Serialized): string {
  const { text } = root instanceof Serialized ? root : toSerialized(root);
  return text.replace(/[\u0085\u2028\u2029]/g, (character) => `&#x${character.charCodeAt(0).toString(16)};`);
}
