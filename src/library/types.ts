import type { NextFunction, Request, Response } from 'express';
import type { z } from 'zod';
import type { PasswordUsers, SessionUsers } from '../authn/sources/app/types.js';
import type { Finding } from '../config/reading/findings.js';
import type { Kind, KINDS } from '../config/schema/kinds.js';
import type { Hooks } from '../http/hook-types.js';
import type { Connection } from '../saml/federation-metadata/connection-type.js';
import type { SessionView as Identity } from '../sp/session-view.js';
import type { Logger } from '../util/log/logger.js';
import type { Report } from './inspect/report.js';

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
export interface SignetOptions extends Hooks {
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
  /**
   * The functions through which an IdP finds the application's own users. Each property is named after the `key` of an
   * AppUserSource object in the configuration.
   */
  readonly users?: Readonly<Record<string, PasswordUsers | SessionUsers<Request>>>;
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
  readonly router: Middleware;
  /** The warnings about the current configuration. */
  readonly warnings: readonly Finding[];
  /**
   * Returns a middleware that sets `request.identity` for a logged-in user. Without a session, a browser is redirected
   * to the login, and a script gets 401. `endpoint` is an SP's `key`, which is its name in the configuration, or a
   * function that returns that name for a request.
   */
  requireLogin(
    this: void,
    endpoint: string | ((request: Request<Record<string, string>>) => string | undefined | Promise<string | undefined>),
  ): Middleware;
  /** Returns the user who is logged in at the SP whose `key` is `endpoint`, if the request has such a user. */
  identity(this: void, endpoint: string, request: Pick<Request, 'headers'>): Promise<Identity | undefined>;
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
