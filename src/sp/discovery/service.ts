import type { Parameters } from '../../saml/bindings/parameters.js';
import { MAX_URL_LENGTH, normalUrl, withMoreQuery, withoutQuery } from '../../base/urls.js';
import type { SpEndpoint } from '../../config/model.js';
import { SignetError } from '../../errors.js';
import { isCurrent, type Peer } from '../../peers/peer.js';
import type { Exchange } from '../../saml/exchange.js';
import { type Delivery, redirectTo } from '../../saml/outbound/messages.js';
import { discoveryResponseOf } from '../../saml/own/metadata.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import { candidatesOf, chooser, type IdpChoice, lastChoice, rememberChoice, routedIdp } from './chooser.js';

// The Identity Provider Discovery Service Protocol, as the service that another SP sends its users to.

const SINGLE_POLICY = `${NAMESPACES.idpdisc}:single`;
const PARAMETERS = ['entityID', 'return', 'returnIDParam', 'policy'] as const;

/** The SP is looked for in this endpoint’s own sources, then among this server’s SPs and its IdPs’ peers. */
async function returnUrlsOf(
  sp: SpEndpoint,
  entityId: string,
  { endpoints, browser, now }: Exchange,
): Promise<readonly string[]> {
  const all = [...endpoints.values()];
  const local = all.find((other) => other.role === 'sp' && other.entityId === entityId);
  const own = local && discoveryResponseOf(local);
  if (own) return [own];
  for (const peers of [sp.fellows(), ...all.flatMap((other) => (other.role === 'idp' ? other.peers : []))]) {
    await peers.load(entityId, browser.address);
    const peer = peers.get(entityId);
    if (peer?.metadata.discoveryResponses && isCurrent(peer, now)) return peer.metadata.discoveryResponses;
  }
  throw new SignetError('DISCOVERY_RETURN_REFUSED', 'No current metadata here gives that SP a DiscoveryResponse.', {
    received: entityId,
  });
}

/** Only the query is the sender’s. The rest is always the metadata’s own text. */
function checkedReturn(registered: readonly string[], asked: string | undefined): string {
  const wanted = asked && normalUrl(withoutQuery(asked));
  const match = asked ? registered.find((url) => normalUrl(withoutQuery(url)) === wanted) : registered[0];
  if (match && !asked) return match;
  if (match && asked && asked.length <= MAX_URL_LENGTH && !asked.includes('#'))
    return withoutQuery(match) + asked.slice(withoutQuery(asked).length);
  throw new SignetError('DISCOVERY_RETURN_REFUSED', undefined, { expected: registered.join(' or '), received: asked });
}

export async function serveDiscovery(
  sp: SpEndpoint,
  query: Parameters,
  exchange: Exchange,
): Promise<Delivery | IdpChoice> {
  const parameters = Object.fromEntries(PARAMETERS.map((name) => [name, query.get(name) || undefined]));
  const { entityID = '', returnIDParam = 'entityID', policy = SINGLE_POLICY } = parameters;
  const target = checkedReturn(await returnUrlsOf(sp, entityID, exchange), parameters.return);
  if (policy !== SINGLE_POLICY)
    throw new SignetError('REQUEST_INVALID', 'The discovery policy is not supported.', {
      expected: SINGLE_POLICY,
      received: policy,
    });
  if (new URL(target).searchParams.has(returnIDParam))
    throw new SignetError('REQUEST_INVALID', 'The return URL already has the parameter that is to name the IdP.');
  const back = (peer: Peer | undefined): Delivery =>
    redirectTo(
      peer
        ? withMoreQuery(target, new URLSearchParams({ [returnIDParam]: peer.entityId }).toString())
        : new URL(target).href,
    );
  if (query.get('isPassive') === 'true') return back(await lastChoice(sp, exchange));

  const [choosing, named] = [
    { place: { url: sp.urls.discovery, parameters }, search: query.get('q') },
    query.get('idp'),
  ];
  const candidates = await candidatesOf(sp, undefined, exchange);
  await sp.peers.load(named, exchange.browser.address);
  const chosen = named ? sp.peers.require(named, exchange.now) : routedIdp(candidates, choosing, exchange.now);
  if (!chosen) return chooser(sp, candidates, choosing, exchange);
  rememberChoice(sp, chosen.entityId, exchange);
  return back(chosen);
}
