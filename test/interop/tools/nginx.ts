import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { PROJECT } from '../../support/command.js';
import { atEnd, Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';
import { Daemon } from './daemon.js';
import type { PemPair } from './openssl.js';

export const EXAMPLE = readFileSync(`${PROJECT}deploy/nginx.conf`, 'utf8');

/** Answers with what it was sent, and with 401 at /own-login. It takes larger headers than Node does by default. */
export async function startApplication() {
  const application = { port: await freePort(), requests: 0 };
  const server = createServer({ maxHeaderSize: 256 * 1024 }, async (request, response) => {
    application.requests++;
    const { url, method, headersDistinct: headers } = request;
    const bodyBytes = (await buffer(request)).length;
    response.writeHead(url === '/own-login' ? 401 : 200).end(JSON.stringify({ url, method, headers, bodyBytes }));
  });
  await once(server.listen(application.port, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  return application;
}

/** Runs the shipped example, with nothing changed but addresses, ports and certificate paths. */
export function startNginx(ports: { nginx: number; signet: number; application: number }, tls: PemPair) {
  const changes = {
    'listen 443 ': `listen 127.0.0.1:${ports.nginx} `,
    '127.0.0.1:8080;': `127.0.0.1:${ports.signet};`,
    '127.0.0.1:3000;': `127.0.0.1:${ports.application};`,
    '/etc/ssl/certs/app.example.org.pem': tls.certificate,
    '/etc/ssl/private/app.example.org.key': tls.key,
  };
  const site = Object.entries(changes).reduce((text, [from, to]) => {
    if (!text.includes(from)) throw new Error(`deploy/nginx.conf no longer has "${from}".`);
    return text.replace(from, to);
  }, EXAMPLE);
  if (site.match(/^\s*listen /gm)!.length > 1) throw new Error('A second listener would not be on loopback.');

  const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const folder = new Folder({
    'signet.conf': site,
    // One process, so that no worker outlives it or runs as a user who cannot enter the folder.
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {}
      http { access_log off; ${scratch.join(' ')} include signet.conf; }`,
  });
  const args = ['-e', 'stderr', '-p', folder.root, '-c', folder.path('nginx.conf')];
  return new Daemon('/usr/sbin/nginx', args, 'getrlimit').start();
}
