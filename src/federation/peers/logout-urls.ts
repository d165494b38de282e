import { problem } from '../../util/errors.js';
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

/** Returns, for each variant of a logout URL, the earliest time at which any candidate listed it. */
function firstListingTimes(candidates: readonly CandidatePeer[]): Map<string, number> {
  const times = new Map<string, number>();
  for (const candidate of candidates) {
    for (const { location } of candidate.metadata.logoutServices) {
      const time = claimTimeOf(candidate, urlClaim('logout', location));
      for (const variant of urlVariants(location)) times.set(variant, Math.min(times.get(variant) ?? Infinity, time));
    }
  }
  return times;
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
  const earliestTimes = firstListingTimes(candidates);
  return candidates.map((candidate) => {
    if (!mayHaveAddedUrl(candidate)) return candidate;
    const candidateTimes = firstListingTimes([candidate]);
    const { entityId, metadata, source } = candidate;
    const logoutServices = metadata.logoutServices.filter(({ location }) =>
      urlVariants(location).every((variant) => candidateTimes.get(variant) === earliestTimes.get(variant)),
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
