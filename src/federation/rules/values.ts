import { type Attributes, collectAttributes, valuesOf } from '../../util/attributes.js';
import type { Expression, RuleInput } from './expression.js';
import { GROUP_OVERAGE_LINK, groupOverageError, hasGroupOverage, mayBeGroupsAttribute } from './group-overage.js';

/**
 * Says where the values of the attribute `name` come from: another attribute (`from`), a constant (`value`) or a CEL
 * `expression`. Without any of these, they come from the user's attribute of the same name.
 */
export interface ValueRule {
  readonly name: string;
  readonly from?: string;
  readonly value?: string | readonly string[];
  readonly expression?: Expression<readonly string[]>;
}

export function evaluateValueRule({ name, from, value, expression }: ValueRule, input: RuleInput): readonly string[] {
  if (expression) return expression.evaluate(input, `"${name}"`);
  if (value !== undefined) return [value].flat();
  // With a group overage, Entra ID sent a link instead of the user's many groups. The groups are then unknown rather
  // than empty, so a rule that copies them fails.
  if (hasGroupOverage(input.user) && mayBeGroupsAttribute(from ?? name, input.user))
    throw groupOverageError(`the rule for "${name}"`);
  return valuesOf(input.user, from ?? name);
}

export function describeRule({ name, from, value, expression }: ValueRule): string {
  if (expression) return `expression ${expression.source}`;
  return value === undefined ? `from ${from ?? name}` : 'a fixed value';
}

/**
 * Applies an SP's rules to the attributes that an IdP sent. An attribute that no rule has as its `name` or `from`
 * passes through. A sent attribute with a rule's `name` is removed even if the rule gives no values, so that the IdP
 * cannot bypass the rule by sending that name.
 */
export function applyAttributeRules(
  rules: readonly ValueRule[],
  sentAttributes: Attributes,
  input: RuleInput,
): Attributes {
  const consumedNames = new Set(rules.flatMap(({ name, from }) => [name, from ?? name]));
  // The attribute that marks a group overage is kept, because later rules must also know that the groups are unknown.
  consumedNames.delete(GROUP_OVERAGE_LINK);
  return collectAttributes([
    ...rules.map((rule) => [rule.name, evaluateValueRule(rule, input)] as const).filter(([, { length }]) => length > 0),
    ...Object.entries(sentAttributes).filter(([name]) => !consumedNames.has(name)),
  ]);
}
