import { SignetError } from '../errors.js';
import { escapeAttribute, escapeText, illegalCharacterIn } from './characters.js';
import { expand, type ExpandedName, NAMESPACES, type Prefix, type QName } from './namespaces.js';
import type { ValueType } from './value-types.js';

/** Attributes have no namespace. An undefined one is left out. */
export type XmlAttributes = Readonly<Record<string, string | undefined>>;

type QualifiedAttributes = Readonly<Record<QName, string>>;

/** A string is always text. Undefined and false are left out, so that optional parts read as expressions. */
export type Content = XmlElement | Serialized | Reusable | string | undefined | false | readonly Content[];

/** SOAP 1.1 has these two children of Fault, and only these, in no namespace. */
type ElementName = QName | 'faultcode' | 'faultstring';

export class XmlElement {
  constructor(
    readonly name: ElementName,
    readonly attributes: XmlAttributes,
    readonly children: readonly Content[],
    readonly type?: ValueType,
    readonly qualified?: QualifiedAttributes,
  ) {}

  /** The same element, with attributes that are in a namespace. */
  with(qualified: QualifiedAttributes): XmlElement {
    return new XmlElement(this.name, this.attributes, this.children, undefined, qualified);
  }
}

export function element(name: ElementName, attributes: XmlAttributes = {}, ...children: Content[]): XmlElement {
  return new XmlElement(name, attributes, children);
}

/** For a container that the schema does not allow to be empty. */
export const unlessEmpty = (name: QName, ...parts: (XmlElement | false | undefined)[]): XmlElement | undefined =>
  parts.some(Boolean) ? element(name, {}, parts) : undefined;

/** An element of text, with an `xsi:type` if there is a type. */
export const typedElement = (name: QName, text: string, type: ValueType | undefined): XmlElement =>
  new XmlElement(name, {}, [text], type);

/** A set of prefixes, one bit each. */
type PrefixSet = number;

/** Finished XML, such as a signed element, which a parent takes in without writing it again. */
class Serialized {
  constructor(
    readonly text: string,
    readonly declaredPrefixes: PrefixSet,
  ) {}
}
export type { Serialized };

/** A part that many messages share. It is written once for each set of prefixes that it turns up under. */
class Reusable {
  readonly written = new Map<PrefixSet, Serialized>();

  constructor(readonly content: Content) {}
}

export const reusable = (...content: Content[]): Content => new Reusable(content);

const PREFIX_BITS = Object.fromEntries(Object.keys(NAMESPACES).map((prefix, at) => [prefix, 1 << at])) as Record<
  Prefix,
  PrefixSet
>;

