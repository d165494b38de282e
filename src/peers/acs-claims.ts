import { parseWebUrl } from '../base/urls.js';
import { consumersOf } from '../metadata/model.js';
import { urlClaim } from './history.js';
import { isSelfAppointed } from './rank.js';
import { type Offer, since } from './source.js';

/** What listing a template’s ACS URL earns an SP. `delivery`: the template, but only in a login that goes to that URL. */
export type Share = 'whole' | 'delivery' | 'none';

/** The evidence that an ACS URL is an SP’s own. A publisher can improve none of it by changing its document. */
interface Standing {
  readonly offer: Offer;
  readonly isFile: boolean;
  /** The URL is on the origin of its entity ID or of its metadata URL, or its file lists no other origin. */
  readonly isAtHome: boolean;
  readonly time: number;
}

function standingOf(offer: Offer, url: string): Standing {
  const { entityId, metadata, source } = offer;
  const { origin } = new URL(url);
  const isThere = (other: string): boolean => parseWebUrl(other)?.origin === origin;
  const isAtHome =
    (isThere(entityId) && !isSelfAppointed(offer)) ||
    (source.fetched ? isThere(source.fetched.url) : consumersOf(metadata).every(({ location }) => isThere(location)));
  return { offer, isFile: !source.fetched, isAtHome, time: since(offer, urlClaim('acs', url)) };
}

/** One that had the URL from the start beats a latecomer. Otherwise it must be better in some way, and worse in none. */
function beats(a: Standing, b: Standing): boolean {
  if (a.time === 0 && b.time > 0) return true;
  const leads = [Number(a.isFile) - Number(b.isFile), Number(a.isAtHome) - Number(b.isAtHome), b.time - a.time];
  return leads.every((lead) => lead >= 0) && leads.some((lead) => lead > 0);
}

/** `isComplete`: every source has a document, so no rival is unseen. */
export function shareOut(url: string, claimants: readonly Offer[], isComplete: boolean): Map<Offer, Share> {
  const all = claimants.map((offer) => standingOf(offer, url));
  const shareOf = (own: Standing): Share => {
    if (own.isFile && own.isAtHome) return 'whole';
    if (all.some((rival) => beats(rival, own))) return 'none';
    if (all.some((rival) => rival !== own && !beats(own, rival))) return 'delivery';
    return own.isFile || own.isAtHome || (own.time === 0 && isComplete) ? 'whole' : 'delivery';
  };
  return new Map(all.map((standing) => [standing.offer, shareOf(standing)]));
}
