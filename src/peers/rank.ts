import { problem } from '../errors.js';
import type { Role } from '../metadata/model.js';
import { claimedAt } from './history.js';
import {
  isAggregate,
  type CandidatePeer,
  candidatesFrom,
  type PeerSource,
  type Reporter,
  reservedEntityIds,
  claimTimeOf,
} from './source.js';

/** How far a source is trusted to say who a peer is. Lower is better. */
export const RANK = { pinned: 0, federation: 1, unpinned: 2 } as const;

export function rankOf(source: PeerSource): number {
  if (source.service) return RANK.federation;
  if (!source.fetched || source.entityIds) return RANK.pinned;
  return source.fetched.isSigned && isAggregate(source) ? RANK.federation : RANK.unpinned;
}

/** Nobody but its publisher has vouched for this entity, or for its choice of entity ID. */
export const wasAddedByPublisher = (candidate: CandidatePeer): boolean =>
  rankOf(candidate.source) === RANK.unpinned && claimTimeOf(candidate, 'entity') > 0;

/**
 * Within a rank, a source of one entity goes first, then a choice of several, and then a whole aggregate. Where the admin
 * has listed the entities, only that list counts, so that a publisher cannot move its source by changing its document.
 */
function breadthOf(source: PeerSource): number {
  if (source.entityIds) return source.entityIds.length > 1 ? 1 : 0;
  return isAggregate(source) ? 2 : 0;
}

/** Of sources that are otherwise equal, the first listed goes first. */
export const inRankOrder = (sources: readonly PeerSource[]): PeerSource[] =>
  sources.toSorted((a, b) => rankOf(a) - rankOf(b) || breadthOf(a) - breadthOf(b));

/**
 * For each name in any `entityIds`, file or signed aggregate, the best source that has it. No later source may serve that
 * name, whatever roles the entity has there, because the peer would then be free of this source’s rules. `sources` are in
 * rank order.
 */
export function trustedOwners(sources: readonly PeerSource[]): Map<string, PeerSource> {
  const owners = new Map<string, PeerSource>();
  for (const source of sources.filter((one) => rankOf(one) !== RANK.unpinned))
    for (const entityId of reservedEntityIds(source)) if (!owners.has(entityId)) owners.set(entityId, source);
  return owners;
}

/** For each entity ID, the source that an unpinned one must yield to: a better one, or one that had the ID first. */
function firstClaimants(sources: readonly PeerSource[], role: Role): Map<string, PeerSource> {
  const claimants = new Map<string, PeerSource>();
  if (sources.every((source) => rankOf(source) !== RANK.unpinned)) return claimants;
  for (const source of sources) {
    // Such a publisher could otherwise hold a name by describing it in the other role.
    const isOpenEnded = rankOf(source) === RANK.unpinned && isAggregate(source);
    for (const entityId of isOpenEnded
      ? candidatesFrom(source, role).map((candidate) => candidate.entityId)
      : reservedEntityIds(source)) {
      const winner = claimants.get(entityId);
      // A URL of one entity has had its name from the start, even if it has dropped the role and added it again.
      const claimedSince = ({ fetched }: PeerSource): number =>
        fetched?.history?.soleEntityId === entityId ? 0 : claimedAt(fetched?.history, entityId, role, 'entity');
      if (!winner || (rankOf(winner) === RANK.unpinned && claimedSince(source) < claimedSince(winner)))
        claimants.set(entityId, source);
    }
  }
  return claimants;
}

/** One offer for each entity ID. `sources` are in rank order. Keys are never merged. */
export function resolveEntityIds(sources: readonly PeerSource[], role: Role, report: Reporter): CandidatePeer[] {
  const [claimants, owners] = [firstClaimants(sources, role), trustedOwners(sources)];
  const winners = new Map<string, CandidatePeer>();
  for (const [at, source] of sources.entries()) {
    let isReported = false;
    for (const candidate of candidatesFrom(source, role)) {
      const { entityId } = candidate;
      const owner = owners.get(entityId);
      const pinnedTo = owner && (owner === source || sources.indexOf(owner) < at) ? owner : undefined;
      const firstClaimant = rankOf(source) === RANK.unpinned ? claimants.get(entityId) : undefined;
      const winner = winners.get(entityId)?.source ?? pinnedTo ?? firstClaimant ?? source;
      if (winner === source) winners.set(entityId, candidate);
      else if (!isReported) {
        const detail = `${entityId} is taken from "${winner.rules.sourceKey}", not from here.`;
        report('warning', source, problem('PEER_SHADOWED', detail));
        isReported = true;
      }
    }
  }
  return [...winners.values()];
}
