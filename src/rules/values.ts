import { type Attributes, collectAttributes, valuesOf } from '../base/attributes.js';
import type { Expression, Facts } from './expression.js';
import { GROUP_OVERAGE_LINK, groupOverage, hasGroupOverage, namesGroups } from './group-overage.js';

/** Says where an attribute’s values come from. With none of the three, from the attribute of the same name. */
export interface ValueRule {
  readonly name: string;
  readonly from?: string;
  readonly value?: string | readonly string[];
  readonly expression?: Expression<readonly string[]>;
}

export function valuesBy({ name, from, value, expression }: ValueRule, facts: Facts): readonly string[] {
  if (expression) return expression.evaluate(facts, `"${name}"`);
  if (value !== undefined) return [value].flat();
  if (hasGroupOverage(facts.user) && namesGroups(from ?? name, facts.user))
    throw groupOverage(`the rule for "${name}"`);
  return valuesOf(facts.user, from ?? name);
}

export function describeRule({ name, from, value, expression }: ValueRule): string {
  if (expression) return `expression ${expression.source}`;
  return value === undefined ? `from ${from ?? name}` : 'a fixed value';
}

/**
 * What an IdP sent, after the rules. An attribute that no rule names stays. A rule’s name is the rule’s alone, even
 * when it gives nothing, so that the IdP cannot go round it by sending that name.
 */
export function reshape(rules: readonly ValueRule[], sent: Attributes, facts: Facts): Attributes {
  const taken = new Set(rules.flatMap(({ name, from }) => [name, from ?? name]));
  // Later rules must still learn that the groups are unknown.
  taken.delete(GROUP_OVERAGE_LINK);
  return collectAttributes([
    ...rules.map((rule) => [rule.name, valuesBy(rule, facts)] as const).filter(([, { length }]) => length > 0),
    ...Object.entries(sent).filter(([name]) => !taken.has(name)),
  ]);
}
