import { isUtf8 } from 'node:buffer';
import { setImmediate } from 'node:timers/promises';
import { SignetError } from '../../util/errors.js';
import { decodeText } from '../../util/text.js';
import { randomReference } from '../../util/tokens.js';
import { encodingOf } from '../parse.js';

/** The position of one extracted element in the document's bytes. */
export interface Fragment {
  readonly start: number;
  readonly end: number;
  readonly linesBefore: number;
}

/**
 * The rest of a document after its fragments were extracted. A processing instruction named `placeholder` replaces each
 * fragment.
 */
export interface Outline {
  readonly text: string;
  readonly placeholder: string;
  readonly placeholderCount: number;
}

const OPEN = 0x3c;
const CLOSE = 0x3e;
const SLASH = 0x2f;
const COLON = 0x3a;
const BANG = 0x21;
const QUESTION = 0x3f;
const QUOTE = 0x22;
const APOSTROPHE = 0x27;
const LINE_FEED = 0x0a;
/**
 * Each fragment takes memory before any signature has been checked. The largest federations have about ten thousand
 * members.
 */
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
  let start = tag + 1;
  let end = tag + 1;
  for (let byte; (byte = bytes[end] ?? 0) > 0x20 && byte !== SLASH && byte !== CLOSE; end++)
    if (byte === COLON) start = end + 1;
  return bytes.toString('latin1', start, end);
}

/**
 * Finds each `item` element whose ancestors are all `group` elements. It does not validate: if the document is
 * malformed, the parser later rejects the outline or one of the fragments.
 */
async function findItemRanges(bytes: Buffer, group: string, item: string): Promise<[start: number, end: number][]> {
  const ranges: [number, number][] = [];
  let depth = 0;
  let groups = 0;
  let start = -1;
  let nextTurn = BYTES_PER_TURN;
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

/**
 * Splits a large document into an outline and fragments, by local names. Fragment offsets refer to the returned UTF-8
 * `bytes`.
 */
export async function splitDocument(
  source: Buffer,
  group: string,
  item: string,
): Promise<{ bytes: Buffer; outline: Outline; fragments: Fragment[] }> {
  const encoding = encodingOf(source);
  const bytes = /^utf-?8$/i.test(encoding) && isUtf8(source) ? source : Buffer.from(decodeText(source, encoding));
  const placeholder = `gap${randomReference()}${randomReference()}`;
  const fragments = [] as Fragment[];
  let text = '';
  let copiedUpTo = 0;
  let linesBefore = 0;
  for (const [start, end] of await findItemRanges(bytes, group, item)) {
    if (fragments.length % 200 === 199) await setImmediate();
    const preceding = bytes.subarray(copiedUpTo, start);
    const lines = countLines(bytes.subarray(start, end));
    fragments.push({ start, end, linesBefore: (linesBefore += countLines(preceding)) });
    // The placeholder keeps the fragment's line feeds, so that line numbers in errors stay correct.
    text += `${preceding.toString()}<?${placeholder} .${'\n'.repeat(lines)}?>`;
    [copiedUpTo, linesBefore] = [end, linesBefore + lines];
  }
  text = (text + bytes.toString('utf8', copiedUpTo)).replace(/^\uFEFF+/, '');
  return { bytes, fragments, outline: { text, placeholder, placeholderCount: fragments.length } };
}
