import { valuesOf } from '../base/attributes.js';
import type { WorkBudget } from '../base/work-budget.js';
import type { SpEndpoint } from '../config/model.js';
import type { Peer } from '../peers/peer.js';
import type { Facts } from '../rules/expression.js';
import { reshape, type ValueRule, valuesBy } from '../rules/values.js';
import { type InScope, withinScopes } from './scoped-values.js';

/**
 * Applies the IdP’s attribute rules. What they put under a scoped name is held to its scopes in turn. A rule that makes
 * the user ID sees the NameID as `userId`, and the others see what it made.
 */
export function afterRules(sp: SpEndpoint, peer: Peer, sent: InScope, budget: WorkBudget): InScope {
  const { attributes: rules } = peer.rules;
  if (rules.length === 0) return sent;
  const [{ nameId, attributes }, source] = [sent, sp.userIdAttribute];
  const apply = (some: readonly ValueRule[], facts: Facts): InScope =>
    withinScopes(sp, peer, { nameId, attributes: reshape(some, attributes, facts) }, budget);
  const facts = { user: attributes, userId: nameId?.value, peerId: peer.entityId, budget };

  // A rule for the user ID is evaluated here, once, and is a fixed value from then on.
  const settled = rules.map((rule) =>
    rule.name === source ? { name: rule.name, from: rule.from, value: valuesBy(rule, facts) } : rule,
  );
  const forId = settled.filter(({ name }) => name === source);
  const [userId, another] = new Set(
    source === undefined ? [nameId?.value] : valuesOf(apply(forId, facts).attributes, source),
  );
  const result = apply(settled, { ...facts, userId: another === undefined ? userId : undefined });
  const isWithout = source === undefined || !(source in result.attributes);
  // A rule may have made it from what was dropped.
  const mayHaveBeenDropped = Boolean(sent.lostUserId) || Boolean(result.lostUserId) || forId.length > 0;
  return { ...result, dropped: result.dropped ?? sent.dropped, lostUserId: isWithout && mayHaveBeenDropped };
}
