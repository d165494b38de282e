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

async function listenOnFreePort(server) {
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  return port;
}

test('metadata is requested with gzip, and the size limit applies to the decompressed body', async () => {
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

test('without an ETag, Last-Modified is sent back as If-Modified-Since, even after a restart', async () => {
  const date = 'Tue, 01 Jan 2030 00:00:00 GMT';
  const ifModifiedSinceHeaders = [];
  const { url } = await serveHttp(({ headers }, response) => {
    ifModifiedSinceHeaders.push(headers['if-modified-since']);
    response.writeHead(ifModifiedSinceHeaders.at(-1) ? 304 : 200, { 'last-modified': date }).end(peer.metadata());
  });
  const site = await Site.start(remote(url));
  await eventually(() => feedOf(site).nextFetchAt);
  await site.stop();
  await site.start();
  await eventually(() => feedOf(site).nextFetchAt);
  expect([ifModifiedSinceHeaders, feedOf(site).failure, await userFrom(site, peer)]).toEqual([
    [undefined, date],
    undefined,
    'alice',
  ]);
});

describe('HTTPS_PROXY', () => {
  const names = new x509.SubjectAlternativeName([new x509.GeneralName({ dNSName: 'localhost' })]);
  const host = issue('host', { extensions: [extension(x509.id_ce_subjectAltName, false, names)] });
  let url, proxyUrl, tunnels, httpsIdp;

  beforeAll(async () => {
    const port = await listenOnFreePort(
      createTlsServer({ key: keyPem(host), cert: pems(host) }, async (request, response) => {
        if (request.method === 'GET') return response.end(httpsIdp.metadata({ logout: ['SOAP'] }));
        const InResponseTo = attributeIn(await text(request), 'ID');
        response.end(soap(httpsIdp.sign(httpsIdp.message('LogoutResponse', { InResponseTo }, status()))));
      }),
    );
    url = `https://localhost:${port}`;
    httpsIdp = new MockIdp('idp', { url });
    const proxy = createServer().on('connect', (request, socket) => {
      tunnels.push(`${request.url} ${request.headers['proxy-authorization']}`);
      const onward = connect(port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
      socket
        .on('error', () => {})
        .pipe(onward)
        .on('error', () => {})
        .pipe(socket);
    });
    proxyUrl = `http://user:p%40ss@127.0.0.1:${await listenOnFreePort(proxy)}`;
  });

  const EMPTY_PROXY_VARIABLES = { https_proxy: '', no_proxy: '', NO_PROXY: '' };
  async function fetchAndLogOut(env) {
    tunnels = [];
    const site = await Site.create(remote(url), { files: { 'ca.pem': pems(host) } });
    await site.spawn({
      env: { ...EMPTY_PROXY_VARIABLES, NODE_EXTRA_CA_CERTS: site.folder.path('ca.pem'), HTTPS_PROXY: proxyUrl, ...env },
    });
    await eventually(() => userFrom(site, httpsIdp));
    const { agent } = await logInFrom(site, httpsIdp);
    expect((await agent.logOut(`${site.sp}/logout`)).body).toContain('Also logged out of');
    return tunnels;
  }

  test('is used for metadata and SOAP requests, with the credentials in its URL', async () => {
    expect(await fetchAndLogOut({})).toEqual(Array(2).fill(`${new URL(url).host} Basic ${base64('user:p@ss')}`));
  });

  test('loses no request when the server’s TLS reply arrives while Signet’s event loop is blocked', async () => {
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

  test('is not used for a host in NO_PROXY', async () => {
    expect(await fetchAndLogOut({ NO_PROXY: 'other.invalid, localhost' })).toEqual([]);
  });

  const checkThrough = async (metadataUrl, HTTPS_PROXY) => {
    const { folder } = await Site.create(remote(metadataUrl), { files: { 'ca.pem': pems(host) } });
    const env = { ...EMPTY_PROXY_VARIABLES, HTTPS_PROXY, NODE_EXTRA_CA_CERTS: folder.path('ca.pem') };
    return (await signet(['check', '--config', folder.root], { env })).stdout;
  };

  /** Starts a proxy that opens no tunnel, and sends its own metadata as if it came from the https server. */
  async function forgingProxy() {
    const body = httpsIdp.metadata();
    const forged = `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;
    return `http://127.0.0.1:${await listenOnFreePort(createServer().on('connect', (_, socket) => socket.end(forged)))}`;
  }

  test('cannot forge the server’s response', async () => {
    expect(await checkThrough(url, await forgingProxy())).toMatch(/opened no tunnel[^]*0 peers/);
  });

  // This bug in https-proxy-agent is why util/http-client/tunnel.ts exists. If this test starts to fail, the bug may be
  // fixed, and https-proxy-agent may be able to replace that file.
  test('can forge the server’s response when https-proxy-agent opens the tunnel', async () => {
    const [response] = await once(getTls(url, { agent: new HttpsProxyAgent(await forgingProxy()) }), 'response');
    expect({ status: response.statusCode, body: await text(response) }).toMatchObject({
      status: 200,
      body: expect.stringContaining(`entityID="${httpsIdp.entityId}"`),
    });
  });

  test('does not make a certificate for localhost valid for an IP address', async () => {
    tunnels = [];
    expect(await checkThrough(url.replace('localhost', '127.0.0.1'), proxyUrl)).toMatch(/altnames[^]*0 peers/);
  });

  test('a proxy that never answers times out, and an error names the proxy without its password', async () => {
    const silent = await listenOnFreePort(createServer().on('connect', (_, socket) => atEnd(() => socket.destroy())));
    const { folder } = await Site.create(remote(url), { server: { limits: { metadataFetchSeconds: 1 } } });
    const check = async (port) =>
      (
        await signet(['check', '--config', folder.root], {
          env: { ...EMPTY_PROXY_VARIABLES, HTTPS_PROXY: `http://u:secret@127.0.0.1:${port}` },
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
])('%s with NO_PROXY "%s" uses the proxy: %s', (url, NO_PROXY, expected) => {
  const proxies = readProxyVariables({
    HTTPS_PROXY: 'secure:3128',
    http_proxy: 'http://plain',
    HTTP_PROXY: 'ignored',
    NO_PROXY,
  });
  expect(proxyFor(new URL(url), proxies)?.hostname).toBe(expected);
});
