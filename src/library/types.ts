import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { NextFunction, Request, Response } from 'express';
import type { z } from 'zod';
import type { PasswordUsers, SessionUsers } from '../authn/sources/app/types.js';
import type { Finding } from '../config/reading/findings.js';
import type { Kind, KINDS } from '../config/schema/kinds.js';
import type { Hooks, HostKind, HostObjects } from '../http/hook-types.js';
import type { Connection } from '../saml/federation-metadata/connection-type.js';
import type { SessionView as Identity } from '../sp/session-view.js';
import type { Logger } from '../util/log/logger.js';
import type { Report } from './inspect/report.js';
import type { Tenant, TenantCheck, TenantOptions } from './tenants/types.js';

/**
 * One object of a configuration, as it would be written in a JSON file. A property that names a file also accepts the
 * content of that file.
 *
 * @example
 * const idp: ConfigObject = { type: 'SamlMetadata', key: 'company', file: 'company-idp.xml' };
 */
export type ConfigObject = { [K in Kind]: { type: K } & z.input<(typeof KINDS)[K]> }[Kind];

/**
 * The path of a configuration folder, or a list of the objects that its files would contain.
 *
 * @example
 * const folder: Config = './config';
 * const objects: Config = [{ type: 'Server', publicUrl: 'https://app.example.org' }];
 */
export type Config = string | readonly ConfigObject[];

/**
 * The options of `createSignet`.
 *
 * @example
 * const options: SignetOptions = { config: './config', logger: console };
 */
export interface SignetOptions<Host extends HostKind = 'express'> extends Hooks<Host> {
  readonly config: Config;
  /** The folder against which relative paths in `config` are resolved. The default is the working directory. */
  readonly directory?: string;
  /**
   * The environment variables from which `{"env": …}` secrets and the proxy for outgoing requests are read. The default
   * is `process.env`.
   */
  readonly environment?: Readonly<Record<string, string | undefined>>;
  /** Receives the audit log and warnings. Without a logger, nothing is logged. */
  readonly logger?: Logger;
  /** Gives each of the application's customers an SP, which is loaded when it is first needed. */
  readonly tenants?: TenantOptions;
  /**
   * The functions through which an IdP finds the application's own users. Each property is named after the `key` of an
   * AppUserSource object in the configuration.
   */
  readonly users?: Readonly<Record<string, PasswordUsers | SessionUsers<HostObjects[Host]['request']>>>;
}

/**
 * The options of `inspect`. Certificates and CRLs may be PEM or DER.
 *
 * @example
 * const options: InspectOptions = { signers: [await readFile('federation.pem')] };
 * const report = await inspect(await readFile('federation.xml'), options);
 */
export interface InspectOptions {
  /** The time at which validity periods are checked. The default is now. */
  readonly at?: Date;
  /** Which SAML message of a HAR file (a browser's network log) to inspect, counting from 1. */
  readonly entry?: number;
  /** Metadata must have been signed by one of these certificates. */
  readonly signers?: readonly (string | Uint8Array)[];
  /** The trust anchors against which a certificate chain is validated. */
  readonly anchors?: readonly (string | Uint8Array)[];
  /** The certificate revocation lists against which that chain is checked. */
  readonly crls?: readonly (string | Uint8Array)[];
  /** A keystore's password. */
  readonly password?: string;
}

/**
 * A middleware for Express 4 or 5. It is generic, so that it does not change the types of a route's other handlers.
 *
 * @example
 * const guard: Middleware = signet.requireLogin('sp');
 * app.get('/private', guard, (request, response) => void response.json(request.identity));
 */
export type Middleware = <Params, Reply, Body, Query>(
  request: Request<Params, Reply, Body, Query>,
  response: Response,
  next: NextFunction,
) => void;

/** Node's request or response, or Fastify's wrapper of it. */
type MaybeWrapped<T> = T | { readonly raw: T };

/**
 * It must be the last signature of `Router`. TypeScript infers from the last one, and `Middleware` in that place would
 * make the parameters of an Express route unknown.
 */
