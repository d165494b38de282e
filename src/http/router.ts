import { memoize } from '../base/memo.js';
import type { AnyEndpoint, Deployment } from '../config/model.js';
import { pathsOf, yieldingPathsOf } from '../config/paths.js';
import type { Call, Methods } from './call.js';
import { IDP_ROUTES } from './idp-routes.js';
import { indexPage } from './pages/common.js';
import { jsonReply, pageReply, type Reply } from './reply.js';
import { SP_ROUTES } from './sp-routes.js';

export interface Target {
  readonly endpoint?: AnyEndpoint;
  readonly route: string;
  readonly handle: (call: Call) => Reply | Promise<Reply>;
}

/** By HTTP method. */
export type Targets = Partial<Record<string, Target>>;

async function readiness({ resources }: Call): Promise<Reply> {
  const fault = await resources.readiness.fault();
  return fault ? jsonReply({ status: 'unavailable', code: fault.code }, 503) : jsonReply({ status: 'ready' });
}

const SERVER_ROUTES: [string, Targets][] = [
  [
    '/',
    { GET: { route: 'index', handle: ({ texts, endpoints }) => pageReply(indexPage(texts, [...endpoints.values()])) } },
  ],
  ['/healthz', { GET: { route: 'healthz', handle: () => jsonReply({ status: 'ok' }) } }],
  ['/readyz', { GET: { route: 'readyz', handle: readiness } }],
];

function bind<E extends AnyEndpoint>(endpoint: E, route: string, methods: Methods<E> = {}): Targets {
  return Object.fromEntries(
    Object.entries(methods).map(([method, handler]) => [
      method,
      { endpoint, route, handle: (call: Call) => handler(endpoint, call) },
    ]),
  );
}

/** One look-up finds any route, however many endpoints there are, and a reload swaps the whole table at once. */
export const routesOf = memoize(({ endpoints, server }: Deployment): ReadonlyMap<string, Targets> => {
  const table = new Map(SERVER_ROUTES);
  for (const endpoint of endpoints.values()) {
    for (const [path, route] of pathsOf(endpoint)) {
      const targets =
        endpoint.role === 'idp' ? bind(endpoint, route, IDP_ROUTES[route]) : bind(endpoint, route, SP_ROUTES[route]);
      table.set(path, { ...table.get(path), ...targets });
    }
  }
  for (const idp of [...endpoints.values()].filter((endpoint) => endpoint.role === 'idp')) {
    for (const [path, route] of yieldingPathsOf(idp))
      if (!table.has(path)) table.set(path, bind(idp, route, IDP_ROUTES[route]));
  }
  // A proxy may strip the path of publicUrl, or pass it on.
  const prefix = new URL(server.publicUrl).pathname.replace(/\/$/, '');
  if (!prefix) return table;
  for (const [path, targets] of [...table]) table.set(prefix + path, { ...table.get(prefix + path), ...targets });
  // With the path stripped, an endpoint of that name keeps it.
  return table.set(prefix, { ...table.get('/'), ...table.get(prefix) });
});
