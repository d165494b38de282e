import { once } from 'node:events';
import { renameSync, symlinkSync } from 'node:fs';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { issue, issueCa, keyPem, pems } from '../../support/keys.js';
import { eventually } from '../../support/net.js';
import { Admin } from '../../support/set-up.js';
import { idpAndSp, Site } from '../../support/site.js';

const ca = issueCa('CA');
const own = issue('own', { issuer: ca });

function keysIn(files) {
  const folder = new Folder(files);
  const keys = (line, env = {}) =>
    signet(['keys', ...line.split(' ')], { cwd: folder.root, env: { SIGNET_KEYSTORE_PASSWORD: 'secret', ...env } });
  const aliases = async () =>
    (await keys('list store.p12 --json')).json().entries.map(({ alias, type }) => `${alias} ${type}`);
  return { keys, aliases };
}

test('keys import reads a key and its chain from PEM, and keys export writes only certificates', async () => {
  const { keys, aliases } = keysIn({ 'key.pem': keyPem(own), 'ca.pem': pems(ca), 'own.der': own.certificate.der });
  expect(
    (await keys('import store.p12 --alias a --key key.pem --certificate ca.pem --certificate own.der')).status,
  ).toBe(0);
  expect(await aliases()).toEqual(['a privateKey']);
  expect((await keys('export store.p12 --alias a')).stdout).toBe(pems(own));
  expect((await keys('export store.p12 --alias a --chain')).stdout).toBe(pems(own, ca));
  expect((await keys('import store.p12 --alias a --key key.pem --certificate own.der')).stderr).toContain(
    'KEYSTORE_ALIAS_TAKEN',
  );
  await keys('import store.p12 --alias anchor --certificate ca.pem');
  expect(await aliases()).toEqual(['a privateKey', 'anchor trustedCertificate']);
});

test('an encrypted key needs its password', async () => {
  const encrypted = own.privateKey.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase: 'pem' });
  const { keys } = keysIn({ 'both.pem': encrypted + pems(own) });
  const line = 'import store.p12 --alias a --key both.pem --certificate both.pem';
  expect((await keys(line)).stderr).toContain('SIGNET_PEM_PASSWORD');
  expect((await keys(line, { SIGNET_PEM_PASSWORD: 'pem' })).status).toBe(0);
});

test('importing a CA reply replaces the certificates of the matching key only', async () => {
  const newCa = issueCa('New CA');
  const sibling = issue('sibling', { issuer: ca });
  const renewed = issue('renewed', { issuer: newCa, privateKey: own.privateKey });
  const { keys, aliases } = keysIn({
    a: keyPem(own) + pems(own, ca),
    b: keyPem(sibling) + pems(sibling, ca),
    reply: pems(renewed, newCa),
  });
  for (const name of ['a', 'b']) await keys(`import store.p12 --alias ${name} --key ${name} --certificate ${name}`);
  expect((await keys('import store.p12 --alias b --certificate reply')).stderr).toContain('KEY_CERTIFICATE_MISMATCH');
  expect((await keys('import store.p12 --alias typo --certificate reply')).stderr).toContain('is for its key "a"');
  await keys('import store.p12 --alias a --certificate reply');
  expect((await keys('export store.p12 --alias a --chain')).stdout).toBe(pems(renewed, newCa));
  expect((await keys('export store.p12 --alias b --chain')).stdout).toBe(pems(sibling, ca));
  expect((await aliases()).toSorted()).toEqual(['a privateKey', 'b privateKey']);
});

test('keys rotate publish with an unknown alias says that it generated a new key', async () => {
  const admin = await Admin.afterInit('--role', 'idp');
  const { stdout } = await admin.must('keys', 'rotate', 'idp', 'signing', 'publish', '--alias', 'sigining');
  expect(stdout).toMatch(/Made a new key, "sigining".*\n.*no such alias, only "signing", "decryption"/);
});

test('a TLS certificate behind certbot’s symlinks is renewed without a restart, and a partial renewal keeps the old one', async () => {
  const [first, second] = ['first', 'second'].map((name) => issue(name, { issuer: ca }));
  const tls = { keyFile: 'live/privkey.pem', certificateFile: 'live/fullchain.pem' };
  const files = {
    'live/README': '',
    'archive/privkey1.pem': keyPem(first),
    'archive/fullchain1.pem': pems(first, ca),
    'archive/privkey2.pem': keyPem(second),
    'archive/fullchain2.pem': pems(second, ca),
  };
  const site = await Site.create(idpAndSp(), { server: { tls }, files });
  const link = (name, version) => {
    symlinkSync(`../archive/${name}${version}.pem`, site.folder.path('live/new'));
    renameSync(site.folder.path('live/new'), site.folder.path(`live/${name}.pem`));
  };
  const served = async () => {
    const socket = connect({ host: '127.0.0.1', port: site.port, ca: pems(ca), checkServerIdentity: () => undefined });
    await once(socket, 'secureConnect');
    const { CN } = socket.getPeerCertificate().subject;
    socket.destroy();
    return CN;
  };
  for (const name of ['privkey', 'fullchain']) link(name, 1);
  await site.spawn();
  link('privkey', 2);
  await eventually(() => JSON.stringify(site.logs).includes('KEY_CERTIFICATE_MISMATCH'));
  expect(await served()).toBe('first');
  link('fullchain', 2);
  await eventually(async () => (await served()) === 'second');
});

test.each([[{ keyFile: 'k' }], [{ keyFile: 'k', certificateFile: 'c', keystoreId: 'idp-keys' }], [{}]])(
  'tls %j is a configuration error',
  async (tls) => {
    const { folder } = await Site.create(idpAndSp(), { server: { tls } });
    expect((await signet(['check', '--config', folder.root])).stdout).toContain(
      'tls needs exactly one complete source',
    );
  },
);
