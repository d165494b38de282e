import { X509Certificate } from 'node:crypto';
import { cpSync, existsSync, rmSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { demoFolder, PROJECT, signet } from '../../support/command.js';
import { Admin } from '../../support/set-up.js';

describe('init --url', () => {
  test('writes a configuration with no demo data and no warnings, and with secrets that only their owner can read', async () => {
    const admin = await Admin.inEmptyFolder();
    const other = await Admin.afterInit();
    const { stdout } = await admin.must('init', '.', '--url', 'https://login.invalid/');
    expect(stdout).toMatch(/signet user add[^]*signet peer add[^]*signet serve[^]*127.0.0.1:8080/);
    expect((await admin.run('check', '--json')).json()).toMatchObject({
      ok: true,
      warnings: [],
      endpoints: [{ key: 'idp', entityId: 'https://login.invalid/saml-idp' }, { key: 'sp' }],
    });
    expect(admin.json('config/users/users.json').users).toEqual([]);
    expect(admin.json('config/server.json').store).toEqual({ directory: '../store' });
    const password = admin.folder.read('keystores/keystore.password').trim();
    expect([password.length, password === other.folder.read('keystores/keystore.password').trim()]).toEqual([
      43,
      false,
    ]);
    expect(
      Object.values(admin.snapshot()).filter((text) => text.includes(password) || text.includes('demo')).length,
    ).toBe(1);
    for (const name of ['keystore.password', 'persistent-id.secret', 'idp.p12', 'sp.p12'])
      expect(statSync(admin.folder.path(`keystores/${name}`)).mode & 0o077).toBe(0);
  });

  test.each(['idp', 'sp'])('--role %s writes only that endpoint, and a second run changes nothing', async (role) => {
    const admin = await Admin.afterInit('--role', role);
    expect((await admin.run('check', '--json')).json()).toMatchObject({ warnings: [], endpoints: [{ key: role }] });
    const before = admin.snapshot();
    expect(await admin.run('init', '.', '--url', 'https://other.invalid')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('already there'),
    });
    expect(admin.snapshot()).toEqual(before);
  });

  test.each([
    ['--url', 'login.invalid'],
    ['--url', 'https://a:b@login.invalid'],
    ['--role', 'idp'],
  ])('%s %s is a usage error', async (...flags) => {
    const admin = await Admin.inEmptyFolder();
    expect([(await admin.run('init', '.', ...flags)).status, admin.snapshot()]).toEqual([2, {}]);
  });
});

test('check warns about the demo’s keystore password only when publicUrl is not loopback', async () => {
  const { folder, config } = await demoFolder();
  const codes = async () =>
    (await signet(['check', '--json', '--config', config])).json().warnings.map(({ code }) => code);
  expect(await codes()).not.toContain('DEMO_PASSWORD');
  folder.editJson('config/server.json', (server) => (server.publicUrl = 'https://login.invalid'));
  expect(await codes()).toContain('DEMO_PASSWORD');
});

test('the prestart script generates keys in a fresh clone, and does not recreate files that are deleted later', async () => {
  const admin = await Admin.inEmptyFolder();
  const { folder } = admin;
  cpSync(`${PROJECT}config`, folder.path('config'), { recursive: true });
  const { prestart } = (await import('../../../package.json')).scripts;
  const start = () => admin.must(...prestart.split('main.js ')[1].split(' '));
  await start();
  expect((await admin.run('check')).status).toBe(0);
  const deleted = [
    'config/sp.json',
    'config/users/users.json',
    'keystores/idp.p12',
    'keystores/sp.p12',
    'keystores/persistent-id.secret',
  ];
  for (const name of deleted) rmSync(folder.path(name));
  await start();
  expect(deleted.filter((name) => existsSync(folder.path(name)))).toEqual([]);
});

test('signet connection shows the URLs and signing certificate from the metadata, and so does the admin console', async () => {
  const admin = await Admin.afterInit();
  await admin.serve();
  const agent = new Agent();
  const consoleUrl = admin.url.replace(/\d+$/, (port) => String(Number(port) + 1));
  for (const [key, login] of Object.entries({ idp: 'singleSignOnUrl', sp: 'assertionConsumerUrl' })) {
    const details = (await admin.must('connection', key, '--json')).json();
    const certificate = new X509Certificate(details.certificate);
    expect([details.sha256, details.sha1]).toEqual([certificate.fingerprint256, certificate.fingerprint]);
    const { body: metadata } = await agent.get(details.metadataUrl);
    for (const part of [
      `entityID="${details.entityId}"`,
      `Location="${details[login]}"`,
      `Location="${details.singleLogoutUrl}"`,
    ])
      expect(metadata).toContain(part);
    expect(/use="signing".*?X509Certificate>([^<]+)/.exec(metadata)[1]).toBe(certificate.raw.toString('base64'));

    const id = `id=${key}:${key}`;
    const expectedTexts = [
      details[login],
      details.certificate.trim(),
      certificate.raw.toString('base64'),
      details.sha1,
      details.sha256.replaceAll(':', '').toLowerCase(),
    ];
    for (const text of [
      (await admin.must('connection', key)).stdout,
      (await agent.get(`${consoleUrl}/endpoint?${id}`)).body,
    ])
      for (const expectedText of expectedTexts) expect(text).toContain(expectedText);
    const download = (file) => agent.get(`${consoleUrl}/download?${id}&file=${file}`);
    expect(await download('certificate.pem')).toMatchObject({
      body: details.certificate,
      headers: { 'content-disposition': `attachment; filename="${key}-certificate.pem"` },
    });
    expect([(await download('metadata.xml')).body, (await download('../idp.p12')).status]).toEqual([metadata, 404]);
  }
});
