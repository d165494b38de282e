import { assemble, type Assembled } from '../assemble.js';
import { type LoadOptions, parseConfig, type ParsedConfig } from '../parse.js';
import { fetchersFor } from './fetchers.js';

/**
 * Loads the configuration for a CLI command, and writes nothing. With `fetch: 'all'`, every metadata URL and the
 * revocation data are fetched. With `fetch: 'missing'`, a URL is fetched only if the server's cache has no unexpired
 * copy of it, so that the command sees the same metadata as the running server.
 */
export async function loadOnce(
  options: LoadOptions,
  fetch: 'all' | 'missing' = 'all',
): Promise<Assembled & { parsed: ParsedConfig }> {
  const parsed = await parseConfig(options);
  const fetchers = await fetchersFor(parsed, () => options.now);
  const { feeds } = fetchers;
  await Promise.all(
    [...feeds.values()].filter(({ isCurrent }) => fetch === 'all' || !isCurrent).map((feed) => feed.refresh()),
  );
  const { deployment, findings } = await assemble(parsed, fetchers, options.now);
  for (const { remote, declared } of parsed.sources) {
    const { failure, isCurrent } = (remote && feeds.get(remote.id)) ?? {};
    if (!failure) continue;
    // An outage at the publisher is temporary, so it is a warning. A document that arrives and is rejected will be
    // rejected again, so it is an error, unless an unexpired copy can be used instead or the command did not ask to
    // fetch everything.
    const isError = fetch === 'all' && !isCurrent && failure.code !== 'METADATA_FETCH_FAILED';
    findings[isError ? 'error' : 'warn'](declared.json.place(['url']), failure);
  }
  if (fetch === 'all') await fetchers.revocations?.prepare(deployment);
  for (const { sources, fetcher } of fetchers.revocations?.statuses ?? []) {
    // `sources` has the keys (names) of the SamlMetadata objects that need this CRL or OCSP response. A failure is
    // reported at the first of those objects.
    const declared = parsed.sources.find(({ declared: { key } }) => sources.includes(key))?.declared;
    if (fetcher.failure && declared)
      findings.warn(
        declared.json.place([declared.value.crlUrls.includes(fetcher.options.url) ? 'crlUrls' : 'revocation']),
        fetcher.failure,
      );
  }
  return { deployment, findings, parsed };
}