const NEEDS_ESCAPING = /[^ !#-%'-;=?-~]/;

function escape(value: string, escaper = escapeAttribute): string {
  if (!NEEDS_ESCAPING.test(value)) return value;
  const illegal = illegalCharacterIn(value);
  if (illegal) throw new SignetError('XML_ILLEGAL_CHARACTER', `A value holds ${illegal}, which XML cannot carry.`);
  return escaper(value);
}

const byExpandedName = (a: ExpandedName, b: ExpandedName): number =>
  `${a.namespace} ${a.localName}` < `${b.namespace} ${b.localName}` ? -1 : 1;

/** Attributes are nearly always listed in order, and sorting is slow. */
function sortedKeys(attributes: XmlAttributes): string[] {
  const keys = Object.keys(attributes);
  for (let at = 1; at < keys.length; at++) if ((keys[at - 1] ?? '') > (keys[at] ?? '')) return keys.sort();
  return keys;
}

/** Writes Exclusive XML Canonicalization's form directly, so that signing needs no parser. */
class Writer {
  declaredPrefixes: PrefixSet = 0;
  /** Inside the element that was opened last. */
  scope: PrefixSet = 0;

  open({ name, attributes, type, qualified }: XmlElement, scope: PrefixSet): string {
    const own = name === 'faultcode' || name === 'faultstring' ? 'xml' : expand(name).prefix;
    const others = qualified && (Object.keys(qualified) as QName[]).map(expand).sort(byExpandedName);
    this.scope = scope;
    let tag = `<${name}`;
    if (others) for (const prefix of [own, ...others.map((other) => other.prefix)].sort()) tag += this.declare(prefix);
    else tag += this.declare(own);
    if (type) {
      tag += ` xmlns:xs="${NAMESPACES.xs}" xmlns:xsi="${NAMESPACES.xsi}" xsi:type="xs:${type}"`;
      this.declaredPrefixes |= PREFIX_BITS.xs;
    }
    for (const key of sortedKeys(attributes)) {
      const value = attributes[key];
      if (value !== undefined) tag += ` ${key}="${escape(value)}"`;
    }
    if (others)
      for (const { prefix, localName } of others)
        tag += ` ${prefix}:${localName}="${escape(qualified[`${prefix}:${localName}`] ?? '')}"`;
    return `${tag}>`;
  }

  private declare(prefix: Prefix): string {
    if (prefix === 'xml') return '';
    const [bit, before] = [PREFIX_BITS[prefix], this.scope];
    this.declaredPrefixes |= this.scope |= bit;
    return before & bit ? '' : ` xmlns:${prefix}="${NAMESPACES[prefix]}"`;
  }

  write(content: Content, scope: PrefixSet): string {
    if (!content) return '';
    if (typeof content === 'string') return escape(content, escapeText);
    if (content instanceof XmlElement)
      return `${this.open(content, scope)}${this.write(content.children, this.scope)}</${content.name}>`;
    if (content instanceof Serialized) {
      if (content.declaredPrefixes & scope)
        throw new Error('A sealed element repeats a declaration, so it is not canonical here.');
      this.declaredPrefixes |= content.declaredPrefixes;
      return content.text;
    }
    if (content instanceof Reusable) {
      const written = content.written.get(scope) ?? writeSerialized(content.content, scope);
      content.written.set(scope, written);
      this.declaredPrefixes |= written.declaredPrefixes;
      return written.text;
    }
    let text = '';
    for (const part of content) text += this.write(part, scope);
    return text;
  }
}

function writeSerialized(content: Content, scope: PrefixSet): Serialized {
  const writer = new Writer();
  // Copying turns a tree of joined strings into one, which each later use would otherwise walk again.
  return new Serialized(Buffer.from(writer.write(content, scope)).toString(), writer.declaredPrefixes);
}

export function toSerialized(root: XmlElement): Serialized {
  const writer = new Writer();
  return new Serialized(writer.write(root, 0), writer.declaredPrefixes);
}

/** A finished protocol message as plain data, to wait in the store. */
export interface StoredMessage {
  readonly text: string;
  readonly hasTypes: boolean;
}

export function toStoredMessage(root: XmlElement | Serialized): StoredMessage {
  const { text, declaredPrefixes } = root instanceof Serialized ? root : toSerialized(root);
  return { text, hasTypes: (declaredPrefixes & PREFIX_BITS.xs) !== 0 };
}

/** For inside another protocol message, whose declaration of `samlp` its canonical form does not repeat. */
export const asNestedMessage = ({ text, hasTypes }: StoredMessage): Serialized =>
  new Serialized(text.replace(` xmlns:samlp="${NAMESPACES.samlp}"`, ''), hasTypes ? PREFIX_BITS.xs : 0);

export interface UnsignedElement {
  readonly canonical: string;
  /** It uses `xs` only inside values, so `canonical` holds only with that prefix named as inclusive. */
  readonly hasTypes: boolean;
  insert(child: XmlElement): Serialized;
}

/** Writes an element once, leaving room for one more child at `position`: where its signature will go. */
export function prepareForSigning(root: XmlElement, position: number): UnsignedElement {
  const writer = new Writer();
  const [startTag, scope] = [writer.open(root, 0), writer.scope];
  const head = startTag + writer.write(root.children.slice(0, position), scope);
  const tail = `${writer.write(root.children.slice(position), scope)}</${root.name}>`;
  const canonical = head + tail;
  // Digesting `canonical` joins its many small strings into one. Slices of that need no second joining.
  const insert = (child: XmlElement): Serialized =>
    new Serialized(
      canonical.slice(0, head.length) + writer.write(child, scope) + canonical.slice(head.length),
      writer.declaredPrefixes,
    );
  return { canonical, hasTypes: (writer.declaredPrefixes & PREFIX_BITS.xs) !== 0, insert };
}

/** The text to send. Some parsers turn raw XML 1.1 line ends into line feeds; as references they survive. */
export function serialize(root: XmlElement | Serialized): string {
  const { text } = root instanceof Serialized ? root : toSerialized(root);
  return text.replace(/[\u0085\u2028\u2029]/g, (character) => `&#x${character.charCodeAt(0).toString(16)};`);
}
