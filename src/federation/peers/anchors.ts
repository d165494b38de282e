import type { CertificateSummary } from '../../security/x509/certificate.js';
import { problem } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { anchorClaim, type Claim } from './history.js';
import { rankOf } from './rank.js';
import { type CandidatePeer, claimTimeOf, type Reporter } from './source.js';

const MAX_PEERS_IN_MESSAGE = 5;

const anchorsOf = ({ source, metadata }: CandidatePeer): readonly CertificateSummary[] =>
  source.settings.certPathValidationEnabled ? metadata.signingCertificates.filter(({ isCa }) => isCa) : [];

const hasSubjects = ({ source }: CandidatePeer): boolean => source.rules.signerSubjects.length > 0;

/**
 * Lower is more trusted. Here a fetched document ranks below the admin's own files, even when its entity ID is pinned.
 */
const trustRankOf = ({ source }: CandidatePeer): number => (source.fetched ? 1 + rankOf(source) : 0);

/**
 * Returns the peers that lose a shared CA anchor. A CA certificate is public, so a peer must not be able to harm
 * another by listing it. A peer therefore loses only to one that is at least as trusted and listed the anchor no later.
 * Between equally ranked URLs that both had it in their first copy, the earlier source wins. Between the admin's own
 * files, or within one copy of a document, both lose.
 */
function losersAmong(peersWithAnchor: readonly CandidatePeer[], claim: Claim): CandidatePeer[] {
  const all = peersWithAnchor.map((candidate, position) => ({
    candidate,
    position,
    trustRank: trustRankOf(candidate),
    claimedSince: claimTimeOf(candidate, claim),
  }));
  const losers = all.filter((own) =>
    all.some(({ candidate, position, trustRank, claimedSince }) => {
      if (position === own.position || trustRank > own.trustRank || claimedSince > own.claimedSince) return false;
      if (trustRank < own.trustRank || (claimedSince === 0 && own.claimedSince > 0)) return true;
      // When both peers added the anchor later, their order shows only whose URL was fetched first.
      if (candidate.source === own.candidate.source) return claimedSince === own.claimedSince;
      return claimedSince === 0 && (position < own.position || !candidate.source.fetched);
    }),
  );
  return losers.map(({ candidate }) => candidate).filter((candidate) => !hasSubjects(candidate));
}

function reportSharers(
  peersWithAnchor: readonly CandidatePeer[],
  losers: readonly CandidatePeer[],
  report: Reporter,
): void {
  const names = peersWithAnchor
    .slice(0, MAX_PEERS_IN_MESSAGE)
    .map(({ entityId }) => entityId)
    .join(', ');
  const exposed = peersWithAnchor.filter((candidate) => !hasSubjects(candidate));
  const detail = `These peers share a CA anchor without signerSubjects, so one could sign as another: ${names}.`;
  const reported = losers.length > 0 ? losers : exposed;
  for (const [source, [first]] of groupBy(reported, (candidate) => [candidate.source])) {
    if (losers.length === 0) report('warning', source, problem('ANCHOR_SHARED', detail));
    else report('clash', source, problem('ANCHOR_SHARED', `${detail} It is not trusted for ${first?.entityId}.`));
  }
  const subjects = peersWithAnchor.flatMap(({ source }) => [
    ...new Set(source.rules.signerSubjects.map(({ id }) => id)),
  ]);
  const last = peersWithAnchor.at(-1);
  if (last && exposed.length === 0 && new Set(subjects).size < subjects.length) {
    const shared = `These peers share a CA anchor and a signer subject: ${names}.`;
    report('warning', last.source, problem('ANCHOR_SHARED', shared));
  }
}

/**
 * Peers that share a CA anchor could sign as each other, so the anchor is removed from the losers. A peer with no key
 * left is dropped.
 */
export function resolveSharedAnchors(candidates: readonly CandidatePeer[], report: Reporter): CandidatePeer[] {
  const lost = new Map<CandidatePeer, Claim[]>();
  for (const [claim, peersWithAnchor] of groupBy(candidates, (candidate) => anchorsOf(candidate).map(anchorClaim))) {
    if (peersWithAnchor.length < 2) continue;
    const losers = losersAmong(peersWithAnchor, claim);
    reportSharers(peersWithAnchor, losers, report);
    for (const loser of losers) lost.set(loser, [...(lost.get(loser) ?? []), claim]);
  }
  return candidates.flatMap((candidate) => {
    const claims = lost.get(candidate);
    if (!claims) return candidate;
    const signingCertificates = candidate.metadata.signingCertificates.filter(
      (one) => !claims.includes(anchorClaim(one)),
    );
    return signingCertificates.length > 0
      ? { ...candidate, metadata: { ...candidate.metadata, signingCertificates } }
      : [];
  });
}

/**
 * Warns if one peer's certificate was issued by a CA that is another peer's anchor without signerSubjects, because it
 * could sign as that peer.
 */
export function warnOfNestedAnchors(candidates: readonly CandidatePeer[], report: Reporter): void {
  const unpinned = candidates.filter((candidate) => !hasSubjects(candidate));
  const owners = new Map(
    unpinned.flatMap((candidate) => anchorsOf(candidate).map(({ subject }) => [subject, candidate])),
  );
  for (const candidate of owners.size > 0 ? candidates : []) {
    const exposed = candidate.metadata.signingCertificates
      .map(({ issuer, isSelfIssued }) => !isSelfIssued && owners.get(issuer))
      .find((owner) => owner && owner !== candidate);
    if (!exposed) continue;
    const detail = `${candidate.entityId} has a certificate from the CA that anchors ${exposed.entityId}, so it could sign as that peer.`;
    return report('warning', exposed.source, problem('ANCHOR_SHARED', detail));
  }
}
