import { existsSync } from 'node:fs';
import type { Deployment } from '../config/model.js';
import { openDurableStore, openExpectedStore } from '../config/runtime/open-store.js';
import type { StoreSettings } from '../config/server/store.js';
import { dataFileIn } from '../store/embedded/integrity.js';
import type { DurableStore } from '../store/store.js';
import { SignetError } from '../util/errors.js';

export function storeSettingsOf({ server }: Deployment): StoreSettings {
  if (server.store) return server.store;
  throw new SignetError(
    'CONFIG_CONFLICT',
    'This configuration keeps its state in the server’s memory, where no command can reach it.',
    { fix: 'Set Server.store.directory, or use Redis.' },
  );
}

/**
 * Opens the same store as the running server, calls `work`, and closes the store. With `mayCreate`, a missing store is
 * created, and the store need not have the ID in Server.store.id.
 */
export async function withStore<T>(
  deployment: Deployment,
  { mayCreate = false },
  work: (store: DurableStore) => Promise<T>,
): Promise<T> {
  const { server } = deployment;
  const settings = storeSettingsOf(deployment);
  // Opening an embedded store, which has a `directory`, creates its files if they are missing. That is prevented here,
  // because the command might run as root, and the server might then be unable to read those files. If Server.store.id
  // is set, `openExpectedStore` reports a missing store itself.
  if ('directory' in settings && !mayCreate && !server.storeId && !existsSync(dataFileIn(settings.directory))) {
    throw new SignetError(
      'STORE_UNAVAILABLE',
      `There is no store in ${settings.directory}, or this user cannot see it.`,
      {
        fix: 'Start the server once, and run this command as its user.',
      },
    );
  }
  const store = await (mayCreate
    ? openDurableStore(settings, server.limits, Date.now)
    : openExpectedStore(settings, server, Date.now));
  return work(store).finally(() => store.close());
}
