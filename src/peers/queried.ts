import { memoize } from '../base/memo.js';
import type { Problem } from '../errors.js';
import type { Entity, Role } from '../metadata/model.js';
import type { Peer } from './peer.js';
import { type Offer, offerOf, type PeerSource, type QueryService } from './source.js';

/** The peers that an endpoint’s query services give. Only those that have been asked for are known. */
export class QueriedPeers {
  private readonly peers: ((entity: Entity) => Peer | undefined)[];

  constructor(
    private readonly sources: readonly PeerSource[],
    role: Role,
    peerOf: (offer: Offer) => Peer,
  ) {
    this.peers = sources.map((source) =>
      memoize((entity: Entity) => {
        const offer = offerOf(source, role, entity);
        return offer && peerOf(offer);
      }),
    );
  }

  /** Those that the admin listed. */
  get named(): string[] {
    return this.sources.flatMap(({ entityIds = [] }) => entityIds);
  }

  get isListed(): boolean {
    return this.sources.every(({ entityIds }) => entityIds);
  }

  mayHave(entityId: string): boolean {
    return this.servicesFor(entityId).length > 0;
  }

  get(entityId: string): Peer | undefined {
    for (const [at, { service, entityIds }] of this.sources.entries()) {
      const entity = entityIds?.includes(entityId) === false ? undefined : service?.entity(entityId);
      const peer = entity && this.peers[at]?.(entity);
      if (peer) return peer;
    }
    return undefined;
  }

  /** A peer that one service has given does not wait for the others. */
  async load(entityId: string, network: string | undefined): Promise<void> {
    const services = this.servicesFor(entityId);
    const holders = services.filter((service) => service.entity(entityId));
    for (const service of new Set([...holders, ...services])) {
      await service.load(entityId, this.named.includes(entityId) ? undefined : network);
      if (this.get(entityId)) return;
    }
  }

  /** Every service has said that it has no such entity. */
  denies(entityId: string): boolean {
    return this.servicesFor(entityId).every((service) => service.denies(entityId) || service.entity(entityId));
  }

  failure(entityId: string): Problem | undefined {
    return this.servicesFor(entityId).flatMap((service) => service.failure(entityId) ?? [])[0];
  }

  private servicesFor(entityId: string): QueryService[] {
    return this.sources.flatMap(({ service, entityIds }) =>
      service && entityIds?.includes(entityId) !== false ? service : [],
    );
  }
}
