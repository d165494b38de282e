import { assemble, type Assembled } from '../config/assemble.js';
import { type Blueprint, type LoadOptions, readBlueprint } from '../config/blueprint.js';
import { suppliersFor } from './suppliers.js';

/**
 * Loads everything for a command, and writes nothing. With `fetch: 'missing'` a copy on disk is taken as it is,
 * which is what the running server has.
 */
export async function loadOnce(
  options: LoadOptions,
  fetch: 'all' | 'missing' = 'all',
): Promise<Assembled & { blueprint: Blueprint }> {
  const blueprint = await readBlueprint(options);
  const suppliers = await suppliersFor(blueprint, () => options.now);
  const { feeds } = suppliers;
  await Promise.all(
    [...feeds.values()].filter(({ isCurrent }) => fetch === 'all' || !isCurrent).map((feed) => feed.refresh()),
  );
  const { deployment, findings } = await assemble(blueprint, suppliers, options.now);
  for (const { remote, declared } of blueprint.sources) {
    const { failure, isCurrent } = (remote && feeds.get(remote.id)) ?? {};
    if (!failure) continue;
    // An outage is the peer's affair, and passes. A document that arrives and is refused will be refused again.
    const isFault = fetch === 'all' && !isCurrent && failure.code !== 'METADATA_FETCH_FAILED';
    findings[isFault ? 'fault' : 'warn'](declared.json.place(['url']), failure);
  }
  if (fetch === 'all') await suppliers.revocations?.prepare(deployment);
  for (const { sources, watch } of suppliers.revocations?.all ?? []) {
    const declared = blueprint.sources.find(({ declared: { key } }) => sources.includes(key))?.declared;
    if (watch.failure && declared)
      findings.warn(
        declared.json.place([declared.value.crlUrls.includes(watch.order.url) ? 'crlUrls' : 'revocation']),
        watch.failure,
      );
  }
  return { deployment, findings, blueprint };
}
