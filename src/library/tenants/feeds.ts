import { MetadataFeed } from '../../federation/feeds/feed.js';
import { secondsUntilStale } from '../../federation/feeds/fetch.js';
import type { RemoteSource } from '../../federation/feeds/remote-source.js';
import type { Problem } from '../../util/errors.js';
import { FairQueue } from '../../util/fair-queue.js';

/** While a failed fetch leaves a copy in use, no request waits for another attempt for this long. */
const RETRY_MS = 300_000;

/** The result of fetching a tenant's metadata URL. */
export interface FetchedMetadata {
  /** It has the latest good document, if there is one. */
  readonly feed: MetadataFeed;
  /** Why the latest attempt failed, if it did. */
  readonly failure?: Problem;
  readonly dueAt: number;
}

/**
 * Fetches tenants' metadata URLs when a tenant is in use. The feeds are never started, so they have no timers and write
 * nothing to disk. Each fetch has a new feed, so that every process reaches the same result, whatever it has seen before.
 */
export class TenantFeeds {
  private readonly queue = new FairQueue({ running: 64, perOwner: 2, waiting: 200 }, 'fetches of tenants’ metadata');
  private readonly fetching = new Set<MetadataFeed>();
  private isStopped = false;

  constructor(private readonly clock: () => number) {}

  isFresh({ feed, dueAt }: FetchedMetadata): boolean {
    return feed.isCurrent && this.clock() < dueAt;
  }

  /** Fetches the source, unless `earlier` is a fresh copy of it. If the fetch fails, an unexpired copy stays in use. */
  async metadataOf(owner: string, source: RemoteSource, earlier?: FetchedMetadata): Promise<FetchedMetadata> {
    const copy = earlier?.feed.source.id === source.id ? earlier : undefined;
    if (copy && this.isFresh(copy)) return copy;
    const feed = await this.queue.run(owner, () => this.fetch(source));
    const { document, failure } = feed;
    if (document && !failure) return { feed, dueAt: this.clock() + secondsUntilStale(document, source) * 1000 };
    return { feed: copy?.feed.isCurrent ? copy.feed : feed, failure, dueAt: this.clock() + RETRY_MS };
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    await Promise.allSettled([...this.fetching].map((feed) => feed.stop()));
  }

  private async fetch(source: RemoteSource): Promise<MetadataFeed> {
    const feed = new MetadataFeed(source, '', this.clock);
    this.fetching.add(feed);
    try {
      if (!this.isStopped) await feed.refresh();
      return feed;
    } finally {
      this.fetching.delete(feed);
    }
  }
}
