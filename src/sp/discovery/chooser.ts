import type { PeerDirectory } from '../../federation/peers/directory.js';
import { displayOf, hasCurrentMetadata, type Peer, type PeerDisplay } from '../../federation/peers/peer.js';
import type { RequestContext } from '../../saml/context.js';
import { sameItems } from '../../util/memoize.js';
import { withTimeout } from '../../util/timeout.js';
import type { SpEndpoint } from '../endpoint.js';
import { idpForAddress } from './domains.js';
import { IdpIndex, searchIndexOf } from './search.js';

/** The URL of the chooser page. Choosing an IdP adds `idp` to its parameters, and searching adds `q`. */
interface ChooserLocation {
  readonly url: string;
  readonly parameters: Readonly<Record<string, string | undefined>>;
}

export interface ChooserOptions {
  readonly location: ChooserLocation;
  readonly search?: string;
  readonly loginHint?: string;
  /** The entity IDs to choose from. By default, all peers. */
  readonly allowedIdps?: readonly string[];
  /** True if the external discovery service has already been used, or must not be. */
  readonly skipDiscoveryService?: boolean;
}

export type IdpOption = PeerDisplay & { readonly entityId: string };

export interface IdpChoice {
  readonly kind: 'choose-idp';
  readonly location: ChooserLocation;
  readonly search: string;
  /** The IdP that this browser chose last. It is not repeated in `idps`. */
  readonly last?: IdpOption;
  readonly idps: readonly IdpOption[];
  /** The number of further IdPs that do not fit on the page. */
  readonly notShownCount: number;
}

const MAX_SHOWN = 500;
const MAX_SEARCH_LENGTH = 320;
/**
 * The maximum number of MDQ lookups for `allowedIdps`. That list can come from the IDPList of an AuthnRequest, which an
 * unauthenticated sender may have written.
 */
const MAX_MDQ_LOOKUPS = 10;
const MDQ_WAIT_SECONDS = 2;
const REMEMBERED_SECONDS = 365 * 86_400;

export function rememberChoice(sp: SpEndpoint, entityId: string, { browser }: RequestContext): void {
  const value = Buffer.from(entityId).toString('base64url');
  if (!sp.peers.solePeer && browser.cookie(sp, 'idp') !== value)
    browser.setCookie(sp, 'idp', value, REMEMBERED_SECONDS);
}

export async function lastChoice(sp: SpEndpoint, { browser, now }: RequestContext): Promise<Peer | undefined> {
  const entityId = Buffer.from(browser.cookie(sp, 'idp') ?? '', 'base64url').toString();
  await sp.peers.load(entityId, browser.address);
  const peer = sp.peers.get(entityId);
  return peer && hasCurrentMetadata(peer, now) ? peer : undefined;
}

/**
 * The last result (`all`) of `candidatesOf` for each SP. The result is reused while `queried`, the IdPs that were found
 * for the MDQ sources' `entityIds` settings, is unchanged.
 */
const candidatesCache = new WeakMap<PeerDirectory, { queried: readonly Peer[]; all: readonly Peer[] }>();

/**
 * Returns the IdPs to choose from. The same array is returned while the peers are unchanged, so that its search index
 * stays cached.
 */
export async function candidatesOf(
  { peers }: SpEndpoint,
  allowedIdps: readonly string[] | undefined,
  { browser }: RequestContext,
): Promise<readonly Peer[]> {
  if (!allowedIdps && !peers.mdqPeers) return peers.all;
  const entityIds = allowedIdps ?? [...new Set(peers.mdqPeers?.configuredEntityIds)];
  const loading = (allowedIdps?.slice(0, MAX_MDQ_LOOKUPS) ?? entityIds).flatMap(
    (entityId) => peers.load(entityId, browser.address) ?? [],
  );
  // A slow or failed lookup must not block the page, so the IdPs that have been loaded by then are used.
  await withTimeout(MDQ_WAIT_SECONDS, () => Promise.all(loading)).catch(() => undefined);
  const found = entityIds.flatMap((entityId) => peers.get(entityId) ?? []);
  if (allowedIdps) return found;
  const cached = candidatesCache.get(peers);
  if (cached && sameItems(cached.queried, found)) return cached.all;
  const candidates = [...new Set([...peers.all, ...found])];
  candidatesCache.set(peers, { queried: found, all: candidates });
  return candidates;
}

export const acceptsLogins = (idp: Peer, now: number): boolean =>
  hasCurrentMetadata(idp, now) && idp.metadata.ssoServices.length > 0;

/**
 * Picks an IdP by the domain of a mail address. An address that the user typed (`search`) is compared with each IdP's
 * `domains` setting and then with its scopes. A login hint is compared only with the `domains` setting.
 */
export function idpFromSearchOrHint(
  candidates: readonly Peer[],
  { search, loginHint }: ChooserOptions,
  now: number,
): Peer | undefined {
  const peer =
    search === undefined ? idpForAddress(candidates, loginHint, false) : idpForAddress(candidates, search, true);
  return peer && acceptsLogins(peer, now) ? peer : undefined;
}

export async function buildChooser(
  sp: SpEndpoint,
  candidates: readonly Peer[],
  options: ChooserOptions,
  context: RequestContext,
): Promise<IdpChoice> {
  const { browser, now } = context;
  const { location, allowedIdps } = options;
  const index = await searchIndexOf(candidates);
  const search = options.search?.trim().slice(0, MAX_SEARCH_LENGTH) ?? '';
  const language = index.languageFor(browser.languages);
  const found = index.find(search, language, now);
  const remembered = await lastChoice(sp, context);
  // The remembered IdP is shown only if it matches the search. It gets an index of its own, because an IdP from an MDQ
  // service might not be among the candidates.
  const [last] =
    remembered && allowedIdps?.includes(remembered.entityId) !== false
      ? new IdpIndex([remembered]).find(search, language, now)
      : [];
  const others = last ? found.filter((peer) => peer !== last) : found;
  const toOption = (peer: Peer): IdpOption => ({ entityId: peer.entityId, ...displayOf(peer, [language]) });
  return {
    kind: 'choose-idp',
    location,
    search,
    last: last && toOption(last),
    idps: others.slice(0, MAX_SHOWN).map(toOption),
    notShownCount: Math.max(0, others.length - MAX_SHOWN),
  };
}
