import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer, get as getTls } from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import * as x509 from '@peculiar/asn1-x509';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { beforeAll, describe, expect, test } from 'vitest';
import { readProxyVariables, proxyFor } from '../../../src/util/http-client/proxies.js';
import { extension } from '../../../src/security/x509/generate.js';
import { signet } from '../../support/command.js';
import { atEnd } from '../../support/files.js';
import { issue, keyPem, pems } from '../../support/keys.js';
import { MockIdp, status } from '../../support/mock-peers.js';
import { eventually, freePort, serveHttp } from '../../support/net.js';
import { Site, sp } from '../../support/site.js';
import { logInFrom, userFrom } from '../../support/sources.js';
import { attributeIn, base64, soap } from '../../support/xml.js';

const peer = new MockIdp('idp');
const remote = (url) => [
  sp({ peerSamlMetadataIds: ['remote'] }),
  { type: 'SamlMetadata', key: 'remote', url, entityIds: [peer.entityId] },
];
const feedOf = (site) => [...site.config.feeds.values()][0];

async function listening(server) {
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  return port;
}

test('gzip is asked for and unpacked, within the size limit', async () => {
  let body = peer.metadata();
  const { url } = await serveHttp(({ headers }, response) =>
    response
      .writeHead(headers['accept-encoding'] === 'gzip' ? 200 : 406, { 'content-encoding': 'gzip' })
      .end(body && gzipSync(body)),
  );
  const site = await Site.start(remote(url), { server: { limits: { metadataBytes: 50_000 } } });
  await eventually(() => userFrom(site, peer));
  body += ' '.repeat(5_000_000);
  await feedOf(site).refresh();
  expect(feedOf(site).failure.code).toBe('LIMIT_EXCEEDED');
});

test('without an ETag it asks by Last-Modified, after a restart too', async () => {
  const date = 'Tue, 01 Jan 2030 00:00:00 GMT';
  const asked = [];
  const { url } = await serveHttp(({ headers }, response) => {
    asked.push(headers['if-modified-since']);
    response.writeHead(asked.at(-1) ? 304 : 200, { 'last-modified': date }).end(peer.metadata());
  });
  const site = await Site.start(remote(url));
  await eventually(() => feedOf(site).nextFetchAt);
  await site.stop();
  await site.start();
  await eventually(() => feedOf(site).nextFetchAt);
  expect([asked, feedOf(site).failure, await userFrom(site, peer)]).toEqual([[undefined, date], undefined, 'alice']);
});

