import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isIP } from 'node:net';
import { Duplex } from 'node:stream';
import { connect, type TLSSocket } from 'node:tls';
import { bareHost } from './urls.js';

/** Asks the proxy for a connection. Nothing that the proxy itself says is ever read as the server’s answer. */
export function openTunnel(proxy: URL, { hostname, port }: URL, signal: AbortSignal): Promise<Duplex> {
  const target = `${hostname}:${port || 443}`;
  const credentials = Buffer.from(decodeURIComponent(`${proxy.username}:${proxy.password}`)).toString('base64');
  const headers = {
    host: target,
    ...((proxy.username || proxy.password) && { 'proxy-authorization': `Basic ${credentials}` }),
  };
  const send = proxy.protocol === 'https:' ? httpsRequest : httpRequest;
  const host = bareHost(proxy.hostname);
  // Node would take the name on an https proxy’s certificate from the Host header, which is the target’s.
  const servername = isIP(host) ? '' : host;
  return new Promise((resolve, reject) => {
    send({ host, port: proxy.port, servername, method: 'CONNECT', path: target, headers, signal, agent: false })
      .on('connect', ({ statusCode }, socket, early) => {
        if (statusCode === 200 && early.length === 0) return resolve(socket);
        socket.destroy();
        reject(new Error(`it answered HTTP ${statusCode}, and opened no tunnel`));
      })
      .on('error', reject)
      .end();
  });
}

/**
 * TLS greets the server at once, and Node 24 drops a socket that has an unread answer by the time a request takes it
 * up. So TLS gets a plain stream, which hides the socket.
 */
export function secured(tunnel: Duplex, { hostname }: URL): TLSSocket {
  const host = bareHost(hostname);
  const socket = Duplex.from({ readable: tunnel, writable: tunnel });
  return connect({ socket, host, servername: isIP(host) ? undefined : host }).once('close', () => tunnel.destroy());
}
