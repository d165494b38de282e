import type { z } from 'zod';
import { type Problem, problem } from '../../util/errors.js';
import type { Findings } from './findings.js';
import type { JsonPath, RawObject } from './json-file.js';
import { nearest } from './suggest.js';
import { fixForUnknown } from './unknown-property.js';

/**
 * Matches the names of properties that might concern security, but not "design" or "assign". In an object that was
 * exported from another product, unknown properties are normally ignored with a warning. An unknown property that
 * matches is an error instead, because the admin could rely on a protection that is off.
 */
const SECURITY_RELATED = /(?<!de|as)sign|crypt|cert|valid|want|enforc/i;
/**
 * Matches the names of properties whose values must not appear in a message. `store` is included because a Redis URL
 * can contain a password.
 */
const HOLDS_SECRET = /password|secret|token|privateKey|^salt$|^store$/i;

const TYPE_DESCRIPTIONS: Record<string, string> = {
  boolean: 'true or false',
  string: 'a string',
  number: 'a number',
  int: 'a whole number',
  array: 'a list, in [ ]',
  object: 'an object, in { }',
  record: 'an object, in { }',
};

const isContainer = (value: unknown): value is Record<PropertyKey, unknown> =>
  typeof value === 'object' && value !== null;

export const valueAt = (root: unknown, path: JsonPath): unknown =>
  path.reduce((value, part) => (isContainer(value) ? value[part] : undefined), root);

function expectation(issue: z.core.$ZodIssue): string {
  switch (issue.code) {
    case 'invalid_type':
      return TYPE_DESCRIPTIONS[issue.expected] ?? issue.expected;
    case 'invalid_value':
      return issue.values.map((value) => JSON.stringify(value)).join(' or ');
    case 'too_small':
      return issue.origin === 'string' || issue.origin === 'array'
        ? 'a value that is not empty'
        : `at least ${issue.minimum}`;
    case 'too_big':
      return `at most ${issue.maximum}${issue.origin === 'string' ? ' characters' : ''}`;
    default:
      return issue.message;
  }
}

function remedy(issue: z.core.$ZodIssue, found: unknown): string | undefined {
  if (typeof found !== 'string' || issue.code === 'custom') return undefined;
  if (issue.code === 'invalid_value') {
    const suggestion = nearest(found, issue.values.map(String));
    if (!suggestion?.isNear) return undefined;
    // If the closest valid value is a number or a boolean, the mistake is that it was written in quotes.
    const isSuggestionAString = issue.values.includes(suggestion.name);
    return isSuggestionAString
      ? `Write "${suggestion.name}", if that is what was meant. Letter case counts.`
      : `Write ${suggestion.name} without quotes.`;
  }
  if (issue.code !== 'invalid_type') return undefined;
  if (issue.expected === 'array') return 'Put it in square brackets.';
  return /^(true|false|\d+)$/i.test(found.trim()) ? `Write ${found.trim().toLowerCase()} without quotes.` : undefined;
}

function invalidValue(issue: z.core.$ZodIssue, found: unknown): Problem {
  if (issue.code === 'custom' && issue.params?.problem) return issue.params.problem as Problem;
  const expected = expectation(issue);
  if (found === undefined)
    return problem('CONFIG_INVALID_VALUE', 'This property is required, and missing.', { fix: `Add it: ${expected}.` });
  const isSecret = issue.path.some((part) => HOLDS_SECRET.test(String(part)));
  const shown = isContainer(found)
    ? Array.isArray(found)
      ? 'a list'
      : 'an object'
    : isSecret
      ? `another ${typeof found}`
      : JSON.stringify(found);
  const fix = (isSecret ? undefined : remedy(issue, found)) ?? `Change it to ${expected}.`;
  return problem('CONFIG_INVALID_VALUE', `Expected ${expected}, but found ${shown}.`, { fix });
}

function reportUnknown(
  json: RawObject,
  path: JsonPath,
  validNames: string[],
  isFromOtherProduct: boolean,
  findings: Findings,
): void {
  const name = String(path.at(-1));
  const suggestion = nearest(name, validNames);
  const fix = fixForUnknown(name, validNames);
  const isIgnored = isFromOtherProduct && !suggestion?.isNear && !SECURITY_RELATED.test(name);
  const finding = problem(
    'CONFIG_UNKNOWN_PROPERTY',
    `"${name}" is not a known property${isIgnored ? ', and is ignored' : ''}.`,
    { fix },
  );
  if (isIgnored) findings.warn(json.place(path), finding);
  else findings.error(json.place(path), finding);
}

/**
 * Validates a value, and reports every error. If there are errors, it removes the invalid properties and validates the
 * rest again. It returns that remainder if it is valid, so that the caller can check its files and references in the
 * same run. With `isFromOtherProduct`, an unknown property is only a warning, unless it looks like a typing error or a
 * security setting.
 */
export function validate<Schema extends z.ZodType>(
  json: RawObject,
  schema: Schema,
  findings: Findings,
  isFromOtherProduct = false,
): z.output<Schema> | undefined {
  const raw = json.read();
  const firstPass = schema.safeParse(raw);
  if (firstPass.success) return firstPass.data;
  const invalidPaths = firstPass.error.issues.flatMap((issue) => {
    if (issue.code !== 'unrecognized_keys') {
      findings.error(json.place(issue.path), invalidValue(issue, valueAt(raw, issue.path)));
      // The whole property is removed, even if only one element of its list is invalid.
      return [issue.path.slice(0, issue.path.findLastIndex((part) => typeof part === 'string') + 1)];
    }
    const paths = issue.keys.map((key) => [...issue.path, key]);
    // The `object` helper in util/schema.ts puts the valid property names in the issue's message.
    for (const path of paths) reportUnknown(json, path, issue.message.split(','), isFromOtherProduct, findings);
    return paths;
  });
  for (const path of invalidPaths) {
    const parent = valueAt(raw, path.slice(0, -1));
    if (isContainer(parent)) delete parent[path.at(-1) ?? ''];
  }
  const secondPass = schema.safeParse(raw);
  // zod runs no refinement on an object that has other errors, so the second pass may find more.
  for (const issue of secondPass.error?.issues ?? []) {
    // An issue about a missing value is skipped, because that value was reported in the first pass, or removed above.
    if (valueAt(raw, issue.path) !== undefined)
      findings.error(json.place(issue.path), invalidValue(issue, valueAt(raw, issue.path)));
  }
  return secondPass.data;
}
