import { createHash } from 'node:crypto';
import { messageOf, type Problem, problem } from '../../util/errors.js';
import type { LimitName } from '../../util/limits.js';
import { inSlices } from '../../util/slices.js';
import { loadMetadata } from '../metadata/load.js';
import type { MetadataDocument } from '../metadata/model.js';
import { expiryOf, isWithdrawal, requireShortLived, requireUnexpired, requireUsable } from '../metadata/validity.js';
import { extendHistory, type MetadataHistory } from '../peers/history.js';
import { type CachedDocument, readCached, writeCached } from './disk-cache.js';
import { type CacheValidators, fetchMetadata, problemOf, secondsUntilStale } from './fetch.js';
import { historyPath, readHistory, writeHistory } from './history-file.js';
import type { RemoteSource } from './remote-source.js';

interface FeedEvents {
  readonly onChange: () => Promise<void>;
  readonly onProblem: (problem: Problem) => void;
}

const MAX_BACKOFF_SECONDS = 300;
const MAX_INTERVAL_SECONDS = 7 * 86_400;

/**
 * One metadata URL that is refreshed periodically, and the last valid copy of its document. A "copy" is the document as
 * one fetch returned it. A failed fetch never replaces the last valid copy.
 */
export class MetadataFeed {
  document?: MetadataDocument;
  /**
   * When each entity ID, URL, CA anchor and scope first appeared at this URL. These times help to decide between
   * two peers that claim the same one. The history is unset until the URL has served a valid copy.
   */
  history?: MetadataHistory;
  fetchedAt?: number;
  nextFetchAt?: number;
  /** The error of the latest attempt, if it failed. */
  failure?: Problem;
  /** The ETag and Last-Modified date of the copy in use, for a conditional request. */
  private validators: CacheValidators = {};
  private digest?: Buffer;
  private consecutiveFailures = 0;
  /**
   * True if the copy in use could not be written to disk, where an older copy may still have keys that were withdrawn.
   */
  private isUnsaved = false;
  private timer?: NodeJS.Timeout;
  /** Set only between `start` and `stop`. While it is unset, nothing is written to disk and no fetch is scheduled. */
  private events?: FeedEvents;
  private attempt?: Promise<void>;
  private readonly stopping = new AbortController();

  constructor(
    public source: RemoteSource,
    public cacheDirectory: string,
    private readonly clock: () => number,
  ) {}

  /** True if the feed has a copy that has not expired. */
  get isCurrent(): boolean {
    return this.document !== undefined && this.clock() < expiryOf(this.document);
  }

  /**
   * Loads the copy on disk, if it still verifies. An expired copy is loaded too: it allows no logins, but it keeps
   * other sources from taking its entity IDs. `knownHistory` is the history of a feed that this one replaces, and is
   * used instead of the history file.
   */
  async restore(knownHistory?: MetadataHistory): Promise<void> {
    const recordFailure = (thrown: unknown): undefined => void (this.failure = problemOf(thrown));
    this.history =
      knownHistory ?? (await readHistory(historyPath(this.cacheDirectory, this.source)).catch(recordFailure));
    try {
      const copy = await readCached(this.cacheDirectory, this.source.url);
      // No copy has expired at the time -Infinity, so `accept` loads an expired one. The expiry is then reported below.
      if (copy) await this.accept(copy, -Infinity);
      if (this.document) requireUnexpired(this.document, this.clock());
    } catch (thrown) {
      recordFailure(thrown);
    }
  }

  /** Fetches the document once. It is written to disk only after the feed has been started. */
  async refresh(): Promise<void> {
    try {
      const limits = { size: this.sizeLimit, seconds: 'metadataFetchSeconds' } as const;
      // While the copy is unsaved, the request is unconditional, so that the bytes arrive again and can be saved.
      const fetched = await fetchMetadata(
        this.source,
        this.isUnsaved ? {} : this.validators,
        limits,
        this.stopping.signal,
      );
      // `fetched` is undefined if the server answered 304 Not Modified.
      const copy = fetched && { ...fetched, fetchedAt: this.clock() };
      const changed = copy && (await this.accept(copy, this.clock()));
      if (!changed && this.document) requireUnexpired(this.document, this.clock());
      [this.fetchedAt, this.failure, this.consecutiveFailures] = [this.clock(), undefined, 0];
      if (changed) await this.events?.onChange();
      if (copy && (changed || this.isUnsaved) && this.events) await this.save(copy, this.events);
    } catch (thrown) {
      this.failure = problemOf(thrown);
      this.consecutiveFailures++;
      this.events?.onProblem(this.failure);
    }
  }

