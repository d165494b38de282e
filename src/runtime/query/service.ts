import { within } from '../../base/deadline.js';
import { Recent } from '../../base/recent.js';
import { digestOf } from '../../base/tokens.js';
import type { RemoteSource } from '../../config/model.js';
import { clip, messageOf, type Problem, problem, SignetError } from '../../errors.js';
import { loadMetadata } from '../../metadata/load.js';
import type { Entity } from '../../metadata/model.js';
import { MAX_ENTITY_ID_LENGTH } from '../../metadata/reader.js';
import { expiryOf, requireShortLived, requireUnexpired } from '../../metadata/validity.js';
import type { QueryService } from '../../peers/source.js';
import { illegalCharacterIn } from '../../xml/characters.js';
import { fetchMetadata, NoSuchDocument, problemOf, secondsUntilStale, type Validators } from '../feeds/fetch.js';
import type { Copy } from '../feeds/cache.js';
import { Allowance } from './allowance.js';
import { AnswerShelf } from './shelf.js';

interface Known extends Validators {
  readonly entity: Entity;
  readonly expiresAt: number;
  readonly lifeMs: number;
  dueAt: number;
}

interface Miss {
  /** The service’s last word on it was that there is no such entity. */
  readonly isDenied: boolean;
  readonly failure?: Problem;
  readonly retryAt: number;
}

type QueryResult = 'found' | 'unknown' | 'failed' | 'limited';

const MAX_MISSES = 10_000;
/** Of look-ups that strangers set off for entities that are not known. */
const MAX_AT_ONCE = 32;
const DENIED_FOR_MS = 60_000;
const RETRY_MS = 5000;
/** How long a login waits for a newer answer, when it could go on with the one in hand. */
const RENEWAL_WAIT_SECONDS = 1;

/** Such a name would lead out of /entities/, or cannot be in metadata. */
const canBeAskedFor = (entityId: string): boolean =>
  entityId.length <= MAX_ENTITY_ID_LENGTH && !/^\.{1,2}$/.test(entityId) && !illegalCharacterIn(entityId);

/** One `mdqUrl`: the Metadata Query Protocol, with a bounded memory of its answers. */
export class MetadataQueries implements QueryService {
  readonly results: Record<QueryResult, number> = { found: 0, unknown: 0, failed: 0, limited: 0 };
  fetchedAt?: number;
  /** Why the latest look-up failed, if it did. */
  lastFailure?: Problem;
  /** Until it is set, nothing is written to disk. */
  onProblem?: (problem: Problem) => void;
  private readonly known: Recent<Known>;
  private readonly misses = new Recent<Miss>(MAX_MISSES);
  private readonly asking = new Map<string, Promise<void>>();
  private readonly allowance = new Allowance();
  private readonly shelf: AnswerShelf;
  private readonly stopping = new AbortController();
  private strangersAsking = 0;

  constructor(
    readonly source: RemoteSource,
    cacheDirectory: string,
    private readonly clock: () => number,
  ) {
    const { queriedEntities } = source.options.limits;
    this.known = new Recent(queriedEntities);
    this.shelf = new AnswerShelf(cacheDirectory, source.url, queriedEntities);
  }

  get size(): number {
    return this.known.size;
  }

  entity(entityId: string): Entity | undefined {
    return this.known.peek(entityId)?.entity;
  }

  denies(entityId: string): boolean {
    return !canBeAskedFor(entityId) || (this.misses.peek(digestOf(entityId))?.isDenied ?? false);
  }

  failure(entityId: string): Problem | undefined {
    return this.misses.peek(digestOf(entityId))?.failure;
  }

  async load(entityId: string, network?: string): Promise<void> {
    if (!canBeAskedFor(entityId)) return;
    const known = this.known.use(entityId);
    if (this.clock() < (known?.dueAt ?? this.misses.peek(digestOf(entityId))?.retryAt ?? 0)) return;
    // The text may be a slice of a whole message, which the caches would then keep.
    const asked = this.asking.get(entityId) ?? this.begin(clip(entityId), network);
    await within(RENEWAL_WAIT_SECONDS, () => asked).catch(() => undefined);
    const hasAnswer = this.denies(entityId) || this.clock() < (this.known.peek(entityId)?.expiresAt ?? 0);
    if (!hasAnswer) await asked;
  }

  async stop(): Promise<void> {
    this.onProblem = undefined;
    this.stopping.abort();
    await Promise.all(this.asking.values());
  }

  /** Whoever asks meanwhile shares the look-up. */
  private begin(entityId: string, network: string | undefined): Promise<void> {
    const asked = this.lookUp(entityId, network).finally(() => this.asking.delete(entityId));
    this.asking.set(entityId, asked);
    return asked;
  }

