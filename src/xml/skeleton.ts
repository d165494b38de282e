import { DEFAULT_LIMITS, enforceLimit, type Limits } from '../base/limits.js';
import { memoize } from '../base/memo.js';
import { SignetError } from '../errors.js';
import { type Element, lineageOf, namespacesAt } from './dom.js';
import type { Outline } from './outline.js';
import { parseText, parseToRead } from './parse.js';

/** An element that was cut out, parsed as if it were still in its place. */
export interface Piece {
  readonly element: Element;
  readonly parent: Element;
}

interface PieceOptions {
  readonly linesBefore?: number;
  readonly needsDom?: boolean;
  readonly namespaces?: Record<string, string>;
}

const [ELEMENT, INSTRUCTION] = [1, 7];

function parentsOfGaps(parent: Element, mark: string, found: Element[] = []): Element[] {
  for (let node = parent.firstChild; node; node = node.nextSibling) {
    if (node.nodeType === ELEMENT) parentsOfGaps(node as Element, mark, found);
    else if (node.nodeType === INSTRUCTION && node.nodeName === mark) found.push(parent);
  }
  return found;
}

const placeOf = memoize((parent: Element) => ({ namespaces: namespacesAt(parent), depth: lineageOf(parent).length }));

/** An admin may lower `entityMetadataBytes` for URLs of one entity, which must not cost an aggregate its members. */
export const limitsOfPieces = (limits: Limits): Limits => ({
  ...limits,
  entityMetadataBytes: Math.max(DEFAULT_LIMITS.entityMetadataBytes, limits.entityMetadataBytes),
});

/** A parsed outline. Its pieces are parsed in turn, and never joined to it. */
export class Skeleton {
  readonly root: Element;
  private readonly limits: Limits;
  /** The last gap’s first. */
  private readonly parents: Element[];

  constructor({ text, mark, gaps }: Outline, limits: Limits) {
    this.limits = limitsOfPieces(limits);
    this.root = parseText(text, 'metadata', limits, {});
    this.parents = parentsOfGaps(this.root, mark).reverse();
    if (this.parents.length !== gaps) throw new SignetError('XML_MALFORMED', 'The XML’s tags do not pair up.');
  }

  /** The element that holds the next piece. */
  nextParent(): Element {
    const parent = this.parents.pop();
    if (!parent) throw new Error('The outline has no further gap.');
    return parent;
  }

  /** `bytes` are UTF-8. `namespaces` replace those that are in scope at `parent`. */
  parse(bytes: Buffer, parent: Element, options: PieceOptions = {}): Piece {
    enforceLimit(this.limits, 'entityMetadataBytes', bytes.length);
    const place = placeOf(parent);
    const { linesBefore, needsDom, namespaces = place.namespaces } = options;
    const text = bytes.toString();
    const around = { depth: place.depth, namespaces, linesBefore };
    const element = needsDom ? parseText(text, 'entity', this.limits, around) : parseToRead(text, this.limits, around);
    return { element, parent };
  }
}
