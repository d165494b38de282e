import { groupBy } from '../../base/groups.js';
import { memoize } from '../../base/memo.js';
import { asciiDomain } from '../../base/urls.js';
import type { Peer } from '../../peers/peer.js';

type Routes = ReadonlyMap<string, readonly Peer[]>;

const configuredRoutes = memoize((peers: readonly Peer[]): Routes =>
  groupBy(peers, ({ rules }) => rules.domains ?? []),
);

/** A peer’s own word is not enough to be sent another organisation’s users, who would type their passwords there. */
const scopeRoutes = memoize((peers: readonly Peer[]): Routes =>
  groupBy(peers, ({ scopes, hasTrustedSource }) =>
    scopes && (scopes.isSetByAdmin || hasTrustedSource) ? scopes.domains : [],
  ),
);

/**
 * The one IdP for a mail address: by the admin’s `domains`, and with `byScope` then by scopes. The nearest domain
 * decides, and one that two IdPs have decides nothing.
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
