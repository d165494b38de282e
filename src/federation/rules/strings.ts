import { SignetError } from '../../util/errors.js';

// CEL indexes strings by code point, but JavaScript and the library use UTF-16 units. These functions follow CEL.

export const hasWideCharacters = (text: string): boolean => /[\ud800-\udbff]/.test(text);
const lengthOf = (text: string): number => (hasWideCharacters(text) ? Array.from(text).length : text.length);

function outOfRange(): never {
  throw new SignetError('RULE_FAILED', 'index out of range');
}

function offsetOf(text: string, index: bigint): number {
  if (index < 0 || index > lengthOf(text)) outOfRange();
  return hasWideCharacters(text) ? Array.from(text).slice(0, Number(index)).join('').length : Number(index);
}

const indexAt = (text: string, offset: number): bigint => BigInt(offset < 0 ? -1 : lengthOf(text.slice(0, offset)));

export function substring(text: string, start: bigint, end?: bigint): string {
  if (end !== undefined && end < start) outOfRange();
  return text.slice(offsetOf(text, start), end === undefined ? undefined : offsetOf(text, end));
}

export const charAt = (text: string, index: bigint): string => /^./su.exec(substring(text, index))?.[0] ?? '';

export const indexOf = (text: string, part: string, from = 0n): bigint =>
  indexAt(text, text.indexOf(part, offsetOf(text, from)));

export const lastIndexOf = (text: string, part: string, from?: bigint): bigint =>
  indexAt(text, text.lastIndexOf(part, from === undefined ? Infinity : offsetOf(text, from)));

export function split(text: string, separator: string, limit = -1n): string[] {
  const parts = separator === '' ? Array.from(text) : text.split(separator);
  if (limit < 0 || limit >= parts.length) return parts;
  const last = Number(limit) - 1;
  return last < 0 ? [] : [...parts.slice(0, last), parts.slice(last).join(separator)];
}

/** `onSize` is called with an upper bound on the result's length, before the result is built. */
export function replace(text: string, from: string, to: string, limit: bigint, onSize: (size: number) => void): string {
  const parts = from === '' ? ['', ...text, ''] : text.split(from);
  onSize(parts.length * (to.length + 4));
  const replaced = limit < 0 ? parts.length : Number(limit) + 1;
  return [parts.slice(0, replaced).join(to), ...parts.slice(replaced)].join(from);
}

/**
 * Only ASCII is mapped. Unicode lower-casing turns the Kelvin sign into "k", and so could turn one user's name into
 * another's.
 */
export const lowerAscii = (text: string): string => text.replace(/[A-Z]+/g, (run) => run.toLowerCase());
export const upperAscii = (text: string): string => text.replace(/[a-z]+/g, (run) => run.toUpperCase());
