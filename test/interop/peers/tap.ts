import { request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { serveHttp } from '../../support/net.js';

/** A proxy for a loopback port. It records SOAP calls, which no browser sees. */
export async function startTap(port: number) {
  const soapCalls: { request: string; response: string }[] = [];
  const { url, stop } = await serveHttp(async (incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const sent = await buffer(incoming);
    request({ host: '127.0.0.1', port, method, path, headers, agent: false }, async (answer) => {
      const received = await buffer(answer);
      if (/xml/.test(headers['content-type'] ?? ''))
        soapCalls.push({ request: sent.toString(), response: received.toString() });
      outgoing.writeHead(answer.statusCode!, answer.headers).end(received);
    })
      .on('error', () => outgoing.destroy())
      .end(sent);
  });
  return { url, soapCalls, stop };
}

export type SoapCalls = Awaited<ReturnType<typeof startTap>>['soapCalls'];
