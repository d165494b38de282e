import express, { type Request, type Response } from 'express';
import { messageOf, SignetError } from '../util/errors.js';

/**
 * Re-encodes a form that the embedding application's body parser has already parsed. That parser turns a repeated name
 * (`a=1&a=2`) or a bracketed name (`a[b]=1`) into a list or an object. Such a name is written twice here, with empty
 * values, so that Signet later rejects it as a repeated parameter.
 */
function formText(parsed: object): string {
  const pairs = Object.entries(parsed).flatMap(([name, value]): [string, string][] =>
    typeof value === 'string'
      ? [[name, value]]
      : [
          [name, ''],
          [name, ''],
        ],
  );
  return new URLSearchParams(pairs).toString();
}

/** Rebuilds the body from `request.body`, after a middleware of the embedding application has consumed the stream. */
function recoverParsedBody(request: Request): Buffer {
  const body: unknown = request.body;
  if (typeof body === 'string' || Buffer.isBuffer(body)) return Buffer.from(body);
  if (typeof body === 'object' && body && request.is('urlencoded')) return Buffer.from(formText(body));
  throw new SignetError(
    'REQUEST_INVALID',
    'Something before Signet has read the body, and kept neither its text nor its form fields.',
    {
      fix: 'Mount signet.router before that middleware.',
    },
  );
}

/** Returns the request's body, even if a middleware has already read it. Throws `tooLarge()` above `limit` bytes. */
export async function readBody(
  request: Request,
  response: Response,
  limit: number,
  tooLarge: () => SignetError,
): Promise<Buffer> {
  if (Number(request.headers['content-length']) > limit) throw tooLarge();
  if (request.readableEnded) {
    const body = recoverParsedBody(request);
    if (body.length > limit) throw tooLarge();
    return body;
  }
  // `express.raw` is a middleware. It stores the bytes in `request.body`, and calls its `next` argument with any error.
  const readError = await new Promise<unknown>((resolve) =>
    express.raw({ type: () => true, limit, inflate: false })(request, response, resolve),
  );
  if (!readError) return Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0);
  throw (readError as { type?: string }).type === 'entity.too.large'
    ? tooLarge()
    : new SignetError('REQUEST_INVALID', `The body cannot be read: ${messageOf(readError)}.`);
}
