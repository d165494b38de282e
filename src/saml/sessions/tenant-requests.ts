import type { Store } from '../../store/store.js';
import { type Retention, Table } from '../../store/tables.js';
import type { LocalParty } from '../endpoint.js';

/** The key of the tenant that sent each outstanding request, by the request's ID. */
const tenantKeys = new Table<string>('tenant-request');

/** Records which tenant sent a request, if the response can arrive at a URL that tenants share. */
export const recordTenantOfRequest = (
  { tenant }: LocalParty,
  requestId: string,
  store: Store,
  retention: Retention,
): Promise<void> | undefined =>
  tenant?.usesSharedUrls ? tenantKeys.put(store, [requestId], tenant.key, retention) : undefined;

export const tenantOfRequest = (requestId: string, store: Store): Promise<string | undefined> =>
  tenantKeys.get(store, [requestId]);
