import type { Peer } from '../../federation/peers/peer.js';
import type { RuleInput } from '../../federation/rules/expression.js';
import { applyAttributeRules, evaluateValueRule, type ValueRule } from '../../federation/rules/values.js';
import { valuesOf } from '../../util/attributes.js';
import type { WorkBudget } from '../../util/work-budget.js';
import type { SpEndpoint } from '../endpoint.js';
import { filterByScope, type FilteredIdentity } from './scope-filter.js';

/**
 * Applies the attribute rules for an IdP, and then checks their results against the IdP's scopes again. The rule that
 * produces the user ID sees the NameID as `userId`, and the other rules see that rule's result.
 */
export function applyIdpRules(
  sp: SpEndpoint,
  peer: Peer,
  asserted: FilteredIdentity,
  budget: WorkBudget,
): FilteredIdentity {
  const { attributes: rules } = peer.rules;
  if (rules.length === 0) return asserted;
  const { nameId, attributes } = asserted;
  const userIdAttribute = sp.userIdAttribute;
  const applyAndFilter = (selectedRules: readonly ValueRule[], input: RuleInput): FilteredIdentity =>
    filterByScope(sp, peer, { nameId, attributes: applyAttributeRules(selectedRules, attributes, input) }, budget);
  const ruleInput = { user: attributes, userId: nameId?.value, peerId: peer.entityId, budget };

  // The rule for the user ID is evaluated only once, here, and then treated as a fixed value.
  const resolvedRules = rules.map((rule) =>
    rule.name === userIdAttribute
      ? { name: rule.name, from: rule.from, value: evaluateValueRule(rule, ruleInput) }
      : rule,
  );
  const userIdRules = resolvedRules.filter(({ name }) => name === userIdAttribute);
  const [userId, secondUserId] = new Set(
    userIdAttribute === undefined
      ? [nameId?.value]
      : valuesOf(applyAndFilter(userIdRules, ruleInput).attributes, userIdAttribute),
  );
  // The other rules get a `userId` only if there is exactly one.
  const result = applyAndFilter(resolvedRules, {
    ...ruleInput,
    userId: secondUserId === undefined ? userId : undefined,
  });
  const lacksUserId = userIdAttribute === undefined || !(userIdAttribute in result.attributes);
  // The user ID may be missing because its rule read a value that the scope check dropped.
  const mayHaveBeenDropped = Boolean(asserted.lostUserId) || Boolean(result.lostUserId) || userIdRules.length > 0;
  return { ...result, dropped: result.dropped ?? asserted.dropped, lostUserId: lacksUserId && mayHaveBeenDropped };
}
