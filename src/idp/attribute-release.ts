import { ruleInputFor, type Subject } from '../authn/session.js';
import type { Peer } from '../federation/peers/peer.js';
import type { AttributeRule, Template } from '../federation/peers/template.js';
import { evaluateValueRule } from '../federation/rules/values.js';
import { SignetError } from '../util/errors.js';
import type { WorkBudget } from '../util/work-budget.js';
import { VALUE_TYPES } from '../xml/value-types.js';
import type { IdpEndpoint } from './endpoint.js';
import { generatedId } from './name-ids.js';

export interface ReleasedAttribute {
  readonly rule: AttributeRule;
  readonly values: readonly string[];
  /** For an identifier with a scheme or a table, where its value came from. */
  readonly origin?: string;
}

/** The SP that gets the attributes. `rules` holds the assertion template's attribute rules that apply to this SP. */
interface Recipient {
  readonly peer: Peer;
  readonly template: Template;
  readonly rules: readonly AttributeRule[];
  /** Limits the computation that the rules may do in this HTTP request. */
  readonly budget: WorkBudget;
}

/** Evaluates the attribute rules for a user. An attribute with no value is omitted. */
export function releaseAttributes(idp: IdpEndpoint, recipient: Recipient, subject: Subject): ReleasedAttribute[] {
  const input = ruleInputFor(subject.user, recipient.peer, recipient.budget);
  return recipient.rules.flatMap((rule) => {
    const { name, from = name, expression, type, mandatory, onlyValues } = rule;
    // A rule with `generate` makes an identifier, such as pairwise-id. Other rules evaluate to the user's values.
    const generated = rule.generate && generatedId(idp, rule, recipient, subject);
    const allValues = generated ? [generated.value] : evaluateValueRule(rule, input);
    if (type && !allValues.every(VALUE_TYPES[type]))
      throw new SignetError('RULE_FAILED', `A value of "${name}" is not of its type, ${type}.`, {
        fix: 'Correct the user’s value, convert it with an expression, or remove the type.',
      });
    // `onlyValues` is set if the SP's metadata requests specific values of this attribute.
    const requestedValues = onlyValues && new Set(onlyValues);
    const values = requestedValues ? allValues.filter((value) => requestedValues.has(value)) : allValues;
    if (values.length > 0) return [{ rule, values, origin: generated?.origin }];
    // A mandatory attribute is an error only if the user has no value at all, not if the SP requested other values.
    if (!mandatory || allValues.length > 0) return [];
    const reason = expression ? `The rule gives this user no "${name}"` : `The user has no "${from}"`;
    throw new SignetError('ATTRIBUTE_MISSING', `${reason}, which the template marks as mandatory.`);
  });
}
