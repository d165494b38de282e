import type { Environment } from '@marcbachmann/cel-js';
import { type Search, searchFor } from '../base/patterns.js';
import { checkConversion, uintToInt } from './conversions.js';
import * as strings from './strings.js';
import type { Work } from './work.js';

/** Names that only `metered` may write. */
export const OWN = 'signet_';

/** The library’s methods that `metered` calls these in place of, each with its overloads. */
export const REPLACEMENTS = {
  lowerAscii: ['(): string'],
  upperAscii: ['(): string'],
  substring: ['(int): string', '(int, int): string'],
  indexOf: ['(string): int', '(string, int): int'],
  lastIndexOf: ['(string): int', '(string, int): int'],
  split: ['(string): list<string>', '(string, int): list<string>'],
} as const;

/** Adds the string functions that the library lacks, and all that `metered` calls. */
export function addFunctions(environment: Environment, work: Work, patterns: Map<string, Search>): Environment {
  const paying =
    (change: (text: string, ...rest: never[]) => unknown) =>
    (text: string, ...rest: never[]): unknown => {
      work.spend(text.length * (strings.hasWideCharacters(text) ? 16 : 4));
      return change(text, ...rest);
    };
  const replace = paying((text, from: string, to: string, limit = -1n) =>
    strings.replace(text, from, to, limit, (size) => work.spend(size)),
  );
  const matches = (text: string, pattern: string): boolean => {
    const { size, isIn } = patterns.get(pattern) ?? searchFor(pattern);
    work.spend((text.length + 1) * size);
    return isIn(text);
  };

  for (const name of Object.keys(REPLACEMENTS) as (keyof typeof REPLACEMENTS)[]) {
    for (const overload of REPLACEMENTS[name])
      environment.registerFunction(`string.${OWN}${name}${overload}`, paying(strings[name]));
  }
  return environment
    .registerFunction('string.replace(string, string): string', replace)
    .registerFunction('string.replace(string, string, int): string', replace)
    .registerFunction('string.charAt(int): string', paying(strings.charAt))
    .registerFunction('int(uint): int', uintToInt)
    .registerFunction('matches(string, string): bool', matches)
    .registerFunction(`string.${OWN}matches(string): bool`, matches)
    .registerFunction(
      `${OWN}values(map<string, list<string>>, string): list<string>`,
      (user: Map<string, readonly string[]>, name: string) => user.get(name) ?? [],
    )
    .registerFunction(`${OWN}convertible(A, string): A`, checkConversion)
    .registerFunction(`${OWN}read(A): A`, (value: unknown) => (work.read(value), value))
    .registerFunction(`${OWN}among(A): A`, (value: unknown) => (work.read(Array.isArray(value) && value), value))
    .registerFunction(`${OWN}against(A, string): A`, (value: { length: number }, other: string) => {
      work.spend(value.length * (1 + other.length / 4));
      return value;
    })
    .registerFunction(`${OWN}deposit(): bool`, () => (work.deposit(), true))
    .registerFunction(`${OWN}refund(A): A`, (value: unknown) => (work.refund(), value));
}
