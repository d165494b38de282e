import { memoize } from '../base/memo.js';
import { nearMissAmong } from '../base/near-miss.js';
import { normalUrl } from '../base/urls.js';
import { SignetError } from '../errors.js';
import { BINDINGS, consumersOf, type Service } from '../metadata/model.js';
import type { Peer } from '../peers/peer.js';
import type { Consumer } from '../peers/templates.js';
import type { Party } from '../saml/endpoint.js';

/** An SP may have a thousand services, so each location is parsed only once. */
export const normalLocation = memoize(({ location }: Service): string => normalUrl(location));

const consumerAt = ({ location, binding }: Service): Consumer => ({
  consumerUrl: location,
  binding: binding === 'Artifact' || binding === 'PAOS' ? binding : undefined,
});

/** The SP’s AssertionConsumerServices that suit the binding asked for, the default first. With none asked, a browser’s. */
export function consumersFor({ responseBindings }: Party, { metadata }: Peer, asked?: string): readonly Service[] {
  if (asked === BINDINGS.POST || (!metadata.allConsumers && asked !== BINDINGS.PAOS)) return metadata.loginServices;
  const usable = consumersOf(metadata).filter(({ binding }) => responseBindings.includes(binding));
  if (asked === undefined) return usable.filter(({ binding }) => binding !== 'PAOS');
  const suited = usable.filter(({ binding }) => BINDINGS[binding] === asked);
  return suited.length > 0 || asked === BINDINGS.PAOS ? suited : metadata.loginServices;
}

/** Always one from the SP's metadata, whatever the request says and whoever signed it. */
export function chooseConsumer(
  { entityId }: Peer,
  services: readonly Service[],
  url?: string,
  index?: number,
): Consumer {
  const wanted = url && normalUrl(url);
  const chosen = services.find((service) =>
    wanted ? normalLocation(service) === wanted : index === undefined || service.index === index,
  );
  if (chosen) return consumerAt(chosen);
  const hint = url
    ? nearMissAmong(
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

/** For a login that begins at the IdP. */
export const defaultConsumer = (idp: Party, peer: Peer): Consumer => chooseConsumer(peer, consumersFor(idp, peer));

/** The metadata or the settings may have changed while a request waited. */
export function requireConsumer(idp: Party, peer: Peer, { consumerUrl, binding }: Consumer): void {
  const services = consumersFor(idp, peer, BINDINGS[binding ?? 'POST']);
  chooseConsumer(
    peer,
    services.filter((service) => service.binding === (binding ?? 'POST')),
    consumerUrl,
  );
}
