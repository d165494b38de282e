import { createRequire } from 'node:module';
import type { RE2JS } from 're2js';

const MAX_PATTERN_LENGTH = 512;
const MAX_ESTIMATED_SIZE = 10_000;
const MAX_PROGRAM_SIZE = 2000;

/** RE2 is loaded on first use, because most deployments have no patterns. */
const engine = (): typeof RE2JS => (createRequire(import.meta.url)('re2js') as { RE2JS: typeof RE2JS }).RE2JS;

/**
 * Returns an upper bound on the compiled size, without compiling. RE2 expands a repetition such as {10} into copies.
 * Repetitions can be nested only if a group is repeated, so only then are the counts multiplied with each other.
 */
function estimatedSize(pattern: string): number {
  const counts = Array.from(pattern.matchAll(/\{(\d+)(?:,(\d*))?\}/g), ([, min, max]) => Number(max || min) + 1);
  const product = counts.reduce((a, b) => a * b, 1);
  return pattern.length * (pattern.includes('){') ? product : Math.max(1, ...counts));
}

/**
 * Compiles an untrusted pattern that must match a whole text. Matching takes linear time. Throws if RE2 does not
 * support the pattern, or if compiling could be slow. Wide Unicode ranges are slow to compile, so non-ASCII characters
 * and the escapes that can name them are rejected.
 */
export function compileFullMatch(pattern: string): CompiledPattern {
  if (/[^ -~]|\\[xpP\d]/.test(pattern)) throw new Error('it names characters outside ASCII, or by number');
  const isSmallEnough = pattern.length <= MAX_PATTERN_LENGTH && estimatedSize(pattern) <= MAX_ESTIMATED_SIZE;
  const compiled = isSmallEnough ? engine().compile(pattern) : undefined;
  if (!compiled || compiled.programSize() > MAX_PROGRAM_SIZE) throw new Error('it is too large');
  return { size: compiled.programSize(), test: (text) => compiled.matcher(text).matches() };
}

export interface CompiledPattern {
  /** The size of the compiled program. Matching takes at most this many steps for each character. */
  readonly size: number;
  readonly test: (text: string) => boolean;
}

/**
 * Compiles an admin's pattern that may match anywhere in a text, in linear time. It throws if RE2 does not support the
 * pattern.
 */
export function compileSearch(pattern: string): CompiledPattern {
  const compiled = engine().compile(pattern);
  if (compiled.programSize() > MAX_PROGRAM_SIZE) throw new Error('it is too large');
  return { size: compiled.programSize(), test: (text) => compiled.matcher(text).find() };
}
