import { MetadataFeed } from '../../federation/feeds/feed.js';
import { MdqClient } from '../../federation/mdq/client.js';
import type { RevocationFetchers } from '../../federation/revocation/service.js';
import type { ParsedConfig } from '../parse.js';

/**
 * Everything that fetches metadata, CRLs and OCSP answers for one configuration. `feeds` are the metadata URLs that are
 * fetched again at intervals, and `services` are the MDQ services. Both are keyed by `RemoteSource.id`.
 */
export interface Fetchers {
  readonly feeds: ReadonlyMap<string, MetadataFeed>;
  readonly mdqServices: ReadonlyMap<string, MdqClient>;
  readonly revocations?: RevocationFetchers;
}

/** Creates the fetchers, and loads each feed's cached copy. Fetchers that are already `running` are reused. */
export async function fetchersFor(
  { sources, server }: ParsedConfig,
  clock: () => number,
  running?: Fetchers,
): Promise<Fetchers> {
  const feeds = new Map<string, MetadataFeed>();
  const mdqServices = new Map<string, MdqClient>();
  for (const { remote, query } of sources) {
    if (query && !mdqServices.has(query.id))
      mdqServices.set(
        query.id,
        running?.mdqServices.get(query.id) ?? new MdqClient(query, server.metadataCacheDirectory, clock),
      );
    if (!remote || feeds.has(remote.id)) continue;
    const runningFeed = running?.feeds.get(remote.id);
    const feed = runningFeed ?? new MetadataFeed(remote, server.metadataCacheDirectory, clock);
    if (!runningFeed) {
      // A changed limit or signer creates a new feed, which must keep the old feed's history.
      const replaced = [...(running?.feeds.values() ?? [])].find(
        ({ source }) => source.key === remote.key && source.url === remote.url,
      );
      await feed.restore(replaced?.history);
    }
    feeds.set(remote.id, feed);
  }
  // The revocation code is loaded on demand, together with its OCSP parser.
  const isNeeded = !running?.revocations && sources.some(({ rules }) => rules.revocation);
  const revocations = isNeeded
    ? new (await import('../../federation/revocation/service.js')).RevocationFetchers(server, clock)
    : running?.revocations;
  return { feeds, mdqServices, revocations };
}
