import { parseWebUrl } from '../base/urls.js';
import { acsServicesOf } from '../metadata/model.js';
import { urlClaim } from './history.js';
import { wasAddedByPublisher } from './rank.js';
import { type CandidatePeer, claimTimeOf } from './source.js';

/** What listing a template’s ACS URL earns an SP. `delivery`: the template, but only in a login that goes to that URL. */
export type AcsGrant = 'whole' | 'delivery' | 'none';

/** The evidence that an ACS URL is an SP’s own. A publisher can improve none of it by changing its document. */
interface AcsEvidence {
  readonly offer: CandidatePeer;
  readonly isFile: boolean;
  /** The URL is on the origin of its entity ID or of its metadata URL, or its file lists no other origin. */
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
    offer: candidate,
    isFile: !source.fetched,
    isOwnOrigin,
    claimedSince: claimTimeOf(candidate, urlClaim('acs', url)),
  };
}

/** One that had the URL from the start beats a latecomer. Otherwise it must be better in some way, and worse in none. */
function outranks(a: AcsEvidence, b: AcsEvidence): boolean {
  if (a.claimedSince === 0 && b.claimedSince > 0) return true;
  const advantages = [
    Number(a.isFile) - Number(b.isFile),
    Number(a.isOwnOrigin) - Number(b.isOwnOrigin),
    b.claimedSince - a.claimedSince,
  ];
  return advantages.every((advantage) => advantage >= 0) && advantages.some((advantage) => advantage > 0);
}

/** `isComplete`: every source has a document, so no rival is unseen. */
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
  return new Map(all.map((evidence) => [evidence.offer, grantFor(evidence)]));
}
