import type { CertificateSummary } from '../../security/x509/certificate.js';
import { problem } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { anchorClaim, type Claim } from './history.js';
import { rankOf } from './rank.js';
import { type CandidatePeer, claimTimeOf, type Reporter } from './source.js';

const MAX_PEERS_IN_MESSAGE = 5;

/** Returns the peer's trust anchors: the CA certificates in its metadata, if path validation is enabled. */
const anchorsOf = ({ source, metadata }: CandidatePeer): readonly CertificateSummary[] =>
  source.settings.certPathValidationEnabled ? metadata.signingCertificates.filter(({ isCa }) => isCa) : [];

/**
 * True if the setting `signerSubjects` restricts which of a CA's certificates may sign for this peer. Without it, the
 * holder of any certificate from the CA can sign as the peer.
 */
const hasSignerSubjects = ({ source }: CandidatePeer): boolean => source.rules.signerSubjects.length > 0;

/**
 * Ranks a peer for conflicts over an anchor. A lower rank is more trusted. Metadata that the admin supplied is 0, and
 * all fetched metadata follows in the order of `rankOf`. A URL is less trusted than a file even if the admin listed
 * the URL's entity IDs, because the publisher still chooses the certificates.
 */
const trustRankOf = ({ source }: CandidatePeer): number => (source.fetched ? 1 + rankOf(source) : 0);

/**
 * Returns the peers that lose a shared CA anchor, which never include a peer with `signerSubjects`. Anyone can list a
 * CA's public certificate, so a peer loses only to a rival that is at least as trusted and listed the anchor no later.
 */
function losersAmong(peersWithAnchor: readonly CandidatePeer[], claim: Claim): CandidatePeer[] {
  const claimants = peersWithAnchor.map((candidate, position) => ({
    candidate,
    position,
    trustRank: trustRankOf(candidate),
    // This is when the peer first listed the anchor, or 0 for a file and for the first document fetched from a URL.
    claimedSince: claimTimeOf(candidate, claim),
  }));
  // The inner callback looks at one rival, and returns true if `claimant` loses to it.
  const losers = claimants.filter((claimant) =>
    claimants.some(({ candidate, position, trustRank, claimedSince }) => {
      if (position === claimant.position || trustRank > claimant.trustRank || claimedSince > claimant.claimedSince)
        return false;
      if (trustRank < claimant.trustRank || (claimedSince === 0 && claimant.claimedSince > 0)) return true;
      // The two are equally trusted. If both added the anchor after the first fetch, an earlier time shows only whose
      // URL Signet happened to refresh first, so it does not make the other peer lose.
      if (candidate.source === claimant.candidate.source) return claimedSince === claimant.claimedSince;
      // Of two URLs that had the anchor from the first fetch, the later in the list loses. Two files both lose.
      return claimedSince === 0 && (position < claimant.position || !candidate.source.fetched);
    }),
  );
  return losers.map(({ candidate }) => candidate).filter((candidate) => !hasSignerSubjects(candidate));
}

/**
 * Reports the peers that share an anchor: a clash if any of them loses the anchor, and otherwise a warning if a peer
 * has no `signerSubjects` or if two peers have the same subject.
 */
function reportSharers(
  peersWithAnchor: readonly CandidatePeer[],
  losers: readonly CandidatePeer[],
  report: Reporter,
): void {
  const names = peersWithAnchor
    .slice(0, MAX_PEERS_IN_MESSAGE)
    .map(({ entityId }) => entityId)
    .join(', ');
  const withoutSubjects = peersWithAnchor.filter((candidate) => !hasSignerSubjects(candidate));
  const detail = `These peers share a CA anchor without signerSubjects, so one could sign as another: ${names}.`;
  const peersToReport = losers.length > 0 ? losers : withoutSubjects;
  for (const [source, [firstPeer]] of groupBy(peersToReport, (candidate) => [candidate.source])) {
    if (losers.length === 0) report('warning', source, problem('ANCHOR_SHARED', detail));
    else
      report(
        'clash',
        source,
        problem('ANCHOR_SHARED', `${detail} The anchor is not trusted for ${firstPeer?.entityId}.`),
      );
  }
  const subjects = peersWithAnchor.flatMap(({ source }) => [
    ...new Set(source.rules.signerSubjects.map(({ id }) => id)),
  ]);
  const lastPeer = peersWithAnchor.at(-1);
  if (lastPeer && withoutSubjects.length === 0 && new Set(subjects).size < subjects.length) {
    const sharedSubjectDetail = `These peers share a CA anchor and a signer subject: ${names}.`;
    report('warning', lastPeer.source, problem('ANCHOR_SHARED', sharedSubjectDetail));
  }
}

/**
 * Peers that share a CA anchor could sign as each other, so the anchor is removed from those that `losersAmong`
 * selects. A peer with no signing certificate left is dropped.
 */
export function resolveSharedAnchors(candidates: readonly CandidatePeer[], report: Reporter): CandidatePeer[] {
  const lostAnchors = new Map<CandidatePeer, Claim[]>();
  for (const [claim, peersWithAnchor] of groupBy(candidates, (candidate) => anchorsOf(candidate).map(anchorClaim))) {
    if (peersWithAnchor.length < 2) continue;
    const losers = losersAmong(peersWithAnchor, claim);
    reportSharers(peersWithAnchor, losers, report);
    for (const loser of losers) lostAnchors.set(loser, [...(lostAnchors.get(loser) ?? []), claim]);
  }
  return candidates.flatMap((candidate) => {
    const claims = lostAnchors.get(candidate);
    if (!claims) return candidate;
    const signingCertificates = candidate.metadata.signingCertificates.filter(
      (certificate) => !claims.includes(anchorClaim(certificate)),
    );
    return signingCertificates.length > 0
      ? { ...candidate, metadata: { ...candidate.metadata, signingCertificates } }
      : [];
  });
}

/**
 * Warns if a peer's certificate was issued by a CA that is the anchor of a second peer without `signerSubjects`,
 * because the first peer could then sign as the second. Only the first such pair is reported.
 */
export function warnOfNestedAnchors(candidates: readonly CandidatePeer[], report: Reporter): void {
  const unrestrictedPeers = candidates.filter((candidate) => !hasSignerSubjects(candidate));
  const peerByAnchorSubject = new Map(
    unrestrictedPeers.flatMap((candidate) => anchorsOf(candidate).map(({ subject }) => [subject, candidate])),
  );
  for (const candidate of peerByAnchorSubject.size > 0 ? candidates : []) {
    const exposedPeer = candidate.metadata.signingCertificates
      .map(({ issuer, isSelfIssued }) => !isSelfIssued && peerByAnchorSubject.get(issuer))
      .find((owner) => owner && owner !== candidate);
    if (!exposedPeer) continue;
    const detail = `${candidate.entityId} has a certificate from the CA that anchors ${exposedPeer.entityId}, so it could sign as that peer.`;
    return report('warning', exposedPeer.source, problem('ANCHOR_SHARED', detail));
  }
}
