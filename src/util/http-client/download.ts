import type { KeyObject } from 'node:crypto';
import { request as httpRequest, type IncomingHttpHeaders, type IncomingMessage, type RequestOptions } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { pipeline, type Readable } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { createGunzip } from 'node:zlib';
import { messageOf } from '../errors.js';
import { limitExceeded, type LimitName, type Limits } from '../limits.js';
import { type Proxies, proxyFor } from './proxies.js';
import { connectTls, openTunnel } from './tunnel.js';

interface Download {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}

export interface DownloadOptions {
  readonly headers: Record<string, string>;
  /** The request is a POST if it has a body, and a GET otherwise. */
  readonly body?: string | Buffer;
  readonly signal: AbortSignal;
  readonly limits: Limits;
  /** The name of the entry in `limits` that applies to the response body. */
  readonly sizeLimit: LimitName;
  readonly proxies: Proxies;
  /**
   * If given, it is asked about a server certificate that fails normal TLS validation. It returns true if the caller
   * trusts that certificate's public key directly.
   */
  readonly isPinned?: (key: KeyObject) => boolean;
  /** The client certificate and the CAs for the server. A proxy's own TLS connection does not use them. */
  readonly secureContext?: SecureContext;
}

/**
 * Chooses between a direct connection, a proxy and a TLS tunnel. The signal also aborts a CONNECT that gets no answer.
 */
async function connectionOptions(
  url: URL,
  proxy: URL | undefined,
  { signal, isPinned, secureContext, proxies }: DownloadOptions,
): Promise<RequestOptions> {
  const lookup = proxies.publicOnly
    ? await (await import('./public-addresses.js')).guardedLookupFor(url, proxy !== undefined)
    : undefined;
  if (url.protocol === 'https:' && (proxy ?? isPinned ?? secureContext)) {
    const tunnel = proxy && (await openTunnel(proxy, url, signal));
    const socket = await connectTls(tunnel, url, signal, isPinned, { secureContext, lookup });
    return { createConnection: () => socket, defaultPort: 443 };
  }
  // `agent: false` makes a direct connection that is not reused. The proxy agent is loaded on demand, because most
  // deployments have no proxy.
  return proxy
    ? { agent: new (await import('http-proxy-agent')).HttpProxyAgent(proxy, { signal }) }
    : { agent: false, lookup };
}

function decompressed(response: IncomingMessage): Readable {
  const encoding = response.headers['content-encoding']?.toLowerCase();
  const isGzip = response.statusCode === 200 && (encoding === 'gzip' || encoding === 'x-gzip');
  // `pipeline` passes an error in either stream to the reader of the last one.
  return isGzip ? pipeline(response, createGunzip(), () => undefined) : response;
}

/**
 * A body larger than this is copied into one buffer as it arrives, because joining its chunks at the end would double
 * the memory.
 */
const MAX_SMALL_BODY_BYTES = 1024 * 1024;

async function readBody(response: IncomingMessage, limits: Limits, sizeLimit: LimitName): Promise<Buffer> {
  const stream = decompressed(response);
  const chunks = [] as Buffer[];
  // Content-Length gives the body's size only if the body is not being decompressed (`stream === response`).
  const capacity = Math.min(
    limits[sizeLimit],
    (stream === response && Number(response.headers['content-length'])) || Infinity,
  );
  let size = 0;
  let bytesCopied = 0;
  let largeBuffer = undefined as Buffer | undefined;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > limits[sizeLimit]) throw limitExceeded(limits, sizeLimit);
    chunks.push(chunk);
    if (size <= MAX_SMALL_BODY_BYTES) continue;
    // The operating system commits this buffer's memory only as it is written.
    largeBuffer ??= Buffer.allocUnsafeSlow(capacity);
    for (const part of chunks.splice(0)) bytesCopied += part.copy(largeBuffer, bytesCopied);
  }
  return largeBuffer?.subarray(0, bytesCopied) ?? Buffer.concat(chunks);
}

/**
 * Makes one HTTP request, with a limit on the decompressed size and, through the signal, on time. It follows no
 * redirects.
 */
export async function download(url: URL, options: DownloadOptions): Promise<Download> {
  const { headers, body, signal, limits, sizeLimit, proxies } = options;
  const send = url.protocol === 'https:' ? httpsRequest : httpRequest;
  const proxy = proxyFor(url, proxies);
  const method = body === undefined ? 'GET' : 'POST';
  const allHeaders = { 'user-agent': 'Signet', 'accept-encoding': 'gzip', connection: 'close', ...headers };
  const sendRequest = (connection: RequestOptions): Promise<IncomingMessage> =>
    new Promise((resolve, reject) =>
      send(url, { method, headers: allHeaders, signal, ...connection }, resolve)
        .on('error', reject)
        .end(body),
    );
  const response = await connectionOptions(url, proxy, options)
    .then(sendRequest)
    .catch((thrown: unknown) => {
      // A tenant's customer may see the error, so the proxy is not named then.
      throw proxy && !options.proxies.publicOnly
        ? new Error(`${messageOf(thrown)}, through the proxy ${proxy.host}`)
        : thrown;
    });
  return {
    status: response.statusCode ?? 0,
    headers: response.headers,
    body: await readBody(response, limits, sizeLimit),
  };
}
