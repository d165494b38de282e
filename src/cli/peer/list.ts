import { displayNameOf } from '../../federation/peers/peer.js';
import { pluralize } from '../../util/text.js';
import { loadOrFail } from '../load.js';
import { print, printJson } from '../output.js';

/**
 * Prints one row for each pair of a SamlMetadata object and an endpoint that uses the object. An aggregate therefore
 * takes one row, not one for each entity.
 */
export async function listPeers(directory: string, json = false): Promise<void> {
  const { deployment, parsed } = await loadOrFail(directory);
  // `parsed.sources` are the SamlMetadata objects, and `parsed.plans` says which of them each endpoint lists.
  const peers = parsed.sources.flatMap((source) => {
    const { key } = source.declared;
    const listingEndpoints = parsed.plans
      .filter(({ sources }) => sources.includes(source))
      .map(({ endpoint }) => deployment.endpoints.get(endpoint.id));
    // A SamlMetadata that no endpoint lists still gets one row, which has no endpoint.
    return (listingEndpoints.length > 0 ? listingEndpoints : [undefined]).map((listingEndpoint) => {
      const entities = listingEndpoint?.peers.all.filter(({ rules }) => rules.sourceKey === key) ?? [];
      const onlyEntity = entities.length === 1 ? entities[0] : undefined;
      return {
        key,
        endpoint: listingEndpoint?.key ?? null,
        // This is the peer's role, which is the opposite of the endpoint's.
        role: listingEndpoint ? (listingEndpoint.role === 'idp' ? 'sp' : 'idp') : null,
        entityId: onlyEntity?.entityId ?? null,
        entities: entities.length,
        name: onlyEntity ? displayNameOf(onlyEntity) : null,
        template: onlyEntity?.templates?.login?.key ?? null,
        // `origin` is a text that says where the metadata comes from, such as a file or a URL.
        origin: source.origin,
      };
    });
  });
  if (json) return printJson({ peers });
  if (peers.length === 0) print('There is no peer. Add one with signet peer add.');
  for (const { key, endpoint, role, entityId, entities: entityCount, name, template, origin } of peers) {
    const kind = role === 'sp' ? 'SP' : 'IdP';
    const description = entityId ? `${kind} ${entityId}` : pluralize(entityCount, `usable ${kind}`);
    print([
      `${key}: ${endpoint ? `${description}, at "${endpoint}"` : 'no endpoint lists it'}`,
      `  ${[name !== entityId && `shown as "${name}"`, template && `template "${template}"`, `from ${origin}`].filter(Boolean).join(', ')}`,
    ]);
  }
}
