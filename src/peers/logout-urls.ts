import { normalizeUrl } from '../base/urls.js';
import { problem } from '../errors.js';
import { hasAdditions, urlClaim } from './history.js';
import { RANK, rankOf } from './rank.js';
import { type CandidatePeer, type Reporter, claimTimeOf } from './source.js';

/** A service may or may not tell its tenants apart by the query, so a URL is claimed both with and without it. */
const urlVariants = (location: string): string[] => [
  normalizeUrl(location),
  `${normalizeUrl(location).replace(/[?#].*/, '')}?*`,
];

/** For each spelling of a logout URL, the earliest time at which one of the offers listed it. */
function firstListed(candidates: readonly CandidatePeer[]): Map<string, number> {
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
 * Signet signs a LogoutRequest for whatever NameID an IdP chose, so an IdP that moved its logout URL to another’s
 * could end that one’s sessions. Tenants of one vendor share such a URL from the start, and keep it.
 */
export function resolveLogoutUrlClaims(
  candidates: readonly CandidatePeer[],
  report: Reporter,
): readonly CandidatePeer[] {
  // A federation vouches for its members’ URLs.
  const mayHaveMoved = ({ source }: CandidatePeer): boolean =>
    rankOf(source) !== RANK.federation && Boolean(source.fetched?.history && hasAdditions(source.fetched.history));
  if (!candidates.some(mayHaveMoved)) return candidates;
  const byAnyone = firstListed(candidates);
  return candidates.map((candidate) => {
    if (!mayHaveMoved(candidate)) return candidate;
    const own = firstListed([candidate]);
    const { entityId, metadata, source } = candidate;
    const logoutServices = metadata.logoutServices.filter(({ location }) =>
      urlVariants(location).every((variant) => own.get(variant) === byAnyone.get(variant)),
    );
    if (logoutServices.length === metadata.logoutServices.length) return candidate;
    const detail = `${entityId} has added a SingleLogoutService that another peer had first, so no logout is sent there.`;
    report(
      'warning',
      source,
      problem('PEER_URL_CONTESTED', detail, { fix: 'If both use it, load this one from a file.' }),
    );
    return { ...candidate, metadata: { ...metadata, logoutServices } };
  });
}
