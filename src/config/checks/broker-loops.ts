import type { Peer } from '../../federation/peers/peer.js';
import type { AnyEndpoint } from '../model.js';

/**
 * Finds each upstream IdP of a broker that leads back to that broker through the endpoints of this server. A broker is
 * an IdP endpoint whose users log in at another IdP, through one of this server's SPs.
 */
export function findBrokerLoops(endpoints: readonly AnyEndpoint[]): { broker: AnyEndpoint; upstream: Peer }[] {
  const idps = endpoints.filter(({ role }) => role === 'idp');
  // Returns the IdPs of this server that are upstreams of `idp`, each as a peer and as an endpoint.
  const upstreamsOf = (idp: AnyEndpoint): [Peer, AnyEndpoint][] => {
    // This is the SP through which `idp` sends its users upstream. It is undefined if `idp` is not a broker.
    const sp = endpoints.find(({ id }) => idp.role === 'idp' && idp.users.brokerThrough(id));
    return (sp ? idps : []).flatMap((localIdp) => {
      const peer = sp && sp.peers.get(localIdp.entityId);
      return peer ? [[peer, localIdp] as [Peer, AnyEndpoint]] : [];
    });
  };
  const reaches = (start: AnyEndpoint, target: AnyEndpoint): boolean => {
    const seen = new Set([start]);
    // Iterating a Set also visits the elements that are added meanwhile, so this is a breadth-first search.
    for (const idp of seen) for (const [, next] of upstreamsOf(idp)) seen.add(next);
    return seen.has(target);
  };
  return idps.flatMap((broker) =>
    upstreamsOf(broker).flatMap(([upstream, localIdp]) => (reaches(localIdp, broker) ? { broker, upstream } : [])),
  );
}
