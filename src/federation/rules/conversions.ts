import { isUtf8 } from 'node:buffer';
import { SignetError } from '../../util/errors.js';

/**
 * The CEL (Common Expression Language) conversion functions whose argument `checkConversion` checks before the cel-js
 * library sees it. `bool` is not listed, because the library's version already follows the specification.
 */
export const CHECKED_CONVERSIONS: ReadonlySet<string> = new Set(['int', 'uint', 'string']);

/** CEL's conformance tests exclude both ends of the range when a double is converted to an int. */
const INT_BOUND = 2 ** 63;

function isConvertible(target: string, value: unknown): boolean {
  if (target === 'string') return !(value instanceof Uint8Array) || isUtf8(value);
  if (typeof value === 'string') return (target === 'int' ? /^[+-]?\d+$/ : /^\d+$/).test(value);
  if (typeof value === 'number') return target === 'int' ? Math.abs(value) < INT_BOUND : value >= 0;
  return true;
}

/**
 * Returns the value to convert to the type `target`, and throws where the CEL specification makes that conversion an
 * error. The library follows JavaScript instead, in which "" is 0, "0b1" is 1, an int has no range, and bytes that are
 * not UTF-8 become U+FFFD.
 */
export function checkConversion(value: unknown, target: string): unknown {
  if (!isConvertible(target, value))
    throw new SignetError('RULE_FAILED', `${target}() cannot convert the value`, {
      fix: "Correct the user’s value, or test it first, as with matches('^[0-9]+$').",
    });
  // Leading zeros are removed, because the library rejects any number of more than 20 characters.
  return typeof value === 'string' && target !== 'string' ? value.replace(/^([+-]?)0+(?=\d)/, '$1') : value;
}

/** Implements CEL's int(uint), which the library lacks. */
export function uintToInt({ value }: { readonly value: bigint }): bigint {
  if (value >= BigInt(INT_BOUND)) throw new SignetError('RULE_FAILED', 'int() cannot convert the value');
  return value;
}
