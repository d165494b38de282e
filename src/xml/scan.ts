import { SignetError } from '../util/errors.js';
import { enforceLimit, limitExceeded, type LimitName, type Limits } from '../util/limits.js';
import { lineAt } from '../util/text.js';
import { COST, type WorkBudget } from '../util/work-budget.js';
import { illegalCharacterIn } from '../util/xml-characters.js';

/**
 * Metadata may be far larger than a message, and may contain a style sheet's processing instruction. An `entity` is one
 * EntityDescriptor that was extracted from a metadata aggregate.
 */
export type DocumentKind = 'message' | 'metadata' | 'entity';

const SIZE_LIMITS = { message: 'messageBytes', metadata: 'metadataBytes', entity: 'entityMetadataBytes' } as const;

// Names must not contain U+0080, because xmldom treats that character as white space inside a tag.
const TAG_NAME = /[^ \t\r\n<>/="'\x80]+/y;
const ATTRIBUTE = /[ \t\r\n]+[^ \t\r\n<>/="'\x80]+[ \t\r\n]*=[ \t\r\n]*(?:"[^"<]*"|'[^'<]*')/y;
const NAMESPACE_DECLARATION = /[ \t\r\n]+xmlns[ \t\r\n:=]/y;
const TAG_END = /[ \t\r\n]*\/?>/y;
const END_TAG_REST = /[^<>]*>/y;
const REFERENCE = /&(?:amp|lt|gt|quot|apos|#(\d{1,8})|#x([\da-fA-F]{1,8}));/y;

/**
 * Exclusive canonicalisation repeats a namespace declaration wherever it is used. The canonical form is therefore
 * limited to this multiple of the document's size limit.
 */
export const MAX_CANONICAL_GROWTH = 4;
/** The limit on `namespaceCost` for one declaration. Real namespaces are URIs of under a hundred characters. */
const MAX_NAMESPACE_COST = 1024;

/**
 * The limit on the empty CDATA sections in one element. For each of them, xmldom merges the adjacent text nodes and
 * renumbers all their siblings, which takes quadratic time.
 */
const MAX_EMPTY_CDATA = 8;

/** Describes where a text belongs when it is part of a larger document. */
export interface ParseContext {
  readonly namespaces?: Record<string, string>;
  readonly depth?: number;
  readonly linesBefore?: number;
  /** The request's work budget. The cost of parsing is charged before the parser runs. */
  readonly budget?: WorkBudget;
}

/**
 * Estimates the cost of writing a namespace URI once in the canonical form, counted in copied characters. A character
 * that needs escaping costs far more than one that is copied.
 */
const namespaceCost = (namespace: string): number =>
  namespace.length + 30 * (namespace.match(/["&<\t\r\n]/g)?.length ?? 0);

/**
 * Makes one linear pass before the parser builds anything. The pass enforces the limits, and rejects three things that
 * the parser allows: DTDs, stray ampersands, and references to characters that XML does not allow.
 */
class Scanner {
  /** The number of attributes, including namespace declarations. */
  attributes = 0;
  private position = 0;
  /**
   * The offset after the previous tag, comment or other markup. Anything between it and the next "<" is a text node.
   */
  private endOfMarkup = 0;
  /** The offset of the next unchecked "&". It is -1 before the first search, and Infinity when no "&" remains. */
  private nextAmpersand = -1;
  private nodes = 0;
  /** Text nodes do not count towards `messageNodes`, but they are charged to the work budget. */
  private textNodes = 0;
  private declarations = 0;
  /**
   * The sum of the squares of the elements' attribute counts, because parsing is quadratic in an element's attributes.
   */
  private attributePairs = 0;
  private references = 0;
  private costliestNamespace = 0;
  /** The namespace URIs that are already in scope where the text belongs. */
  private readonly inherited: readonly string[];
  /** For each open element, how many namespace declarations are in scope. */
  private readonly openElements: number[] = [];
  /** For each depth, how many empty CDATA sections the open element has as children. */
  private readonly emptyCdata: number[] = [];

  constructor(
    private readonly text: string,
    private readonly kind: DocumentKind,
    private readonly limits: Limits,
    private readonly context: ParseContext,
  ) {
    this.inherited = Object.values(context.namespaces ?? {});
    for (const namespace of this.inherited) this.recordNamespace(namespace);
  }

  checkLimitsAndCountAttributes(): void {
    const { text } = this;
    while ((this.position = text.indexOf('<', this.position)) >= 0) {
      const next = text[this.position + 1];
      if (this.position > this.endOfMarkup) this.textNodes++;
      if (next === '/') this.endTag();
      else if (next === '?') this.instruction();
      else if (next === '!') this.commentOrCdata();
      else this.startTag();
      this.endOfMarkup = next === '/' ? this.afterEndTag() : this.position;
      if (this.kind === 'message') enforceLimit(this.limits, 'messageNodes', this.nodes);
    }
    this.checkReferencesBefore(text.length);
    // In the worst case, the canonical form repeats the costliest namespace for every node that is not a declaration.
    const possibleNamespaceUses = this.nodes - this.declarations;
    if (this.costliestNamespace * possibleNamespaceUses > MAX_CANONICAL_GROWTH * this.limits[this.sizeLimit])
      throw this.tooLargeWhenCanonical();
    const cost =
      text.length * COST.parsedCharacter +
      (this.nodes + this.inherited.length) * COST.parsedNode +
      this.textNodes * COST.parsedText +
      this.references * COST.parsedReference +
      this.attributePairs * COST.attributePair;
    this.context.budget?.spend(cost, 'parsing XML');
  }

  private get sizeLimit(): LimitName {
    return SIZE_LIMITS[this.kind];
  }

  private tooLargeWhenCanonical(): SignetError {
    return limitExceeded(this.limits, this.sizeLimit, 'size of the canonical form, which repeats namespaces,');
  }

  private recordNamespace(namespace: string): void {
    const cost = namespaceCost(namespace.slice(0, MAX_NAMESPACE_COST + 1));
    if (cost > MAX_NAMESPACE_COST) throw this.tooLargeWhenCanonical();
    this.costliestNamespace = Math.max(this.costliestNamespace, cost);
  }

  private startTag(): void {
    this.position++;
    if (!this.consume(TAG_NAME)) throw this.malformed('a "<" that starts no tag');
    let attributes = 0;
    let declarations = 0;
    for (let start = this.position; this.consume(ATTRIBUTE); start = this.position) {
      NAMESPACE_DECLARATION.lastIndex = start;
      if (NAMESPACE_DECLARATION.test(this.text)) {
        declarations++;
        // The canonical form repeats the prefix too, so its length counts with the namespace's.
        this.recordNamespace(this.text.slice(NAMESPACE_DECLARATION.lastIndex, this.position - 1).replace(/["']/, ''));
      } else attributes++;
      enforceLimit(this.limits, 'attributesPerElement', Math.max(attributes, declarations));
    }
    if (!this.consume(TAG_END)) throw this.malformed('a malformed tag');
    this.nodes += 1 + attributes + declarations;
    this.attributes += attributes + declarations;
    this.declarations += declarations;
    this.attributePairs += (attributes + declarations) ** 2;
    const inScope = (this.openElements.at(-1) ?? this.inherited.length) + declarations;
    // The declarations in scope are limited too, because the canonicaliser copies all of them for every node.
    if (inScope > 2 * this.limits.attributesPerElement) {
      throw limitExceeded(this.limits, 'attributesPerElement', 'number of namespace declarations in scope');
    }
    enforceLimit(this.limits, 'elementDepth', (this.context.depth ?? 0) + this.openElements.length + 1);
    // Unless the tag ends with "/>", the element stays open. `push` returns its depth, at which the count of empty
    // CDATA sections is reset.
    if (this.text[this.position - 2] !== '/') this.emptyCdata[this.openElements.push(inScope)] = 0;
  }

  private endTag(): void {
    if (this.openElements.pop() === undefined) throw this.malformed('an end tag with no start tag');
    this.position += 2;
  }

  /** Returns the offset after the current end tag. Checking the tag's name and closing ">" is left to the parser. */
  private afterEndTag(): number {
    END_TAG_REST.lastIndex = this.position;
    return END_TAG_REST.test(this.text) ? END_TAG_REST.lastIndex : this.position;
  }

  private instruction(): void {
    const isXmlDeclaration = this.position === 0 && /^<\?xml[ \t\r\n]/.test(this.text);
    if (!isXmlDeclaration && this.kind === 'message') throw new SignetError('XML_INSTRUCTION_FORBIDDEN');
    this.skipLiteral('<?', '?>');
  }

  private commentOrCdata(): void {
    if (this.text.startsWith('<!--', this.position)) this.skipLiteral('<!--', '-->');
    else if (this.text.startsWith('<![CDATA[', this.position)) this.cdata();
    else throw new SignetError('XML_DTD_FORBIDDEN');
  }

  private cdata(): void {
    const depth = this.openElements.length;
    if (this.text.startsWith('<![CDATA[]]>', this.position)) this.emptyCdata[depth] = (this.emptyCdata[depth] ?? 0) + 1;
    if ((this.emptyCdata[depth] ?? 0) > MAX_EMPTY_CDATA)
      throw new SignetError('LIMIT_EXCEEDED', `One element has more than ${MAX_EMPTY_CDATA} empty CDATA sections.`, {
        fix: 'Have the sender omit them, because they carry no content.',
      });
    this.skipLiteral('<![CDATA[', ']]>');
  }

  /** Skips a comment, CDATA section or processing instruction, in which "<" and "&" are not markup. */
  private skipLiteral(opener: string, closer: string): void {
    this.checkReferencesBefore(this.position);
    const end = this.text.indexOf(closer, this.position + opener.length);
    if (end < 0) throw this.malformed(`a "${opener}" that is never closed`);
    this.position = end + closer.length;
    if (this.nextAmpersand < this.position) this.findAmpersand(this.position);
    this.nodes++;
  }

  /** Checks that each unchecked "&" before `end` starts a predefined entity or a reference to a legal character. */
  private checkReferencesBefore(end: number): void {
    if (this.nextAmpersand < 0) this.findAmpersand(0);
    while (this.nextAmpersand < end) {
      REFERENCE.lastIndex = this.nextAmpersand;
      const match = REFERENCE.exec(this.text);
      if (!match) throw this.malformed('an "&" that starts no predefined entity', this.nextAmpersand);
      // A predefined entity is always legal, so a space stands in for its character.
      const code = match[1] ? parseInt(match[1], 10) : match[2] ? parseInt(match[2], 16) : 0x20;
      if (code > 0x10ffff || illegalCharacterIn(String.fromCodePoint(code))) {
        throw this.malformed('a reference to a character that XML does not allow', this.nextAmpersand);
      }
      this.references++;
      this.findAmpersand(REFERENCE.lastIndex);
    }
  }

  private findAmpersand(start: number): void {
    const found = this.text.indexOf('&', start);
    this.nextAmpersand = found < 0 ? Infinity : found;
  }

  private consume(pattern: RegExp): boolean {
    pattern.lastIndex = this.position;
    if (!pattern.test(this.text)) return false;
    this.position = pattern.lastIndex;
    return true;
  }

  private malformed(what: string, offset = this.position): SignetError {
    const line = (this.context.linesBefore ?? 0) + lineAt(this.text, offset);
    return new SignetError('XML_MALFORMED', `Line ${line} of the XML has ${what}.`);
  }
}

/** Checks a text before it is parsed, and returns its number of attributes. */
export function checkLimitsAndCountAttributes(
  text: string,
  kind: DocumentKind,
  limits: Limits,
  context: ParseContext,
): number {
  const illegal = illegalCharacterIn(text);
  if (illegal) throw new SignetError('XML_MALFORMED', `The XML holds ${illegal}, which XML does not allow.`);
  const scanner = new Scanner(text, kind, limits, context);
  scanner.checkLimitsAndCountAttributes();
  return scanner.attributes;
}
