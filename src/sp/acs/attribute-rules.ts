import type { Peer } from '../../federation/peers/peer.js';
import type { RuleInput } from '../../federation/rules/expression.js';
import { applyAttributeRules, evaluateValueRule, type ValueRule } from '../../federation/rules/values.js';
import { valuesOf } from '../../util/attributes.js';
import type { WorkBudget } from '../../util/work-budget.js';
import type { SpEndpoint } from '../endpoint.js';
import { filterByScope, type FilteredIdentity } from './scope-filter.js';

/**
 * Applies the attribute rules that the admin has set for an IdP. `asserted` has already been filtered by the IdP's
 * scopes (its allowed domains), and the results are filtered again, because a rule can produce new values.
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
  // The rule that produces the user ID sees the NameID as its `userId` variable.
  const ruleInput = { user: attributes, userId: nameId?.value, peerId: peer.entityId, budget };

  // The rule for the user ID is applied twice below, first alone and then with the others. It is replaced by its value
  // here, so that it is evaluated only once.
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
  // The other rules see the resulting user ID as `userId`, but only if there is exactly one user ID.
  const result = applyAndFilter(resolvedRules, {
    ...ruleInput,
    userId: secondUserId === undefined ? userId : undefined,
  });
  const lacksUserId = userIdAttribute === undefined || !(userIdAttribute in result.attributes);
  // If a rule produces the user ID, the rule may have needed a value that the scope filter removed.
  const mayBeDueToScopeFilter =
    Boolean(asserted.isUserIdFilteredOut) || Boolean(result.isUserIdFilteredOut) || userIdRules.length > 0;
  return {
    ...result,
    scopeWarning: result.scopeWarning ?? asserted.scopeWarning,
    isUserIdFilteredOut: lacksUserId && mayBeDueToScopeFilter,
  };
}
