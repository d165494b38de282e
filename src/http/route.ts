import type { AnyEndpoint, Deployment } from '../config/model.js';
import type { HttpContext } from './http-context.js';
import type { Reply } from './reply.js';

export interface Route {
  readonly endpoint?: AnyEndpoint;
  readonly name: string;
  readonly handle: (context: HttpContext) => Reply | Promise<Reply>;
}

/** The routes of one service or page, by HTTP method. */
export type RoutesByMethod = Partial<Record<string, Route>>;

/** What is served at one path. */
export interface PathHandler {
  readonly endpoint?: AnyEndpoint;
  /** Returns the routes that the request is meant for. This can depend on the type of the SAML message in it. */
  readonly routesFor: (context: HttpContext) => RoutesByMethod | Promise<RoutesByMethod>;
}

/** What serves a request, and the deployment that it belongs to. */
export interface Match {
  readonly deployment: Deployment;
  readonly handler: PathHandler;
}
