import type { LiveConfig } from '../../config/runtime/live-config.js';
import type { Services } from '../../http/respond.js';
import type { Sessions } from '../sessions.js';
import type { Tenants } from '../types.js';
import { tenantsApi } from './api.js';
import { TenantCache } from './cache.js';
import { TenantRouter } from './routing.js';
import type { TenantOptions } from './types.js';

export interface OpenTenants {
  readonly router: TenantRouter;
  readonly api: Tenants;
  readonly cache: TenantCache;
}

/** Checks the options and prepares to serve tenants. It loads none of them. */
export async function openTenants(
  options: TenantOptions,
  directory: string,
  { config, services, sessions }: { config: LiveConfig; services: Services; sessions: Sessions },
  requireOpen: () => void,
): Promise<OpenTenants> {
  const cache = await TenantCache.open(options, config, directory, services.log, services.clock);
  const router = new TenantRouter(cache, config, services);
  return { cache, router, api: tenantsApi(cache, router, sessions, requireOpen) };
}
