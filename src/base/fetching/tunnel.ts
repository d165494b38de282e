import type { KeyObject } from 'node:crypto';
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isIP } from 'node:net';
import { Duplex } from 'node:stream';
import { connect, type TLSSocket } from 'node:tls';
import { unbracketedHost } from '../urls.js';

/** Asks the proxy for a connection. Nothing that the proxy itself says is ever read as the server’s answer. */
export function openTunnel(proxy: URL, { hostname, port }: URL, signal: AbortSignal): Promise<Duplex> {
  const target = `${hostname}:${port || 443}`;
  const credentials = Buffer.from(decodeURIComponent(`${proxy.username}:${proxy.password}`)).toString('base64');
  const headers = {
    host: target,
    ...((proxy.username || proxy.password) && { 'proxy-authorization': `Basic ${credentials}` }),
  };
  const send = proxy.protocol === 'https:' ? httpsRequest : httpRequest;
  const host = unbracketedHost(proxy.hostname);
  // Node would take the name on an https proxy’s certificate from the Host header, which is the target’s.
  const servername = isIP(host) ? '' : host;
  return new Promise((resolve, reject) => {
    send({ host, port: proxy.port, servername, method: 'CONNECT', path: target, headers, signal, agent: false })
      .on('connect', ({ statusCode }, socket, earlyData) => {
        if (statusCode === 200 && earlyData.length === 0) return resolve(socket);
        socket.destroy();
        reject(new Error(`it answered HTTP ${statusCode}, and opened no tunnel`));
      })
      .on('error', reject)
      .end();
  });
}

/** `isPinned`: a key that is trusted whatever its certificate says. Nothing is sent before the server has passed. */
export async function connectTls(
  tunnel: Duplex | undefined,
  { hostname, port }: URL,
  signal: AbortSignal,
  isPinned?: (key: KeyObject) => boolean,
): Promise<TLSSocket> {
  const host = unbracketedHost(hostname);
  // Node 24 drops a socket that has an unread answer by the time a request takes it up. A plain stream hides the socket.
  const stream = tunnel && Duplex.from({ readable: tunnel, writable: tunnel });
  const transport = stream ? { socket: stream } : { port: Number(port || 443) };
  const socket = connect({
    ...transport,
    host,
    servername: isIP(host) ? undefined : host,
    rejectUnauthorized: !isPinned,
  });
  // A failure reaches whoever is waiting. Closing can raise another, when nobody is.
  for (const one of [socket, stream]) one?.on('error', () => undefined);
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
