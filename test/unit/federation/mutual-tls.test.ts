import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import * as x509 from '@peculiar/asn1-x509';
import { expect, test } from 'vitest';
import { extension } from '../../../src/security/x509/generate.js';
import { soapService } from '../../support/federation.js';
import { atEnd } from '../../support/files.js';
import { beginAtSp, sessionOf } from '../../support/flows.js';
import { issue, issueCa, key, keyPem, keystoreFile, pems } from '../../support/keys.js';
import { MockIdp, service, status } from '../../support/mock-peers.js';
import { freePort } from '../../support/net.js';
import { filePeer, keystore, Site, sp } from '../../support/site.js';
import { attributeIn, soap } from '../../support/xml.js';

const root = issueCa('root');
const issuing = issueCa('issuing', { issuer: root });
const names = new x509.SubjectAlternativeName([new x509.GeneralName({ dNSName: 'localhost' })]);
const host = issue('host', { issuer: issuing, extensions: [extension(x509.id_ce_subjectAltName, false, names)] });
const clients = {
  first: issue('first', { issuer: issuing }),
  second: issue('second', { issuer: issuing }),
  stranger: issue('stranger'),
};
const FILES = {
  'keys/sp.p12': keystoreFile({ signing: key('sp signing'), decryption: key('sp decryption'), ...clients }),
  'root.pem': pems(root),
  'issuing.pem': pems(issuing),
  'other.pem': pems(issueCa('other')),
};
const GOOD = { soapClientKeyAlias: 'first', soapCaCertificateFile: 'root.pem' };

async function listen(server) {
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  return port;
}

function createSite(idp, settings, overrides = {}) {
  const resolvers = service('ArtifactResolutionService', 'SOAP', `${idp.url}/artifact`, { index: 0 });
  const objects = [
    sp({ peerSamlMetadataIds: ['home'], enableArtifact: true, ...settings }),
    filePeer('home', { overrides }),
  ];
  return Site.create(objects, { files: { ...FILES, ...idp.files({ resolvers, logout: ['SOAP'] }) } });
}

/** Starts an IdP whose TLS server demands a certificate under `root`. `calls` has each path with its client's name. */
async function tlsIdp() {
  const options = { key: keyPem(host), cert: pems(host, issuing), ca: pems(root), requestCert: true };
  const state = { calls: [], login: '' };
  const port = await listen(
    createTlsServer(options, async (request, response) => {
      state.calls.push(`${request.url} ${request.socket.getPeerCertificate().subject.CN}`);
      const header = { InResponseTo: attributeIn(await text(request), 'ID') };
      const [kind, content] = request.url === '/slo' ? ['LogoutResponse', ''] : ['ArtifactResponse', state.login];
      response.end(soap(idp.sign(idp.message(kind, header, status() + content))));
    }),
  );
  const idp = new MockIdp('home', { url: `https://localhost:${port}` });
  return Object.assign(state, { idp, port });
}

async function logInByArtifact(site, server) {
  const agent = site.agent();
  server.login = server.idp.login(await beginAtSp(site, agent));
  const sourceId = createHash('sha1').update(server.idp.entityId).digest();
  const SAMLart = Buffer.concat([Buffer.of(0, 4, 0, 0), sourceId, randomBytes(20)]).toString('base64');
  const page = await agent.follow(agent.post(`${site.sp}/AssertionConsumerService`, { SAMLart }));
  return { agent, code: page.code, session: await sessionOf(agent, site.sp) };
}

async function expectBothCalls(site, server, client) {
  const { agent, session } = await logInByArtifact(site, server);
  expect(session?.userId).toBe('alice');
  expect((await agent.logOut(`${site.sp}/logout`)).body).toContain('Also logged out of');
  expect(server.calls).toEqual([`/artifact ${client}`, `/slo ${client}`]);
}

test.each([
  ['the endpoint’s settings', GOOD, {}, 'first'],
  ['a peer’s overrides', {}, GOOD, 'first'],
  ['a peer’s own key', GOOD, { soapClientKeyAlias: 'second' }, 'second'],
  [
    'a peer’s own issuing CA',
    { ...GOOD, soapCaCertificateFile: 'other.pem' },
    { soapCaCertificateFile: 'issuing.pem' },
    'first',
  ],
])('an artifact and a logout use mutual TLS, by %s', async (_, settings, overrides, client) => {
  const server = await tlsIdp();
  await expectBothCalls(await (await createSite(server.idp, settings, overrides)).start(), server, client);
});

test('mutual TLS holds through an outgoing proxy, in the built server', async () => {
  const server = await tlsIdp();
  const tunnels = [];
  const proxy = createServer().on('connect', (request, socket) => {
    tunnels.push(request.url);
    const onward = connect(server.port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    for (const end of [socket, onward]) end.on('error', () => {});
    socket.pipe(onward).pipe(socket);
  });
  const env = { https_proxy: `http://127.0.0.1:${await listen(proxy)}`, no_proxy: '', NO_PROXY: '' };
  await expectBothCalls(await (await createSite(server.idp, GOOD)).spawn({ env }), server, 'first');
  expect(tunnels).toEqual(Array(2).fill(`localhost:${server.port}`));
});

test('a reload applies a change of key in a peer’s overrides', async () => {
  const server = await tlsIdp();
  const site = await (await createSite(server.idp, GOOD)).start();
  await site.change('SamlMetadata', 'home', { overrides: { soapClientKeyAlias: 'second' } });
  await expectBothCalls(site, server, 'second');
});

test.each([
  ['no client key', { soapClientKeyAlias: undefined }, /certificate required/],
  ['a client key that the server does not trust', { soapClientKeyAlias: 'stranger' }, /hang up|ECONNRESET|alert/],
  ['no CA file', { soapCaCertificateFile: undefined }, /its TLS certificate/],
  ['another CA', { soapCaCertificateFile: 'other.pem' }, /its TLS certificate/],
])('with %s, no message reaches the IdP', async (_, changes, cause) => {
  const server = await tlsIdp();
  const site = await (await createSite(server.idp, { ...GOOD, ...changes })).start();
  expect(await logInByArtifact(site, server)).toMatchObject({ code: 'PEER_UNREACHABLE', session: undefined });
  expect(server.calls).toEqual([]);
  expect(JSON.stringify(site.lastRefusal)).toMatch(cause);
});

test('no call goes to a plain http URL', async () => {
  const plain = await soapService();
  const idp = new MockIdp('home', { url: plain.url });
  const site = await (await createSite(idp, GOOD)).start();
  expect([(await logInByArtifact(site, { idp })).code, plain.calls]).toEqual(['PEER_UNREACHABLE', []]);
});

test.each([
  [{ soapClientKeyAlias: 'nope' }, {}, 'soapClientKeyAlias'],
  [{}, { soapClientKeyAlias: 'nope' }, 'overrides.soapClientKeyAlias'],
  [{}, { soapCaCertificateFile: 'keys/sp.p12' }, 'overrides.soapCaCertificateFile'],
  [{ ...GOOD, keystore: keystore('sp-keys', { keystorePassword: 'wrong' }) }, {}, 'keystorePassword'],
  [
    { ...GOOD, keystore: undefined, enableArtifact: false, signRequestMessages: false, signResponseMessages: false },
    {},
    'has no keystore',
  ],
])('check reports one error for %j with the overrides %j', async (settings, overrides, expected) => {
  const site = await createSite(new MockIdp('home'), settings, overrides);
  const { problems } = (await site.command('check --json')).json();
  expect(problems.map((problem) => JSON.stringify(problem))).toEqual([expect.stringContaining(expected)]);
});
