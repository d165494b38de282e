import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { signet } from '../support/command.js';
import { key, keystoreFile } from '../support/keys.js';
import { eventually, freePort } from '../support/net.js';
import { idp, keystore, METADATA_PATH, idpAndSp, Site, sp, template } from '../support/site.js';

const rotate = (site, ...args) => signet(['keys', 'rotate', ...args, '--config', site.folder.root]);
const count = ({ logs }, wanted) => logs.filter(({ event, level }) => event === wanted && level === 'info').length;

test('no login fails while an IdP and an SP rotate their keys', { timeout: 240_000 }, async () => {
  const idpPort = await freePort();
  const spPort = await freePort();
  const peerAt = (url) => ({ type: 'SamlMetadata', key: 'peer', url: url + METADATA_PATH, refreshSeconds: 1 });
  const peerSamlMetadataIds = ['peer'];
  const idpSite = await Site.create(
    [idp({ peerSamlMetadataIds, encryptAssertions: true }), template(), peerAt(`http://127.0.0.1:${spPort}/saml-sp`)],
    { port: idpPort },
  );
  const spSite = await Site.create(
    [sp({ peerSamlMetadataIds, enforceAssertionEncryption: true }), peerAt(`http://localhost:${idpPort}/saml-idp`)],
    { port: spPort, host: '127.0.0.1' },
  );
  await Promise.all([idpSite.spawn(), spSite.spawn()]);
  await eventually(() => count(idpSite, 'metadata') && count(spSite, 'metadata'));

  const certificates = async () =>
    (await Promise.all([idpSite.idp, spSite.sp].map(async (url) => (await fetch(url + METADATA_PATH)).text()))).join();
  const pageHeadings = [];
  let rolling = true;
  const logins = (async () => {
    while (rolling)
      pageHeadings.push(
        /<h1>(.*)<\/h1>/.exec((await idpSite.agent({ route: undefined }).logIn(`${spSite.sp}/login`)).body)[1],
      );
  })();

  for (const [site, peer, role, use] of [
    [idpSite, spSite, 'idp', 'signing'],
    [spSite, idpSite, 'sp', 'signing'],
    [spSite, idpSite, 'sp', 'decryption'],
  ]) {
    const old = key(`${role} ${use}`).certificate.summary.base64;
    expect(await certificates()).toContain(old);
    for (const step of ['publish', 'switch', 'retire']) {
      const reloaded = count(site, 'reload');
      const fetched = count(peer, 'metadata');
      expect((await rotate(site, role, use, step)).status).toBe(0);
      // Retiring a decryption key changes nothing that a peer sees.
      await eventually(
        () =>
          count(site, 'reload') > reloaded &&
          (count(peer, 'metadata') > fetched || `${use} ${step}` === 'decryption retire'),
      );
      const done = pageHeadings.length;
      await eventually(() => pageHeadings.length > done + 2);
    }
    expect(await certificates()).not.toContain(old);
  }
  rolling = false;
  await logins;
  expect(new Set(pageHeadings)).toEqual(new Set(['Logged in']));
});

test('a rotation step preserves comments, writes a backup, and is rejected when out of order', async () => {
  const site = await Site.create(idpAndSp());
  const before = `// Ours\n${site.folder.read('main.json').replace('"decryptionKeyAlias": "decryption"', '$& // the last one')}`;
  site.folder.write('main.json', before);
  expect((await rotate(site, 'idp', 'signing', 'retire')).stderr).toContain('ROTATION_OUT_OF_ORDER');
  expect((await rotate(site, 'idp', 'signing', 'publish')).stdout).toContain(
    'Next: signet keys rotate idp signing switch',
  );
  expect((await rotate(site, 'idp', 'signing', 'publish')).stderr).toContain('ROTATION_OUT_OF_ORDER');
  const [backup, ...more] = readdirSync(site.folder.root).filter((name) => name.endsWith('.bak'));
  expect([site.folder.read(backup), more]).toEqual([before, []]);
  expect(readdirSync(site.folder.path('keys')).filter((name) => name.startsWith('idp.p12'))).toHaveLength(2);
  for (const step of ['publish', 'switch']) await rotate(site, 'idp', 'decryption', step);
  expect(site.folder.read('main.json')).toMatch(
    /^\/\/ Ours\n[^]*"decryptionKeyAlias": "decryption-[\d-]+" \/\/ the last one/,
  );
});

test('a rotation step that would break the configuration is rolled back', async () => {
  const singleKeySettings = {
    keystore: keystore('sp-keys', { signingKeyAlias: undefined, decryptionKeyAlias: undefined }),
  };
  const site = await Site.create(
    [sp(singleKeySettings), sp({ ...singleKeySettings, key: 'sharer', contextPath: '/sharer' })],
    {
      files: { 'keys/sp.p12': keystoreFile({ only: key('only') }) },
    },
  );
  const files = () => [site.folder.read('main.json'), site.folder.read('keys/sp.p12')];
  const before = files();
  const { status, stderr } = await rotate(site, 'sp', 'signing', 'publish');
  expect([status, stderr.includes('KEYSTORE_ALIAS_MISSING'), files()]).toEqual([1, true, before]);
});
