import { problem } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { normalizeUrl } from '../../util/urls.js';
import { hasAdditions, urlClaim } from './history.js';
import { RANK, rankOf } from './rank.js';
import { type CandidatePeer, claimTimeOf, type Reporter } from './source.js';

/**
 * Returns the two forms in which logout URLs are compared: the whole URL, and the URL with "?*" in place of its query.
 * Both are needed, because Signet cannot know whether a logout service uses the query to tell tenants apart.
 */
const urlVariants = (location: string): string[] => [
  normalizeUrl(location),
  `${normalizeUrl(location).replace(/[?#].*/, '')}?*`,
];

interface Listing {
  readonly candidate: CandidatePeer;
  readonly location: string;
  /** When the candidate first listed the URL. All URLs that were there at a source's first fetch have the same time. */
  readonly time: number;
}

const listingOf = (candidate: CandidatePeer, location: string): Listing => ({
  candidate,
  location,
  time: claimTimeOf(candidate, urlClaim('logout', location)),
});

/**
 * True if another peer listed this variant before the URL was added. A peer that came to the variant later than this
 * peer did is ignored, so that it cannot block a change to this peer's own URLs.
 */
function isContested({ candidate, time }: Listing, listingsOfVariant: readonly Listing[]): boolean {
  const ownTimes = listingsOfVariant.filter((listing) => listing.candidate === candidate).map(({ time }) => time);
  const ownSince = Math.min(...ownTimes);
  return listingsOfVariant.some(
    (other) => other.candidate !== candidate && other.time < time && other.time <= ownSince,
  );
}

/**
 * Removes a logout URL that an IdP added to its metadata after another IdP already had it. An IdP chooses the NameID of
 * a login, and at logout Signet sends a signed LogoutRequest with that NameID to the IdP's logout URL. A malicious
 * IdP could therefore end sessions at another IdP by listing that IdP's URL. IdPs that had the same URL when Signet
 * first fetched their metadata, such as tenants of one vendor, all keep the URL.
 */
export function resolveLogoutUrlClaims(
  candidates: readonly CandidatePeer[],
  report: Reporter,
): readonly CandidatePeer[] {
  // Only a fetched document that has gained something since the first fetch can have added a URL. A federation's
  // members are exempt, because its operator checks their URLs.
  const mayHaveAddedUrl = ({ source }: CandidatePeer): boolean =>
    rankOf(source) !== RANK.federation && Boolean(source.fetched?.history && hasAdditions(source.fetched.history));
  if (!candidates.some(mayHaveAddedUrl)) return candidates;
  const byVariant = groupBy(
    candidates.flatMap((candidate) =>
      candidate.metadata.logoutServices.map(({ location }) => listingOf(candidate, location)),
    ),
    ({ location }) => urlVariants(location),
  );
  return candidates.map((candidate) => {
    if (!mayHaveAddedUrl(candidate)) return candidate;
    const { entityId, metadata, source } = candidate;
    const logoutServices = metadata.logoutServices.filter(({ location }) =>
      urlVariants(location).every(
        (variant) => !isContested(listingOf(candidate, location), byVariant.get(variant) ?? []),
      ),
    );
    if (logoutServices.length === metadata.logoutServices.length) return candidate;
    const detail = `${entityId} has added a SingleLogoutService that another peer had first, so no logout is sent there.`;
    report(
      'warning',
      source,
      problem('PEER_URL_CONTESTED', detail, {
        fix: 'If both peers use that URL, load this peer’s metadata from a file.',
      }),
    );
    return { ...candidate, metadata: { ...metadata, logoutServices } };
  });
}
