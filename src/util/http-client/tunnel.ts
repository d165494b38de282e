import type { KeyObject } from 'node:crypto';
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isIP } from 'node:net';
import { Duplex } from 'node:stream';
import { connect, type ConnectionOptions, type TLSSocket } from 'node:tls';
import { unbracketedHost } from '../urls.js';

/**
 * Opens a tunnel with CONNECT. https-proxy-agent is not used, because it passes on a proxy's own reply as if the server
 * had sent it over TLS. A proxy could then forge metadata.
 */
export function openTunnel(proxy: URL, { hostname, port }: URL, signal: AbortSignal): Promise<Duplex> {
  const target = `${hostname}:${port || 443}`;
  const credentials = Buffer.from(decodeURIComponent(`${proxy.username}:${proxy.password}`)).toString('base64');
  const headers = {
    host: target,
    ...((proxy.username || proxy.password) && { 'proxy-authorization': `Basic ${credentials}` }),
  };
  const send = proxy.protocol === 'https:' ? httpsRequest : httpRequest;
  const host = unbracketedHost(proxy.hostname);
  // Without `servername`, Node would check an https proxy's certificate against the Host header, which names the
  // target. The empty string turns SNI off, because SNI does not allow an IP address.
  const servername = isIP(host) ? '' : host;
  return new Promise((resolve, reject) => {
    send({ host, port: proxy.port, servername, method: 'CONNECT', path: target, headers, signal, agent: false })
      .on('connect', ({ statusCode }, socket, earlyData) => {
        // In TLS the client speaks first, so data that arrives with the proxy's reply cannot come from the target.
        if (statusCode === 200 && earlyData.length === 0) return resolve(socket);
        socket.destroy();
        reject(new Error(`it answered HTTP ${statusCode}, and opened no tunnel`));
      })
      .on('error', reject)
      .end();
  });
}

/**
 * Opens a TLS connection, through `tunnel` if there is one, and authenticates the server before anything is sent. The
 * server's certificate must pass normal validation, unless `isPinned` accepts its public key. The caller uses
 * `isPinned` to trust the keys in a peer's SAML metadata.
 */
export async function connectTls(
  tunnel: Duplex | undefined,
  { hostname, port }: URL,
  signal: AbortSignal,
  isPinned?: (key: KeyObject) => boolean,
  options: Pick<ConnectionOptions, 'secureContext' | 'lookup'> = {},
): Promise<TLSSocket> {
  const host = unbracketedHost(hostname);
  // Node 24 discards a socket that has unread data when a request is attached to the socket. Wrapping the tunnel in a
  // stream prevents that.
  const stream = tunnel && Duplex.from({ readable: tunnel, writable: tunnel });
  const transport = stream ? { socket: stream } : { port: Number(port || 443) };
  const socket = connect({
    ...transport,
    ...options,
    host,
    servername: isIP(host) ? undefined : host,
    // With `isPinned`, Node must not reject the certificate itself, because the decision is made below.
    rejectUnauthorized: !isPinned,
  });
  // The wait for 'secureConnect' below reports a failure. This listener absorbs a second error on closing, which would
  // crash the process.
  for (const emitter of [socket, stream]) emitter?.on('error', () => undefined);
  socket.once('close', () => tunnel?.destroy());
  try {
    await once(socket, 'secureConnect', { signal });
    const key = socket.authorized ? undefined : socket.getPeerX509Certificate()?.publicKey;
    if (socket.authorized || (key && isPinned?.(key))) return socket;
    throw new Error(`its TLS certificate is not in its metadata, and fails with ${String(socket.authorizationError)}`);
  } catch (thrown) {
    socket.destroy();
    throw thrown;
  }
}
