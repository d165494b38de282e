import type { IncomingHttpHeaders } from 'node:http';
import { SignetError } from '../util/errors.js';
import { readWebStream } from './body.js';
import { HostRequest, type HostResponse } from './host-request.js';
import { headersOf, type Reply } from './reply.js';

/** `instanceof` is not used, because some hosts replace the global Response class with their own. */
export const isFetchResponse = (value: unknown): value is Response =>
  typeof (value as Partial<Response> | null | undefined)?.arrayBuffer === 'function';

export const isFetchRequest = (value: object): value is Request =>
  typeof (value as Partial<Request>).headers?.get === 'function';

/** Collects the headers and the reply from which the Fetch API Response is made. */
class FetchResponse implements HostResponse {
  readonly native = { headers: new Headers() };
  private answer?: { readonly status: number; readonly headers: Headers; readonly body: Response['body'] | string };

  constructor(private readonly isHead: boolean) {}

  get isAnswered(): boolean {
    return this.answer !== undefined;
  }

  get cookies(): readonly string[] {
    return this.native.headers.getSetCookie();
  }

  set cookies(cookies: readonly string[]) {
    this.native.headers.delete('set-cookie');
    for (const cookie of cookies) this.native.headers.append('set-cookie', cookie);
  }

  setHeader(name: string, value: string): void {
    this.native.headers.set(name, value);
  }

  /** A hook answers by returning a Response. */
  async watch<T>(hook: () => T | Promise<T>): Promise<T> {
    const result = await hook();
    if (isFetchResponse(result)) this.answer ??= result;
    return result;
  }

  send(reply: Reply, cookies: string[] = []): void {
    const headers = new Headers(headersOf(reply));
    for (const cookie of cookies) headers.append('set-cookie', cookie);
    this.answer = { status: reply.status, headers, body: reply.body || null };
  }

  /** Returns the answer, with the headers that hooks have set. Each cookie stays a header of its own. */
  toResponse(): Response {
    if (!this.answer) throw new SignetError('INTERNAL_ERROR', 'The request has not been answered.');
    const { status, headers: answerHeaders, body } = this.answer;
    const headers = new Headers(this.native.headers);
    for (const [name, value] of answerHeaders) headers[name === 'set-cookie' ? 'append' : 'set'](name, value);
    return new Response(this.isHead ? null : body, { status, headers });
  }
}

/** A Fetch API Request. An object with nothing but `headers` is enough to find a session. */
export class FetchRequest extends HostRequest {
  readonly response: FetchResponse;
  readonly method: string;
  readonly headers: IncomingHttpHeaders;
  readonly originalUrl: string;
  readonly baseUrl = '';
  readonly path: string;
  readonly ip: string;

  constructor(
    readonly native: Pick<Request, 'headers'> & Partial<Request>,
    readonly remoteAddress = '',
  ) {
    super();
    const url = native.url ? new URL(native.url) : undefined;
    this.method = native.method ?? 'GET';
    this.headers = { host: url?.host, ...Object.fromEntries(native.headers) };
    this.path = url?.pathname ?? '/';
    this.originalUrl = this.path + (url?.search ?? '');
    this.ip = remoteAddress;
    this.response = new FetchResponse(this.method === 'HEAD');
  }

  protected get hasBody(): boolean {
    return Boolean(this.native.body);
  }

  protected async read(limit: number): Promise<Buffer | undefined> {
    if (this.native.bodyUsed)
      throw new SignetError('REQUEST_INVALID', 'Something before Signet has read the body.', {
        fix: 'Call signet.fetch first, or let the other code read request.clone().',
      });
    const { body } = this.native;
    if (!body) return Buffer.alloc(0);
    this.requirePlainBody();
    return readWebStream(body as ReadableStream<Uint8Array>, limit);
  }
}
