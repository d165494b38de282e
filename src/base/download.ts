import { request as httpRequest, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { type LimitName, limitExceeded, type Limits } from './limits.js';
import { joinInSlices } from './slices.js';

export interface Download {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}

export interface DownloadOptions {
  readonly headers: Record<string, string>;
  /** With a body the request is a POST. */
  readonly body?: string;
  readonly signal: AbortSignal;
  readonly limits: Limits;
  readonly sizeLimit: LimitName;
}

/** One HTTP exchange, capped in size and, through the signal, in time. It follows no redirect. */
export async function download(
  url: URL,
  { headers, body, signal, limits, sizeLimit }: DownloadOptions,
): Promise<Download> {
  const send = url.protocol === 'https:' ? httpsRequest : httpRequest;
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const method = body === undefined ? 'GET' : 'POST';
    send(url, { method, headers: { 'user-agent': 'Signet', ...headers }, signal, agent: false }, resolve)
      .on('error', reject)
      .end(body);
  });
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > limits[sizeLimit]) throw limitExceeded(limits, sizeLimit);
    chunks.push(chunk);
  }
  return { status: response.statusCode ?? 0, headers: response.headers, body: await joinInSlices(chunks) };
}
