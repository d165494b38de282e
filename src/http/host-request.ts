import type { IncomingHttpHeaders } from 'node:http';
import Negotiator from 'negotiator';
import { SignetError } from '../util/errors.js';
import type { Reply } from './reply.js';

// The host is the web framework or HTTP server that passes requests to Signet. The routes see it only through the two
// types in this file, which node-host.ts and fetch-host.ts implement.

/** The response to a `HostRequest`. */
export interface HostResponse {
  /** The object that the application's hooks get as `response`. */
  readonly native: unknown;
  /** True if a hook has sent a response, or has started to. */
  readonly isAnswered: boolean;
  /** The Set-Cookie headers so far. Changing them has no effect once the headers have been sent. */
  cookies: readonly string[];
  setHeader(name: string, value: string): void;
  /** Runs a hook that might answer the request, so that `isAnswered` can tell afterwards. */
  watch<T>(hook: () => T | Promise<T>): T | Promise<T>;
  /** Sends the reply, with `cookies` in addition to those that are already set. */
  send(reply: Reply, cookies?: string[]): void;
}

export const unreadableBody = (cause: string): SignetError =>
  new SignetError('REQUEST_INVALID', `The body cannot be read: ${cause}.`);

/** One HTTP request. Several HttpContexts can share it, and each of them can read its body. */
export abstract class HostRequest {
  /** The host's own object, which the application's hooks and user functions get as `request`. */
  abstract readonly native: object | undefined;
  abstract readonly response: HostResponse;
  abstract readonly method: string;
  abstract readonly headers: IncomingHttpHeaders;
  /** The path and query as they were received, before any middleware rewrote them. */
  abstract readonly originalUrl: string;
  /** The path at which the application mounted the middleware, or ''. */
  abstract readonly baseUrl: string;
  /** The path below `baseUrl`. */
  abstract readonly path: string;
  /** The address at the other end of the connection, or '' if it is unknown. */
  abstract readonly remoteAddress: string;
  /** The client's address according to the host's own setting for trusted proxies. */
  abstract readonly ip: string;
  protected abstract readonly hasBody: boolean;
  private content?: Promise<Buffer | undefined>;

  /** Reads the body, or returns undefined if it has more than `limit` bytes. It is called at most once. */
  protected abstract read(limit: number): Promise<Buffer | undefined>;

  /** Returns the body. Throws `tooLarge()` if it exceeds `limit` bytes, or the limit of the first call. */
  async body(limit: number, tooLarge: () => SignetError): Promise<Buffer> {
    if (Number(this.headers['content-length']) > limit) throw tooLarge();
    const body = await (this.content ??= this.read(limit));
    if (!body || body.length > limit) throw tooLarge();
    return body;
  }

  /** Refuses a compressed body, because no SAML binding uses one. */
  protected requirePlainBody(): void {
    if ((this.get('content-encoding') || 'identity').toLowerCase() !== 'identity')
      throw unreadableBody('content encoding unsupported');
  }

  /** Returns a header. `name` must be in lower case. */
  get(name: string): string | undefined {
    return this.headers[name]?.toString();
  }

  /** True if the request has a body of this media type. */
  is(type: string): boolean {
    return this.headers['content-type']?.split(';')[0]?.trim().toLowerCase() === type && this.hasBody;
  }

  /** Returns the languages in Accept-Language, best first. With `available`, it returns only those among them. */
  languages(available?: string[]): string[] {
    return this.headers['accept-language'] ? new Negotiator(this).languages(available) : [];
  }
}
