import { cpSync, readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { newPage } from '../browser/chromium.js';
import { Agent } from '../support/agent.js';
import { mustRun, PROJECT, run, serve } from '../support/command.js';
import { userWithPasskey } from '../support/factors.js';
import { Folder } from '../support/files.js';
import { key, keyPem, pems } from '../support/keys.js';
import { freePort } from '../support/net.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { SSP_IDP, startSimpleSamlIdp } from './peers/simplesamlphp.js';
import { Daemon } from './tools/daemon.js';
import { tarball } from './tools/package.js';

/** The source of a project that uses the package under --strict. Each line that must not compile is annotated. */
const CONSUMER = `
import express from 'express';
import { type ConfigObject, ConfigError, createSignet, type ErrorCode, type Identity, inspect } from 'signet-saml';

const config: ConfigObject[] = [
  { type: 'Keystore', key: 'keys', file: Buffer.alloc(1) },
  { type: 'SamlSPEndpoint', key: 'sp', attributeHeaders: { mail: 'X-Mail' }, signatureAlgorithm: 'RSA_SHA256' },
  // @ts-expect-error
  { type: 'SamlSPEndpoint', key: 'sp', wantAssertionSigned: true },
  // @ts-expect-error
  { type: 'SamlSPEndpoint', key: 'sp', signatureAlgorithm: 'MD5' },
  // @ts-expect-error
  { type: 'SamlMetadata', key: 'peer', requireAttributes: { groups: 'staff' } },
];

export async function main(): Promise<void> {
  const signet = await createSignet({
    config,
    logger: console,
    users: { own: { current: (request) => ({ id: request.ip ?? '' }) }, other: { authenticate: (name) => ({ id: name }), find: async () => null } },
    onLogin: async ({ identity, response }) => void response.cookie('name', identity.userId),
    onRefusal: ({ error, checks, response }) => response.status(error.statusCode).json([error.publicCode, checks[0]?.verdict]),
  });
  const app = express();
  app.use('/auth', signet.router);
  app.get('/:tenant/:id', signet.requireLogin((request) => request.params.tenant), async (request, response) => {
    const id: string = request.params.id;
    const identity: Identity | undefined = request.identity ?? (await signet.identity('sp', request));
    // @ts-expect-error
    response.json([id, identity?.attributes.mail?.[0], identity?.userName]);
  });
  await signet.update(config).catch((error: unknown): ErrorCode[] => (error instanceof ConfigError ? error.problems.map(({ code }) => code) : []));
  const accepted: boolean = (await inspect('')).accepted;
  if (accepted) await signet.close();
}
`;

let folder: Folder;
const install = (...names: string[]) =>
  mustRun('npm', ['install', '--prefer-offline', '--ignore-scripts', ...names], { cwd: folder.root });
const { devDependencies } = JSON.parse(readFileSync(`${PROJECT}package.json`, 'utf8'));

beforeAll(async () => {
  folder = new Folder({
    'package.json': { private: true, type: 'module' },
    'key.pem': keyPem(key('app')),
    'certificate.pem': pems(key('app')),
  });
  await install(
    await tarball(),
    'express@5',
    `node-sqlite3-wasm@${devDependencies['node-sqlite3-wasm']}`,
    `@types/node@${devDependencies['@types/node']}`,
  );
  cpSync(folder.path('node_modules/signet-saml/examples'), folder.root, { recursive: true });
}, 300_000);

const startExample = (name: string, port: number, ready: string, ...args: string[]) =>
  new Daemon(
    'env',
    [
      `PORT=${port}`,
      'ADMIN_TOKEN=token',
      `DATABASE=${folder.path('customers.sqlite')}`,
      process.execPath,
      folder.path(name),
      ...args.map((file) => folder.path(file)),
    ],
    ready,
  ).start();

/** Starts a SimpleSAMLphp IdP that has one SP registered. */
const startIdpForSp = (entityId: string) =>
  startSimpleSamlIdp(undefined, {
    knowing: { [entityId]: { AssertionConsumerService: `${entityId}/AssertionConsumerService` } },
  });

async function logInAt(page, url: string) {
  await page.goto(url);
  await page.locator('#username').fill('alice');
  await page.locator('#password').fill('wonderland');
  await page.keyboard.press('Enter');
  await page.waitForURL(url);
  return JSON.parse(await page.locator('pre').innerText());
}

test('the short example logs a user in from SimpleSAMLphp, in Chromium', async () => {
  const port = await freePort();
  const { page, complaints } = await newPage();
  const origin = `http://localhost:${port}`;
  folder.write('idp.xml', (await startIdpForSp(`${origin}/saml-sp`)).metadata);
  await startExample('sp.js', port, 'Give the IdP', 'idp.xml');
  expect((await fetch(`${origin}/private`)).status).toBe(401);
  expect(await logInAt(page, `${origin}/private?page=2`)).toMatchObject({
    issuer: SSP_IDP,
    attributes: ALICE_ATTRIBUTES,
  });
  expect(complaints).toEqual([]);
});

test('in the tenants example, customers paste metadata, see its errors, and keep it over a restart', async () => {
  const port = await freePort();
  const { page } = await newPage();
  const origin = `http://localhost:${port}`;
  const start = () => startExample('tenants.js', port, 'Listening', 'key.pem', 'certificate.pem');
  const example = await start();
  const add = (name, token = 'token') =>
    fetch(`${origin}/tenants/${name}`, { method: 'POST', headers: { authorization: `Bearer ${token}` } });
  async function paste(metadata, role) {
    await page.getByRole('textbox').fill(metadata);
    await Promise.all([page.waitForEvent('load'), page.getByRole('button').click()]);
    return page.getByRole(role).innerText();
  }
  for (const name of ['acme', 'globex']) {
    const { metadata } = await startIdpForSp(`${origin}/sso/${name}`);
    await page.goto((await (await add(name)).json()).setUpUrl);
    expect(await paste(metadata, 'status')).toContain('Saved.');
    const withoutCertificate = metadata.replace(/<md:KeyDescriptor[^]*<\/md:KeyDescriptor>/, '');
    expect(await paste(withoutCertificate, 'alert')).toMatch(/Nothing was changed[^]*no signing certificate/);
  }
  const refused = [add('other', 'guess'), add('acme'), fetch(`${origin}/set-up/acme?token=guess`)];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([401, 409, 404]);
  await example.stop();
  await start();
  expect(await logInAt(page, `${origin}/app/acme`)).toMatchObject({ tenant: 'acme', attributes: ALICE_ATTRIBUTES });
  expect(
    await page.evaluate("Promise.all(['acme', 'globex', 'other'].map(async (name) => (await fetch(name)).status))"),
  ).toEqual([200, 401, 404]);
  expect(await logInAt(page, `${origin}/app/globex`)).toMatchObject({ tenant: 'globex' });
});

test.each(['5', '4'])(
  'the published types compile in a strict project on Express %s, as an ES module and as CommonJS',
  { timeout: 300_000 },
  async (version) => {
    await install(`@types/express@${version}`);
    const files = ['consumer.mts', 'consumer.cts'].map((name) => folder.write(name, CONSUMER));
    const options = [
      '--strict',
      '--noUncheckedIndexedAccess',
      '--esModuleInterop',
      '--module',
      'nodenext',
      '--types',
      'node',
      '--noEmit',
    ];
    expect(
      (
        await run(process.execPath, [`${PROJECT}node_modules/typescript/bin/tsc`, ...options, ...files], {
          cwd: folder.root,
        })
      ).stdout,
    ).toBe('');
  },
);

test('a passkey works in the installed package, whose dependency tree npm has resolved afresh', async () => {
  const port = await freePort();
  const command = folder.path('node_modules/.bin/signet');
  await mustRun(command, ['init', 'demo', '--port', String(port)], { cwd: folder.root });
  await serve(folder.path('demo/config'), { command: [command] });
  const site = { idp: `http://localhost:${port}/saml-idp`, agent: () => new Agent() };
  const { passkey } = await userWithPasskey(site, { password: 'signet-demo' });
  const agent = new Agent();
  expect((await passkey.use(agent, await agent.get(`${site.idp}/login`))).heading).toBe('Your applications');
});
