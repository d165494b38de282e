import {
  applyEdits,
  createScanner,
  findNodeAtLocation,
  type JSONPath,
  modify,
  type Node,
  parseTree,
} from 'jsonc-parser';

export const jsonText = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

const lineEndOf = (text: string): string => (text.includes('\r\n') ? '\r\n' : '\n');
const endOf = ({ offset, length }: Node): number => offset + length;

/** Sets one value in a JSON text, and leaves comments and formatting unchanged. `undefined` removes the property. */
export function withValue(text: string, path: JSONPath, value: unknown): string {
  const indent = /^[ \t]+(?=["{])/m.exec(text)?.[0] ?? '  ';
  const formattingOptions = { insertSpaces: !indent.includes('\t'), tabSize: indent.length, eol: lineEndOf(text) };
  // A new property goes at the start of its object. At the end, it would be inserted between the last property and a
  // comment that follows that property on its line.
  return applyEdits(text, modify(text, path, value, { formattingOptions, getInsertionIndex: () => 0 }));
}

function nodeAt(text: string, path: JSONPath): Node | undefined {
  const root = parseTree(text, [], { allowTrailingComma: true });
  return root && findNodeAtLocation(root, path);
}

/** Returns the offset of the comma that follows the node, if there is one. White space and comments are skipped. */
function commaAfter(text: string, node: Node): number | undefined {
  const scanner = createScanner(text, true);
  scanner.setPosition(endOf(node));
  scanner.scan();
  return text[scanner.getTokenOffset()] === ',' ? scanner.getTokenOffset() : undefined;
}

/** Appends an item to a list, after any comment on its last item. */
export function withItem(text: string, path: JSONPath, item: string): string {
  const list = nodeAt(text, path);
  if (!list) return withValue(text, path, [item]);
  const lastItem = list.children?.at(-1);
  // The item goes after the last text before the closing bracket, which can be a comment.
  const insertOffset = text.slice(0, endOf(list) - 1).trimEnd().length;
  const isMultiline = text.slice(insertOffset, endOf(list)).includes('\n');
  const indent = /[ \t]*/.exec(text.slice(text.lastIndexOf('\n', lastItem?.offset ?? insertOffset) + 1))?.[0] ?? '';
  const gap = isMultiline ? lineEndOf(text) + indent : lastItem ? ' ' : '';
  const edits = [{ offset: insertOffset, length: 0, content: gap + JSON.stringify(item) }];
  if (lastItem && commaAfter(text, lastItem) === undefined)
    edits.unshift({ offset: endOf(lastItem), length: 0, content: ',' });
  // The edits are applied from last to first, so that each offset is still valid when it is used.
  return edits.reduceRight(
    (edited, { offset, content }) => edited.slice(0, offset) + content + edited.slice(offset),
    text,
  );
}

/**
 * Removes an item or a property, together with one adjacent comma. jsonc-parser's own removal is not used, because it
 * would also delete the surrounding comments.
 */
export function withoutValue(text: string, path: JSONPath): string {
  const value = nodeAt(text, path);
  const node = value?.parent?.type === 'property' ? value.parent : value;
  const siblings = node?.parent?.children;
  if (!node || !siblings) return text;
  const previousSibling = siblings[siblings.indexOf(node) - 1];
  const comma = commaAfter(text, node) ?? (previousSibling && commaAfter(text, previousSibling));
  const endsItsLine = /^,?[ \t]*\r?\n/.test(text.slice(endOf(node)));
  // If the node has its lines to itself, the preceding line break is removed too, so that no blank line remains.
  const start = endsItsLine ? text.slice(0, node.offset).replace(/\r?\n[ \t]*$/, '').length : node.offset;
  const removals = [{ offset: start, length: endOf(node) - start, content: '' }];
  return applyEdits(text, comma === undefined ? removals : [...removals, { offset: comma, length: 1, content: '' }]);
}
