import { SignetError } from '../../util/errors.js';

// CEL indexes strings by code point, but JavaScript and cel-js use UTF-16 units. These functions follow CEL.

/** True if the text has a character that takes two UTF-16 units. */
export const hasWideCharacters = (text: string): boolean => /[\ud800-\udbff]/.test(text);
const lengthOf = (text: string): number => (hasWideCharacters(text) ? Array.from(text).length : text.length);

function outOfRange(): never {
  throw new SignetError('RULE_FAILED', 'index out of range');
}

/** Converts a code point index to a UTF-16 offset. */
function offsetOf(text: string, index: bigint): number {
  if (index < 0 || index > lengthOf(text)) outOfRange();
  return hasWideCharacters(text) ? Array.from(text).slice(0, Number(index)).join('').length : Number(index);
}

/** Converts a UTF-16 offset to a code point index. The offset -1, which means "not found", is kept. */
const indexAt = (text: string, offset: number): bigint => BigInt(offset < 0 ? -1 : lengthOf(text.slice(0, offset)));

export function substring(text: string, start: bigint, end?: bigint): string {
  if (end !== undefined && end < start) outOfRange();
  return text.slice(offsetOf(text, start), end === undefined ? undefined : offsetOf(text, end));
}

export const charAt = (text: string, index: bigint): string => /^./su.exec(substring(text, index))?.[0] ?? '';

export const indexOf = (text: string, part: string, fromIndex = 0n): bigint =>
  indexAt(text, text.indexOf(part, offsetOf(text, fromIndex)));

export const lastIndexOf = (text: string, part: string, fromIndex?: bigint): bigint =>
  indexAt(text, text.lastIndexOf(part, fromIndex === undefined ? Infinity : offsetOf(text, fromIndex)));

/**
 * `limit` is the largest number of parts, of which the last holds the unsplit rest. A negative limit means no limit.
 */
export function split(text: string, separator: string, limit = -1n): string[] {
  const parts = separator === '' ? Array.from(text) : text.split(separator);
  if (limit < 0 || limit >= parts.length) return parts;
  const lastPartIndex = Number(limit) - 1;
  return lastPartIndex < 0 ? [] : [...parts.slice(0, lastPartIndex), parts.slice(lastPartIndex).join(separator)];
}

/**
 * Replaces the first `limit` occurrences, or all of them if `limit` is negative. `spendBudget` receives the
 * estimated cost before the result is built, and can throw to prevent a huge string from being allocated.
 */
export function replace(
  text: string,
  search: string,
  replacement: string,
  limit: bigint,
  spendBudget: (cost: number) => void,
): string {
  const parts = search === '' ? ['', ...text, ''] : text.split(search);
  spendBudget(parts.length * (replacement.length + 4));
  const partsToJoin = limit < 0 ? parts.length : Number(limit) + 1;
  return [parts.slice(0, partsToJoin).join(replacement), ...parts.slice(partsToJoin)].join(search);
}

/**
 * Only ASCII is mapped. Unicode lower-casing turns the Kelvin sign into "k", and so could turn one user's name into
 * another's.
 */
export const lowerAscii = (text: string): string => text.replace(/[A-Z]+/g, (run) => run.toLowerCase());
export const upperAscii = (text: string): string => text.replace(/[a-z]+/g, (run) => run.toUpperCase());
