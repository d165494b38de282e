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
 * Returns the route tables for an endpoint's primary and secondary paths. A secondary path applies only if it is not
 * any endpoint's primary path. The tables are built at the endpoint's first request, and cached while it is unchanged.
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
 * Returns the route table of all endpoints. They are indexed by their root paths, so a route is found in a few lookups
 * however many endpoints there are. A reload replaces the whole table at once.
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

const prefixOf = memoize(({ publicUrl }: ServerSettings): string => new URL(publicUrl).pathname.replace(/\/$/, ''));

/**
 * Finds the handlers for a request. Its path is tried both with and without the path of publicUrl in front, because a
 * proxy or a mount point may or may not strip that prefix.
 */
export function findRoutes(
  table: RouteTable,
  { server }: Deployment,
  { baseUrl, path }: Request,
): RoutesByMethod | undefined {
  const prefix = prefixOf(server);
  const fullPath = baseUrl + path;
  const strippedPath = prefix && fullPath.startsWith(prefix) ? fullPath.slice(prefix.length) : undefined;
  return (
    (strippedPath ? table.get(strippedPath) : undefined) ??
    table.get(fullPath) ??
    table.get(path) ??
    (strippedPath === '' ? table.get('/') : undefined)
  );
}
