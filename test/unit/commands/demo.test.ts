import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { demoFolder, PROJECT, serve, signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { sessionOf } from '../../support/flows.js';

const ALICE = { password: 'signet-demo' };

describe('the demo, through the built command', () => {
  let demo, server;
  beforeAll(async () => {
    demo = await demoFolder();
    server = await serve(demo.config);
  });

  test('prints the URL to open', () => {
    expect(server.logs.find(({ event }) => event === 'ready').msg).toContain(`${demo.url}/`);
  });

  test('logs alice in with a certificate chain and an encrypted assertion, and the page shows both', async () => {
    const agent = new Agent();
    const page = await agent.logIn(`${demo.url}/saml-sp/login`, ALICE);
    expect(page.body).toContain('alice@example.org');
    expect(page.body).toContain(
      'Signed with RSA_SHA256; certificate path: CN=Signet demo IdP ← CN=Signet demo IdP intermediate CA<',
    );
    expect(page.body).toContain('Encrypted with AES_256_GCM; key transport RSA_OAEP');
    const { xml } = agent.messages.at(-1);
    expect(xml).not.toContain('alice');
    expect(xml.split('</ds:Signature>')[0].match(/<ds:X509Certificate>/g)).toHaveLength(3);
    expect(await sessionOf(agent, `${demo.url}/saml-sp`)).toEqual({
      issuer: `${demo.url}/saml-idp`,
      nameId: 'alice',
      nameIdFormat: 'urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified',
      userId: 'alice',
      sessionIndex: expect.any(String),
      attributes: { displayName: ['Alice Example'], mail: ['alice@example.org'], groups: ['staff', 'engineering'] },
    });
  });

  test.each(['saml-sp', 'saml-idp'])('a logout begun at /%s ends both sessions', async (path) => {
    const agent = new Agent();
    await agent.logIn(`${demo.url}/saml-sp/login`, ALICE);
    expect((await agent.logOut(`${demo.url}/${path}/logout`)).body).toContain('<h1>Logged out</h1>');
    expect(await sessionOf(agent, `${demo.url}/saml-sp`)).toBeUndefined();
    expect((await agent.open(`${demo.url}/saml-sp/login`)).asksForPassword).toBe(true);
  });

  test('no password, cookie, attribute value or assertion reaches the log', async () => {
    const agent = new Agent();
    await agent.logIn(`${demo.url}/saml-sp/login`, { password: 'a wrong one' });
    await agent.logIn(`${demo.url}/saml-sp/login`, ALICE);
    const secrets = ['a wrong one', 'signet-demo', 'alice@example.org', '<saml', ...agent.jar(demo.url).values()];
    expect(await server.stop()).toBe(0);
    expect(server.logs.filter(({ event }) => event === 'login').length).toBeGreaterThan(1);
    for (const secret of secrets) expect(JSON.stringify(server.logs)).not.toContain(secret);
  });
});

describe('init', () => {
  test('writes only the missing files, and makes keystores readable by their owner only', async () => {
    const { folder } = await demoFolder();
    folder.editJson('config/idp.json', (idp) => (idp.clockSkewSeconds = 7));
    folder.write('config/renamed.json', folder.read('config/sp.json'));
    rmSync(folder.path('config/sp.json'));
    rmSync(folder.path('keystores/sp.p12'));
    const idpKeys = folder.read('keystores/idp.p12');
    const { stdout } = await signet(['init', folder.root]);
    expect(stdout.match(/Wrote .*/g)).toEqual([`Wrote ${folder.path('keystores/sp.p12')}`]);
    expect(folder.read('keystores/idp.p12')).toBe(idpKeys);
    expect(folder.read('config/idp.json')).toContain('"clockSkewSeconds": 7');
    expect(statSync(folder.path('keystores/sp.p12')).mode & 0o077).toBe(0);
  });

  test('writes the same files as the repository’s config folder contains', async () => {
    const folder = new Folder();
    await signet(['init', folder.root]);
    const names = readdirSync(folder.path('config'), { recursive: true }).filter((name) => name.endsWith('.json'));
    const withoutSalt = (text) => text.replace(/\$scrypt\$[^"]+/, '');
    expect(names.length).toBeGreaterThan(9);
    for (const name of names)
      expect(withoutSalt(readFileSync(`${PROJECT}config/${name}`, 'utf8')), name).toBe(
        withoutSalt(folder.read(`config/${name}`)),
      );
  });

  test.each([{ listen: { host: '0.0.0.0' } }, { publicUrl: 'https://sso.example.org' }])(
    'the demo user is refused with %j',
    async (change) => {
      const { folder, config } = await demoFolder();
      folder.editJson('config/server.json', (server) => Object.assign(server, change));
      const { status, json } = await signet(['check', '--config', config, '--json']);
      expect([status, json().problems.map(({ code }) => code)]).toEqual([1, ['DEMO_USER_REFUSED']]);
    },
  );
});
