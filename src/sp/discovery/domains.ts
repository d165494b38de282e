import type { Peer } from '../../federation/peers/peer.js';
import { groupBy } from '../../util/group-by.js';
import { memoize } from '../../util/memoize.js';
import { asciiDomain } from '../../util/urls.js';

type Routes = ReadonlyMap<string, readonly Peer[]>;

const configuredRoutes = memoize((peers: readonly Peer[]): Routes =>
  groupBy(peers, ({ rules }) => rules.domains ?? []),
);

/**
 * Only scopes from the admin or a trusted source route users. Otherwise an IdP could claim another organisation's
 * domain and collect its users' passwords.
 */
const scopeRoutes = memoize((peers: readonly Peer[]): Routes =>
  groupBy(peers, ({ scopes, hasTrustedSource }) =>
    scopes && (scopes.isSetByAdmin || hasTrustedSource) ? scopes.domains : [],
  ),
);

/**
 * Returns the IdP for a mail address, by the admin's `domains` and then, with `byScope`, by scopes. The most specific
 * domain decides. If two IdPs have it, there is no result.
 */
export function idpForAddress(peers: readonly Peer[], address: string | undefined, byScope: boolean): Peer | undefined {
  const domain = /^[^@\s]*@([^@\s]{1,255})$/.exec(address?.trim() ?? '')?.[1];
  const labels = domain ? asciiDomain(domain).split('.') : [];
  for (const routesOf of byScope ? [configuredRoutes, scopeRoutes] : [configuredRoutes]) {
    const found = labels.map((_, at) => routesOf(peers).get(labels.slice(at).join('.'))).find(Boolean);
    if (found) return found.length === 1 ? found[0] : undefined;
  }
  return undefined;
}
