import { acsServicesOf, BINDINGS, type Service } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { AcsTarget } from '../../federation/peers/templates.js';
import type { LocalParty } from '../../saml/endpoint.js';
import { SignetError } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { nearMissHintAmong } from '../../util/near-miss.js';
import { normalizeUrl } from '../../util/urls.js';

/** An SP may have a thousand AssertionConsumerServices (ACSs), so each location is parsed only once. */
export const normalizedLocation = memoize(({ location }: Service): string => normalizeUrl(location));

/** In the result, an undefined `binding` means HTTP-POST. */
const acsTargetOf = ({ location, binding }: Service): AcsTarget => ({
  consumerUrl: location,
  binding: binding === 'Artifact' || binding === 'PAOS' ? binding : undefined,
});

/**
 * Returns the SP's AssertionConsumerServices for the requested binding, default first. With no binding requested, it
 * returns those that a browser can use, which excludes PAOS.
 */
export function acsServicesFor(
  { responseBindings }: LocalParty,
  { metadata }: Peer,
  requestedBinding?: string,
): readonly Service[] {
  // In an SP's metadata, `ssoServices` holds the ACSs for HTTP-POST. `allAcsServices` is set only if the SP also has an
  // ACS for another binding.
  if (requestedBinding === BINDINGS.POST || (!metadata.allAcsServices && requestedBinding !== BINDINGS.PAOS))
    return metadata.ssoServices;
  const usable = acsServicesOf(metadata).filter(({ binding }) => responseBindings.includes(binding));
  if (requestedBinding === undefined) return usable.filter(({ binding }) => binding !== 'PAOS');
  const matching = usable.filter(({ binding }) => BINDINGS[binding] === requestedBinding);
  // If the requested binding is unavailable, a browser falls back to HTTP-POST. An ECP client has no fallback.
  return matching.length > 0 || requestedBinding === BINDINGS.PAOS ? matching : metadata.ssoServices;
}

/**
 * Selects the ACS by URL, or else by index, or else takes the default. The ACS always comes from the SP's metadata,
 * even if a signed request names a different URL.
 */
export function selectAcs({ entityId }: Peer, services: readonly Service[], url?: string, index?: number): AcsTarget {
  const wanted = url && normalizeUrl(url);
  const chosen = services.find((service) =>
    wanted ? normalizedLocation(service) === wanted : index === undefined || service.index === index,
  );
  if (chosen) return acsTargetOf(chosen);
  const hint = url
    ? nearMissHintAmong(
        services.map(({ location }) => location),
        url,
      )
    : '';
  const bindings = [...new Set(services.map(({ binding }) => BINDINGS[binding].split(':').at(-1)))].join(' or ');
  throw new SignetError(
    'ACS_UNKNOWN',
    `The metadata of ${entityId} has no such AssertionConsumerService for ${bindings || 'that binding'}.${hint}`,
    {
      expected: services.map((service) => (url ? service.location : `index ${service.index}`)).join(' or '),
      received: url ?? `index ${index}`,
    },
  );
}

/** Returns the ACS for an IdP-initiated login. */
export const defaultAcs = (idp: LocalParty, peer: Peer): AcsTarget => selectAcs(peer, acsServicesFor(idp, peer));

/**
 * Throws unless the ACS that was selected earlier is still usable, because the metadata or the settings may have
 * changed while the request was stored.
 */
export function requireAcs(idp: LocalParty, peer: Peer, { consumerUrl, binding }: AcsTarget): void {
  const services = acsServicesFor(idp, peer, BINDINGS[binding ?? 'POST']);
  selectAcs(
    peer,
    services.filter((service) => service.binding === (binding ?? 'POST')),
    consumerUrl,
  );
}
