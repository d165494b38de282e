import { createRequire } from 'node:module';
import type { Environment, ParseResult } from '@marcbachmann/cel-js';
import type { Attributes } from '../base/attributes.js';
import { memoize } from '../base/memo.js';
import { type CompiledPattern, compileSearch } from '../base/patterns.js';
import { COST, type WorkBudget } from '../base/work-budget.js';
import { messageOf, SignetError } from '../errors.js';
import { addFunctions } from './functions.js';
import { groupOverageError, hasGroupOverage, mayReadGroups } from './group-overage.js';
import { addCostTracking, UnsupportedExpression } from './metered.js';
import { RuleBudget } from './work.js';

/** What a rule sees. */
export interface RuleInput {
  readonly user: Attributes;
  /** Where an IdP gave none, a rule that reads it fails. */
  readonly userId: string | undefined;
  readonly peerId: string;
  /** The request’s, which all of its rules share. */
  readonly budget?: WorkBudget;
}

/** A CEL expression that has been checked. `owner` names it in a failure. */
export interface Expression<Result> {
  readonly source: string;
  evaluate(input: RuleInput, ruleName: string): Result;
}

export const MAX_EXPRESSION_LENGTH = 16_384;
/** What a rule gives is then written, signed and sent. */
const UNITS_PER_RESULT_CHARACTER = 8;

interface Engine {
  readonly environment: Environment;
  readonly work: RuleBudget;
  readonly patterns: Map<string, CompiledPattern>;
}
let loadedEngine: Engine | undefined;

/** Loaded at the first rule, so that a configuration without any pays nothing. */
function engine(): Engine {
  if (loadedEngine) return loadedEngine;
  const cel = createRequire(import.meta.url)('@marcbachmann/cel-js') as { Environment: typeof Environment };
  const [work, patterns] = [new RuleBudget(), new Map<string, CompiledPattern>()];
  const environment = new cel.Environment({ limits: { maxDepth: 1000 } })
    .registerVariable('user', 'map<string, list<string>>')
    .registerVariable('userId', 'string')
    .registerVariable('peerId', 'string');
  return (loadedEngine = { environment: addFunctions(environment, work, patterns), work, patterns });
}

function parseAndCheck(source: string): { run: ParseResult; type: string } {
  const run = engine().environment.parse(source);
  const { type, error } = run.check();
  if (error) throw error;
  return { run, type: type ?? 'dyn' };
}

function invalidRuleError(thrown: unknown, source: string): SignetError {
  const { summary = messageOf(thrown), range } = thrown as { summary?: string; range?: { start: number } };
  const near = range && source.slice(range.start, range.start + 40);
  const place = range ? (near ? `, at character ${range.start + 1}: ${near}` : ', at its end.') : '.';
  const fix = /'list(<string>)?\.\w+\(|: list<string> \S+ string/.test(summary)
    ? 'An attribute is a list. Take its first value with [0], each with map(x, …), or test with "in".'
    : summary.startsWith('Unknown variable')
      ? 'A rule sees user, userId and peerId. Write user.mail, or user["a name"], and put text in quotes.'
      : undefined;
  return new SignetError('RULE_INVALID', `${summary.replace(/\.$/, '')}${place}`, { fix });
}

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

const asMap = memoize((user: Attributes) => new Map(Object.entries(user).filter(([, { length }]) => length > 0)));

/** The library’s messages may quote a user’s value, which must stay out of the log. Its codes do not. */
function ruleFailedError(thrown: unknown, ruleName: string): SignetError {
  const { code = 'an_error' } = thrown as { code?: string };
  const named = code === 'unknown_variable' ? 'there is no single userId' : code.replace(/_/g, ' ');
  const [why, fix] = thrown instanceof SignetError ? [thrown.message, thrown.problem.fix] : [named];
  return new SignetError('RULE_FAILED', `The rule for ${ruleName} failed: ${why}.`, { fix });
}

function compile<Result>(
  source: string,
  expected: string,
  types: readonly string[],
  accept: (value: unknown) => Result | undefined,
): Expression<Result> {
  const { run, type, length } = prepare(source);
  if (type !== 'dyn' && !types.includes(type))
    throw new SignetError('RULE_INVALID', `The rule must give ${expected}, but gives ${type}.`);
  const { work } = engine();
  const evaluate = ({ user, userId, peerId, budget }: RuleInput, ruleName: string): Result => {
    if (hasGroupOverage(user) && mayReadGroups(source, user)) throw groupOverageError(`the rule for ${ruleName}`);
    // One rule is bounded by itself, so the request pays afterwards, and the next rule does not begin.
    const charge = (units: number): void => budget?.spend(units * COST.ruleUnit, 'evaluating rules');
    charge(0);
    try {
      work.begin(length);
      const value: unknown = run({ user: asMap(user), userId, peerId });
      // This also fails a rule that ran out of work inside "||" or "exists", which pass over errors.
      work.chargeForValue(value, UNITS_PER_RESULT_CHARACTER);
      const result = accept(value);
      if (result === undefined) throw new SignetError('RULE_FAILED', `it did not give ${expected}`);
      return result;
    } catch (thrown) {
      throw ruleFailedError(thrown, ruleName);
    } finally {
      charge(work.spent);
    }
  };
  return { source, evaluate };
}

const isText = (value: unknown): value is string => typeof value === 'string';

/** An empty string gives no value, as an empty list does. */
export const compileValues = (source: string): Expression<readonly string[]> =>
  compile(source, 'a string or a list of strings', ['string', 'list', 'list<string>', 'list<T>'], (value) =>
    isText(value) ? [value].filter(Boolean) : Array.isArray(value) && value.every(isText) ? value : undefined,
  );

export const compileCondition = (source: string): Expression<boolean> =>
  compile(source, 'true or false', ['bool'], (value) => (typeof value === 'boolean' ? value : undefined));
