import { limitExceeded, type Limits } from '../../../util/limits.js';
import { memoize } from '../../../util/memoize.js';
import { type Element, selfAndAncestors } from '../../../xml/dom.js';
import type { ParsedFragment } from '../../../xml/large-document/parsed-outline.js';
import { MAX_CANONICAL_GROWTH } from '../../../xml/scan.js';
import { type Canonicalization, canonicalize, isPlainExclusive } from '../canonicalize.js';
import { fastExclusiveC14n, namespacesRenderedAt } from './fast-exclusive.js';

/**
 * Makes empty copies of an element and its ancestors. A fragment (an element that was extracted from a large document)
 * inherits its original namespaces when it is placed inside the copies. The result has the outermost and innermost
 * copies, and the total length of all their end tags.
 */
const emptyAncestorsOf = memoize((parent: Element) => {
  const copies = selfAndAncestors(parent).map((node) => node.cloneNode(false) as Element);
  const outer = copies.reduce((inner, next) => (next.appendChild(inner), next));
  return {
    outer,
    inner: copies[0] ?? outer,
    endTagsLength: copies.map(({ tagName }) => `</${tagName}>`).join('').length,
  };
});

/** Limits the length of the canonical form, which can far exceed the document's because it repeats declarations. */
export function enforceCanonicalSize(length: number, limits: Limits): void {
  if (length > MAX_CANONICAL_GROWTH * limits.metadataBytes)
    throw limitExceeded(limits, 'metadataBytes', 'size of the canonical form, which repeats namespaces,');
}

/**
 * Writes the canonical form of a split document as its fragments arrive. A fragment is an element that was extracted
 * from the document, and the outline is the rest, with a placeholder where each fragment was.
 */
export class FragmentCanonicalizer {
  /**
   * The outline's canonical text, split at the placeholders. The order is reversed, so that `pop` gives the next part.
   */
  private readonly outlineSegments: string[];
  /** Returns the length of the canonical form of the empty ancestors, without a fragment inside them. */
  private readonly emptyLength: (ancestors: Element) => number;
  private readonly namespacesRenderedIn = memoize(namespacesRenderedAt);
  /**
   * The total length of the ancestors' start tags, which xml-crypto writes again for each fragment. They never reach
   * the output, so they are limited separately.
   */
  private repeatedTagBytes = 0;
  /** The number of characters that have been written to the output. */
  private length = 0;

  constructor(
    { root, placeholder, wholeDocument }: { root: Element; placeholder: string; wholeDocument: boolean },
    readonly form: Canonicalization,
    private readonly limits: Limits,
    private readonly output: (text: string) => void,
  ) {
    // The outline may hold megabytes of text. `fastExclusiveC14n` escapes text with much less memory than xml-crypto.
    const outline =
      isPlainExclusive(form) && !wholeDocument ? fastExclusiveC14n(root) : canonicalize(root, form, wholeDocument);
    this.outlineSegments = outline.split(new RegExp(`<\\?${placeholder}[^?]*\\?>`)).reverse();
    this.emptyLength = memoize((ancestors: Element) => canonicalize(ancestors, form).length);
    this.endFragment();
  }

  /**
   * True if the canonicalisation is one that only xml-crypto implements. The caller must then parse each fragment into
   * a full DOM, because xml-crypto cannot process the faster read-only tree.
   */
  get needsDom(): boolean {
    return !isPlainExclusive(this.form);
  }

  add(fragment: ParsedFragment): void {
    this.write(
      this.needsDom
        ? this.canonicalizeWithXmlCrypto(fragment)
        : fastExclusiveC14n(fragment.element, this.namespacesRenderedIn(fragment.parent)),
    );
    this.endFragment();
  }

  /**
   * Writes part of the canonical form of the document. A caller that canonicalises a fragment itself, instead of
   * calling `add`, passes the text here and then calls `endFragment`.
   */
  write(text: string): void {
    enforceCanonicalSize((this.length += text.length), this.limits);
    this.output(text);
  }

  /** Writes the outline's text up to the next placeholder. The constructor calls this for the text before the first. */
  endFragment(): void {
    this.write(this.outlineSegments.pop() ?? '');
  }

  /** Canonicalises the fragment inside empty copies of its ancestors, and then removes the ancestors' tags. */
  private canonicalizeWithXmlCrypto({ element, parent }: ParsedFragment): string {
    const { outer, inner, endTagsLength } = emptyAncestorsOf(parent);
    const startTagsLength = this.emptyLength(outer) - endTagsLength;
    if ((this.repeatedTagBytes += startTagsLength) > this.limits.metadataBytes)
      throw limitExceeded(this.limits, 'metadataBytes', 'size of the start tags around each entity, added up,');
    inner.appendChild(element);
    const text = canonicalize(outer, this.form);
    inner.removeChild(element);
    return text.slice(startTagsLength, -endTagsLength);
  }
}
