import type { Peer } from '../../federation/peers/peer.js';
import type { AnyEndpoint } from '../model.js';

/** Finds each upstream IdP of a broker that leads back to that broker through the endpoints of this server. */
export function findBrokerLoops(endpoints: readonly AnyEndpoint[]): { broker: AnyEndpoint; upstream: Peer }[] {
  const idps = endpoints.filter(({ role }) => role === 'idp');
  const upstreamsOf = (idp: AnyEndpoint): [Peer, AnyEndpoint][] => {
    const sp = endpoints.find(({ id }) => idp.role === 'idp' && idp.users.brokerThrough(id));
    return (sp ? idps : []).flatMap((local) => {
      const peer = sp && sp.peers.get(local.entityId);
      return peer ? [[peer, local] as [Peer, AnyEndpoint]] : [];
    });
  };
  const reaches = (start: AnyEndpoint, target: AnyEndpoint): boolean => {
    const seen = new Set([start]);
    for (const idp of seen) for (const [, next] of upstreamsOf(idp)) seen.add(next);
    return seen.has(target);
  };
  return idps.flatMap((broker) =>
    upstreamsOf(broker).flatMap(([upstream, local]) => (reaches(local, broker) ? { broker, upstream } : [])),
  );
}
