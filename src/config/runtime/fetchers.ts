import { MetadataFeed } from '../../federation/feeds/feed.js';
import { MdqClient } from '../../federation/mdq/client.js';
import type { RevocationFetchers } from '../../federation/revocation/service.js';
import type { ParsedConfig } from '../parse.js';

/**
 * Everything that fetches metadata, CRLs and OCSP responses for one configuration. Each of the `feeds` fetches one
 * metadata URL at intervals, and each of the `mdqServices` is the client of one MDQ service. Both maps are keyed by
 * `RemoteSource.id`, a digest of the URL and of the options for reading its metadata.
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
  // `remote` is set for a metadata URL, and `query` for an MDQ service.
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
      // A changed limit or signer certificate changes the ID, and so creates a new feed for the same URL. The new feed
      // inherits the record of when each claim in the metadata first appeared, because an earlier claim can win.
      const replacedFeed = [...(running?.feeds.values() ?? [])].find(
        ({ source }) => source.key === remote.key && source.url === remote.url,
      );
      await feed.restore(replacedFeed?.history);
    }
    feeds.set(remote.id, feed);
  }
  // The revocation code is loaded on demand, together with its OCSP parser.
  const needsNewRevocationFetchers = !running?.revocations && sources.some(({ rules }) => rules.revocation);
  const revocations = needsNewRevocationFetchers
    ? new (await import('../../federation/revocation/service.js')).RevocationFetchers(server, clock)
    : running?.revocations;
  return { feeds, mdqServices, revocations };
}
