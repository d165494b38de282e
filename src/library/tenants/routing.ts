import type { LiveConfig } from '../../config/runtime/live-config.js';
import { type Host, hostOf } from '../../http/host.js';
import type { HostRequest } from '../../http/host-request.js';
import { HttpContext } from '../../http/http-context.js';
import type { Services } from '../../http/respond.js';
import type { Match, PathHandler } from '../../http/route.js';
import { candidatePaths, handlerAt } from '../../http/router.js';
import { messageOf, SignetError } from '../../util/errors.js';
import { networkOf } from '../../util/networks.js';
import { type TenantSp, unavailable } from './build.js';
import type { TenantCache } from './cache.js';
import { chooseTenant, handlerOf, STORED_LOGOUT } from './shared-urls.js';
import { keyInPath, type SharedUrl } from './urls.js';

const MESSAGE_IN_QUERY = new RegExp(`[?&](SAMLRequest|SAMLResponse|SAMLart|${STORED_LOGOUT})=`);

/** An application can have a page of its own at a shared URL, so a GET without a SAML message is left to it. */
const mayCarryMessage = ({ method, originalUrl }: HostRequest): boolean =>
  method === 'POST' || MESSAGE_IN_QUERY.test(originalUrl);

const LOGIN_ROUTES = ['login', 'assertionConsumer', 'finishLogin'];

/** An SP without a working IdP would refuse each login as one from an unknown issuer. This gives the real cause. */
function withObstacle({ endpoint, obstacle }: TenantSp, handler: PathHandler): PathHandler {
  if (!obstacle) return handler;
  const handle = (): never => {
    throw unavailable(endpoint.tenant?.key ?? endpoint.key, obstacle);
  };
  return {
    endpoint,
    async routesFor(context) {
      const routes = await handler.routesFor(context);
      const [route] = Object.values(routes);
      return route && LOGIN_ROUTES.includes(route.name) ? { ANY: { ...route, handle } } : routes;
    },
  };
}

function matchAt(sp: TenantSp | undefined, host: Host, paths: readonly string[]): Match | undefined {
  const handler = sp && handlerAt(sp.deployment, host, paths);
  return handler && { deployment: sp.deployment, handler: withObstacle(sp, handler) };
}

/**
 * Finds the tenant that serves a request. A URL has one owner, whatever any tenant's settings say, because the owner
 * follows from the URL alone. These rules are tried in order:
 *
 * 1. A URL that tenants share, on its own host.
 * 2. A route that every tenant has below /sso/KEY/.
 * 3. A URL that the application's `keyOf` gives to a tenant.
 * 4. The path of a shared URL on any host, because a reverse proxy may rewrite the Host header.
 * 5. Any other path below /sso/KEY/.
 */
export class TenantRouter {
  constructor(
    private readonly cache: TenantCache,
    private readonly config: LiveConfig,
    private readonly services: Services,
  ) {}

  /** Returns undefined at once, and not a promise, if no tenant can own the URL. */
  find(request: HostRequest): Promise<Match | undefined> | undefined {
    const { template } = this.cache;
    const host = hostOf(request.headers.host);
    const paths = candidatePaths(template.server, request);
    const shared = mayCarryMessage(request) ? template.sharedUrls.filter(({ path }) => paths.includes(path)) : [];
    const sharedOnHost = shared.find(({ hostname }) => hostname === host.hostname);
    if (sharedOnHost) return this.atSharedUrl(request, sharedOnHost);
    const inPath = keyInPath(template.endpoint, paths);
    const byPath = (): Promise<Match | undefined> | undefined => inPath && this.atKey(request, inPath.key, host, paths);
    if (inPath?.isStandard) return byPath();
    const otherwise = (): Promise<Match | undefined> | undefined =>
      shared[0] ? this.atSharedUrl(request, shared[0]) : byPath();
    return template.options.keyOf
      ? this.atMappedKey(request, host, paths).then((match) => match ?? otherwise())
      : otherwise();
  }

  /** Returns the address of the client, for the limit on lookups of unknown keys. */
  addressOf(request: HostRequest): string {
    return this.contextFor(request).browser.address;
  }

  private contextFor(request: HostRequest, sp?: TenantSp): HttpContext {
    return new HttpContext(request, sp?.deployment ?? this.config.current, this.services, sp?.endpoint);
  }

  /** Returns a match that answers with the error, and logs it under `routeName`. */
  private failure(routeName: string, thrown: unknown): Match {
    const handle = (): never => {
      throw thrown;
    };
    return { deployment: this.config.current, handler: handlerOf({ name: routeName, handle }) };
  }

  private async atKey(request: HostRequest, key: string, host: Host, paths: string[]): Promise<Match | undefined> {
    try {
      return matchAt(await this.cache.get(key, this.addressOf(request)), host, paths);
    } catch (thrown) {
      return this.failure('tenant', thrown);
    }
  }

  /** Most URLs on a tenant's host are the application's own pages, so a failure here must not answer the request. */
  private async atMappedKey(request: HostRequest, host: Host, paths: string[]): Promise<Match | undefined> {
    try {
      const { template, lookups } = this.cache;
      const address = this.addressOf(request);
      const key = await lookups.cachedKeyOf(
        template,
        { ...host, path: request.baseUrl + request.path },
        networkOf(address),
      );
      return key === undefined ? undefined : matchAt(await this.cache.get(key, address), host, paths);
    } catch (thrown) {
      const code = thrown instanceof SignetError ? thrown.code : 'INTERNAL_ERROR';
      this.services.log.error({ event: 'tenant', code }, messageOf(thrown));
      return undefined;
    }
  }

  private async atSharedUrl(request: HostRequest, url: SharedUrl): Promise<Match> {
    try {
      const { sp, handler } = await chooseTenant({
        url,
        cache: this.cache,
        contextFor: (chosen) => this.contextFor(request, chosen),
        record: (context, { endpoint }, error) =>
          this.services.auditLog.record(context, endpoint.key, 'singleLogout', error),
      });
      const match = handler
        ? { deployment: sp?.deployment ?? this.config.current, handler }
        : matchAt(sp, url, [url.path]);
      if (match) return match;
      throw new SignetError('REQUEST_UNKNOWN', 'The tenant that sent the request does not use this shared URL.');
    } catch (thrown) {
      return this.failure(url.isAcs ? 'assertionConsumer' : 'singleLogout', thrown);
    }
  }
}
