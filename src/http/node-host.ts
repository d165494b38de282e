import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { readNodeStream, recoverParsedBody } from './body.js';
import { HostRequest, type HostResponse } from './host-request.js';
import { type Reply, send } from './reply.js';

/** What Express, Connect, Fastify and their middleware may have added to a request. */
interface FrameworkRequest {
  readonly raw?: IncomingMessage;
  readonly res?: ServerResponse;
  readonly originalUrl?: string;
  readonly baseUrl?: unknown;
  readonly path?: unknown;
  readonly ip?: string;
  body?: unknown;
}

/** Fastify's reply, which keeps its headers apart from Node's response until it is sent. */
interface WrappedResponse {
  readonly raw: ServerResponse;
  getHeaders(): OutgoingHttpHeaders;
}

/** Returns the request that Fastify or Hono has wrapped, or else the request itself. */
export const unwrap = (request: object): object =>
  ('pipe' in request ? undefined : (request as FrameworkRequest).raw) ?? request;

/** Returns the path of a request target, which can also be an absolute URL (RFC 9112, section 3.2.2). */
const pathOf = (target: string): string => /^(?:https?:\/\/[^/?#]*)?([^?#]*)/i.exec(target)?.[1] || '/';

class NodeResponse implements HostResponse {
  /** It is undefined if the application passed only a request, as it does to `identity`. */
  readonly native: ServerResponse | undefined;
  private readonly wrapper?: WrappedResponse;
  private hasStarted = false;

  constructor(response?: ServerResponse | WrappedResponse) {
    if (response && !('writeHead' in response)) this.wrapper = response;
    this.native = this.wrapper?.raw ?? (response as ServerResponse | undefined);
  }

  get isAnswered(): boolean {
    return this.hasStarted || this.native?.headersSent === true;
  }

  get cookies(): readonly string[] {
    return [this.native?.getHeader('set-cookie') ?? []].flat().map(String);
  }

  set cookies(cookies: readonly string[]) {
    this.setHeader('Set-Cookie', cookies);
  }

  setHeader(name: string, value: string | readonly string[]): void {
    if (this.native && !this.native.headersSent) this.native.setHeader(name, value);
  }

  /**
   * Notes if the hook pipes into the response, or calls Express's `render` or `sendFile`. These operations send their
   * headers later, so `headersSent` is still false when the hook returns. If Signet sent its own response in the
   * meantime, the operation would throw an exception that nothing can catch.
   */
  watch<T>(hook: () => T | Promise<T>): T | Promise<T> {
    this.native?.once('pipe', () => (this.hasStarted = true));
    const methods = (this.native ?? {}) as Partial<Record<string, (...args: unknown[]) => void>>;
    for (const name of ['render', 'sendFile']) {
      const original = methods[name]?.bind(methods);
      if (original) methods[name] = (...args): void => ((this.hasStarted = true), original(...args));
    }
    return hook();
  }

  send(reply: Reply, cookies?: string[]): void {
    const { native, wrapper } = this;
    if (!native)
      throw new TypeError('Signet’s middleware needs a response. For a Fetch API Request, use signet.fetch.');
    if (wrapper)
      for (const [name, value] of Object.entries(wrapper.getHeaders()))
        if (value !== undefined && !native.hasHeader(name)) native.setHeader(name, value);
    send(native, reply, cookies);
  }
}

/**
 * A request from node:http, or from a framework that is built on it, such as Express or Fastify. An object with nothing
 * but `headers` is enough to find a session.
 */
export class NodeRequest extends HostRequest {
  readonly response: HostResponse;
  readonly method: string;
  readonly headers: IncomingHttpHeaders;
  readonly originalUrl: string;
  readonly baseUrl: string;
  readonly path: string;
  readonly isExpress: boolean;
  private readonly given: FrameworkRequest;
  private readonly raw: Partial<IncomingMessage> & FrameworkRequest;

  /** Both arguments are undefined for work that the application starts outside any request. */
  constructor(
    readonly native: object | undefined,
    response?: object,
  ) {
    super();
    this.given = native ?? {};
    this.raw = unwrap(this.given);
    const { method = 'GET', headers = {}, url = '/', originalUrl = url, baseUrl, path, res } = this.raw;
    this.response = new NodeResponse((response as ServerResponse | undefined) ?? res);
    this.method = method;
    this.headers = headers;
    this.originalUrl = originalUrl;
    this.isExpress = typeof baseUrl === 'string' && typeof path === 'string';
    this.path = this.isExpress ? (path as string) : pathOf(url);
    if (this.isExpress) this.baseUrl = baseUrl as string;
    else {
      // Connect and @fastify/middie remove the mount path from `url`, and keep it only in `originalUrl`.
      const fullPath = pathOf(originalUrl);
      this.baseUrl = fullPath.endsWith(this.path) ? fullPath.slice(0, -this.path.length) : '';
    }
  }

  get remoteAddress(): string {
    return this.raw.socket?.remoteAddress ?? '';
  }

  get ip(): string {
    return this.given.ip ?? this.remoteAddress;
  }

  protected get hasBody(): boolean {
    const { headers, raw } = this;
    // HTTP/2 needs neither header.
    return (
      'content-length' in headers ||
      'transfer-encoding' in headers ||
      (raw.httpVersionMajor === 2 && this.method === 'POST')
    );
  }

  protected async read(limit: number): Promise<Buffer | undefined> {
    const { given, raw } = this;
    if (raw.readableEnded) return recoverParsedBody(given.body, this.is('application/x-www-form-urlencoded'));
    if (!this.hasBody) return Buffer.alloc(0);
    this.requirePlainBody();
    // The bytes are left in `request.body`, as a body parser would leave them.
    return (given.body = await readNodeStream(raw as IncomingMessage, limit));
  }
}
