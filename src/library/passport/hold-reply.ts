import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';

/**
 * Discards the reply that Signet is about to send, and passes its headers to `onReply`. The response is then unsent, so
 * that the application's own route can answer. Returns a function that cancels this.
 */
export function holdReply(response: ServerResponse, onReply: (headers: OutgoingHttpHeaders) => void): () => void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- The methods are put back on the same object.
  const { writeHead, write, end } = response;
  const release = (): void => void Object.assign(response, { writeHead, write, end });
  let headers: OutgoingHttpHeaders = {};
  Object.assign(response, {
    writeHead: (_status: number, given: OutgoingHttpHeaders = {}) => ((headers = given), response),
    write: () => true,
    end() {
      release();
      onReply(headers);
      return response;
    },
  });
  return release;
}
