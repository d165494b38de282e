import { limitExceeded, type Limits } from '../base/limits.js';
import { memoize } from '../base/memo.js';
import { type Element, lineageOf } from '../xml/dom.js';
import { MAX_CANONICAL_GROWTH } from '../xml/scan.js';
import type { Piece } from '../xml/skeleton.js';
import { type Canonicalization, canonicalize, isUsualForm } from './canonicalize.js';
import { exclusiveForm, writtenInside } from './exclusive.js';

/** Empty copies of an element and those around it, in which a piece has the namespaces that it would have in its place. */
const shellOf = memoize((parent: Element) => {
  const copies = lineageOf(parent).map((node) => node.cloneNode(false) as Element);
  const outer = copies.reduce((inner, next) => (next.appendChild(inner), next));
  return { outer, inner: copies[0] ?? outer, endTags: copies.map(({ tagName }) => `</${tagName}>`).join('').length };
});

export function requireBoundedForm(length: number, limits: Limits): void {
  if (length > MAX_CANONICAL_GROWTH * limits.metadataBytes)
    throw limitExceeded(limits, 'metadataBytes', 'size of the canonical form, which repeats namespaces,');
}

/** Writes the canonical form of a document whose root is a `Skeleton`’s, as its pieces arrive. */
export class CanonicalPieces {
  /** What comes after each gap, the last first. */
  private readonly between: string[];
  private readonly emptyLength: (shell: Element) => number;
  private readonly writtenInside = memoize(writtenInside);
  private repeated = 0;
  private length = 0;

  constructor(
    { root, mark, wholeDocument }: { root: Element; mark: string; wholeDocument: boolean },
    readonly form: Canonicalization,
    private readonly limits: Limits,
    private readonly output: (text: string) => void,
  ) {
    this.between = canonicalize(root, form, wholeDocument)
      .split(new RegExp(`<\\?${mark}[^?]*\\?>`))
      .reverse();
    this.emptyLength = memoize((shell: Element) => canonicalize(shell, form).length);
    this.endPiece();
  }

  /** The forms that xml-crypto writes take a whole DOM. */
  get needsDom(): boolean {
    return !isUsualForm(this.form);
  }

  add(piece: Piece): void {
    this.write(this.needsDom ? this.inShell(piece) : exclusiveForm(piece.element, this.writtenInside(piece.parent)));
    this.endPiece();
  }

  /** Takes part of the canonical form of a piece that has no tree. `endPiece` must follow its last part. */
  write(text: string): void {
    requireBoundedForm((this.length += text.length), this.limits);
    this.output(text);
  }

  endPiece(): void {
    this.write(this.between.pop() ?? '');
  }

  private inShell({ element, parent }: Piece): string {
    const { outer, inner, endTags } = shellOf(parent);
    const startTags = this.emptyLength(outer) - endTags;
    if ((this.repeated += startTags) > this.limits.metadataBytes)
      throw limitExceeded(this.limits, 'metadataBytes', 'size of the start tags around each entity, added up,');
    inner.appendChild(element);
    const text = canonicalize(outer, this.form);
    inner.removeChild(element);
    return text.slice(startTags, -endTags);
  }
}
