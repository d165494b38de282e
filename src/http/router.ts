import type { Request } from 'express';
import type { AnyEndpoint, Deployment, ServerSettings } from '../config/model.js';
import { pathsAbove, pathsOf, rootsOf, secondaryPathsOf } from '../config/paths.js';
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

function bind<E extends AnyEndpoint>(endpoint: E, name: string, methods: Methods<E> = {}): RoutesByMethod {
  return Object.fromEntries(
    Object.entries(methods).map(([method, handler]) => [
      method,
      { endpoint, name, handle: (context: HttpContext) => handler(endpoint, context) },
    ]),
  );
}

type RouteTable = Pick<ReadonlyMap<string, RoutesByMethod>, 'get'>;

/** An endpoint's route tables are built at its first request, and cached while it is unchanged. */
const tablesOf = memoize((endpoint: AnyEndpoint): Record<'own' | 'yielding', RouteTable> => {
  const tableOf = (paths: readonly (readonly [string, RouteName])[]): RouteTable =>
    new Map(
      paths.map(([path, name]) => [
        path,
        endpoint.role === 'idp'
          ? bind(endpoint, name, IDP_ROUTES[name])
          : bind(endpoint, name, spRoutes(endpoint)[name]),
      ]),
    );
  return {
    own: tableOf(pathsOf(endpoint)),
    yielding: tableOf(secondaryPathsOf(endpoint)),
  };
});

/** Finds a route in a few lookups, however many endpoints there are. A reload replaces the whole table at once. */
export const routesOf = memoize(({ endpoints }: Deployment): RouteTable => {
  const byRoot = groupBy(endpoints.values(), rootsOf);
  const longest = [...byRoot.keys()].reduce((most, { length }) => Math.max(most, length), 0);
  return {
    get(path) {
      let yielding: RoutesByMethod | undefined;
      for (const root of pathsAbove(path, longest)) {
        for (const endpoint of byRoot.get(root) ?? []) {
          const tables = tablesOf(endpoint);
          const own = tables.own.get(path);
          if (own) return own;
          yielding ??= tables.yielding.get(path);
        }
      }
      return yielding;
    },
  };
});

const prefixOf = memoize(({ publicUrl }: ServerSettings): string => new URL(publicUrl).pathname.replace(/\/$/, ''));

/** Tries the path with and without the path of publicUrl, because a proxy or a mount point may or may not strip it. */
export function lookUp(
  table: RouteTable,
  { server }: Deployment,
  { baseUrl, path }: Request,
): RoutesByMethod | undefined {
  const prefix = prefixOf(server);
  const whole = baseUrl + path;
  const inside = prefix && whole.startsWith(prefix) ? whole.slice(prefix.length) : undefined;
  return (
    (inside ? table.get(inside) : undefined) ??
    table.get(whole) ??
    table.get(path) ??
    (inside === '' ? table.get('/') : undefined)
  );
}
