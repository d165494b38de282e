import type { Environment } from '@marcbachmann/cel-js';
import { type CompiledPattern, compileSearch } from '../../util/patterns.js';
import { checkConversion, uintToInt } from './conversions.js';
import type { RuleBudget } from './rule-budget.js';
import * as strings from './strings.js';

/**
 * The name prefix of the internal CEL functions. An admin's rule cannot call them. `addCostTracking` inserts the calls
 * when it rewrites the rule so that its work is charged to a budget.
 */
export const INTERNAL = 'signet_';

/**
 * The cel-js string methods that Signet replaces with versions that follow the CEL specification, each with the
 * signatures of its overloads. The replacements are registered under the INTERNAL prefix.
 */
export const REPLACEMENTS = {
  lowerAscii: ['(): string'],
  upperAscii: ['(): string'],
  substring: ['(int): string', '(int, int): string'],
  indexOf: ['(string): int', '(string, int): int'],
  lastIndexOf: ['(string): int', '(string, int): int'],
  split: ['(string): list<string>', '(string, int): list<string>'],
} as const;

/** Registers the string functions that the library lacks, and the internal functions that `addCostTracking` calls. */
export function addFunctions(
  environment: Environment,
  ruleBudget: RuleBudget,
  patterns: Map<string, CompiledPattern>,
): Environment {
  // Charges a string function for each character of its receiver. Text with surrogate pairs is slower to index.
  const withCost =
    (operation: (text: string, ...rest: never[]) => unknown) =>
    (text: string, ...rest: never[]): unknown => {
      ruleBudget.spend(text.length * (strings.hasWideCharacters(text) ? 16 : 4));
      return operation(text, ...rest);
    };
  // A limit of -1 replaces every occurrence.
  const replace = withCost((text, search: string, replacement: string, limit = -1n) =>
    strings.replace(text, search, replacement, limit, (size) => ruleBudget.spend(size)),
  );
  const matches = (text: string, pattern: string): boolean => {
    const { size, test } = patterns.get(pattern) ?? compileSearch(pattern);
    ruleBudget.spend((text.length + 1) * size);
    return test(text);
  };

  for (const name of Object.keys(REPLACEMENTS) as (keyof typeof REPLACEMENTS)[]) {
    for (const overload of REPLACEMENTS[name])
      environment.registerFunction(`string.${INTERNAL}${name}${overload}`, withCost(strings[name]));
  }
  // In the signatures, `A` is a type parameter. The internal functions do the following:
  // - `values` returns an attribute's values, or an empty list.
  // - `convertible` throws if CEL forbids converting the value to the named type.
  // - `read` charges for a value, `among` for the list that "in" searches, and `against` for a search in a string or
  //   list. All three return their first argument unchanged.
  // - `deposit` charges in advance for an error that an operator might ignore, and `refund` cancels that charge.
  return environment
    .registerFunction('string.replace(string, string): string', replace)
    .registerFunction('string.replace(string, string, int): string', replace)
    .registerFunction('string.charAt(int): string', withCost(strings.charAt))
    .registerFunction('int(uint): int', uintToInt)
    .registerFunction('matches(string, string): bool', matches)
    .registerFunction(`string.${INTERNAL}matches(string): bool`, matches)
    .registerFunction(
      `${INTERNAL}values(map<string, list<string>>, string): list<string>`,
      (user: Map<string, readonly string[]>, name: string) => user.get(name) ?? [],
    )
    .registerFunction(`${INTERNAL}convertible(A, string): A`, checkConversion)
    .registerFunction(`${INTERNAL}read(A): A`, (value: unknown) => (ruleBudget.chargeForValue(value), value))
    .registerFunction(
      `${INTERNAL}among(A): A`,
      // A key lookup takes constant time, so a map costs only as much as the single value `false`.
      (value: unknown) => (ruleBudget.chargeForValue(Array.isArray(value) && value), value),
    )
    .registerFunction(`${INTERNAL}against(A, string): A`, (value: { length: number }, searchText: string) => {
      ruleBudget.spend(value.length * (1 + searchText.length / 4));
      return value;
    })
    .registerFunction(`${INTERNAL}deposit(): bool`, () => (ruleBudget.deposit(), true))
    .registerFunction(`${INTERNAL}refund(A): A`, (value: unknown) => (ruleBudget.refund(), value));
}
