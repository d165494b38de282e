import type { Peer } from '../../federation/peers/peer.js';
import { groupBy } from '../../util/group-by.js';
import { memoize } from '../../util/memoize.js';
import { asciiDomain } from '../../util/urls.js';

type IdpsByDomain = ReadonlyMap<string, readonly Peer[]>;

const idpsByConfiguredDomain = memoize((peers: readonly Peer[]): IdpsByDomain =>
  groupBy(peers, ({ rules }) => rules.domains ?? []),
);

/**
 * Groups IdPs by their scopes. Only scopes that the admin has set, or that come from a file or signed metadata, are
 * used. Otherwise an IdP could list another organisation's domain and collect its users' passwords.
 */
const idpsByScope = memoize((peers: readonly Peer[]): IdpsByDomain =>
  groupBy(peers, ({ scopes, hasTrustedSource }) =>
    scopes && (scopes.isSetByAdmin || hasTrustedSource) ? scopes.domains : [],
  ),
);

/**
 * Returns the IdP for a mail address, by the admin's `domains` and then, with `byScope`, by scopes. The most specific
 * domain decides. If two IdPs have that domain, the result is undefined.
 */
export function idpForAddress(peers: readonly Peer[], address: string | undefined, byScope: boolean): Peer | undefined {
  const domain = /^[^@\s]*@([^@\s]{1,255})$/.exec(address?.trim() ?? '')?.[1];
  const labels = domain ? asciiDomain(domain).split('.') : [];
  for (const groupIdps of byScope ? [idpsByConfiguredDomain, idpsByScope] : [idpsByConfiguredDomain]) {
    const idps = labels.map((_, start) => groupIdps(peers).get(labels.slice(start).join('.'))).find(Boolean);
    if (idps) return idps.length === 1 ? idps[0] : undefined;
  }
  return undefined;
}
