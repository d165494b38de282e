import { createHash } from 'node:crypto';
import type { LimitName } from '../../base/limits.js';
import { inSlices } from '../../base/slices.js';
import type { RemoteSource } from '../../config/model.js';
import { messageOf, type Problem, problem } from '../../errors.js';
import { loadMetadata } from '../../metadata/load.js';
import type { MetadataDocument } from '../../metadata/model.js';
import { expiryOf, isWithdrawal, requireShortLived, requireUnexpired, requireUsable } from '../../metadata/validity.js';
import { extendHistory, type MetadataHistory } from '../../peers/history.js';
import { historyPath, readHistory, writeHistory } from './history.js';
import { fetchMetadata, problemOf, secondsUntilStale, type CacheValidators } from './fetch.js';
import { type CachedDocument, readCached, writeCached } from './cache.js';

interface FeedEvents {
  readonly onChange: () => Promise<void>;
  readonly onProblem: (problem: Problem) => void;
}

const MAX_BACKOFF_SECONDS = 300;
const MAX_INTERVAL_SECONDS = 7 * 86_400;

/** One metadata URL, and its last good copy. A failed fetch never replaces that. */
export class MetadataFeed {
  document?: MetadataDocument;
  history?: MetadataHistory;
  fetchedAt?: number;
  nextFetchAt?: number;
  /** Why the latest attempt failed, if it did. */
  failure?: Problem;
  private validators: CacheValidators = {};
  private digest?: Buffer;
  private failures = 0;
  /** The copy in use is not on disk, where an older one may still have keys that have been withdrawn since. */
  private isUnsaved = false;
  private timer?: NodeJS.Timeout;
  private events?: FeedEvents;
  private attempt?: Promise<void>;
  private readonly stopping = new AbortController();

  constructor(
    public source: RemoteSource,
    public cacheDirectory: string,
    private readonly clock: () => number,
  ) {}

  /** It has a copy that has not expired. */
  get isCurrent(): boolean {
    return this.document !== undefined && this.clock() < expiryOf(this.document);
  }

  /** Takes up the copy on disk, if it still verifies. An expired one lets nobody in, but keeps its names from others. */
  async restore(known?: MetadataHistory): Promise<void> {
    const recordFailure = (thrown: unknown): undefined => void (this.failure = problemOf(thrown));
    this.history = known ?? (await readHistory(historyPath(this.cacheDirectory, this.source)).catch(recordFailure));
    try {
      const copy = await readCached(this.cacheDirectory, this.source.url);
      if (copy) await this.accept(copy, -Infinity);
      if (this.document) requireUnexpired(this.document, this.clock());
    } catch (thrown) {
      recordFailure(thrown);
    }
  }

  /** One attempt. It writes to disk only once the feed has been started. */
  async refresh(): Promise<void> {
    try {
      const limits = { size: this.sizeLimit, seconds: 'metadataFetchSeconds' } as const;
      const fetched = await fetchMetadata(
        this.source,
        this.isUnsaved ? {} : this.validators,
        limits,
        this.stopping.signal,
      );
      const copy = fetched && { ...fetched, fetchedAt: this.clock() };
      const changed = copy && (await this.accept(copy, this.clock()));
      if (!changed && this.document) requireUnexpired(this.document, this.clock());
      [this.fetchedAt, this.failure, this.failures] = [this.clock(), undefined, 0];
      if (changed) await this.events?.onChange();
      if (copy && (changed || this.isUnsaved) && this.events) await this.save(copy, this.events);
    } catch (thrown) {
      this.failure = problemOf(thrown);
      this.failures++;
      this.events?.onProblem(this.failure);
    }
  }

  /** Fetches now and from then on. It resolves when the first attempt has ended. */
  async start(events: FeedEvents): Promise<void> {
    this.events = events;
    await (this.attempt = this.refresh());
    this.schedule();
  }

  /** Sets the time of the next fetch, in place of any earlier one. */
  schedule(): void {
    clearTimeout(this.timer);
    const { events } = this;
    if (!events) return;
    const delay = this.secondsToNextFetch() * 1000;
    this.nextFetchAt = this.clock() + delay;
    this.timer = setTimeout(() => void this.start(events), delay).unref();
  }

  /** Resolves when an attempt that was under way has been given up. */
  async stop(): Promise<void> {
    this.events = undefined;
    clearTimeout(this.timer);
    this.stopping.abort();
    await this.attempt;
  }

  /** Reading takes many times a document’s size in memory, which one peer must not be able to ask for. */
  private get sizeLimit(): LimitName {
    const { entityMetadataBytes, metadataBytes } = this.source.options.limits;
    return this.history?.soleEntityId && entityMetadataBytes < metadataBytes ? 'entityMetadataBytes' : 'metadataBytes';
  }

  private secondsToNextFetch(): number {
    if (this.failures > 0 || !this.document) return Math.min(2 ** Math.max(0, this.failures - 1), MAX_BACKOFF_SECONDS);
    const halfOfRemaining = (expiryOf(this.document) - this.clock()) / 2000;
    return Math.max(1, Math.min(secondsUntilStale(this.document, this.source), halfOfRemaining, MAX_INTERVAL_SECONDS));
  }

  /** True if it differs from the copy in use. */
  private async accept({ bytes, fetchedAt, ...validators }: CachedDocument, validAt: number): Promise<boolean> {
    const hash = createHash('sha256');
    for await (const slice of inSlices(bytes)) hash.update(slice);
    const digest = hash.digest();
    const changed = !this.digest?.equals(digest);
    if (changed) {
      const document = await loadMetadata(bytes, this.source.options, this.stopping.signal);
      // A first copy has nothing to withdraw, so one that gives no peer is reported as the mistake that it is.
      if (this.history && isWithdrawal(document, this.source.options)) requireUnexpired(document, validAt);
      else requireUsable(document, validAt);
      requireShortLived(document, this.source.options, fetchedAt);
      const hasEntityIds = this.source.options.entityIds !== undefined;
      this.history = await extendHistory(this.history, document, hasEntityIds, fetchedAt);
      [this.document, this.digest] = [document, digest];
    }
    [this.validators, this.fetchedAt] = [validators, fetchedAt];
    return changed;
  }

  /** The history goes first, so that no copy on disk is ever taken for a first one. */
  private async save(copy: CachedDocument, { onProblem }: FeedEvents): Promise<void> {
    try {
      if (this.history) await writeHistory(historyPath(this.cacheDirectory, this.source), this.history);
      await writeCached(this.cacheDirectory, this.source.url, copy);
      this.isUnsaved = false;
    } catch (thrown) {
      this.isUnsaved = true;
      onProblem(problem('METADATA_CACHE_FAILED', messageOf(thrown)));
    }
  }
}
