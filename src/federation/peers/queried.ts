import type { Problem } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import type { Entity, Role } from '../metadata/model.js';
import type { Peer } from './peer.js';
import { candidateFrom, type CandidatePeer, type MdqService, type PeerSource } from './source.js';

interface MdqSource {
  readonly service: MdqService;
  readonly source: PeerSource;
  readonly peerFrom: (entity: Entity) => Peer | undefined;
}

/**
 * The peers that an endpoint gets from metadata query (MDQ) services. Only those that have been looked up are known. A
 * later service is used only after every earlier one has answered that it has no such entity, never because an earlier
 * one is down.
 */
export class QueriedPeers {
  private readonly mdqSources: readonly MdqSource[];

  /**
   * `owners` maps an entity ID to the one source that is allowed to supply it. It has the IDs that the admin chose,
   * through a metadata file or the setting `entityIds`, and those in a signed aggregate.
   */
  constructor(
    sources: readonly PeerSource[],
    private readonly owners: ReadonlyMap<string, PeerSource>,
    role: Role,
    peerOf: (candidate: CandidatePeer) => Peer,
  ) {
    this.mdqSources = sources.flatMap((source) => {
      const peerFrom = memoize((entity: Entity) => {
        const candidate = candidateFrom(source, role, entity);
        return candidate && peerOf(candidate);
      });
      return source.mdqService ? { service: source.mdqService, source, peerFrom } : [];
    });
  }

  /** The entity IDs that the admin listed in `entityIds`. */
  get configuredEntityIds(): string[] {
    return this.mdqSources.flatMap(({ source }) => source.entityIds ?? []);
  }

  /** True if the admin has restricted every MDQ source with the setting `entityIds`. */
  get allHaveEntityIds(): boolean {
    return this.mdqSources.every(({ source }) => source.entityIds);
  }

  /** True if any MDQ service would be asked for this entity ID. */
  mayHave(entityId: string): boolean {
    return this.sourcesFor(entityId).length > 0;
  }

  get(entityId: string): Peer | undefined {
    const result = this.resultFor(entityId);
    return typeof result === 'object' ? result : undefined;
  }

  isNotFound(entityId: string): boolean {
    return this.resultFor(entityId) === 'denied';
  }

  /** True if a service describes the entity, but not in a role that this endpoint can use. */
  isUnusable(entityId: string): boolean {
    return this.resultFor(entityId) === 'unusable';
  }

  /**
   * Asks each service in turn, for as long as the answer is "not found" (`denied`). Lookups are rate-limited by
   * `network`, the IP network of an unauthenticated client, unless the admin listed the ID in `entityIds`.
   */
  async load(entityId: string, network: string | undefined): Promise<void> {
    for (const mdq of this.sourcesFor(entityId)) {
      await mdq.service.load(entityId, mdq.source.entityIds ? undefined : network);
      if (resultFrom(mdq, entityId) !== 'denied') return;
    }
  }

  failure(entityId: string): Problem | undefined {
    return this.sourcesFor(entityId)
      .find((mdq) => resultFrom(mdq, entityId) !== 'denied')
      ?.service.failure(entityId);
  }

  /** Returns the first result other than `denied`, which stands for a service's "not found" answer. */
  private resultFor(entityId: string): MdqResult {
    return (
      this.sourcesFor(entityId)
        .map((mdq) => resultFrom(mdq, entityId))
        .find((result) => result !== 'denied') ?? 'denied'
    );
  }

  /**
   * Returns the sources to ask. An ID with an owner is asked of that owner alone, and so of no source if the owner is
   * not an MDQ source. Any other ID is asked of the sources that `entityIds` does not restrict.
   */
  private sourcesFor(entityId: string): readonly MdqSource[] {
    const owner = this.owners.get(entityId);
    return this.mdqSources.filter(({ source }) => (owner ? source === owner : !source.entityIds));
  }
}

/**
 * What is known about an entity from one service:
 * - `denied`: the service has answered that it has no such entity.
 * - `unusable`: the service has the entity, but not in a usable role. The entity still belongs to this service, so that
 * it cannot escape the service's rules through another source.
 * - `unanswered`: the service has not been asked, or the lookup failed.
 */
type MdqResult = Peer | 'denied' | 'unusable' | 'unanswered';

function resultFrom({ service, peerFrom }: MdqSource, entityId: string): MdqResult {
  const entity = service.entity(entityId);
  if (entity) return peerFrom(entity) ?? 'unusable';
  return service.isNotFound(entityId) ? 'denied' : 'unanswered';
}