describe('HTTPS_PROXY', () => {
  const names = new x509.SubjectAlternativeName([new x509.GeneralName({ dNSName: 'localhost' })]);
  const host = issue('host', { extensions: [extension(x509.id_ce_subjectAltName, false, names)] });
  let url, proxyUrl, tunnels, distant;

  beforeAll(async () => {
    const port = await listening(
      createTlsServer({ key: keyPem(host), cert: pems(host) }, async (request, response) => {
        if (request.method === 'GET') return response.end(distant.metadata({ logout: ['SOAP'] }));
        const InResponseTo = attributeIn(await text(request), 'ID');
        response.end(soap(distant.sign(distant.message('LogoutResponse', { InResponseTo }, status()))));
      }),
    );
    url = `https://localhost:${port}`;
    distant = new MockIdp('idp', { url });
    const proxy = createServer().on('connect', (request, socket) => {
      tunnels.push(`${request.url} ${request.headers['proxy-authorization']}`);
      const onward = connect(port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
      socket
        .on('error', () => {})
        .pipe(onward)
        .on('error', () => {})
        .pipe(socket);
    });
    proxyUrl = `http://user:p%40ss@127.0.0.1:${await listening(proxy)}`;
  });

  const NONE = { https_proxy: '', no_proxy: '', NO_PROXY: '' };
  async function fetchAndLogOut(env) {
    tunnels = [];
    const site = await Site.create(remote(url), { files: { 'ca.pem': pems(host) } });
    await site.spawn({
      env: { ...NONE, NODE_EXTRA_CA_CERTS: site.folder.path('ca.pem'), HTTPS_PROXY: proxyUrl, ...env },
    });
    await eventually(() => userFrom(site, distant));
    const { agent } = await logInFrom(site, distant);
    expect((await agent.logOut(`${site.sp}/logout`)).body).toContain('Also logged out of');
    return tunnels;
  }

  test('carries metadata and SOAP, with its credentials', async () => {
    expect(await fetchAndLogOut({})).toEqual(Array(2).fill(`${new URL(url).host} Basic ${base64('user:p@ss')}`));
  });

  test('loses no request when the server answers before a busy Signet looks', async () => {
    const script = `
      import { download } from '${new URL('../../../dist/util/http-client/download.js', import.meta.url)}';
      import { readProxyVariables } from '${new URL('../../../dist/util/http-client/proxies.js', import.meta.url)}';
      import tls from 'node:tls';
      const start = tls.TLSSocket.prototype._start;
      tls.TLSSocket.prototype._start = function () {
        start.call(this);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
      };
      const options = { headers: {}, signal: AbortSignal.timeout(20000), limits: { size: 1e6 }, sizeLimit: 'size' };
      console.log((await download(new URL('${url}'), { ...options, proxies: readProxyVariables(process.env) })).status);`;
    tunnels = [];
    const { folder } = await Site.create(remote(url), { files: { 'ca.pem': pems(host) } });
    const env = { HTTPS_PROXY: proxyUrl, NODE_EXTRA_CA_CERTS: folder.path('ca.pem') };
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], { env });
    expect([stdout, tunnels.length]).toEqual(['200\n', 1]);
  });

  test('but not to a host in NO_PROXY', async () => {
    expect(await fetchAndLogOut({ NO_PROXY: 'other.invalid, localhost' })).toEqual([]);
  });

  const checkThrough = async (metadataUrl, HTTPS_PROXY) => {
    const { folder } = await Site.create(remote(metadataUrl), { files: { 'ca.pem': pems(host) } });
    const env = { ...NONE, HTTPS_PROXY, NODE_EXTRA_CA_CERTS: folder.path('ca.pem') };
    return (await signet(['check', '--config', folder.root], { env })).stdout;
  };

  /** Starts a proxy that opens no tunnel, and sends its own metadata as if it came from the https server. */
  async function forgingProxy() {
    const body = distant.metadata();
    const forged = `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;
    return `http://127.0.0.1:${await listening(createServer().on('connect', (_, socket) => socket.end(forged)))}`;
  }

  test('cannot answer in the server’s place', async () => {
    expect(await checkThrough(url, await forgingProxy())).toMatch(/opened no tunnel[^]*0 peers/);
  });

  // This fault is the reason for util/http-client/tunnel.ts. When this test fails, the library may be able to replace it.
  test('can answer in the server’s place when https-proxy-agent opens the tunnel', async () => {
    const [response] = await once(getTls(url, { agent: new HttpsProxyAgent(await forgingProxy()) }), 'response');
    expect({ status: response.statusCode, body: await text(response) }).toMatchObject({
      status: 200,
      body: expect.stringContaining(`entityID="${distant.entityId}"`),
    });
  });

  test('does not let a certificate for localhost pass for an IP address', async () => {
    tunnels = [];
    expect(await checkThrough(url.replace('localhost', '127.0.0.1'), proxyUrl)).toMatch(/altnames[^]*0 peers/);
  });

  test('one that never answers is given up in time, and is named without its password', async () => {
    const silent = await listening(createServer().on('connect', (_, socket) => atEnd(() => socket.destroy())));
    const { folder } = await Site.create(remote(url), { server: { limits: { metadataFetchSeconds: 1 } } });
    const check = async (port) =>
      (
        await signet(['check', '--config', folder.root], {
          env: { ...NONE, HTTPS_PROXY: `http://u:secret@127.0.0.1:${port}` },
        })
      ).stdout;
    expect(await check(silent)).toContain('limits.metadataFetchSeconds');
    expect(await check(await freePort())).toMatch(/^(?![^]*secret)[^]*through the proxy 127/);
  });
});

test.each([
  ['https://idp.example.org/', '', 'secure'],
  ['http://idp.example.org/', '', 'plain'],
  ['http://localhost/', '', undefined],
  ['https://idp.example.org/', '*', undefined],
  ['https://idp.example.org/', 'a, .Example.org', undefined],
  ['https://idp.example.org/', '*.example.org:443', undefined],
  ['https://idp.example.org/', 'example.org:8443', 'secure'],
  ['https://badexample.org/', 'example.org', 'secure'],
  ['https://10.1.2.3/', '10.0.0.0/8', undefined],
  ['https://10.1.2.3/', '10.0.0.0/99,2.3', 'secure'],
  ['https://[2001:db8::1]/', '2001:db8::1', undefined],
])('%s with NO_PROXY "%s" goes through: %s', (url, NO_PROXY, expected) => {
  const proxies = readProxyVariables({
    HTTPS_PROXY: 'secure:3128',
    http_proxy: 'http://plain',
    HTTP_PROXY: 'ignored',
    NO_PROXY,
  });
  expect(proxyFor(new URL(url), proxies)?.hostname).toBe(expected);
});
