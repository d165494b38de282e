import type { Request } from 'express';
import type { AnyEndpoint, Deployment, ServerSettings } from '../config/model.js';
import { pathPrefixes, pathsOf, rootsOf, secondaryPathsOf } from '../config/paths.js';
import type { RouteName } from '../saml/endpoint.js';
import { groupBy } from '../util/group-by.js';
import { memoize } from '../util/memoize.js';
import type { HttpContext, Methods } from './http-context.js';
import type { Reply } from './reply.js';
import { IDP_ROUTES } from './routes/idp.js';
import { spRoutes } from './routes/sp.js';

export interface Route {
  readonly endpoint?: AnyEndpoint;
  readonly name: string;
  readonly handle: (context: HttpContext) => Reply | Promise<Reply>;
}

/** The handlers for one path, by HTTP method. */
export type RoutesByMethod = Partial<Record<string, Route>>;

function bindHandlers<E extends AnyEndpoint>(endpoint: E, name: string, methods: Methods<E> = {}): RoutesByMethod {
  return Object.fromEntries(
    Object.entries(methods).map(([method, handler]) => [
      method,
      { endpoint, name, handle: (context: HttpContext) => handler(endpoint, context) },
    ]),
  );
}

type RouteTable = Pick<ReadonlyMap<string, RoutesByMethod>, 'get'>;

/**
 * Returns an endpoint's two route tables. Primary paths are those that every endpoint of its role serves. A secondary
 * path, such as the account page, is served only if it is not also a primary path of any endpoint. The tables are built
 * at the endpoint's first request, and cached until a reload replaces the endpoint.
 */
const tablesOf = memoize((endpoint: AnyEndpoint): Record<'primary' | 'secondary', RouteTable> => {
  const tableOf = (paths: readonly (readonly [string, RouteName])[]): RouteTable =>
    new Map(
      paths.map(([path, name]) => [
        path,
        endpoint.role === 'idp'
          ? bindHandlers(endpoint, name, IDP_ROUTES[name])
          : bindHandlers(endpoint, name, spRoutes(endpoint)[name]),
      ]),
    );
  return {
    primary: tableOf(pathsOf(endpoint)),
    secondary: tableOf(secondaryPathsOf(endpoint)),
  };
});

/**
 * Returns the route table of all endpoints. A root is a path at or below which an endpoint's paths lie: its context
 * path, or its ACS path if that is elsewhere. The endpoints are indexed by root, so a route is found with one lookup
 * per path segment, however many endpoints there are. A reload replaces the whole table at once.
 */
export const routesOf = memoize(({ endpoints }: Deployment): RouteTable => {
  const byRoot = groupBy(endpoints.values(), rootsOf);
  const longestRootLength = [...byRoot.keys()].reduce((maximum, { length }) => Math.max(maximum, length), 0);
  return {
    get(path) {
      let secondaryRoutes: RoutesByMethod | undefined;
      for (const root of pathPrefixes(path, longestRootLength)) {
        for (const endpoint of byRoot.get(root) ?? []) {
          const tables = tablesOf(endpoint);
          const primaryRoutes = tables.primary.get(path);
          if (primaryRoutes) return primaryRoutes;
          secondaryRoutes ??= tables.secondary.get(path);
        }
      }
      return secondaryRoutes;
    },
  };
});

const publicPathOf = memoize(({ publicUrl }: ServerSettings): string => new URL(publicUrl).pathname.replace(/\/$/, ''));

/**
 * Finds the handlers for a request. The table's paths are relative to the `publicUrl` setting, but a reverse proxy
 * might not strip that URL's path from the request. So the request's path is tried without that prefix, then in full,
 * and then without the Express mount point (`baseUrl`).
 */
export function findRoutes(
  table: RouteTable,
  { server }: Deployment,
  { baseUrl, path }: Request,
): RoutesByMethod | undefined {
  const prefix = publicPathOf(server);
  const fullPath = baseUrl + path;
  const strippedPath = prefix && fullPath.startsWith(prefix) ? fullPath.slice(prefix.length) : undefined;
  return (
    (strippedPath ? table.get(strippedPath) : undefined) ??
    table.get(fullPath) ??
    table.get(path) ??
    // An empty `strippedPath` means that the request is for `publicUrl` itself.
    (strippedPath === '' ? table.get('/') : undefined)
  );
}
