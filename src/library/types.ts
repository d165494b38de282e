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

/** One object of a configuration, as a JSON file would have it. Where a file is named, its bytes will do too. */
export type ConfigObject = { [K in Kind]: { type: K } & z.input<(typeof KINDS)[K]> }[Kind];

/** A configuration folder, or a list of the objects that its files would hold. */
export type Config = string | readonly ConfigObject[];

/** What `createSignet` takes. */
export interface SignetOptions extends Hooks {
  readonly config: Config;
  /** Relative paths in `config` start here. Default: the working directory. */
  readonly directory?: string;
  /** For `{"env": …}` secrets and outbound proxies. Default: `process.env`. */
  readonly environment?: Readonly<Record<string, string | undefined>>;
  /** Without one, nothing is logged. */
  readonly logger?: Logger;
  /** The functions of each AppUserSource, by its key. */
  readonly users?: Readonly<Record<string, PasswordUsers | SessionUsers<Request>>>;
}

/** What `inspect` takes. Certificates and CRLs are PEM or DER. */
export interface InspectOptions {
  /** The time at which to judge. Default: now. */
  readonly at?: Date;
  /** For a HAR file: which of its messages, from 1. */
  readonly entry?: number;
  /** For metadata: the certificates of which one must have signed it. */
  readonly signers?: readonly (string | Uint8Array)[];
  /** For certificates: the trust anchors. */
  readonly anchors?: readonly (string | Uint8Array)[];
  readonly crls?: readonly (string | Uint8Array)[];
  /** For a keystore. */
  readonly password?: string;
}

/** It suits Express 4 and 5, and leaves the types of the route’s other handlers alone. */
export type Middleware = <Params, Reply, Body, Query>(
  request: Request<Params, Reply, Body, Query>,
  response: Response,
  next: NextFunction,
) => void;

/** A running Signet. Each member works unbound. */
export interface Signet {
  /** Serves the endpoints, and passes on every other request. */
  readonly router: Middleware;
  /** The warnings about the configuration in force. */
  readonly warnings: readonly Finding[];
  /**
   * Sets `request.identity`, or else sends a browser to log in and back, and answers any other caller with 401.
   * `endpoint` is an SP’s key, or a function that gives the key of a request’s tenant.
   */
  requireLogin(
    this: void,
    endpoint: string | ((request: Request<Record<string, string>>) => string | undefined | Promise<string | undefined>),
  ): Middleware;
  /** Who is logged in at that SP in this request. */
  identity(this: void, endpoint: string, request: Pick<Request, 'headers'>): Promise<Identity | undefined>;
  /** Replaces the whole configuration, or rejects with a `ConfigError` and changes nothing. Only what differs is redone. */
  update(this: void, config: Config): Promise<{ readonly warnings: readonly Finding[] }>;
  /** What to give an endpoint’s peer. */
  connection(this: void, endpoint: string): Connection;
  /** Like `inspect`. With `endpoint`, a message goes through that endpoint’s own checks. Nobody is logged in by it. */
  inspect(
    this: void,
    input: string | Uint8Array,
    options?: InspectOptions & { readonly endpoint?: string },
  ): Promise<Report>;
  /** Whether the store can serve a login, for the application’s own health check. */
  isReady(this: void): Promise<boolean>;
  /** Lets the requests under way finish, and stops every timer, fetch and connection. */
  close(this: void): Promise<void>;
}

declare global {
  // eslint-disable-next-line @typescript-eslint/no-namespace -- Express is extended in no other way.
  namespace Express {
    interface Request {
      /** Set by Signet’s `requireLogin`. */
      identity?: Identity;
    }
  }
}
