import type { Peer } from '../../federation/peers/peer.js';
import { groupBy } from '../../util/group-by.js';
import { memoize } from '../../util/memoize.js';
import { asciiDomain } from '../../util/urls.js';

type IdpsByDomain = ReadonlyMap<string, readonly Peer[]>;

const idpsByConfiguredDomain = memoize((peers: readonly Peer[]): IdpsByDomain =>
  groupBy(peers, ({ rules }) => rules.domains ?? []),
);

/**
 * Groups IdPs by their scopes, the domains that they may assert users of. A scope counts only if the admin has set it,
 * or it comes from a file or signed metadata. Otherwise an IdP could list another organisation's domain, be sent that
 * organisation's users, and collect their passwords.
 */
const idpsByScope = memoize((peers: readonly Peer[]): IdpsByDomain =>
  groupBy(peers, ({ scopes, hasTrustedSource }) =>
    scopes && (scopes.isSetByAdmin || hasTrustedSource) ? scopes.domains : [],
  ),
);

/**
 * Returns the IdP for a mail address. The IdPs' `domains` settings are tried first, and then their scopes if
 * `mayUseScopes` is true. The address's own domain is tried before its parent domains. If the first domain that matches
 * belongs to several IdPs, the result is undefined.
 */
export function idpForAddress(
  peers: readonly Peer[],
  address: string | undefined,
  mayUseScopes: boolean,
): Peer | undefined {
  const domain = /^[^@\s]*@([^@\s]{1,255})$/.exec(address?.trim() ?? '')?.[1];
  const labels = domain ? asciiDomain(domain).split('.') : [];
  for (const groupIdps of mayUseScopes ? [idpsByConfiguredDomain, idpsByScope] : [idpsByConfiguredDomain]) {
    const idps = labels.map((_, start) => groupIdps(peers).get(labels.slice(start).join('.'))).find(Boolean);
    if (idps) return idps.length === 1 ? idps[0] : undefined;
  }
  return undefined;
}
