import { FetchRequest, isFetchRequest } from '../http/fetch-host.js';
import type { HostRequest } from '../http/host-request.js';
import { NodeRequest, unwrap } from '../http/node-host.js';
import { textReply } from '../http/reply.js';
import { SignetError } from '../util/errors.js';
import type { Logger } from '../util/log/logger.js';
import type { RequestOptions, Router, Signet } from './types.js';

export type Next = (error?: Error) => void;

/**
 * Answers a request if its URL is Signet's, and resolves to true if it has. It returns undefined if it knows at once
 * that the URL is not, so that the application's own requests are not delayed.
 */
export type Serve = (request: HostRequest) => Promise<boolean> | undefined;

/** Adapts any request that an application can pass to `identity` or `logout`. */
export function hostRequestOf(request: object, { clientAddress }: RequestOptions = {}): HostRequest {
  const unwrapped = unwrap(request);
  return isFetchRequest(unwrapped) ? new FetchRequest(unwrapped, clientAddress) : new NodeRequest(request);
}

export function fetchRequestOf(request: object, options?: RequestOptions): FetchRequest {
  const adapted = hostRequestOf(request, options);
  if (adapted instanceof FetchRequest) return adapted;
  throw new TypeError('This function takes a Fetch API Request. For Node’s request, use router or requireLogin.');
}

function sendError({ response }: HostRequest, { publicCode, publicMessage, httpStatus }: SignetError): void {
  if (!response.isAnswered) response.send(textReply('text/plain', `${publicCode}: ${publicMessage}\n`, httpStatus));
}

/**
 * Passes a middleware's failure to `next`. Signet answers the request itself if there is no `next`, or if it is a
 * callback without a parameter, which would mistake the failure for success.
 */
export function passFailure(thrown: unknown, request: NodeRequest, next: Next | undefined, log: Logger): void {
  // `next(undefined)` means success, so a rejection that is not an Error is wrapped.
  const error = thrown instanceof Error ? thrown : new Error(String(thrown));
  if (next && (request.isExpress || next.length > 0)) return next(error);
  const refusal = error instanceof SignetError ? error : new SignetError('INTERNAL_ERROR');
  if (refusal.httpStatus >= 500) log.error({ code: refusal.code, err: error }, error.message);
  sendError(request, refusal);
}

/** Returns the middleware for Express, Fastify and node:http. Without `next`, it answers other URLs with 404. */
export const nodeAdapter = (serve: Serve, log: Logger): Router =>
  function router(nativeRequest: object, nativeResponse: object, next?: Next): void {
    const request = new NodeRequest(nativeRequest, nativeResponse);
    const passOn = (): void => (next ? next() : sendError(request, new SignetError('NOT_FOUND')));
    const serving = serve(request);
    if (!serving) return passOn();
    void serving.then(
      (isServed) => isServed || passOn(),
      (thrown: unknown) => passFailure(thrown, request, next, log),
    );
  };

export const fetchAdapter =
  (serve: Serve): Signet['fetch'] =>
  async (nativeRequest, options) => {
    const request = fetchRequestOf(nativeRequest, options);
    return (await serve(request)) ? request.response.toResponse() : undefined;
  };