  private async lookUp(entityId: string, network: string | undefined): Promise<void> {
    if (!this.known.peek(entityId) && (await this.restore(entityId))) return;
    if (network === undefined || this.known.peek(entityId)) return this.ask(entityId);
    const handBack = this.strangersAsking < MAX_AT_ONCE ? this.allowance.take(network, this.clock()) : undefined;
    if (!handBack) return this.miss(entityId, 'limited', problem('METADATA_QUERY_LIMITED'), 0);
    this.strangersAsking++;
    await this.ask(entityId);
    this.strangersAsking--;
    if (this.known.peek(entityId)) handBack();
  }

  /** Takes up the copy on disk, if it still verifies. True if it is fresh enough to need no look-up. */
  private async restore(entityId: string): Promise<boolean> {
    try {
      const copy = await this.shelf.read(entityId);
      return copy !== undefined && this.clock() < (await this.adopt(entityId, copy)).dueAt;
    } catch {
      return false;
    }
  }

  /** It never rejects, and a failure never replaces a good answer. */
  private async ask(entityId: string): Promise<void> {
    const [known, { url }] = [this.known.peek(entityId), this.source];
    const current = known && this.clock() < known.expiresAt ? known : undefined;
    // Meanwhile, other logins go on with the answer in hand.
    if (this.denies(entityId))
      this.misses.set(digestOf(entityId), { isDenied: true, retryAt: this.clock() + RETRY_MS });
    if (current) current.dueAt = Math.min(this.clock() + RETRY_MS, current.expiresAt);
    try {
      const source = { ...this.source, url: `${url}/entities/${encodeURIComponent(entityId)}` };
      const fetched = await fetchMetadata(source, current ?? {}, QUERY_LIMITS, this.stopping.signal);
      const copy = fetched && { ...fetched, fetchedAt: this.clock() };
      if (copy) await this.adopt(entityId, copy);
      else if (current) current.dueAt = dueAfter(this.clock(), current);
      [this.fetchedAt, this.lastFailure] = [this.clock(), undefined];
      this.results.found++;
      if (copy) await this.onDisk(() => this.shelf.write(entityId, copy));
    } catch (thrown) {
      if (thrown instanceof NoSuchDocument) return this.forget(entityId);
      const failure = (this.lastFailure = problemOf(thrown));
      this.miss(entityId, 'failed', failure, RETRY_MS);
      if (known) known.dueAt = Math.min(this.clock() + RETRY_MS, current?.expiresAt ?? Infinity);
      // Without an answer in hand, the refusal itself is logged.
      if (known) this.onProblem?.({ ...failure, message: `${entityId}: ${failure.message}` });
    }
  }

  private async adopt(entityId: string, { bytes, fetchedAt, ...validators }: Copy): Promise<Known> {
    const options = { ...this.source.options, entityIds: [entityId] };
    const document = await loadMetadata(bytes, options, this.stopping.signal);
    const [entity] = document.entities;
    if (!entity)
      throw new SignetError(
        'METADATA_INVALID',
        'The query service answered with another entity than the one asked for.',
        {
          expected: entityId,
          fix: 'Tell its operator. This can be an attempt to pass one peer off as another.',
        },
      );
    // An entity that has no usable role is an answer too: it replaces the last one, whose keys are thereby withdrawn.
    requireUnexpired(document, this.clock());
    requireShortLived(document, options, fetchedAt);
    const [whyUnusable] = entity.idp || entity.sp ? [] : document.warnings;
    if (whyUnusable) this.onProblem?.(whyUnusable);
    const times = { expiresAt: expiryOf(document), lifeMs: secondsUntilStale(document, this.source) * 1000 };
    const known = { ...validators, ...times, entity, dueAt: dueAfter(fetchedAt, times) };
    this.known.set(entityId, known);
    this.misses.delete(digestOf(entityId));
    return known;
  }

  /** The federation has withdrawn it, or never had it. */
  private async forget(entityId: string): Promise<void> {
    this.known.delete(entityId);
    this.miss(entityId, 'unknown', undefined, DENIED_FOR_MS);
    await this.onDisk(() => this.shelf.remove(entityId));
  }

  private miss(entityId: string, result: QueryResult, failure: Problem | undefined, forMs: number): void {
    this.results[result]++;
    const isDenied = result === 'unknown' || this.denies(entityId);
    this.misses.set(digestOf(entityId), { isDenied, failure, retryAt: this.clock() + forMs });
  }

  private async onDisk(change: () => Promise<void>): Promise<void> {
    if (this.onProblem)
      await change().catch((thrown: unknown) => this.onProblem?.(problem('METADATA_CACHE_FAILED', messageOf(thrown))));
  }
}

const QUERY_LIMITS = { size: 'entityMetadataBytes', seconds: 'metadataQuerySeconds' } as const;

const dueAfter = (time: number, { lifeMs, expiresAt }: Pick<Known, 'lifeMs' | 'expiresAt'>): number =>
  time + Math.min(lifeMs, (expiresAt - time) / 2);
