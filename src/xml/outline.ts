import { isUtf8 } from 'node:buffer';
import { setImmediate } from 'node:timers/promises';
import { decodeText } from '../base/text.js';
import { randomReference } from '../base/tokens.js';
import { SignetError } from '../errors.js';
import { encodingOf } from './parse.js';

/** Where one element is in a document’s bytes. */
export interface Fragment {
  readonly start: number;
  readonly end: number;
  readonly linesBefore: number;
}

/** A document with some elements cut out. A processing instruction named `mark` stands for each. */
export interface Outline {
  readonly text: string;
  readonly placeholder: string;
  readonly placeholderCount: number;
}

const [OPEN, CLOSE, SLASH, COLON, BANG, QUESTION] = [0x3c, 0x3e, 0x2f, 0x3a, 0x21, 0x3f];
const [QUOTE, APOSTROPHE, LINE_FEED] = [0x22, 0x27, 0x0a];
/** Each takes memory before any signature has been checked. The largest federations have ten thousand. */
const MAX_FRAGMENTS = 250_000;
const BYTES_PER_TURN = 1024 * 1024;

function offsetAfter(bytes: Buffer, closer: string, from: number): number {
  const found = bytes.indexOf(closer, from);
  return found < 0 ? bytes.length : found + closer.length;
}

function endOfLiteral(bytes: Buffer, at: number): number {
  if (bytes[at + 1] === QUESTION) return offsetAfter(bytes, '?>', at + 2);
  return bytes.toString('latin1', at, at + 4) === '<!--'
    ? offsetAfter(bytes, '-->', at + 4)
    : offsetAfter(bytes, ']]>', at + 9);
}

function endOfTag(bytes: Buffer, from: number): number {
  for (let at = from, quote = 0; at < bytes.length; at++) {
    const byte = bytes[at];
    if (quote !== 0) quote = byte === quote ? 0 : quote;
    else if (byte === CLOSE) return at + 1;
    else if (byte === QUOTE || byte === APOSTROPHE) quote = byte;
  }
  return bytes.length;
}

function localNameAt(bytes: Buffer, tag: number): string {
  let [start, end] = [tag + 1, tag + 1];
  for (let byte; (byte = bytes[end] ?? 0) > 0x20 && byte !== SLASH && byte !== CLOSE; end++)
    if (byte === COLON) start = end + 1;
  return bytes.toString('latin1', start, end);
}

/**
 * Each `item` that has only `group`s around it. It judges nothing: whatever it makes of a faulty document, the parser
 * refuses the outline or one of the pieces.
 */
async function findItemRanges(bytes: Buffer, group: string, item: string): Promise<[start: number, end: number][]> {
  const ranges: [number, number][] = [];
  let [depth, groups, start, nextTurn] = [0, 0, -1, BYTES_PER_TURN];
  for (let at = 0, end; (at = bytes.indexOf(OPEN, at)) >= 0; at = end) {
    if (at > nextTurn) nextTurn = await setImmediate(at + BYTES_PER_TURN);
    const second = bytes[at + 1];
    end = second === BANG || second === QUESTION ? endOfLiteral(bytes, at) : endOfTag(bytes, at);
    if (second === BANG || second === QUESTION) continue;
    if (second !== SLASH) {
      const name = depth++ === groups ? localNameAt(bytes, at) : '';
      if (name === group) groups++;
      else if (name === item && groups > 0) start = at;
    }
    if (second !== SLASH && bytes[end - 2] !== SLASH) continue;
    groups = Math.min(groups, --depth);
    if (start < 0 || depth > groups) continue;
    if (ranges.push([start, end]) > MAX_FRAGMENTS)
      throw new SignetError('LIMIT_EXCEEDED', `The document has more than ${MAX_FRAGMENTS} of ${item}.`, {
        fix: 'Have its publisher split it.',
      });
    start = -1;
  }
  return ranges;
}

function countLines(bytes: Buffer): number {
  let lines = 0;
  for (let at = 0; at < bytes.length; at++) if (bytes[at] === LINE_FEED) lines++;
  return lines;
}

/** Cuts a large document up, by local names. The cuts are in `bytes`, which are UTF-8. */
export async function splitDocument(
  source: Buffer,
  group: string,
  item: string,
): Promise<{ bytes: Buffer; outline: Outline; fragments: Fragment[] }> {
  const encoding = encodingOf(source);
  const bytes = /^utf-?8$/i.test(encoding) && isUtf8(source) ? source : Buffer.from(decodeText(source, encoding));
  const [placeholder, fragments] = [`gap${randomReference()}${randomReference()}`, [] as Fragment[]];
  let [text, copiedUpTo, linesBefore] = ['', 0, 0];
  for (const [start, end] of await findItemRanges(bytes, group, item)) {
    if (fragments.length % 200 === 199) await setImmediate();
    const [preceding, lines] = [bytes.subarray(copiedUpTo, start), countLines(bytes.subarray(start, end))];
    fragments.push({ start, end, linesBefore: (linesBefore += countLines(preceding)) });
    // The line feeds keep the line numbers in errors right.
    text += `${preceding.toString()}<?${placeholder} .${'\n'.repeat(lines)}?>`;
    [copiedUpTo, linesBefore] = [end, linesBefore + lines];
  }
  text = (text + bytes.toString('utf8', copiedUpTo)).replace(/^\uFEFF+/, '');
  return { bytes, fragments, outline: { text, placeholder, placeholderCount: fragments.length } };
}
