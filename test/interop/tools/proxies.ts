import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { PROJECT } from '../../support/command.js';
import { atEnd, Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';
import { Daemon } from './daemon.js';
import type { PemPair } from './openssl.js';

type Ports = { proxy: number; signet: number; application: number };

export const exampleIn = (name: string) => readFileSync(`${PROJECT}deploy/${name}`, 'utf8');

function adapted(name: string, changes: Record<string, string>) {
  return Object.entries(changes).reduce((text, [from, to]) => {
    if (!text.includes(from)) throw new Error(`deploy/${name} no longer has "${from}".`);
    return text.replaceAll(from, to);
  }, exampleIn(name));
}

const WSGI_APPLICATION = `
import json, sys, wsgiref.simple_server
def application(environ, respond):
    respond('200 OK', [])
    return [json.dumps({name: value for name, value in environ.items() if 'AUTH' in name and name.startswith('HTTP_X')}).encode()]
server = wsgiref.simple_server.make_server('127.0.0.1', int(sys.argv[1]), application)
print('serving', flush=True)
server.serve_forever()`;

/**
 * Starts an application that echoes each request. It returns 401 at /own-login, and forwards /wsgi to a WSGI
 * application. It accepts larger headers than Node does by default.
 */
export async function startApplication() {
  const application = { port: await freePort(), requests: 0 };
  const wsgiPort = await freePort();
  await new Daemon('/usr/bin/python3', ['-c', WSGI_APPLICATION, String(wsgiPort)], 'serving').start();
  const server = createServer({ maxHeaderSize: 256 * 1024 }, async (request, response) => {
    application.requests++;
    if (request.url === '/wsgi')
      return get({ host: '127.0.0.1', port: wsgiPort, headers: request.rawHeaders }, (answer) => answer.pipe(response));
    const { url, method, headersDistinct: headers } = request;
    const bodyBytes = (await buffer(request)).length;
    response.writeHead(url === '/own-login' ? 401 : 200).end(JSON.stringify({ url, method, headers, bodyBytes }));
  });
  await once(server.listen(application.port, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  return application;
}

/** Runs the shipped example, with nothing changed but addresses, ports and certificate paths. */
export function startNginx(ports: Ports, tls: PemPair) {
  const changes = {
    'listen 443 ': `listen 127.0.0.1:${ports.proxy} `,
    '127.0.0.1:8080;': `127.0.0.1:${ports.signet};`,
    '127.0.0.1:3000;': `127.0.0.1:${ports.application};`,
    '/etc/ssl/certs/app.example.org.pem': tls.certificate,
    '/etc/ssl/private/app.example.org.key': tls.key,
  };
  const site = adapted('nginx.conf', changes);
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

/** Runs the shipped Caddyfile in the same way, with a given certificate instead of ACME, and no admin listener. */
export function startCaddy(ports: Ports, tls: PemPair) {
  const site = adapted('Caddyfile', {
    'app.example.org {': `https://:${ports.proxy} {\nbind 127.0.0.1\ntls ${tls.certificate} ${tls.key}`,
    '127.0.0.1:8080': `127.0.0.1:${ports.signet}`,
    '127.0.0.1:3000': `127.0.0.1:${ports.application}`,
  });
  const folder = new Folder({
    Caddyfile: `{\nadmin off\nauto_https off\ndefault_sni 127.0.0.1\nservers {\nprotocols h1 h2\n}\n}\n${site}`,
  });
  const home = ['HOME', 'XDG_CONFIG_HOME', 'XDG_DATA_HOME'].map((name) => `${name}=${folder.root}`);
  return new Daemon(
    'env',
    [...home, 'caddy', 'run', '--config', folder.path('Caddyfile')],
    'serving initial configuration',
  ).start();
}
