import { readdirSync } from 'node:fs';
import { createServer } from 'node:https';
import * as x509 from '@peculiar/asn1-x509';
import { expect, test } from 'vitest';
import { extension } from '../../../src/security/x509/generate.js';
import { redirectTarget } from '../../../src/federation/feeds/fetch.js';
import { signet } from '../../support/command.js';
import { atEnd } from '../../support/files.js';
import { tryLogin } from '../../support/flows.js';
import { issue, key, keyPem, pems } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp } from '../../support/mock-peers.js';
import { eventually, freePort, metadataServer } from '../../support/net.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { instant, signXml } from '../../support/xml.js';

const idp = new MockIdp('idp');
const renewed = new MockIdp('renewed', { entityId: idp.entityId });

const objects = (url, more = {}, spSettings = {}) => [
  sp({ peerSamlMetadataIds: ['remote'], ...spSettings }),
  { type: 'SamlMetadata', key: 'remote', url, ...more },
];
const logsIn = async (site, peer) =>
  (await tryLogin(site, (to) => peer.login(to), `?idp=${peer.entityId}`)).session !== undefined;
const canStartLoginAt = async (site, peer) =>
  (await site.agent().get(`${site.sp}/login?idp=${peer.entityId}`)).status === 303;
const feedOf = (site) => [...site.config.feeds.values()][0];
const secondsToNextFetch = (site) => Math.round((feedOf(site).nextFetchAt - feedOf(site).fetchedAt) / 1000);

test('metadata is fetched at start and refreshed with its ETag, and a new signing key replaces the old one', async () => {
  const source = await metadataServer(idp.metadata());
  const site = await Site.start(objects(source.url, { refreshSeconds: 1 }));
  await eventually(() => source.statuses.includes(304));
  expect(await logsIn(site, idp)).toBe(true);
  source.body = renewed.metadata();
  await eventually(() => logsIn(site, renewed));
  expect(await logsIn(site, idp)).toBe(false);
});

test.each([
  [() => ({}), 3600],
  [() => ({ cacheDuration: 'PT5M30S' }), 330],
  [() => ({ cacheDuration: 'P1D' }), 3600],
  [() => ({ validUntil: instant(400) }), 200],
])('the next fetch follows cacheDuration and validUntil (%#)', async (root, seconds) => {
  const site = await Site.start(objects((await metadataServer(idp.metadata({ root: root() }))).url));
  await eventually(() => feedOf(site).nextFetchAt);
  expect(secondsToNextFetch(site) / seconds).toBeCloseTo(1, 1);
});

test('the last good copy is used through an outage and a restart, until its validUntil', async () => {
  const source = await metadataServer(idp.metadata({ root: { validUntil: instant(500) } }));
  const site = await Site.start(objects(source.url));
  await eventually(() => readdirSync(site.folder.path('metadata-cache')).some((name) => name.endsWith('.cache')));
  source.stop();
  await site.stop();
  await site.start();
  await eventually(() => feedOf(site).failure);
  expect(await logsIn(site, idp)).toBe(true);
  site.clockOffset = 501_000;
  expect((await site.agent().get(`${site.sp}/login`)).code).toBe('METADATA_EXPIRED');
});

test('a bad response never replaces the last good copy, and retries back off', async () => {
  const federation = key('federation');
  const signed = (peer, signer = federation, root = {}) =>
    signXml(peer.metadata({ root: { ID: '_m', ...root } }), 'EntityDescriptor', signer, { location: 'prepend' });
  const source = await metadataServer(signed(idp));
  const limits = { metadataBytes: 50_000, metadataFetchSeconds: 2 };
  const site = await Site.start(objects(source.url, { signerCertificateFile: 'signer.pem' }), {
    files: { 'signer.pem': pems(federation) },
    server: { limits },
  });
  await eventually(() => feedOf(site).nextFetchAt);
  const answers = [
    ['SIGNATURE_MISSING', (response) => response.end(renewed.metadata())],
    ['SIGNER_UNTRUSTED', (response) => response.end(signed(renewed, renewed.signing))],
    ['METADATA_EXPIRED', (response) => response.end(signed(renewed, federation, { validUntil: instant(-1) }))],
    ['METADATA_INVALID', (response) => response.end('<html/>')],
    ['LIMIT_EXCEEDED', (response) => response.end(' '.repeat(60_000))],
    ['METADATA_FETCH_FAILED', (response) => response.writeHead(500).end()],
    ['METADATA_FETCH_FAILED', (response) => response.writeHead(302, { location: '/' }).end()],
    ['METADATA_FETCH_FAILED', (response) => response.write('<')],
  ];
  for (const [code, handle] of answers) {
    source.handle = handle;
    await feedOf(site).refresh();
    expect([feedOf(site).failure.code, await logsIn(site, idp)]).toEqual([code, true]);
  }
  feedOf(site).schedule();
  expect((feedOf(site).nextFetchAt - Date.now()) / 2 ** (answers.length - 1) / 1000).toBeCloseTo(1, 1);

  await site.stop();
  const [name] = readdirSync(site.folder.path('metadata-cache'));
  site.folder.write(`metadata-cache/${name}`, site.folder.read(`metadata-cache/${name}`).replace('/sso"', '/other"'));
  expect(await canStartLoginAt(await site.start(), idp)).toBe(false);
});

