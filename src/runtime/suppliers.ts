import type { ParsedConfig } from '../config/blueprint.js';
import { MetadataFeed } from './feeds/feed.js';
import { MdqClient } from './query/service.js';
import type { RevocationFetchers } from './revocation/service.js';

/** What fetches metadata, CRLs and OCSP answers for one configuration. The maps go by `RemoteSource.id`. */
export interface Fetchers {
  readonly feeds: ReadonlyMap<string, MetadataFeed>;
  readonly services: ReadonlyMap<string, MdqClient>;
  readonly revocations?: RevocationFetchers;
}

/** Each feed has its copy from disk. Those that are `running` are taken over. */
export async function fetchersFor(
  { sources, server }: ParsedConfig,
  clock: () => number,
  running?: Fetchers,
): Promise<Fetchers> {
  const [feeds, services] = [new Map<string, MetadataFeed>(), new Map<string, MdqClient>()];
  for (const { remote, query } of sources) {
    if (query && !services.has(query.id))
      services.set(
        query.id,
        running?.services.get(query.id) ?? new MdqClient(query, server.metadataCacheDirectory, clock),
      );
    if (!remote || feeds.has(remote.id)) continue;
    const known = running?.feeds.get(remote.id);
    const feed = known ?? new MetadataFeed(remote, server.metadataCacheDirectory, clock);
    if (!known) {
      // A changed limit or signer makes a new feed, which must not forget what the old one knew.
      const replaced = [...(running?.feeds.values() ?? [])].find(
        ({ source }) => source.key === remote.key && source.url === remote.url,
      );
      await feed.restore(replaced?.history);
    }
    feeds.set(remote.id, feed);
  }
  // Loaded on demand, with its parser for OCSP.
  const isNeeded = !running?.revocations && sources.some(({ rules }) => rules.revocation);
  const revocations = isNeeded
    ? new (await import('./revocation/service.js')).RevocationFetchers(server, clock)
    : running?.revocations;
  return { feeds, services, revocations };
}
