import { parseWebUrl } from '../../util/urls.js';
import { acsServicesOf } from '../metadata/model.js';
import { urlClaim } from './history.js';
import { wasAddedByPublisher } from './rank.js';
import { type CandidatePeer, claimTimeOf } from './source.js';

/**
 * What an SP gets for listing an ACS URL that a template names. `whole` is the template for all logins, and `delivery`
 * is the template only for Responses sent to that URL.
 */
export type AcsGrant = 'whole' | 'delivery' | 'none';

/** The evidence that an ACS URL belongs to an SP. A publisher cannot improve any of it by changing its own metadata. */
interface AcsEvidence {
  readonly candidate: CandidatePeer;
  readonly isFile: boolean;
  /**
   * True if the URL has the origin of the SP's entity ID or metadata URL, or if the SP's metadata file lists no other
   * origin.
   */
  readonly isOwnOrigin: boolean;
  readonly claimedSince: number;
}

function evidenceFor(candidate: CandidatePeer, url: string): AcsEvidence {
  const { entityId, metadata, source } = candidate;
  const { origin } = new URL(url);
  const hasSameOrigin = (other: string): boolean => parseWebUrl(other)?.origin === origin;
  const isOwnOrigin =
    (hasSameOrigin(entityId) && !wasAddedByPublisher(candidate)) ||
    (source.fetched
      ? hasSameOrigin(source.fetched.url)
      : acsServicesOf(metadata).every(({ location }) => hasSameOrigin(location)));
  return {
    candidate: candidate,
    isFile: !source.fetched,
    isOwnOrigin,
    claimedSince: claimTimeOf(candidate, urlClaim('acs', url)),
  };
}

/**
 * An SP that listed the URL in its first copy outranks one that added it later. Otherwise it must be better on one
 * point and worse on none.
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
 * Decides what each SP that lists one ACS URL gets. Unless `allSourcesLoaded`, a source that has no document yet may
 * hide a rival.
 */
export function resolveAcsClaims(
  url: string,
  claimants: readonly CandidatePeer[],
  allSourcesLoaded: boolean,
): Map<CandidatePeer, AcsGrant> {
  const all = claimants.map((candidate) => evidenceFor(candidate, url));
  const grantFor = (own: AcsEvidence): AcsGrant => {
    if (own.isFile && own.isOwnOrigin) return 'whole';
    if (all.some((rival) => outranks(rival, own))) return 'none';
    if (all.some((rival) => rival !== own && !outranks(own, rival))) return 'delivery';
    return own.isFile || own.isOwnOrigin || (own.claimedSince === 0 && allSourcesLoaded) ? 'whole' : 'delivery';
  };
  return new Map(all.map((evidence) => [evidence.candidate, grantFor(evidence)]));
}