test('a cache folder that cannot be written is reported, and the metadata is still used', async () => {
  const site = await Site.start(objects((await metadataServer(idp.metadata())).url), {
    server: { metadataCacheDirectory: 'main.json/below' },
  });
  await eventually(() => site.logs.some(({ code }) => code === 'METADATA_CACHE_FAILED'));
  expect(await logsIn(site, idp)).toBe(true);
});

test('an unreachable metadata URL blocks no other peer, and its own peer is added once it responds', async () => {
  const other = new MockIdp('other');
  const source = await metadataServer(idp.metadata());
  const unansweredResponses = [];
  source.handle = (response) => unansweredResponses.push(response);
  const site = await Site.start(
    [...objects(source.url, {}, { peerSamlMetadataIds: ['remote', 'other'], qualifyUserIds: true }), filePeer('other')],
    { files: other.files() },
  );
  expect([await logsIn(site, other), await canStartLoginAt(site, idp)]).toEqual([true, false]);
  source.handle = undefined;
  unansweredResponses[0].destroy();
  await eventually(() => canStartLoginAt(site, idp));
});

test('a refresh that adds IdPs with a shared CA excludes them, and user IDs become qualified', async () => {
  const source = await metadataServer(idp.metadata());
  const entityIds = [idp, new MockIdp('a'), new MockIdp('b')].map(({ entityId }) => entityId);
  const site = await Site.start(objects(source.url, { entityIds }, { certPathValidationEnabled: true }));
  await eventually(() => feedOf(site).nextFetchAt);
  const keys = keyDescriptor('signing', [
    issue('ca', {
      extensions: [extension(x509.id_ce_basicConstraints, true, new x509.BasicConstraints({ cA: true }))],
    }),
  ]);
  const peersSharingCa = ['a', 'b'].map((name) => new MockIdp(name, { signing: idp.signing }));
  source.body = aggregate([idp.metadata(), ...peersSharingCa.map((peer) => peer.metadata({ keys }))]);
  await feedOf(site).refresh();
  expect(await canStartLoginAt(site, peersSharingCa[0])).toBe(false);
  expect((await tryLogin(site, (to) => idp.login(to))).session.userId).toBe(`${idp.entityId}!alice`);
});

test('the https certificate is verified, and a redirect from https to http is refused', async () => {
  const plain = await metadataServer(idp.metadata());
  const names = new x509.SubjectAlternativeName([new x509.GeneralName({ iPAddress: '127.0.0.1' })]);
  const pair = issue('host', { extensions: [extension(x509.id_ce_subjectAltName, false, names)] });
  const port = await freePort();
  const server = createServer({ key: keyPem(pair), cert: pems(pair) }, (request, response) =>
    request.url === '/direct'
      ? response.end(idp.metadata())
      : response.writeHead(302, { location: request.url === '/down' ? plain.url : '/direct' }).end(),
  ).listen(port, '127.0.0.1');
  atEnd(() => server.close());
  const check = async (path, trusted) => {
    const { folder } = await Site.create(objects(`https://127.0.0.1:${port}${path}`, { entityIds: [idp.entityId] }), {
      files: { 'ca.pem': pems(pair) },
    });
    const { warnings, endpoints } = (
      await signet(['check', '--json', '--config', folder.root], {
        env: trusted ? { NODE_EXTRA_CA_CERTS: folder.path('ca.pem') } : {},
      })
    ).json();
    return [endpoints[0].peers, warnings[0]?.message];
  };
  expect(await check('/moved', true)).toEqual([1, undefined]);
  expect(await check('/direct', false)).toEqual([0, expect.stringContaining('certificate')]);
  expect(await check('/down', true)).toEqual([0, expect.stringContaining('downgrade')]);
  expect(plain.statuses).toEqual([]);
});

test('a redirect to plain http on a non-loopback host is followed only for signed metadata', () => {
  const follow = (signers) =>
    redirectTarget(new URL('http://127.0.0.1/'), 'http://elsewhere.invalid/', { options: { signers } });
  expect(() => follow([])).toThrow('plain http');
  expect(follow(['a certificate']).hostname).toBe('elsewhere.invalid');
});
