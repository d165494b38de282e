import { memoize } from '../base/memo.js';
import type { Problem } from '../errors.js';
import type { Entity, Role } from '../metadata/model.js';
import type { Peer } from './peer.js';
import { type Offer, offerOf, type PeerSource, type QueryService } from './source.js';

interface Asked {
  readonly service: QueryService;
  readonly source: PeerSource;
  readonly peerFrom: (entity: Entity) => Peer | undefined;
}

/**
 * The peers that an endpoint’s query services give. Only those that have been asked for are known. A later service
 * counts only once each earlier one has said that it has no such peer, and never because that one is down.
 */
export class QueriedPeers {
  private readonly all: readonly Asked[];

  /** `owners`: for each name that is pinned or in a signed aggregate, the one source that may serve it. */
  constructor(
    sources: readonly PeerSource[],
    private readonly owners: ReadonlyMap<string, PeerSource>,
    role: Role,
    peerOf: (offer: Offer) => Peer,
  ) {
    this.all = sources.flatMap((source) => {
      const peerFrom = memoize((entity: Entity) => {
        const offer = offerOf(source, role, entity);
        return offer && peerOf(offer);
      });
      return source.service ? { service: source.service, source, peerFrom } : [];
    });
  }

  /** Those that the admin listed. */
  get named(): string[] {
    return this.all.flatMap(({ source }) => source.entityIds ?? []);
  }

  get isListed(): boolean {
    return this.all.every(({ source }) => source.entityIds);
  }

  mayHave(entityId: string): boolean {
    return this.askedAbout(entityId).length > 0;
  }

  get(entityId: string): Peer | undefined {
    const answer = this.answerFor(entityId);
    return typeof answer === 'object' ? answer : undefined;
  }

  denies(entityId: string): boolean {
    return this.answerFor(entityId) === 'denied';
  }

  /** A service describes the entity, but not in a role that this endpoint can use. */
  isUnusable(entityId: string): boolean {
    return this.answerFor(entityId) === 'unusable';
  }

  async load(entityId: string, network: string | undefined): Promise<void> {
    for (const asked of this.askedAbout(entityId)) {
      await asked.service.load(entityId, asked.source.entityIds ? undefined : network);
      if (answerOf(asked, entityId) !== 'denied') return;
    }
  }

  failure(entityId: string): Problem | undefined {
    return this.askedAbout(entityId)
      .find((asked) => answerOf(asked, entityId) !== 'denied')
      ?.service.failure(entityId);
  }

  private answerFor(entityId: string): Answer {
    return (
      this.askedAbout(entityId)
        .map((asked) => answerOf(asked, entityId))
        .find((answer) => answer !== 'denied') ?? 'denied'
    );
  }

  private askedAbout(entityId: string): readonly Asked[] {
    const owner = this.owners.get(entityId);
    return this.all.filter(({ source }) => (owner ? source === owner : !source.entityIds));
  }
}

/** An entity that is `unusable` in this role still belongs to its service, so that it cannot shed that service’s rules. */
type Answer = Peer | 'denied' | 'unusable' | 'unanswered';

function answerOf({ service, peerFrom }: Asked, entityId: string): Answer {
  const entity = service.entity(entityId);
  if (entity) return peerFrom(entity) ?? 'unusable';
  return service.denies(entityId) ? 'denied' : 'unanswered';
}
