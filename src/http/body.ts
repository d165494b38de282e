import { finished, type Readable } from 'node:stream';
import { messageOf, SignetError } from '../util/errors.js';
import { unreadableBody } from './host-request.js';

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
export function recoverParsedBody(body: unknown, isForm: boolean): Buffer {
  if (typeof body === 'string' || Buffer.isBuffer(body)) return Buffer.from(body);
  if (typeof body === 'object' && body && isForm) return Buffer.from(formText(body));
  throw new SignetError(
    'REQUEST_INVALID',
    'Something before Signet has read the body, and kept neither its text nor its form fields.',
    {
      fix: 'Mount signet.router before that middleware.',
    },
  );
}

/**
 * Reads a Node request's body, or returns undefined if it has more than `limit` bytes. The excess is read and
 * discarded, because closing the socket with unread data would reset the connection before the client has the reply.
 */
export function readNodeStream(stream: Readable, limit: number): Promise<Buffer | undefined> {
  if (stream.readableEncoding) throw unreadableBody('something before Signet has set the stream’s encoding');
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    stream.on('data', (chunk: Buffer) => (length += chunk.length) <= limit && chunks.push(chunk));
    stream.once('end', () => resolve(length > limit ? undefined : Buffer.concat(chunks)));
    finished(stream, (error) => error && reject(unreadableBody(`request ${messageOf(error)}`)));
    stream.resume();
  });
}

/**
 * Reads a Fetch API body, and returns undefined as soon as it has more than `limit` bytes. The stream is not cancelled
 * then, because some hosts would close the connection before the client has the reply.
 */
export async function readWebStream(stream: ReadableStream<Uint8Array>, limit: number): Promise<Buffer | undefined> {
  const chunks: Uint8Array[] = [];
  let length = 0;
  try {
    for await (const chunk of stream.values({ preventCancel: true })) {
      if ((length += chunk.length) > limit) return undefined;
      chunks.push(chunk);
    }
  } catch (thrown) {
    throw unreadableBody(messageOf(thrown));
  }
  return Buffer.concat(chunks);
}
