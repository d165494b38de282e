import { once } from 'node:events';
import {
  createServer,
  IncomingMessage,
  type RequestListener,
  type Server,
  type ServerOptions,
  ServerResponse,
} from 'node:http';
import { createServer as createTlsServer, Server as TlsServer } from 'node:https';
import express, { type Express } from 'express';
import type { ServerSettings } from '../config/model.js';
import { messageOf, SignetError } from '../util/errors.js';

/**
 * The limit for the request line and headers. Node's default of 16 KiB is too small for a signed HTTP-Redirect URL with
 * the largest RelayState, once that is percent-encoded.
 */
const MAX_HEADER_BYTES = 64 * 1024;
/**
 * Many reverse proxies drop an idle connection after 60 seconds. Signet waits longer, so that a proxy never sends a
 * request on a connection that Signet is just closing.
 */
const KEEP_ALIVE_MS = 65_000;
/** How long `close` waits for the requests in progress. */
const DRAIN_MS = 10_000;

/**
 * Returns request and response classes, and makes their prototypes `app.request` and `app.response`. Express would
 * otherwise change the prototype of every request and response, which makes V8 create a hidden class for each object
 * and keep the object in memory long after its use.
 */
function classesFor(app: Express): Pick<ServerOptions, 'IncomingMessage' | 'ServerResponse'> {
  class Request extends IncomingMessage {}
  class Response<Incoming extends IncomingMessage> extends ServerResponse<Incoming> {}
  app.request = Object.setPrototypeOf(Request.prototype, app.request) as Express['request'];
  app.response = Object.setPrototypeOf(Response.prototype, app.response) as Express['response'];
  return { IncomingMessage: Request, ServerResponse: Response };
}

/** Creates an Express app with every feature that Signet does not use turned off. */
export function bareApp(): Express {
  return express().disable('x-powered-by').disable('etag').set('query parser', false).set('env', 'production');
}

/** One HTTP or HTTPS server, with timeouts and a graceful shutdown. */
export class Listener {
  private readonly server: Server | TlsServer;
  private readonly activeResponses = new Set<ServerResponse>();
  /**
   * The callback for when the last active response has ended. Only `close` sets it, so its presence also means that the
   * server is shutting down.
   */
  private onIdle?: () => void;

  constructor(app: Express, requestSeconds: number, tls?: ServerSettings['tls']) {
    const requestTimeout = requestSeconds * 1000;
    const options = {
      ...classesFor(app),
      maxHeaderSize: MAX_HEADER_BYTES,
      requestTimeout,
      headersTimeout: Math.min(requestTimeout, 10_000),
      connectionsCheckingInterval: 1000,
      keepAliveTimeout: KEEP_ALIVE_MS,
    };
    const handleRequest: RequestListener = (request, response) => {
      this.activeResponses.add(response);
      response.on('close', () => {
        this.activeResponses.delete(response);
        if (this.activeResponses.size === 0) this.onIdle?.();
      });
      if (this.onIdle) response.setHeader('Connection', 'close');
      app(request, response);
    };
    this.server = tls
      ? createTlsServer({ ...options, ...tls, handshakeTimeout: options.headersTimeout }, handleRequest)
      : createServer(options, handleRequest);
  }

  async listen({ host, port }: { host: string; port: number }): Promise<this> {
    try {
      await once(this.server.listen(port, host), 'listening');
      return this;
    } catch (thrown) {
      throw new SignetError('LISTEN_FAILED', `Cannot listen on ${host}:${port}: ${messageOf(thrown)}`);
    }
  }

  updateCertificate(tls: ServerSettings['tls']): void {
    if (tls && this.server instanceof TlsServer) this.server.setSecureContext(tls);
  }

  /** Stops accepting connections, and lets the requests in progress finish. */
  async close(): Promise<void> {
    this.server.close();
    for (const response of this.activeResponses) if (!response.headersSent) response.setHeader('Connection', 'close');
    await new Promise<void>((resolve) => {
      this.onIdle = resolve;
      if (this.activeResponses.size === 0) resolve();
      else setTimeout(resolve, DRAIN_MS).unref();
    });
    this.server.closeAllConnections();
  }
}
