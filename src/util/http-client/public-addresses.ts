import { type LookupAddress, promises as dns } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import ipaddr from 'ipaddr.js';
import { unbracketedHost } from '../urls.js';

/** Loopback, private, link-local and reserved addresses are not public, nor is an IPv6 address that wraps one. */
export function isPublicAddress(address: string): boolean {
  const parsed = ipaddr.process(address);
  // Of IPv6, only 2000::/3 is assigned for global use.
  return parsed.range() === 'unicast' && (parsed.kind() === 'ipv4' || parsed.match(ipaddr.parseCIDR('2000::/3')));
}

/** A customer may see the error, so it does not say whether a name exists in the private network. */
function requirePublic(host: string, addresses: readonly Pick<LookupAddress, 'address'>[]): void {
  if (addresses.length === 0 || !addresses.every(({ address }) => isPublicAddress(address)))
    throw new Error(`${host} has no public address, and Signet contacts no private address for a tenant`);
}

/**
 * Resolves a name for a connection, and fails if any of its addresses is private. The connection then uses exactly these
 * addresses, so a second DNS answer cannot get round the check.
 */
const publicLookup: LookupFunction = (hostname, options, callback) => {
  const lookUp = async (): Promise<LookupAddress[]> => {
    const addresses = await dns.lookup(hostname, { ...options, all: true }).catch(() => []);
    requirePublic(hostname, addresses);
    return addresses;
  };
  lookUp().then(
    (addresses) =>
      options.all ? callback(null, addresses) : callback(null, addresses[0]?.address ?? '', addresses[0]?.family),
    (error: NodeJS.ErrnoException) => callback(error, ''),
  );
};

/**
 * Throws if a URL's host is a private IP address, and otherwise returns the function with which a direct connection must
 * resolve the host's name. A proxy resolves the name itself. The name is then resolved here too, and must be public.
 */
export async function guardedLookupFor({ hostname }: URL, isProxied: boolean): Promise<LookupFunction> {
  const host = unbracketedHost(hostname);
  if (isIP(host)) requirePublic(host, [{ address: host }]);
  else if (isProxied) requirePublic(host, await dns.lookup(host, { all: true }).catch(() => []));
  return publicLookup;
}
