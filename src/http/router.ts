import type { AnyEndpoint, Deployment, ServerSettings } from '../config/model.js';
import {
  aliasOf,
  type Location,
  pathPrefixes,
  pathPrefixOf,
  pathsOf,
  rootsOf,
  type ServedPath,
} from '../config/paths.js';
import type { RouteName } from '../saml/endpoint.js';
import { groupBy } from '../util/group-by.js';
import { memoize } from '../util/memoize.js';
import { type Host, hostOf } from './host.js';
import type { HostRequest } from './host-request.js';
import type { HttpContext, Methods } from './http-context.js';
import type { PathHandler, RoutesByMethod } from './route.js';
import { IDP_ROUTES } from './routes/idp.js';
import { spRoutes } from './routes/sp.js';
import { serviceSelector, withLogoutService } from './shared-url.js';

function bindHandlers<E extends AnyEndpoint>(endpoint: E, name: string, methods: Methods<E> = {}): RoutesByMethod {
  return Object.fromEntries(
    Object.entries(methods).map(([method, handler]) => [
      method,
      { endpoint, name, handle: (context: HttpContext) => handler(endpoint, context) },
    ]),
  );
}

/** Returns the handler of a path at which an endpoint has these routes. */
function pathHandlerOf(endpoint: AnyEndpoint, names: readonly RouteName[]): PathHandler {
  const routes = new Map(
    names.map((name) => [
      name,
      endpoint.role === 'idp'
        ? bindHandlers(endpoint, name, IDP_ROUTES[name])
        : bindHandlers(endpoint, name, spRoutes(endpoint)[name]),
    ]),
  );
  const [first = {}] = routes.values();
  if (routes.size === 1) return { endpoint, routesFor: () => first };
  const selectService = serviceSelector(names);
  return { endpoint, routesFor: async (context) => routes.get(await selectService(context)) ?? first };
}

/** One endpoint's use of a path. */
interface TableEntry {
  readonly handler: PathHandler;
  readonly locations: readonly Location[];
  /**
   * Of the entries that match a request, the one with the lowest rank is used. The rank is higher for an optional path,
   * and higher still for a path from which a reverse proxy has stripped the prefix.
   */
  readonly rank: number;
}

/** Returns an endpoint's paths. They are indexed at its first request, and cached until a reload replaces it. */
const tableOf = memoize((endpoint: AnyEndpoint): Map<string, TableEntry> => {
  const ranked = pathsOf(endpoint).flatMap((served): (ServedPath & { rank: number })[] => {
    const rank = Number(served.isOptional);
    const path = aliasOf(endpoint, served);
    return [{ ...served, rank }, ...(path ? [{ ...served, path, rank: rank + 2 }] : [])];
  });
  const table = new Map<string, TableEntry>();
  for (const [path, uses] of groupBy(ranked, ({ path }) => [path])) {
    const rank = Math.min(...uses.map((use) => use.rank));
    const locations = uses.filter((use) => use.rank === rank);
    const names = withLogoutService(locations.map(({ route }) => route));
    table.set(path, { handler: pathHandlerOf(endpoint, names), locations, rank });
  }
  return table;
});

/**
 * The endpoints by root, and by host name and root. A root is a path at or below which an endpoint's paths lie. A path
 * is therefore found with one lookup per segment, however many endpoints there are. A reload replaces the whole index.
 */
const indexOf = memoize(({ endpoints }: Deployment) => {
  const byRoot = groupBy(endpoints.values(), (endpoint) =>
    rootsOf(endpoint).flatMap(({ hostname, path }) => [path, hostname + path]),
  );
  const longestRootLength = [...byRoot.keys()].reduce((maximum, { length }) => Math.max(maximum, length), 0);
  return { byRoot, longestRootLength };
});

/** Returns the entries for a path on one host name, or on all of them if `hostname` is ''. */
function entriesAt(deployment: Deployment, hostname: string, path: string): TableEntry[] {
  const { byRoot, longestRootLength } = indexOf(deployment);
  const entries = new Set<TableEntry>();
  for (const root of pathPrefixes(path, longestRootLength)) {
    for (const endpoint of byRoot.get(hostname + root) ?? []) {
      const entry = tableOf(endpoint).get(path);
      if (entry && (!hostname || entry.locations.some((location) => location.hostname === hostname)))
        entries.add(entry);
    }
  }
  return [...entries];
}

/** Returns the handler of the entry with the lowest rank, or undefined if there is none or there are several. */
function bestOf(entries: readonly TableEntry[]): PathHandler | undefined {
  const [best, next] = entries.toSorted((a, b) => a.rank - b.rank);
  return best?.rank === next?.rank ? undefined : best?.handler;
}

/** The port counts only if several endpoints have the path on this host name, because a proxy often drops the port. */
function handlerOnHost(deployment: Deployment, { hostname, port }: Host, path: string): PathHandler | undefined {
  const entries = hostname ? entriesAt(deployment, hostname, path) : [];
  if (entries.length <= 1) return entries[0]?.handler;
  const onPort = entries.filter(({ locations }) =>
    locations.some((location) => location.hostname === hostname && location.port === port),
  );
  return bestOf(onPort.length > 0 ? onPort : entries);
}

const publicUrlOf = memoize(({ publicUrl }: ServerSettings): URL => new URL(publicUrl));

/**
 * Returns the paths that a request may stand for, in order: its full path, its path without the mount point
 * (`baseUrl`), and its path without the path of the server's `publicUrl`.
 */
export function candidatePaths(server: ServerSettings, { baseUrl, path }: HostRequest): string[] {
  const prefix = pathPrefixOf(publicUrlOf(server));
  const fullPath = baseUrl + path;
  const paths = baseUrl ? [fullPath, path] : [path];
  return prefix && `${fullPath}/`.startsWith(`${prefix}/`) ? [...paths, fullPath.slice(prefix.length) || '/'] : paths;
}

/**
 * Finds the handler for the first of `paths` that is served. The host only chooses between endpoints that share a path.
 * If it names none of them, as when a reverse proxy rewrites the Host header, the endpoint on the host of the server's
 * `publicUrl` is taken.
 */
export function handlerAt(deployment: Deployment, host: Host, paths: readonly string[]): PathHandler | undefined {
  let handler: PathHandler | undefined;
  for (const path of paths) handler ??= handlerOnHost(deployment, host, path);
  for (const path of paths)
    handler ??=
      bestOf(entriesAt(deployment, '', path)) ?? handlerOnHost(deployment, publicUrlOf(deployment.server), path);
  return handler;
}

export const findHandler = (deployment: Deployment, request: HostRequest): PathHandler | undefined =>
  handlerAt(deployment, hostOf(request.headers.host), candidatePaths(deployment.server, request));
