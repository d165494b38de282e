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

  /** `owners` maps each entity ID that is pinned or in a signed aggregate to the one source that may serve it. */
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

  get allHaveEntityIds(): boolean {
    return this.mdqSources.every(({ source }) => source.entityIds);
  }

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

  private resultFor(entityId: string): MdqResult {
    return (
      this.sourcesFor(entityId)
        .map((mdq) => resultFrom(mdq, entityId))
        .find((result) => result !== 'denied') ?? 'denied'
    );
  }

  private sourcesFor(entityId: string): readonly MdqSource[] {
    const owner = this.owners.get(entityId);
    return this.mdqSources.filter(({ source }) => (owner ? source === owner : !source.entityIds));
  }
}

/**
 * An entity that is `unusable` in this role still belongs to its service, so that it cannot escape that service's rules
 * through another source.
 */
type MdqResult = Peer | 'denied' | 'unusable' | 'unanswered';

function resultFrom({ service, peerFrom }: MdqSource, entityId: string): MdqResult {
  const entity = service.entity(entityId);
  if (entity) return peerFrom(entity) ?? 'unusable';
  return service.isNotFound(entityId) ? 'denied' : 'unanswered';
}
