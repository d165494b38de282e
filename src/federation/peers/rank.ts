import { problem } from '../../util/errors.js';
import type { Role } from '../metadata/model.js';
import { claimedAt, SINCE_FIRST_FETCH } from './history.js';
import {
  type CandidatePeer,
  candidatesFrom,
  claimTimeOf,
  isAggregate,
  type PeerSource,
  type Reporter,
  reservedEntityIds,
} from './source.js';

/**
 * How much a source is trusted to say which keys belong to an entity ID. A lower rank is more trusted.
 * - `pinned`: the admin chose the entity IDs, by a local file or by the setting `entityIds`.
 * - `federation`: a signed aggregate or an MDQ service, where the federation chooses them.
 * - `unpinned`: any other URL, where the publisher chooses them.
 */
export const RANK = { pinned: 0, federation: 1, unpinned: 2 } as const;

export function rankOf(source: PeerSource): number {
  if (source.mdqService) return RANK.federation;
  if (!source.fetched || source.entityIds) return RANK.pinned;
  return source.fetched.isSigned && isAggregate(source) ? RANK.federation : RANK.unpinned;
}

/**
 * True if an unpinned source added the entity after Signet first fetched that source, so that the admin never saw it.
 */
export const appearedAfterFirstFetch = (candidate: CandidatePeer): boolean =>
  rankOf(candidate.source) === RANK.unpinned && claimTimeOf(candidate, 'entity') > SINCE_FIRST_FETCH;

/**
 * Returns the sort key within a rank, by which a more specific source takes precedence: 0 for a source of one entity, 1
 * for several that the admin listed in `entityIds`, and 2 for a whole aggregate. With `entityIds`, only that list
 * counts, so that a publisher cannot change the order by changing its document.
 */
function breadthOf(source: PeerSource): number {
  if (source.entityIds) return source.entityIds.length > 1 ? 1 : 0;
  return isAggregate(source) ? 2 : 0;
}

/** Sorts sources by rank and breadth. Sources that are otherwise equal stay in the configured order. */
export const inRankOrder = (sources: readonly PeerSource[]): PeerSource[] =>
  sources.toSorted((a, b) => rankOf(a) - rankOf(b) || breadthOf(a) - breadthOf(b));

/**
 * Maps each entity ID from a pinned or federation source to its owner, the most trusted source that has it. No other
 * source may supply that ID, even for a role (IdP or SP) that the owner does not describe, because the peer would then
 * avoid the rules that the admin set on the owner. `sources` must be in rank order.
 */
export function trustedSourceByEntityId(sources: readonly PeerSource[]): Map<string, PeerSource> {
  const owners = new Map<string, PeerSource>();
  for (const source of sources.filter((rankedSource) => rankOf(rankedSource) !== RANK.unpinned))
    for (const entityId of reservedEntityIds(source)) if (!owners.has(entityId)) owners.set(entityId, source);
  return owners;
}

/**
 * Maps each entity ID to the one source that an unpinned source must give way to: a more trusted source if one has the
 * ID, and otherwise the unpinned source that listed the ID first. The map is empty if no source is unpinned.
 */
function firstClaimants(sources: readonly PeerSource[], role: Role): Map<string, PeerSource> {
  const claimants = new Map<string, PeerSource>();
  if (sources.every((source) => rankOf(source) !== RANK.unpinned)) return claimants;
  for (const source of sources) {
    // An unpinned aggregate claims only the IDs that it has in this role. It could otherwise block an ID by describing
    // it in the other role.
    const isUnpinnedAggregate = rankOf(source) === RANK.unpinned && isAggregate(source);
    for (const entityId of isUnpinnedAggregate
      ? candidatesFrom(source, role).map((candidate) => candidate.entityId)
      : reservedEntityIds(source)) {
      const claimant = claimants.get(entityId);
      // A single-entity URL's claim dates from the first fetch, even if the role was later removed and added again.
      const claimedSince = ({ fetched }: PeerSource): number =>
        fetched?.history?.soleEntityId === entityId
          ? SINCE_FIRST_FETCH
          : claimedAt(fetched?.history, entityId, role, 'entity');
      if (!claimant || (rankOf(claimant) === RANK.unpinned && claimedSince(source) < claimedSince(claimant)))
        claimants.set(entityId, source);
    }
  }
  return claimants;
}

/**
 * Chooses one candidate for each entity ID. Keys from different sources are never merged. `sources` must be in rank
 * order.
 */
export function resolveEntityIds(sources: readonly PeerSource[], role: Role, report: Reporter): CandidatePeer[] {
  const claimants = firstClaimants(sources, role);
  const owners = trustedSourceByEntityId(sources);
  const winners = new Map<string, CandidatePeer>();
  for (const [index, source] of sources.entries()) {
    // Only the first ignored entity of each source is reported.
    let isReported = false;
    for (const candidate of candidatesFrom(source, role)) {
      const { entityId } = candidate;
      const owner = owners.get(entityId);
      // An MDQ source or a source without this role has no candidate in `winners`, but can still own the ID.
      const outrankingOwner = owner && (owner === source || sources.indexOf(owner) < index) ? owner : undefined;
      const firstClaimant = rankOf(source) === RANK.unpinned ? claimants.get(entityId) : undefined;
      const winner = winners.get(entityId)?.source ?? outrankingOwner ?? firstClaimant ?? source;
      if (winner === source) winners.set(entityId, candidate);
      else if (!isReported) {
        const detail = `${entityId} is also in "${winner.rules.sourceKey}", which takes precedence, so it is ignored here.`;
        report('warning', source, problem('PEER_SHADOWED', detail));
        isReported = true;
      }
    }
  }
  return [...winners.values()];
}
