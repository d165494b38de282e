import { SignetError } from '../../util/errors.js';
import { DEFAULT_LIMITS, enforceLimit, type Limits } from '../../util/limits.js';
import { memoize } from '../../util/memoize.js';
import { type Element, namespacesAt, selfAndAncestors } from '../dom.js';
import { parseReadOnly, parseText } from '../parse.js';
import type { Outline } from './split.js';

/**
 * A fragment is an element that was extracted from a large document. It is parsed with the namespaces that are in scope
 * at its original position.
 */
export interface ParsedFragment {
  readonly element: Element;
  readonly parent: Element;
}

interface FragmentOptions {
  /** The number of lines before the fragment in the whole document, for the line numbers in errors. */
  readonly linesBefore?: number;
  /** If true, the fragment is parsed into a real DOM, as xml-crypto needs, instead of a read-only tree. */
  readonly needsDom?: boolean;
  readonly namespaces?: Record<string, string>;
}

const ELEMENT_NODE = 1;
const PROCESSING_INSTRUCTION_NODE = 7;

function parentsOfPlaceholders(parent: Element, placeholder: string, found: Element[] = []): Element[] {
  for (let node = parent.firstChild; node; node = node.nextSibling) {
    if (node.nodeType === ELEMENT_NODE) parentsOfPlaceholders(node as Element, placeholder, found);
    else if (node.nodeType === PROCESSING_INSTRUCTION_NODE && node.nodeName === placeholder) found.push(parent);
  }
  return found;
}

const namespacesAndDepthAt = memoize((parent: Element) => ({
  namespaces: namespacesAt(parent),
  depth: selfAndAncestors(parent).length,
}));

/**
 * Returns the limits for an aggregate's members, in which `entityMetadataBytes` is at least its default. That limit
 * also applies to metadata URLs that return a single entity. If an admin lowers it for those URLs, the larger members
 * of an aggregate must still load.
 */
export const fragmentLimits = (limits: Limits): Limits => ({
  ...limits,
  entityMetadataBytes: Math.max(DEFAULT_LIMITS.entityMetadataBytes, limits.entityMetadataBytes),
});

/**
 * The DOM of an outline, which is a large document with a placeholder in place of each extracted element (fragment).
 * The fragments are parsed one at a time, and are never attached to this DOM.
 */
export class ParsedOutline {
  readonly root: Element;
  private readonly limits: Limits;
  /** The parent of each placeholder, in reverse document order. */
  private readonly parents: Element[];

  constructor({ text, placeholder, placeholderCount }: Outline, limits: Limits) {
    this.limits = fragmentLimits(limits);
    this.root = parseText(text, 'metadata', limits, {});
    this.parents = parentsOfPlaceholders(this.root, placeholder).reverse();
    // The splitter does not validate, so in a malformed document a placeholder can end up outside the element tree.
    if (this.parents.length !== placeholderCount)
      throw new SignetError('XML_MALFORMED', 'The XML’s tags do not pair up.');
  }

  /** Returns the parent element of the next fragment. */
  nextParent(): Element {
    const parent = this.parents.pop();
    if (!parent) throw new Error('The outline has no further placeholder.');
    return parent;
  }

  /** Parses a fragment from UTF-8. `options.namespaces` replaces the namespaces that are in scope at `parent`. */
  parse(bytes: Buffer, parent: Element, options: FragmentOptions = {}): ParsedFragment {
    enforceLimit(this.limits, 'entityMetadataBytes', bytes.length);
    const parentContext = namespacesAndDepthAt(parent);
    const { linesBefore, needsDom, namespaces = parentContext.namespaces } = options;
    const text = bytes.toString();
    const context = { depth: parentContext.depth, namespaces, linesBefore };
    const element = needsDom
      ? parseText(text, 'entity', this.limits, context)
      : parseReadOnly(text, this.limits, context);
    return { element, parent };
  }
}
