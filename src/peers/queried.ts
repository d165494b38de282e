import { memoize } from '../base/memo.js';
import type { Problem } from '../errors.js';
import type { Entity, Role } from '../metadata/model.js';
import type { Peer } from './peer.js';
import { type Offer, offerOf, type PeerSource, type QueryService } from './source.js';

interface Asked {
  readonly service: QueryService;
  readonly entityIds?: readonly string[];
  readonly peerFrom: (entity: Entity) => Peer | undefined;
}

/**
 * The peers that an endpoint’s query services give. Only those that have been asked for are known. A later service
 * counts only once each earlier one has said that it has no such peer, and never because that one is down.
 */
export class QueriedPeers {
  private readonly all: readonly Asked[];

  /** `reserved`: the names of pinned sources, which hold even while those have no document. */
  constructor(
    sources: readonly PeerSource[],
    private readonly reserved: ReadonlySet<string>,
    role: Role,
    peerOf: (offer: Offer) => Peer,
  ) {
    this.all = sources.flatMap((source) => {
      const peerFrom = memoize((entity: Entity) => {
        const offer = offerOf(source, role, entity);
        return offer && peerOf(offer);
      });
      return source.service ? { service: source.service, entityIds: source.entityIds, peerFrom } : [];
    });
  }

  /** Those that the admin listed. */
  get named(): string[] {
    return this.all.flatMap(({ entityIds = [] }) => entityIds);
  }

  get isListed(): boolean {
    return this.all.every(({ entityIds }) => entityIds);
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

  async load(entityId: string, network: string | undefined): Promise<void> {
    for (const asked of this.askedAbout(entityId)) {
      await asked.service.load(entityId, asked.entityIds ? undefined : network);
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

  /** A source that lists the name is the last, so that its rules cannot be got round. */
  private askedAbout(entityId: string): readonly Asked[] {
    const eligible = this.reserved.has(entityId)
      ? []
      : this.all.filter(({ entityIds }) => entityIds?.includes(entityId) !== false);
    const last = eligible.findIndex(({ entityIds }) => entityIds);
    return last < 0 ? eligible : eligible.slice(0, last + 1);
  }
}

type Answer = Peer | 'denied' | 'unanswered';

function answerOf({ service, peerFrom }: Asked, entityId: string): Answer {
  const entity = service.entity(entityId);
  if (entity) return peerFrom(entity) ?? 'denied';
  return service.denies(entityId) ? 'denied' : 'unanswered';
}
