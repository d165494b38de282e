import { MetadataFeed } from '../../federation/feeds/feed.js';
import { problemOf, secondsUntilStale } from '../../federation/feeds/fetch.js';
import type { RemoteSource } from '../../federation/feeds/remote-source.js';
import type { Problem } from '../../util/errors.js';
import { Queue } from '../../util/queue.js';

const FETCHES_AT_ONCE = 64;
const MAX_WAITING = 1000;

/**
 * Fetches tenants' metadata URLs when a tenant is in use. The feeds are never started, so they have no timers and write
 * nothing to disk.
 */
export class TenantFeeds {
  private readonly queue = new Queue(MAX_WAITING, 'fetches of tenants’ metadata');
  private readonly fetching = new Map<MetadataFeed, Promise<void>>();

  constructor(private readonly clock: () => number) {}

  /** Returns a feed for the source, which is `earlier` if that is for the same URL and settings. */
  async feedFor(source: RemoteSource, earlier?: MetadataFeed): Promise<MetadataFeed> {
    const feed = earlier?.source.id === source.id ? earlier : new MetadataFeed(source, '', this.clock);
    feed.source = source;
    if (!feed.isCurrent) await this.fetch(feed);
    return feed;
  }

  /** Fetches a document that is due again. No login waits for that, because the copy in use has not expired. */
  refreshIfDue(feed: MetadataFeed, onFailure: (failure: Problem) => void): void {
    const { document, fetchedAt = 0, source } = feed;
    if (document && this.clock() >= fetchedAt + secondsUntilStale(document, source) * 1000)
      this.fetch(feed).then(
        () => feed.failure && onFailure(feed.failure),
        (thrown: unknown) => onFailure(problemOf(thrown)),
      );
  }

  async stop(): Promise<void> {
    await Promise.allSettled([...this.fetching].flatMap(([feed, attempt]) => [feed.stop(), attempt]));
  }

  private fetch(feed: MetadataFeed): Promise<void> {
    const attempt =
      this.fetching.get(feed) ??
      this.queue.run(FETCHES_AT_ONCE, () => feed.refresh()).finally(() => this.fetching.delete(feed));
    this.fetching.set(feed, attempt);
    return attempt;
  }
}
