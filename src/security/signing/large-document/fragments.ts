import { limitExceeded, type Limits } from '../../../util/limits.js';
import { memoize } from '../../../util/memoize.js';
import { type Element, selfAndAncestors } from '../../../xml/dom.js';
import type { ParsedFragment } from '../../../xml/large-document/parsed-outline.js';
import { MAX_CANONICAL_GROWTH } from '../../../xml/scan.js';
import { type Canonicalization, canonicalize, isPlainExclusive } from '../canonicalize.js';
import { fastExclusiveC14n, namespacesRenderedAt } from './fast-exclusive.js';

/**
 * Makes empty copies of an element and its ancestors. A fragment that is placed inside them inherits its original
 * namespaces. The result has the outermost and innermost copies, and the total length of all their end tags.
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

export function enforceCanonicalSize(length: number, limits: Limits): void {
  if (length > MAX_CANONICAL_GROWTH * limits.metadataBytes)
    throw limitExceeded(limits, 'metadataBytes', 'size of the canonical form, which repeats namespaces,');
}

/**
 * Writes the canonical form of a split document as its fragments arrive. A fragment is an element that was extracted
 * from the document, and the outline is the rest, with a placeholder where each fragment was.
 */
export class FragmentCanonicalizer {
  /** The canonical text that follows each placeholder, in reverse document order. */
  private readonly outlineSegments: string[];
  /** Returns the length of the canonical form of the empty ancestors, without a fragment inside them. */
  private readonly emptyLength: (ancestors: Element) => number;
  private readonly namespacesRenderedIn = memoize(namespacesRenderedAt);
  private repeatedTagBytes = 0;
  private length = 0;

  constructor(
    { root, placeholder, wholeDocument }: { root: Element; placeholder: string; wholeDocument: boolean },
    readonly form: Canonicalization,
    private readonly limits: Limits,
    private readonly output: (text: string) => void,
  ) {
    this.outlineSegments = canonicalize(root, form, wholeDocument)
      .split(new RegExp(`<\\?${placeholder}[^?]*\\?>`))
      .reverse();
    this.emptyLength = memoize((ancestors: Element) => canonicalize(ancestors, form).length);
    this.endFragment();
  }

  /** True when xml-crypto must canonicalise the fragments, because it needs a real DOM. */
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

  /** Writes part of the canonical form of a streamed fragment. Call `endFragment` after its last part. */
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
