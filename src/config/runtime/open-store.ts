import { existsSync } from 'node:fs';
import { dataFileIn, requireLmdb } from '../../store/embedded/integrity.js';
import { MemoryStore } from '../../store/memory/store.js';
import { requireStoreId, storeLostError, withIdCheck } from '../../store/store-id.js';
import type { DurableStore, Store } from '../../store/store.js';
import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import type { ServerSettings } from '../model.js';
import type { StoreSettings } from '../server/store.js';

/**
 * Opens the embedded store or Redis. The code for each is imported on demand, so that a server that does not use it
 * starts faster. A Redis that is down does not prevent the start.
 */
export async function openDurableStore(
  settings: StoreSettings,
  limits: Limits,
  clock: () => number,
  warn?: (warning: Problem) => void,
): Promise<DurableStore> {
  if ('directory' in settings) {
    requireLmdb();
    return new (await import('../../store/embedded/store.js')).EmbeddedStore(settings.directory, limits, clock);
  }
  const redis = new (await import('../../store/redis/store.js')).RedisStore(settings, limits, clock, warn);
  await redis.settled();
  return redis;
}

/**
 * Opens the store, and throws if `storeId` is configured and the store does not contain that ID. Such a store has been
 * emptied or replaced. A Redis that is down is not refused, because its data may be intact.
 */
export async function openExpectedStore(
  settings: StoreSettings,
  { storeId, limits }: Pick<ServerSettings, 'storeId' | 'limits'>,
  clock: () => number,
  warn?: (warning: Problem) => void,
): Promise<DurableStore> {
  // The data file is checked first, because opening the store would create a new one in place of a missing one.
  if (storeId !== undefined && 'directory' in settings && !existsSync(dataFileIn(settings.directory)))
    throw storeLostError(storeId, undefined);
  const store = await openDurableStore(settings, limits, clock, warn);
  const failure = storeId === undefined ? undefined : await requireStoreId(store, storeId).catch(signetErrorOrRethrow);
  if (failure?.code !== 'STORE_LOST') return store;
  await store.close();
  throw failure;
}

/**
 * Opens the server's store. Each later read or write checks that the store still has the configured ID.
 * `currentSettings` is a function, because `signet store init` can add that ID to the configuration while the server
 * runs.
 */
export async function openStore(
  currentSettings: () => ServerSettings,
  clock: () => number,
  warn: (warning: Problem) => void,
): Promise<Store> {
  const startupSettings = currentSettings();
  if (!startupSettings.store) return new MemoryStore(startupSettings.limits, clock);
  let lastSettings = startupSettings;
  let { storeId } = startupSettings;
  return withIdCheck(await openExpectedStore(startupSettings.store, startupSettings, clock, warn), () => {
    const settings = currentSettings();
    // A reloaded ID is used only if the settings still name the open store. A change of store takes effect at the next
    // start, and the other store's ID would not match the open one.
    if (settings !== lastSettings && JSON.stringify(settings.store) === JSON.stringify(startupSettings.store))
      storeId = settings.storeId;
    lastSettings = settings;
    return storeId;
  });
}
