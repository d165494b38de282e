import { hasCurrentMetadata, type Peer } from '../../federation/peers/peer.js';
import type { Parameters } from '../../saml/bindings/parameters.js';
import type { RequestContext } from '../../saml/context.js';
import { discoveryResponseOf } from '../../saml/federation-metadata/document.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import { SignetError } from '../../util/errors.js';
import { appendQuery, MAX_URL_LENGTH, normalizeUrl, withoutQuery } from '../../util/urls.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import type { SpEndpoint } from '../endpoint.js';
import {
  buildChooser,
  candidatesOf,
  type IdpChoice,
  lastChoice,
  rememberChoice,
  idpFromSearchOrHint,
} from './chooser.js';

// This file implements the service side of the Identity Provider Discovery Service Protocol, for other SPs to send
// their users to.

const SINGLE_POLICY = `${NAMESPACES.idpdisc}:single`;
const PARAMETERS = ['entityID', 'return', 'returnIDParam', 'policy'] as const;

/**
 * Returns the registered DiscoveryResponse URLs of `entityId`, the SP that sent the user here. `sp` is the endpoint
 * that acts as the discovery service. The requesting SP is looked up among this server's own SPs, then in the metadata
 * sources of `sp`, and then among the peers of this server's IdPs.
 */
async function returnUrlsOf(
  sp: SpEndpoint,
  entityId: string,
  { endpoints, browser, now }: RequestContext,
): Promise<readonly string[]> {
  const allEndpoints = [...endpoints.values()];
  const localSp = allEndpoints.find((endpoint) => endpoint.role === 'sp' && endpoint.entityId === entityId);
  const localReturnUrl = localSp && discoveryResponseOf(localSp);
  if (localReturnUrl) return [localReturnUrl];
  for (const peers of [
    sp.discoveryClients(),
    ...allEndpoints.flatMap((endpoint) => (endpoint.role === 'idp' ? endpoint.peers : [])),
  ]) {
    await peers.load(entityId, browser.address);
    const peer = peers.get(entityId);
    if (peer?.metadata.discoveryResponses && hasCurrentMetadata(peer, now)) return peer.metadata.discoveryResponses;
  }
  throw new SignetError('DISCOVERY_RETURN_REFUSED', 'The SP has no current metadata with a DiscoveryResponse.', {
    received: entityId,
  });
}

/**
 * Returns the URL to send the user back to, which must be a registered URL apart from its query. Only the query is
 * taken from the request. The rest of the URL is always the text from the metadata.
 */
function validateReturnUrl(registered: readonly string[], requested: string | undefined): string {
  const wanted = requested && normalizeUrl(withoutQuery(requested));
  const match = requested ? registered.find((url) => normalizeUrl(withoutQuery(url)) === wanted) : registered[0];
  if (match && !requested) return match;
  if (match && requested && requested.length <= MAX_URL_LENGTH && !requested.includes('#'))
    return withoutQuery(match) + requested.slice(withoutQuery(requested).length);
  throw new SignetError('DISCOVERY_RETURN_REFUSED', undefined, {
    expected: registered.join(' or '),
    received: requested,
  });
}

export async function serveDiscovery(
  sp: SpEndpoint,
  query: Parameters,
  context: RequestContext,
): Promise<BrowserMessage | IdpChoice> {
  const parameters = Object.fromEntries(PARAMETERS.map((name) => [name, query.get(name) || undefined]));
  const { entityID = '', returnIDParam = 'entityID', policy = SINGLE_POLICY } = parameters;
  const returnUrl = validateReturnUrl(await returnUrlsOf(sp, entityID, context), parameters.return);
  if (policy !== SINGLE_POLICY)
    throw new SignetError('REQUEST_INVALID', 'The discovery policy is not supported.', {
      expected: SINGLE_POLICY,
      received: policy,
    });
  if (new URL(returnUrl).searchParams.has(returnIDParam))
    throw new SignetError('REQUEST_INVALID', 'The return URL already has the parameter that is to name the IdP.');
  const redirectBack = (peer: Peer | undefined): BrowserMessage =>
    redirectTo(
      peer
        ? appendQuery(returnUrl, new URLSearchParams({ [returnIDParam]: peer.entityId }).toString())
        : new URL(returnUrl).href,
    );
  if (query.get('isPassive') === 'true') return redirectBack(await lastChoice(sp, context));

  // The chooser page links back to this URL, adding `q` for a search or `idp` for the user's choice.
  const options = { location: { url: sp.urls.discovery, parameters }, search: query.get('q') };
  const namedIdp = query.get('idp');
  const candidates = await candidatesOf(sp, undefined, context);
  await sp.peers.load(namedIdp, context.browser.address);
  const chosen = namedIdp
    ? sp.peers.require(namedIdp, context.now)
    : idpFromSearchOrHint(candidates, options, context.now);
  if (!chosen) return buildChooser(sp, candidates, options, context);
  rememberChoice(sp, chosen.entityId, context);
  return redirectBack(chosen);
}