type NodeMiddleware = (
  request: MaybeWrapped<IncomingMessage>,
  response: MaybeWrapped<ServerResponse>,
  next?: (error?: Error) => void,
) => void;

/**
 * A middleware for Express, an `onRequest` hook for Fastify, or a request listener for node:http. Without `next`, it
 * answers a URL that is not Signet's with 404.
 *
 * @example
 * const router: Router = signet.router;
 * (await import('node:http')).createServer(router).listen(3000);
 */
export type Router = Middleware & NodeMiddleware;

/**
 * The middleware that `requireLogin` returns. Without `next`, it resolves to the identity, or to undefined if it has
 * answered the request itself.
 *
 * @example
 * const guard: Guard = signet.requireLogin('sp');
 * (await import('node:http')).createServer(async (request, response) => {
 *   const identity = await guard(request, response);
 *   if (identity) response.end(identity.userId);
 * });
 */
export type Guard = ((
  request: MaybeWrapped<IncomingMessage>,
  response: MaybeWrapped<ServerResponse>,
) => Promise<Identity | undefined>) &
  Router;

/** A request of Express, Fastify, node:http or the Fetch API. Its headers are enough to find its session. */
export type AnyRequest = { readonly headers: IncomingHttpHeaders | Pick<Headers, 'get' | typeof Symbol.iterator> };

/**
 * What a Fetch API Request does not say about itself.
 *
 * @example
 * const options: RequestOptions = { clientAddress: '192.0.2.7' };
 * const response = await signet.fetch(new Request('https://app.example.org/saml-sp/login'), options);
 */
export interface RequestOptions {
  /**
   * The IP address at the other end of the connection, for the log and the limits on each client. Without it, and
   * without `Server.trustProxy`, all clients count as one.
   */
  readonly clientAddress?: string;
}

/**
 * The options of `logout`.
 *
 * @example
 * const options: LogoutOptions = { returnTo: '/goodbye' };
 * app.post('/leave', async (request, response) => {
 *   response.redirect(303, (await signet.logout('sp', request, options)).redirectTo);
 * });
 */
export interface LogoutOptions extends RequestOptions {
  /** Ends the session without telling any peer, so the user stays logged in at the IdP. */
  readonly localOnly?: boolean;
  /** Where an SP's user goes afterwards. It must be on an allowed origin. The default is Signet's own result page. */
  readonly returnTo?: string;
}

/**
 * The result of `endSessions`.
 *
 * @example
 * const { ended, peers }: EndedSessions = await signet.endSessions({ endpoint: 'sp', userId: 'alice' });
 * console.log(ended, peers.filter(({ result }) => result !== 'confirmed'));
 */
export interface EndedSessions {
  /** The number of sessions that were ended. */
  readonly ended: number;
  /** The peers that shared them, and whether each has logged the user out. A failed `onLogout` is listed too. */
  readonly peers: readonly {
    readonly entityId: string;
    readonly result: 'confirmed' | 'partial' | 'unconfirmed';
    readonly cause?: string;
  }[];
}

/**
 * The tenants that the option `tenants` describes. The members work like those of `Signet` with the same names, but take
 * a tenant's key. They reject with NOT_FOUND if there is no such tenant, and with TENANT_UNAVAILABLE if it does not load.
 *
 * @example
 * const tenants: Tenants = signet.tenants;
 * app.use('/app/:tenant', tenants.requireLogin((request) => request.params.tenant));
 */
export interface Tenants extends Pick<Signet, 'requireLogin' | 'identity' | 'loginResponse' | 'logout'> {
  /** The tenant's key can be given as `tenant`, or as `endpoint`. */
  endSessions(
    this: void,
    user: ({ readonly tenant: string } | { readonly endpoint: string }) & { readonly userId: string },
  ): Promise<EndedSessions>;
  /** Returns the entity ID, URLs and certificates that the customer's IdP needs. */
  connection(this: void, key: string): Promise<Connection>;
  /** Reports what is wrong with a tenant, and changes nothing. Call it before you save a customer's settings. */
  check(this: void, key: string, tenant: Tenant): Promise<TenantCheck>;
  /**
   * Loads a tenant and its metadata now, in this process. Other processes follow within `cacheSeconds`. It resolves to
   * undefined if there is no such tenant.
   */
  refresh(this: void, key: string): Promise<TenantCheck | undefined>;
}

