import type { Request } from 'express';
import { memoize } from '../base/memo.js';
import type { AnyEndpoint, Deployment, ServerSettings } from '../config/model.js';
import { pathsOf, yieldingPathsOf } from '../config/paths.js';
import type { Call, Methods } from './call.js';
import { IDP_ROUTES } from './idp-routes.js';
import type { Reply } from './reply.js';
import { SP_ROUTES } from './sp-routes.js';

export interface Target {
  readonly endpoint?: AnyEndpoint;
  readonly route: string;
  readonly handle: (call: Call) => Reply | Promise<Reply>;
}

/** By HTTP method. */
export type Targets = Partial<Record<string, Target>>;

function bind<E extends AnyEndpoint>(endpoint: E, route: string, methods: Methods<E> = {}): Targets {
  return Object.fromEntries(
    Object.entries(methods).map(([method, handler]) => [
      method,
      { endpoint, route, handle: (call: Call) => handler(endpoint, call) },
    ]),
  );
}

type Routed = readonly (readonly [path: string, Targets])[];

/** Kept for as long as the endpoint is unchanged, so that an update to one of thousands does not bind them all again. */
const ownRoutesOf = memoize((endpoint: AnyEndpoint): Routed =>
  pathsOf(endpoint).map(([path, route]) => [
    path,
    endpoint.role === 'idp' ? bind(endpoint, route, IDP_ROUTES[route]) : bind(endpoint, route, SP_ROUTES[route]),
  ]),
);

/** One look-up finds any route, however many endpoints there are, and a reload swaps the whole table at once. */
export const routesOf = memoize(({ endpoints }: Deployment): ReadonlyMap<string, Targets> => {
  const table = new Map<string, Targets>();
  for (const endpoint of endpoints.values()) {
    for (const [path, targets] of ownRoutesOf(endpoint))
      table.set(path, table.has(path) ? { ...table.get(path), ...targets } : targets);
  }
  for (const idp of [...endpoints.values()].filter((endpoint) => endpoint.role === 'idp')) {
    for (const [path, route] of yieldingPathsOf(idp))
      if (!table.has(path)) table.set(path, bind(idp, route, IDP_ROUTES[route]));
  }
  return table;
});

const prefixOf = memoize(({ publicUrl }: ServerSettings): string => new URL(publicUrl).pathname.replace(/\/$/, ''));

/** A proxy or a mount path may strip the path of publicUrl, or pass it on. */
export function lookUp(
  table: ReadonlyMap<string, Targets>,
  { server }: Deployment,
  { baseUrl, path }: Request,
): Targets | undefined {
  const [prefix, whole] = [prefixOf(server), baseUrl + path];
  const inside = prefix && whole.startsWith(prefix) ? whole.slice(prefix.length) : undefined;
  return (
    (inside ? table.get(inside) : undefined) ??
    table.get(whole) ??
    table.get(path) ??
    (inside === '' ? table.get('/') : undefined)
  );
}
