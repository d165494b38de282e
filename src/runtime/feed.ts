import { createHash } from 'node:crypto';
import { inSlices } from '../base/slices.js';
import type { RemoteSource } from '../config/model.js';
import { type Problem, problem, refusal } from '../errors.js';
import { loadMetadata } from '../saml/metadata/load.js';
import type { MetadataDocument } from '../saml/metadata/model.js';
import { expiryOf, requireUsable } from '../saml/metadata/read.js';
import { fetchMetadata } from './fetch-metadata.js';
import { type Copy, readCopy, writeCopy } from './metadata-cache.js';

export interface FeedEvents {
  readonly onChange: () => Promise<void>;
  readonly onProblem: (problem: Problem) => void;
}

const MAX_BACKOFF_SECONDS = 300;
const MAX_INTERVAL_SECONDS = 7 * 86_400;
/** A cacheDuration of zero cannot mean a fetch for every login. */
const UNCACHEABLE_SECONDS = 60;

/** One metadata URL, and its last good copy. A failed fetch never replaces that. */
export class Feed {
  document?: MetadataDocument;
  fetchedAt?: number;
  nextFetchAt?: number;
  /** Why the latest attempt failed, if it did. */
  failure?: Problem;
  private etag?: string;
  private digest?: Buffer;
  private failures = 0;
  private timer?: NodeJS.Timeout;
  private events?: FeedEvents;
  private readonly stopping = new AbortController();

  constructor(
    public source: RemoteSource,
    public cacheDirectory: string,
    private readonly clock: () => number,
  ) {}

  /** Takes up the copy on disk, if it still passes every check. */
  async restore(): Promise<void> {
    try {
      const copy = await readCopy(this.cacheDirectory, this.source.url);
      if (copy) await this.adopt(copy);
    } catch (thrown) {
      this.failure = refusal(thrown).problem;
    }
  }

  /** One attempt. It writes to disk only once the feed has been started. */
  async refresh(): Promise<void> {
    try {
      const fetched = await fetchMetadata(this.source, this.etag, this.stopping.signal);
      const copy = fetched && { ...fetched, fetchedAt: this.clock() };
      const changed = copy && (await this.adopt(copy));
      if (!changed && this.document) requireUsable(this.document, this.clock());
      [this.fetchedAt, this.failure, this.failures] = [this.clock(), undefined, 0];
      if (changed) await this.events?.onChange();
      if (changed && this.events) await this.save(copy, this.events);
    } catch (thrown) {
      this.failure = refusal(thrown).problem;
      this.failures++;
      this.events?.onProblem(this.failure);
    }
  }

  /** Fetches now and from then on. It resolves when the first attempt has ended. */
  async start(events: FeedEvents): Promise<void> {
    this.events = events;
    await this.refresh();
    this.schedule();
  }

  /** Takes up a changed refreshSeconds. */
  schedule(): void {
    clearTimeout(this.timer);
    const { events } = this;
    if (!events) return;
    const delay = this.secondsToNextFetch() * 1000;
    this.nextFetchAt = this.clock() + delay;
    this.timer = setTimeout(() => void this.start(events), delay).unref();
  }

  stop(): void {
    this.events = undefined;
    clearTimeout(this.timer);
    this.stopping.abort();
  }

  private secondsToNextFetch(): number {
    if (this.failures > 0 || !this.document) return Math.min(2 ** Math.max(0, this.failures - 1), MAX_BACKOFF_SECONDS);
    const { cacheSeconds = Infinity } = this.document;
    const halfOfRemaining = (expiryOf(this.document) - this.clock()) / 2000;
    return Math.max(
      1,
      Math.min(this.source.refreshSeconds, cacheSeconds || UNCACHEABLE_SECONDS, halfOfRemaining, MAX_INTERVAL_SECONDS),
    );
  }

  /** True if it differs from the copy in use. */
  private async adopt({ bytes, etag, fetchedAt }: Copy): Promise<boolean> {
    const hash = createHash('sha256');
    for await (const slice of inSlices([bytes])) hash.update(slice);
    const digest = hash.digest();
    const changed = !this.digest?.equals(digest);
    if (changed) {
      const document = await loadMetadata(bytes, this.source.options);
      requireUsable(document, this.clock());
      [this.document, this.digest] = [document, digest];
    }
    [this.etag, this.fetchedAt] = [etag, fetchedAt];
    return changed;
  }

  private save(copy: Copy, { onProblem }: FeedEvents): Promise<void> {
    return writeCopy(this.cacheDirectory, this.source.url, copy).catch((thrown: unknown) =>
      onProblem(problem('METADATA_CACHE_FAILED', refusal(thrown).message)),
    );
  }
}
