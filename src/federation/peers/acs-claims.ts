import { parseWebUrl } from '../../util/urls.js';
import { acsServicesOf } from '../metadata/model.js';
import { urlClaim } from './history.js';
import { appearedAfterFirstFetch } from './rank.js';
import { type CandidatePeer, claimTimeOf } from './source.js';

/**
 * An assertion template, which configures the attributes that an SP receives, can select SPs by ACS URL. Any SP can
 * list any URL in its metadata, so what it gets depends on the evidence that it owns the URL. With `whole` it gets the
 * template for all its logins, with `delivery` only for Responses sent to that URL, and with `none` not at all.
 */
export type AcsGrant = 'whole' | 'delivery' | 'none';

/** The evidence that an ACS URL belongs to an SP. A publisher cannot improve any of it by changing its own metadata. */
interface AcsEvidence {
  readonly candidate: CandidatePeer;
  /** True if the admin supplied the SP's metadata, so that it is not fetched from a URL. */
  readonly isFile: boolean;
  /**
   * True if the ACS URL has the same web origin as the SP's entity ID or metadata URL, or if the SP's metadata file
   * lists ACS URLs on no other origin. The entity ID does not count if the publisher added the entity after the first
   * fetch.
   */
  readonly isOwnOrigin: boolean;
  /**
   * When the SP first listed the URL. The value 0 means "from the start": the URL is in a file, or was in the first
   * valid document that Signet fetched from the metadata URL.
   */
  readonly claimedSince: number;
}

function evidenceFor(candidate: CandidatePeer, url: string): AcsEvidence {
  const { entityId, metadata, source } = candidate;
  const { origin } = new URL(url);
  const hasSameOrigin = (otherUrl: string): boolean => parseWebUrl(otherUrl)?.origin === origin;
  const isOwnOrigin =
    (hasSameOrigin(entityId) && !appearedAfterFirstFetch(candidate)) ||
    (source.fetched
      ? hasSameOrigin(source.fetched.url)
      : acsServicesOf(metadata).every(({ location }) => hasSameOrigin(location)));
  return {
    candidate,
    isFile: !source.fetched,
    isOwnOrigin,
    claimedSince: claimTimeOf(candidate, urlClaim('acs', url)),
  };
}

/**
 * True if `a` has the better claim to the URL. An SP that listed the URL from the start outranks one that added it
 * later. Otherwise `a` must be better in at least one of `isFile`, `isOwnOrigin` and `claimedSince`, and worse in none.
 */
function outranks(a: AcsEvidence, b: AcsEvidence): boolean {
  if (a.claimedSince === 0 && b.claimedSince > 0) return true;
  const advantages = [
    Number(a.isFile) - Number(b.isFile),
    Number(a.isOwnOrigin) - Number(b.isOwnOrigin),
    b.claimedSince - a.claimedSince,
  ];
  return advantages.every((advantage) => advantage >= 0) && advantages.some((advantage) => advantage > 0);
}

/**
 * Decides the grant of each SP that lists one ACS URL. If `allSourcesLoaded` is false, a source that has no document
 * yet may contain a rival, so having listed the URL from the start is not enough for a `whole` grant.
 */
export function resolveAcsClaims(
  url: string,
  claimants: readonly CandidatePeer[],
  allSourcesLoaded: boolean,
): Map<CandidatePeer, AcsGrant> {
  const allEvidence = claimants.map((candidate) => evidenceFor(candidate, url));
  const grantFor = (claimant: AcsEvidence): AcsGrant => {
    if (claimant.isFile && claimant.isOwnOrigin) return 'whole';
    if (allEvidence.some((rival) => outranks(rival, claimant))) return 'none';
    if (allEvidence.some((rival) => rival !== claimant && !outranks(claimant, rival))) return 'delivery';
    // The SP outranks every rival, or has none. It still needs some evidence of its own for a `whole` grant.
    return claimant.isFile || claimant.isOwnOrigin || (claimant.claimedSince === 0 && allSourcesLoaded)
      ? 'whole'
      : 'delivery';
  };
  return new Map(allEvidence.map((evidence) => [evidence.candidate, grantFor(evidence)]));
}
