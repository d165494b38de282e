import { renameSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { LiveConfig } from '../../../src/config/runtime/live-config.js';
import { serve } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { chain, crlFile, DAY, issue, issueCa, key, keystoreFile } from '../../support/keys.js';
import { keyDescriptor, MockIdp } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { filePeer, METADATA_PATH, idpAndSp, Site, sp, USERS } from '../../support/site.js';
import { instant } from '../../support/xml.js';

const CREDENTIALS = { username: 'alice', password: 'wonderland' };
const reloads = ({ logs }) => logs.filter(({ event }) => event === 'reload');

/** Applies a change, waits for the server to reload by itself, and returns the log entry of that reload. */
async function reloadAfter(site, change) {
  const before = reloads(site).length;
  change();
  return eventually(() => reloads(site)[before]);
}

test('sessions and logins in progress survive a reload, and an invalid edit is not applied', async () => {
  const site = await (await Site.create(idpAndSp())).spawn();
  const loggedInAgent = site.agent();
  const midLoginAgent = site.agent();
  await loggedInAgent.logIn(`${site.sp}/login`);
  const form = await midLoginAgent.open(`${site.sp}/login`);

  const renameSave = (objects) => () =>
    renameSync(site.folder.write('.main.json.swp', objects), site.folder.path('main.json'));
  const newTemplate = { attributes: [{ name: 'edition', value: 'second' }] };
  expect(
    (await reloadAfter(site, renameSave(idpAndSp({ template: newTemplate, sp: { wantAssertionsSigned: 'yes' } }))))
      .level,
  ).toBe('error');
  expect(site.logs).toContainEqual(
    expect.objectContaining({
      code: 'CONFIG_INVALID_VALUE',
      property: 'wantAssertionsSigned',
      line: expect.any(Number),
    }),
  );
  expect((await site.agent().logIn(`${site.sp}/login`)).body).toContain('alice@example.org');

  expect((await reloadAfter(site, renameSave(idpAndSp({ template: newTemplate })))).level).toBe('info');
  await midLoginAgent.follow(midLoginAgent.submit(form, CREDENTIALS));
  expect((await sessionOf(midLoginAgent, site.sp)).attributes).toEqual({ edition: ['second'] });
  expect((await sessionOf(loggedInAgent, site.sp)).userId).toBe('alice');
  expect((await reloadAfter(site, () => site.process.child.kill('SIGHUP'))).cause).toBe('SIGHUP');
});

test('a removed user or peer stops working at once', async () => {
  const site = await Site.start(idpAndSp());
  const alice = site.agent();
  const bob = site.agent();
  await alice.logIn(`${site.sp}/login`);
  await bob.logIn(`${site.sp}/login`, { username: 'bob', password: 'builder' });
  const form = await bob.open(`${site.sp}/login?forceAuthn=true`);
  await reloadAfter(site, () => site.folder.write('users/users.json', { users: USERS.slice(1) }));
  expect((await alice.open(`${site.sp}/login`)).asksForPassword).toBe(true);
  await reloadAfter(site, () =>
    site.folder.write('main.json', idpAndSp({ idp: { peerSamlMetadataIds: [] }, sp: { peerSamlMetadataIds: [] } })),
  );
  expect(await sessionOf(bob, site.sp)).toBeUndefined();
  expect((await bob.submit(form, { username: 'bob', password: 'builder' })).code).toBe('ISSUER_UNKNOWN');
});

test('a changed keystore, CRL or metadata file, and a new or deleted config file, each trigger a reload', async () => {
  const { intermediate, leaf } = chain('idp');
  const idp = new MockIdp('idp', { signing: leaf });
  const metadata = { keys: keyDescriptor('signing', [intermediate]) };
  const site = await spSite(idp, {
    sp: { certPathValidationEnabled: true },
    peer: { crlFiles: ['ca.crl'] },
    metadata,
    files: { 'ca.crl': crlFile(intermediate) },
  });
  const code = async () => (await tryLogin(site, (to) => idp.login(to))).code;
  await reloadAfter(site, () => site.folder.write('ca.crl', crlFile(intermediate, { revoked: [leaf] })));
  expect(await code()).toBe('CERTIFICATE_REVOKED');
  await reloadAfter(site, () =>
    site.folder.write('metadata/idp.xml', idp.metadata({ keys: keyDescriptor('signing', [key('other')]) })),
  );
  expect(await code()).toBe('SIGNER_UNTRUSTED');
  await reloadAfter(site, () =>
    site.folder.write('keys/sp.p12', keystoreFile({ signing: key('new'), decryption: key('new') })),
  );
  expect((await site.agent().get(site.sp + METADATA_PATH)).body).toContain(key('new').certificate.summary.base64);
  const extra = {
    type: 'SamlSPEndpoint',
    key: 'extra',
    contextPath: '/extra',
    signRequestMessages: false,
    signResponseMessages: false,
  };
  await reloadAfter(site, () => site.folder.write('extra.json', extra));
  expect((await site.agent().get(`${site.url}/extra`)).status).toBe(200);
  await reloadAfter(site, () => rmSync(site.folder.path('extra.json')));
  expect((await site.agent().get(`${site.url}/extra`)).status).toBe(404);
});

test('Kubernetes’ symlink swap triggers a reload, and a change that needs a restart logs RESTART_NEEDED', async () => {
  const port = await freePort();
  const other = await freePort();
  const folder = new Folder({
    '..one/server.json': { type: 'Server', listen: { port } },
    '..two/server.json': { type: 'Server', listen: { port: other } },
  });
  symlinkSync('..one', folder.path('..data'));
  symlinkSync('..data/server.json', folder.path('server.json'));
  const server = await serve(folder.root);
  symlinkSync('..two', folder.path('..next'));
  await reloadAfter(server, () => renameSync(folder.path('..next'), folder.path('..data')));
  expect(server.logs).toContainEqual(expect.objectContaining({ code: 'RESTART_NEEDED', property: 'listen' }));
  expect((await fetch(`http://127.0.0.1:${port}/healthz`)).status).toBe(200);
});

test('a metadata file that expires while serving does not block other edits', async () => {
  const site = await spSite(new MockIdp('idp'), {
    metadata: { root: { validUntil: new Date(Date.now() + 60_000).toISOString() } },
  });
  site.clockOffset = 61_000;
  await site.change('SamlSPEndpoint', 'sp', { clockSkewSeconds: 1 });
  expect(site.config.lastLoad.warnings.map(({ code }) => code)).toEqual(['METADATA_EXPIRED']);
});

test('a new requireAttributes applies to existing sessions', async () => {
  const site = await Site.start(idpAndSp());
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  await site.change('SamlMetadata', 'idp', { requireAttributes: { groups: ['owners'] } });
  expect(await sessionOf(agent, site.sp)).toBeUndefined();
});

test('a reload cannot switch a server that started on a non-loopback address to loopback', async () => {
  const { folder, port } = await Site.create(idpAndSp());
  folder.editJson('server.json', (server) => (server.listen.host = '0.0.0.0'));
  // Only the configuration is loaded, so nothing actually listens on 0.0.0.0.
  const { config } = await LiveConfig.load({ directory: folder.root, environment: {} }, Date.now);
  folder.write('server.json', { type: 'Server', listen: { port } });
  await config.reload('test');
  expect(config.lastLoad.problems).toMatchObject([{ code: 'RESTART_NEEDED', property: 'listen' }]);
});

test('a reload checks expiry dates against the current time, even if no file has changed', async () => {
  const own = issue('own', { type: 'rsa-2048', notAfter: Date.now() + 100 * DAY });
  const corp = new MockIdp('corp', { signing: issueCa('corp', { notAfter: Date.now() + 200 * DAY }) });
  const site = await Site.start(
    [
      sp({ peerSamlMetadataIds: ['corp'], certPathValidationEnabled: true }),
      filePeer('corp', { crlFiles: ['corp.crl'] }),
    ],
    {
      files: {
        'keys/sp.p12': keystoreFile({ signing: own, decryption: own }),
        'metadata/corp.xml': corp.metadata({ root: { validUntil: instant(300 * 86_400) } }),
        'corp.crl': crlFile(corp.signing),
      },
    },
  );
  const codesAfter = async (days) => {
    site.clockOffset = days * DAY;
    await site.config.reload('test');
    const { problems, warnings } = site.config.lastLoad;
    return [...problems, ...warnings].map(({ code }) => code).filter((code) => /EXPIR|CRL/.test(code));
  };
  expect(await codesAfter(0)).toEqual([]);
  expect(await codesAfter(2)).toEqual(['CRL_UNUSABLE']);
  expect(await codesAfter(80)).toEqual(['CERTIFICATE_EXPIRING', 'CRL_UNUSABLE']);
  expect(await codesAfter(101)).toEqual(['CERTIFICATE_EXPIRED', 'CRL_UNUSABLE']);
  expect(await codesAfter(180)).toEqual(['CERTIFICATE_EXPIRED', 'CRL_UNUSABLE', 'CERTIFICATE_EXPIRING']);
  expect(await codesAfter(280)).toContain('METADATA_EXPIRING');
  expect(await codesAfter(301)).toContain('METADATA_EXPIRED');
});
