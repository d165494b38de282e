import { isUtf8 } from 'node:buffer';
import { setImmediate } from 'node:timers/promises';
import { SignetError } from '../../util/errors.js';
import { decodeText } from '../../util/text.js';
import { randomReference } from '../../util/tokens.js';
import { encodingOf } from '../parse.js';

/**
 * A fragment is an element that is extracted from a large document, to be parsed by itself. This is its position in the
 * document's bytes.
 */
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

const LESS_THAN = 0x3c;
const GREATER_THAN = 0x3e;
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
/** How many bytes are scanned before the event loop is allowed to run. */
const BYTES_PER_TURN = 1024 * 1024;

function offsetAfter(bytes: Buffer, closer: string, start: number): number {
  const found = bytes.indexOf(closer, start);
  return found < 0 ? bytes.length : found + closer.length;
}

/** Returns the offset after the processing instruction, comment or CDATA section that begins at `start`. */
function endOfNonTag(bytes: Buffer, start: number): number {
  if (bytes[start + 1] === QUESTION) return offsetAfter(bytes, '?>', start + 2);
  return bytes.toString('latin1', start, start + 4) === '<!--'
    ? offsetAfter(bytes, '-->', start + 4)
    : offsetAfter(bytes, ']]>', start + 9);
}

/** Returns the offset after a tag's closing ">". A ">" inside a quoted attribute value does not end the tag. */
function endOfTag(bytes: Buffer, start: number): number {
  // `quote` is the quotation mark that opened the current attribute value, or 0 outside a value.
  for (let offset = start, quote = 0; offset < bytes.length; offset++) {
    const byte = bytes[offset];
    if (quote !== 0) quote = byte === quote ? 0 : quote;
    else if (byte === GREATER_THAN) return offset + 1;
    else if (byte === QUOTE || byte === APOSTROPHE) quote = byte;
  }
  return bytes.length;
}

function localNameAt(bytes: Buffer, tagStart: number): string {
  let start = tagStart + 1;
  let end = tagStart + 1;
  for (let byte; (byte = bytes[end] ?? 0) > 0x20 && byte !== SLASH && byte !== GREATER_THAN; end++)
    if (byte === COLON) start = end + 1;
  return bytes.toString('latin1', start, end);
}

/**
 * Finds each element named `item` (such as EntityDescriptor) whose ancestors are all named `group` (such as
 * EntitiesDescriptor). It does not validate: if the document is malformed, the XML parser later rejects one of the
 * parts.
 */
async function findItemRanges(bytes: Buffer, group: string, item: string): Promise<[start: number, end: number][]> {
  const ranges: [number, number][] = [];
  let depth = 0;
  let openGroups = 0;
  // This is the offset of the open item's start tag, or -1 if no item is open.
  let itemStart = -1;
  let nextPauseOffset = BYTES_PER_TURN;
  for (let offset = 0, end; (offset = bytes.indexOf(LESS_THAN, offset)) >= 0; offset = end) {
    // `setImmediate` lets the event loop run, and resolves to its argument.
    if (offset > nextPauseOffset) nextPauseOffset = await setImmediate(offset + BYTES_PER_TURN);
    const secondByte = bytes[offset + 1];
    end = secondByte === BANG || secondByte === QUESTION ? endOfNonTag(bytes, offset) : endOfTag(bytes, offset);
    if (secondByte === BANG || secondByte === QUESTION) continue;
    if (secondByte !== SLASH) {
      // The depth equals the number of open groups exactly when all of this element's ancestors are groups.
      const name = depth++ === openGroups ? localNameAt(bytes, offset) : '';
      if (name === group) openGroups++;
      else if (name === item && openGroups > 0) itemStart = offset;
    }
    if (secondByte !== SLASH && bytes[end - 2] !== SLASH) continue;
    // An element ends here, with an end tag or with "/>".
    openGroups = Math.min(openGroups, --depth);
    if (itemStart < 0 || depth > openGroups) continue;
    if (ranges.push([itemStart, end]) > MAX_FRAGMENTS)
      throw new SignetError('LIMIT_EXCEEDED', `The document has more than ${MAX_FRAGMENTS} ${item} elements.`, {
        fix: 'Have its publisher split it.',
      });
    itemStart = -1;
  }
  return ranges;
}

function countLines(bytes: Buffer): number {
  let lines = 0;
  for (let offset = 0; offset < bytes.length; offset++) if (bytes[offset] === LINE_FEED) lines++;
  return lines;
}

/**
 * Splits a large document into fragments and an outline. Each element with the local name `item` becomes a fragment if
 * all its ancestors have the local name `group`. Fragment offsets refer to the returned UTF-8 `bytes`.
 */
export async function splitDocument(
  source: Buffer,
  group: string,
  item: string,
): Promise<{ bytes: Buffer; outline: Outline; fragments: Fragment[] }> {
  const encoding = encodingOf(source);
  const bytes = /^utf-?8$/i.test(encoding) && isUtf8(source) ? source : Buffer.from(decodeText(source, encoding));
  // The name is random, so that the document cannot contain a placeholder of its own.
  const placeholder = `gap${randomReference()}${randomReference()}`;
  const fragments = [] as Fragment[];
  let text = '';
  let copiedUpTo = 0;
  let linesBefore = 0;
  for (const [start, end] of await findItemRanges(bytes, group, item)) {
    // The event loop is allowed to run once for every 200 fragments.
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