/**
 * A running Signet. Its methods do not use `this`, so they can be passed around by themselves.
 *
 * @example
 * const running: Signet = await createSignet({ config: './config' });
 * app.use(running.router);
 * process.once('SIGTERM', running.close);
 */
export interface Signet {
  /** Serves the endpoints, and passes on every other request. */
  readonly router: Router;
  /** Serves a Fetch API Request. For a URL that is not Signet's, it resolves to undefined and leaves the body unread. */
  fetch(this: void, request: globalThis.Request, options?: RequestOptions): Promise<globalThis.Response | undefined>;
  readonly tenants: Tenants;
  /** The warnings about the current configuration. */
  readonly warnings: readonly Finding[];
  /**
   * Returns a middleware that sets `request.identity` for a logged-in user. Without a session, a browser is redirected
   * to the login, and a script gets 401. `endpoint` is an SP's `key`, which is its name in the configuration, or a
   * function that returns that name for a request.
   */
  requireLogin<HostRequest = Request<Record<string, string>>>(
    this: void,
    endpoint: string | ((request: HostRequest) => string | undefined | Promise<string | undefined>),
  ): Guard;
  /** Returns the user whom `requireLogin` has admitted in this request, and throws if it has admitted none. */
  identityOf(this: void, request: AnyRequest): Identity;
  /** Returns the user who is logged in at the SP whose `key` is `endpoint`, if the request has such a user. */
  identity(this: void, endpoint: string, request: AnyRequest): Promise<Identity | undefined>;
  /** Answers a Fetch API Request that has no session as `requireLogin` would: with a redirect to the login, or 401. */
  loginResponse(
    this: void,
    endpoint: string,
    request: globalThis.Request,
    options?: RequestOptions,
  ): Promise<globalThis.Response>;
  /**
   * Ends the request's session. Send the browser to `redirectTo` at once, to log the user out at the peers too. The
   * application must protect the route that calls this against CSRF.
   */
  logout(
    this: void,
    endpoint: string,
    request: AnyRequest,
    options?: LogoutOptions,
  ): Promise<{ readonly redirectTo: string }>;
  /**
   * Ends all of a user's sessions at an endpoint, on every node that shares the store. Only peers that offer SOAP logout
   * can be told.
   */
  endSessions(this: void, user: { readonly endpoint: string; readonly userId: string }): Promise<EndedSessions>;
  /**
   * Replaces the whole configuration, or rejects with a `ConfigError` and changes nothing. Only the objects that differ
   * are loaded again.
   */
  update(this: void, config: Config): Promise<{ readonly warnings: readonly Finding[] }>;
  /** Returns the entity ID, URLs and certificates that an endpoint's peers need. */
  connection(this: void, endpoint: string): Connection;
  /**
   * Works like the exported `inspect`. With the `endpoint` option, it also validates a SAML message as that endpoint
   * would. It never logs anyone in.
   */
  inspect(
    this: void,
    input: string | Uint8Array,
    options?: InspectOptions & { readonly endpoint?: string },
  ): Promise<Report>;
  /**
   * Returns true if the store and any hardware security module can serve a login. Use it in the application's own
   * health check.
   */
  isReady(this: void): Promise<boolean>;
  /** Waits for the requests in progress, and then stops every timer, fetch and connection. */
  close(this: void): Promise<void>;
}

declare global {
  // eslint-disable-next-line @typescript-eslint/no-namespace -- Express's types can only be extended this way.
  namespace Express {
    interface Request {
      /** Set by Signet’s `requireLogin`. */
      identity?: Identity;
    }
  }
}