  /** Starts fetching periodically, and resolves when the first attempt has ended. */
  async start(events: FeedEvents): Promise<void> {
    this.events = events;
    await (this.attempt = this.refresh());
    this.schedule();
  }

  /** Schedules the next fetch, replacing any earlier schedule. */
  schedule(): void {
    clearTimeout(this.timer);
    const { events } = this;
    if (!events) return;
    const delay = this.secondsToNextFetch() * 1000;
    this.nextFetchAt = this.clock() + delay;
    this.timer = setTimeout(() => void this.start(events), delay).unref();
  }

  /** Stops fetching, and resolves when any attempt in progress has been aborted. */
  async stop(): Promise<void> {
    this.events = undefined;
    clearTimeout(this.timer);
    this.stopping.abort();
    await this.attempt;
  }

  /**
   * The name of the limit on the download's size. It is `metadataBytes`, which is meant for aggregates, unless the
   * URL's first valid copy had a single entity and `entityMetadataBytes` is lower. The lower limit is preferred because
   * parsing takes many times a document's size in memory.
   */
  private get sizeLimit(): LimitName {
    const { entityMetadataBytes, metadataBytes } = this.source.options.limits;
    return this.history?.soleEntityId && entityMetadataBytes < metadataBytes ? 'entityMetadataBytes' : 'metadataBytes';
  }

  private secondsToNextFetch(): number {
    if (this.consecutiveFailures > 0 || !this.document)
      return Math.min(2 ** Math.max(0, this.consecutiveFailures - 1), MAX_BACKOFF_SECONDS);
    const halfOfRemainingSeconds = (expiryOf(this.document) - this.clock()) / 2000;
    return Math.max(
      1,
      Math.min(secondsUntilStale(this.document, this.source), halfOfRemainingSeconds, MAX_INTERVAL_SECONDS),
    );
  }

  /**
   * Validates a copy and puts it into use. Returns true if it differs from the previous copy. It throws if a new copy
   * is invalid, or has expired by `expiryCheckTime`.
   */
  private async accept({ bytes, fetchedAt, ...validators }: CachedDocument, expiryCheckTime: number): Promise<boolean> {
    const hash = createHash('sha256');
    for await (const slice of inSlices(bytes)) hash.update(slice);
    const digest = hash.digest();
    const changed = !this.digest?.equals(digest);
    if (changed) {
      const document = await loadMetadata(bytes, this.source.options, this.stopping.signal);
      // A document without a usable IdP or SP is normally rejected as a mistake. The exception is a withdrawal: a
      // signed document that may have removed its peers on purpose, and that must replace the old copy so that their
      // keys are no longer trusted. Without a history this is the URL's first copy, which has nothing to withdraw.
      if (this.history && isWithdrawal(document, this.source.options)) requireUnexpired(document, expiryCheckTime);
      else requireUsable(document, expiryCheckTime);
      requireShortLived(document, this.source.options, fetchedAt);
      // Unless the admin has listed the entities in the setting `entityIds`, `extendHistory` throws if a URL that first
      // described a single entity now describes a different one.
      const adminListedEntityIds = this.source.options.entityIds !== undefined;
      this.history = await extendHistory(this.history, document, adminListedEntityIds, fetchedAt);
      [this.document, this.digest] = [document, digest];
    }
    [this.validators, this.fetchedAt] = [validators, fetchedAt];
    return changed;
  }

  /**
   * Writes the history and then the copy to disk. In the other order, a crash between the two writes could leave a copy
   * without a history. After a restart, that copy would count as the URL's first, so everything that the publisher had
   * added since the real first copy would be trusted.
   */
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
