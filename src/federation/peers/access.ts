import { type Attributes, unmetRequirement } from '../../util/attributes.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { WorkBudget } from '../../util/work-budget.js';
import { groupOverageError, hasGroupOverage, mayBeGroupsAttribute } from '../rules/group-overage.js';
import type { Peer } from './peer.js';

/** Returns the error if the peer's access rules deny this user. A rule that fails to evaluate also denies the user. */
export function accessDenial(
  { entityId, rules }: Peer,
  userId: string,
  user: Attributes,
  budget?: WorkBudget,
): SignetError | undefined {
  const denied = (reason: string): SignetError => new SignetError('ACCESS_DENIED', `${reason} for ${entityId}.`);
  const unmetAttribute = unmetRequirement(rules.requireAttributes, user);
  // With a group overage, Entra ID sent a link instead of the user's many groups. The user is still denied, but the
  // error says that the groups are unknown rather than that the user is not a member.
  if (unmetAttribute !== undefined && hasGroupOverage(user) && mayBeGroupsAttribute(unmetAttribute, user))
    return groupOverageError('requireAttributes');
  if (unmetAttribute !== undefined)
    return denied(`The user has no value of "${unmetAttribute}" that requireAttributes lists`);
  try {
    const isMet =
      rules.accessRule?.evaluate({ user, userId, peerId: entityId, budget }, `access to ${entityId}`) ?? true;
    return isMet ? undefined : denied('The user does not meet the accessRule');
  } catch (thrown) {
    return signetErrorOrRethrow(thrown);
  }
}

export function requireAccess(peer: Peer, userId: string, user: Attributes, budget: WorkBudget): void {
  const denial = accessDenial(peer, userId, user, budget);
  if (denial) throw denial;
}
