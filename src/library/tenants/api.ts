import { connectionOf } from '../../saml/federation-metadata/connection.js';
import { SignetError, truncate } from '../../util/errors.js';
import { hostRequestOf } from '../adapters.js';
import type { Sessions, Target } from '../sessions.js';
import type { RequestOptions, Tenants } from '../types.js';
import type { BuiltTenant } from './build.js';
import type { TenantCache } from './cache.js';
import type { TenantRouter } from './routing.js';
import type { TenantCheck } from './types.js';

const unknownTenant = (key: unknown): SignetError =>
  new SignetError('NOT_FOUND', 'The application’s tenants.load knows no tenant with this key.', {
    received: truncate(String(key)),
  });

const checkOf = ({ ok, problems, warnings }: BuiltTenant): TenantCheck => ({ ok, problems, warnings });

/** Returns `signet.tenants`. `requireOpen` throws if Signet has been closed. */
export function tenantsApi(
  cache: TenantCache,
  router: TenantRouter,
  sessions: Sessions,
  requireOpen: () => void,
): Tenants {
  /** With a request, the key counts as that client's choice, and an unknown one counts against its limit. */
  async function targetOf(key: unknown, request?: object, options?: RequestOptions): Promise<Target> {
    requireOpen();
    const sp = await cache.get(key, request && router.addressOf(hostRequestOf(request, options)));
    if (!sp) throw unknownTenant(key);
    return sp;
  }

  return {
    requireLogin: (tenant) =>
      sessions.requireLogin(async (request: object) =>
        targetOf(typeof tenant === 'string' ? tenant : await tenant(request as never), request),
      ),
    identity: (key, request) => sessions.identity(() => targetOf(key, request), request),
    loginResponse: (key, request, options) =>
      sessions.loginResponse(() => targetOf(key, request, options), request, options),
    logout: (key, request, options) => sessions.logout(() => targetOf(key, request, options), request, options),
    endSessions: (user) =>
      sessions.endSessions(() => targetOf('tenant' in user ? user.tenant : user.endpoint), user.userId),
    connection: async (key) => connectionOf((await targetOf(key)).endpoint),
    async check(key, tenant) {
      requireOpen();
      return checkOf(await cache.check(key, tenant));
    },
    async refresh(key) {
      requireOpen();
      const built = await cache.refresh(key);
      return built && checkOf(built);
    },
  };
}
