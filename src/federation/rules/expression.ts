import { createRequire } from 'node:module';
import type { Environment, ParseResult } from '@marcbachmann/cel-js';
import type { Attributes } from '../../util/attributes.js';
import { messageOf, SignetError } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { type CompiledPattern, compileSearch } from '../../util/patterns.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { addCostTracking, UnsupportedExpression } from './cost-tracking.js';
import { addFunctions } from './functions.js';
import { groupOverageError, hasGroupOverage, mayReadGroups } from './group-overage.js';
import { RuleBudget } from './rule-budget.js';

/** The variables that a rule can read. A rule is an expression in CEL, the Common Expression Language. */
export interface RuleInput {
  readonly user: Attributes;
  /** Undefined if the IdP sent no single user ID. A rule that reads it then fails. */
  readonly userId: string | undefined;
  readonly peerId: string;
  /** The limit on CPU work for the whole request, which all of its rules share. It is not a variable of the rule. */
  readonly budget?: WorkBudget;
}

/** A CEL expression that has been parsed and type-checked. `ruleName` identifies it in error messages. */
export interface Expression<Result> {
  readonly source: string;
  evaluate(input: RuleInput, ruleName: string): Result;
}

export const MAX_EXPRESSION_LENGTH = 16_384;
/**
 * What each character of a rule's result costs in the rule's work budget. That is more than for other values, because
 * the result is then serialized, signed and sent.
 */
const UNITS_PER_RESULT_CHARACTER = 8;

interface Engine {
  readonly environment: Environment;
  readonly ruleBudget: RuleBudget;
  readonly patterns: Map<string, CompiledPattern>;
}
let loadedEngine: Engine | undefined;

/** The CEL library is loaded for the first rule, so that a configuration without rules does not load it. */
function engine(): Engine {
  if (loadedEngine) return loadedEngine;
  const cel = createRequire(import.meta.url)('@marcbachmann/cel-js') as { Environment: typeof Environment };
  const ruleBudget = new RuleBudget();
  const patterns = new Map<string, CompiledPattern>();
  const environment = new cel.Environment({ limits: { maxDepth: 1000 } })
    .registerVariable('user', 'map<string, list<string>>')
    .registerVariable('userId', 'string')
    .registerVariable('peerId', 'string');
  return (loadedEngine = { environment: addFunctions(environment, ruleBudget, patterns), ruleBudget, patterns });
}

function parseAndCheck(source: string): { run: ParseResult; type: string } {
  const run = engine().environment.parse(source);
  const { type, error } = run.check();
  if (error) throw error;
  return { run, type: type ?? 'dyn' };
}

/** Converts a parse or type error to a message that says where it is, with a fix for the two common mistakes. */
function invalidRuleError(thrown: unknown, source: string): SignetError {
  const { summary = messageOf(thrown), range } = thrown as { summary?: string; range?: { start: number } };
  const excerpt = range && source.slice(range.start, range.start + 40);
  const position = range ? (excerpt ? `, at character ${range.start + 1}: ${excerpt}` : ', at its end.') : '.';
  const fix = /'list(<string>)?\.\w+\(|: list<string> \S+ string/.test(summary)
    ? 'An attribute is a list. Take its first value with [0], each with map(x, …), or test with "in".'
    : summary.startsWith('Unknown variable')
      ? 'A rule sees user, userId and peerId. Write user.mail, or user["a name"], and put text in quotes.'
      : undefined;
  return new SignetError('RULE_INVALID', `${summary.replace(/\.$/, '')}${position}`, { fix });
}

/**
 * Checks an expression, rewrites it to track its cost, and parses the result. `run` evaluates the rewritten expression,
 * `type` is the CEL type of its result, and `length` is the rewritten text's length, for `RuleBudget.begin`.
 */
function prepare(source: string): { run: ParseResult; type: string; length: number } {
  const { patterns } = engine();
  try {
    const { run, type } = parseAndCheck(source);
    const rewritten = addCostTracking(run.ast, source, (pattern, node) => {
      try {
        patterns.set(pattern, patterns.get(pattern) ?? compileSearch(pattern));
      } catch (thrown) {
        throw new UnsupportedExpression(`RE2 cannot take this pattern (${messageOf(thrown)})`, node);
      }
    });
    return { run: parseAndCheck(rewritten).run, type, length: rewritten.length };
  } catch (thrown) {
    throw invalidRuleError(thrown, source);
  }
}

/** Converts attributes to the map that a rule sees as `user`. Attributes without values are left out. */
const asMap = memoize((user: Attributes) => new Map(Object.entries(user).filter(([, { length }]) => length > 0)));

/**
 * Converts an evaluation error. An error from the library is described by its code, because its message may quote a
 * user's value, which must stay out of the log.
 */
function ruleFailedError(thrown: unknown, ruleName: string): SignetError {
  const { code = 'an_error' } = thrown as { code?: string };
  // Variable names are checked when a rule is compiled, so at run time only an undefined `userId` can be unknown.
  const codeText = code === 'unknown_variable' ? 'there is no single userId' : code.replace(/_/g, ' ');
  const [reason, fix] = thrown instanceof SignetError ? [thrown.message, thrown.problem.fix] : [codeText];
  return new SignetError('RULE_FAILED', `The rule for ${ruleName} failed: ${reason}.`, { fix });
}

function compile<Result>(
  source: string,
  expected: string,
  allowedTypes: readonly string[],
  toResult: (value: unknown) => Result | undefined,
): Expression<Result> {
  const { run, type, length } = prepare(source);
  if (type !== 'dyn' && !allowedTypes.includes(type))
    throw new SignetError('RULE_INVALID', `The rule must give ${expected}, but gives ${type}.`);
  const { ruleBudget } = engine();
  const evaluate = ({ user, userId, peerId, budget }: RuleInput, ruleName: string): Result => {
    // With a group overage, Entra ID sent a link instead of the user's many groups. A rule that might read the groups
    // fails, because treating them as empty could admit a member of a group that the rule refuses.
    if (hasGroupOverage(user) && mayReadGroups(source, user)) throw groupOverageError(`the rule for ${ruleName}`);
    // The request's budget can be charged after the rule has run, because `ruleBudget` limits the rule while it runs.
    // The initial charge of 0 throws if the request's budget is already exhausted.
    const charge = (units: number): void => budget?.spend(units * COST.ruleUnit, 'evaluating rules');
    charge(0);
    try {
      ruleBudget.begin(length);
      const value: unknown = run({ user: asMap(user), userId, peerId });
      // This call also throws if the rule exhausted `ruleBudget` inside "||" or "exists", which ignore errors.
      ruleBudget.chargeForValue(value, UNITS_PER_RESULT_CHARACTER);
      const result = toResult(value);
      if (result === undefined) throw new SignetError('RULE_FAILED', `it did not give ${expected}`);
      return result;
    } catch (thrown) {
      throw ruleFailedError(thrown, ruleName);
    } finally {
      charge(ruleBudget.spent);
    }
  };
  return { source, evaluate };
}

const isText = (value: unknown): value is string => typeof value === 'string';

/** Compiles an attribute rule. An empty string yields no value, like an empty list. */
export const compileValues = (source: string): Expression<readonly string[]> =>
  compile(source, 'a string or a list of strings', ['string', 'list', 'list<string>', 'list<T>'], (value) =>
    isText(value) ? [value].filter(Boolean) : Array.isArray(value) && value.every(isText) ? value : undefined,
  );

export const compileCondition = (source: string): Expression<boolean> =>
  compile(source, 'true or false', ['bool'], (value) => (typeof value === 'boolean' ? value : undefined));
