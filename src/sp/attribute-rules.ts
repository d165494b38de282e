import { valuesOf } from '../base/attributes.js';
import type { WorkBudget } from '../base/work-budget.js';
import type { SpEndpoint } from '../config/model.js';
import type { Peer } from '../peers/peer.js';
import type { RuleInput } from '../rules/expression.js';
import { applyAttributeRules, type ValueRule, evaluateValueRule } from '../rules/values.js';
import { type FilteredIdentity, filterByScope } from './scoped-values.js';

/**
 * Applies the IdP’s attribute rules. What they put under a scoped name is held to its scopes in turn. A rule that makes
 * the user ID sees the NameID as `userId`, and the others see what it made.
 */
export function applyIdpRules(
  sp: SpEndpoint,
  peer: Peer,
  sent: FilteredIdentity,
  budget: WorkBudget,
): FilteredIdentity {
  const { attributes: rules } = peer.rules;
  if (rules.length === 0) return sent;
  const [{ nameId, attributes }, userIdAttribute] = [sent, sp.userIdAttribute];
  const apply = (selectedRules: readonly ValueRule[], input: RuleInput): FilteredIdentity =>
    filterByScope(sp, peer, { nameId, attributes: applyAttributeRules(selectedRules, attributes, input) }, budget);
  const facts = { user: attributes, userId: nameId?.value, peerId: peer.entityId, budget };

  // A rule for the user ID is evaluated here, once, and is a fixed value from then on.
  const resolvedRules = rules.map((rule) =>
    rule.name === userIdAttribute ? { name: rule.name, from: rule.from, value: evaluateValueRule(rule, facts) } : rule,
  );
  const userIdRules = resolvedRules.filter(({ name }) => name === userIdAttribute);
  const [userId, another] = new Set(
    userIdAttribute === undefined ? [nameId?.value] : valuesOf(apply(userIdRules, facts).attributes, userIdAttribute),
  );
  const result = apply(resolvedRules, { ...facts, userId: another === undefined ? userId : undefined });
  const lacksUserId = userIdAttribute === undefined || !(userIdAttribute in result.attributes);
  // A rule may have made it from what was dropped.
  const mayHaveBeenDropped = Boolean(sent.lostUserId) || Boolean(result.lostUserId) || userIdRules.length > 0;
  return { ...result, dropped: result.dropped ?? sent.dropped, lostUserId: lacksUserId && mayHaveBeenDropped };
}
