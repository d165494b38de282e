import { z } from 'zod';
import { compileCondition, compileValues, MAX_EXPRESSION_LENGTH } from '../../federation/rules/expression.js';
import { signetErrorOrRethrow } from '../../util/errors.js';

/**
 * Returns a schema that compiles a CEL (Common Expression Language) expression. A compile error is attached to the zod
 * issue as `params.problem`, so that the admin sees the compiler's own error code and message.
 */
function compiled<Result>(compile: (source: string) => Result): z.ZodType<Result, string> {
  return z
    .string()
    .min(1)
    .max(MAX_EXPRESSION_LENGTH)
    .transform((source, { issues }) => {
      try {
        return compile(source);
      } catch (thrown) {
        issues.push({ code: 'custom', input: source, params: { problem: signetErrorOrRethrow(thrown).problem } });
        return z.NEVER;
      }
    });
}

export const valuesExpression = compiled(compileValues);
export const condition = compiled(compileCondition);

/** Returns a zod check that refuses an object that has more than one of these properties. */
export function atMostOneOf<Name extends string>(...names: Name[]): z.core.CheckFn<Partial<Record<Name, unknown>>> {
  return ({ value, issues }) => {
    const [first, second] = names.filter((name) => value[name] !== undefined);
    if (second)
      issues.push({ code: 'custom', input: value, path: [second], message: `either ${first} or ${second}, not both` });
  };
}
