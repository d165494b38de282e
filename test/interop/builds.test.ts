import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { demoFolder, mustRun, mustSignet, run, serve } from '../support/command.js';
import { Folder } from '../support/files.js';
import { key, keyPem, keystoreFile, PASSWORD, pems } from '../support/keys.js';
import { freePort } from '../support/net.js';
import { Daemon } from './tools/daemon.js';
import { projectWithTarball } from './tools/package.js';
import { startRedis } from './tools/redis.js';

/** An application on node:http. It shows the problem behind a refusal, or behind a failure to start. */
const SERVER = `
import { createServer } from 'node:http';
import { createSignet, SignetError } from 'signet-saml';

const onRefusal = ({ error, response }) => void response.end(JSON.stringify(error.problem));

createSignet({ config: process.argv[2], onRefusal }).then(
  (signet) =>
    createServer((request, response) =>
      signet.router(request, response, async () =>
        response.end(JSON.stringify({ identity: await signet.identity('sp', request), hasGlobalRequire: 'require' in globalThis })),
      ),
    ).listen(process.argv[3], '127.0.0.1', () => console.log('listening')),
  (error) => console.log(JSON.stringify({ isSignetError: error instanceof SignetError, ...error.problem })),
);`;

const NEXT_FILES = {
  'lib/signet.js': `
    import { createSignet } from 'signet-saml';
    export const getSignet = () => (globalThis.signet ??= createSignet({ config: process.env.SIGNET_CONFIG }));`,
  'app/saml-sp/[[...path]]/route.js': `
    import { getSignet } from '../../../lib/signet.js';
    const handle = async (request) => (await (await getSignet()).fetch(request)) ?? new Response(null, { status: 404 });
    export { handle as GET, handle as POST };`,
  'app/me/route.js': `
    import { getSignet } from '../../lib/signet.js';
    export const GET = async (request) => Response.json({ identity: await (await getSignet()).identity('sp', request) });`,
};

const JEST_TEST = `
const { ConfigError, createSignet, SignetError } = require('signet-saml');

test('a configuration with a rule, a pattern and an aggregate loads', async () => {
  const signet = await createSignet({ config: process.env.SIGNET_CONFIG });
  const answer = await signet.fetch(new Request(process.env.LOGIN_URL));
  expect(answer.headers.get('location')).toContain('SAMLRequest=');
  await signet.close();
}, 60_000);

test('a user logs in at the test IdP', async () => {
  const idp = await require('signet-saml/testing').createTestIdp();
  const server = require('node:http').createServer().listen(0, '127.0.0.1');
  await require('node:events').once(server, 'listening');
  const publicUrl = 'http://127.0.0.1:' + server.address().port;
  const signet = await createSignet({
    config: [
      { type: 'Server', publicUrl },
      { type: 'SamlMetadata', key: 'idp', xml: idp.metadata, accessRule: "'staff' in user.groups" },
      { type: 'SamlSPEndpoint', key: 'sp', peerSamlMetadataIds: ['idp'], signRequestMessages: false, signResponseMessages: false },
    ],
  });
  server.on('request', signet.router);
  try {
    const cookie = await idp.logIn(publicUrl + '/saml-sp/login', { id: 'alice', attributes: { groups: ['staff'] } });
    const identity = await signet.identity('sp', { headers: { cookie: String(cookie) } });
    expect(identity.attributes.groups).toEqual(['staff']);
  } finally {
    server.close().closeAllConnections();
    await Promise.all([signet.close(), idp.close()]);
  }
}, 60_000);

test('a missing file is named in a SignetError', async () => {
  const error = await createSignet({ config: [{ type: 'SamlMetadata', key: 'idp', file: 'absent.xml' }] }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ConfigError);
  expect(error).toBeInstanceOf(SignetError);
  expect(error.message).toContain('absent.xml');
});`;

const TYPED = `
import { type ConfigObject, createSignet, SignetError } from 'signet-saml';
import { Strategy } from 'signet-saml/passport';
import { createTestIdp } from 'signet-saml/testing';

// @ts-expect-error
export const misused = () => [new Strategy(1), createTestIdp];
// @ts-expect-error
const wrong: ConfigObject = { type: 'SamlSPEndpoint', key: 'sp', signatureAlgorithm: 'MD5' };
createSignet({ config: [wrong] }).catch((error: unknown) => console.log(error instanceof SignetError && error.code));`;

let project: Folder;
let port: number;
let idpEntityId: string;
let aggregate: string;
const tool = (name: string, args: string[], env = {}) =>
  mustRun(project.path(`node_modules/.bin/${name}`), args, { cwd: project.root, env });
const loginUrl = () => `http://127.0.0.1:${port}/saml-sp/login?idp=${encodeURIComponent(idpEntityId)}&returnTo=/me`;

/** Writes the configuration of an SP that uses everything which Signet loads on demand, and returns its folder. */
function configure({ server = {}, keys = { file: 'sp.p12' } as object, peer = {}, more = [] as object[] } = {}) {
  return new Folder({
    'sp.p12': keystoreFile({ sp: key('app') }),
    'key.pem': keyPem(key('app')),
    'certificate.pem': pems(key('app')),
    'federation.xml': aggregate,
    'sp.json': [
      { type: 'Server', publicUrl: `http://127.0.0.1:${port}`, ...server },
      { type: 'Keystore', key: 'keys', ...keys },
      {
        type: 'SamlMetadata',
        key: 'federation',
        file: 'federation.xml',
        scopes: [{ regexp: '^example\\.(org|net)$' }],
        accessRule: "user.groups.exists(g, g.matches('^sta'))",
        attributes: [{ name: 'role', expression: "'staff' in user.groups ? 'member' : 'guest'" }],
        ...peer,
      },
      {
        type: 'SamlSPEndpoint',
        key: 'sp',
        keystore: { keystoreId: 'keys', keystorePassword: PASSWORD, signingKeyAlias: 'sp', decryptionKeyAlias: 'sp' },
        enforceAssertionEncryption: true,
        certPathValidationEnabled: true,
        qualifyUserIds: true,
        scopedAttributes: ['mail'],
        peerSamlMetadataIds: ['federation'],
      },
      ...more,
    ],
  }).root;
}

/** Logs in while `server` runs, and returns what the application answers at /me. */
async function logInAt(server: Daemon) {
  await server.start();
  try {
    const answer = (await new Agent().logIn(loginUrl(), { password: 'signet-demo' })).json();
    expect(answer).toMatchObject({ identity: { attributes: { mail: ['alice@example.org'], role: ['member'] } } });
    return answer;
  } finally {
    await server.stop();
  }
}

beforeAll(async () => {
  project = await projectWithTarball('builds');
  port = await freePort();
  const idp = await demoFolder();
  idpEntityId = `${idp.url}/saml-idp`;
  const entity = (await mustSignet(['metadata', 'demo-idp', '--config', idp.config])).stdout.replace(
    /<\?xml.*?\?>/,
    '',
  );
  const others = Array.from({ length: 80 }, (_, at) =>
    entity
      .replace(/entityID="[^"]*"/, `entityID="urn:example:${at}"`)
      .replace(/ ID="[^"]*"/, '')
      .replaceAll(/(X509Certificate>)[^<\s][^<]*/g, `$1${key('other').certificate.summary.base64}`),
  );
  aggregate = `<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata">${others.join('')}${entity}</EntitiesDescriptor>`;
  // An installed Signet reads a document of this size on a worker thread.
  expect(aggregate.length).toBeGreaterThan(128 * 1024);
  idp.folder.write('config/app.xml', (await mustSignet(['metadata', 'sp', '--config', configure()])).stdout);
  idp.folder.write('config/app.json', { type: 'SamlMetadata', key: 'app', file: 'app.xml' });
  idp.folder.editJson('config/idp.json', (endpoint) => endpoint.peerSamlMetadataIds.push('app'));
  await serve(idp.config);
}, 300_000);

describe.each([
  ['esm', 'app.mjs'],
  ['cjs', 'app.cjs'],
])('an %s bundle by esbuild, alone in its folder', (format, name) => {
  let bundle: string;
  const server = (config: string) => new Daemon(process.execPath, [bundle, config, String(port)], 'listening');
  const refusalOf = async (config: string) => (await mustRun(process.execPath, [bundle, config])).json();

  beforeAll(async () => {
    bundle = new Folder().path(name);
    const source = project.write('server.mjs', SERVER);
    const built = await tool('esbuild', [
      source,
      '--bundle',
      '--platform=node',
      `--format=${format}`,
      `--outfile=${bundle}`,
    ]);
    expect(built.stderr).not.toContain('WARNING');
  });

  test.each([
    ['PKCS#12', { file: 'sp.p12' }],
    ['PEM', { privateKey: { file: 'key.pem' }, certificateFile: 'certificate.pem' }],
  ])('logs a user in with a %s key, and leaves no global require', async (_, keys) => {
    expect((await logInAt(server(configure({ keys })))).hasGlobalRequire).toBe(false);
  });

  test('logs a user in with Redis, and a PKCS#12 file under RC2', async () => {
    const files = new Folder({ 'both.pem': keyPem(key('app')) + pems(key('app')) });
    const file = files.path('old.p12');
    const options = ['-export', '-legacy', '-name', 'sp', '-passout', 'stdin'];
    await mustRun('openssl', ['pkcs12', ...options, '-in', files.path('both.pem'), '-out', file], { input: PASSWORD });
    const store = { url: (await startRedis()).url };
    await logInAt(server(configure({ keys: { file }, server: { store } })));
  });

  test('refuses an aggregate that lacks its required signature', async () => {
    const peer = { signerCertificateFile: 'certificate.pem' };
    expect(await refusalOf(configure({ peer }))).toMatchObject({ code: 'SIGNATURE_MISSING' });
  });

  test('says why an imported password hash cannot be checked, and what to do', async () => {
    const { folder, config, url, port: demoPort } = await demoFolder();
    folder.editJson('config/server.json', (settings) => Object.assign(settings, { store: undefined, publicUrl: url }));
    folder.editJson('config/idp.json', (endpoint) => delete endpoint.secondFactor);
    folder.editJson('config/users/users.json', ({ users }) => (users[0].passwordHash = `{SSHA}${'A'.repeat(32)}`));
    await new Daemon(process.execPath, [bundle, config, String(demoPort)], 'listening').start();
    expect((await new Agent().logIn(`${url}/saml-sp/login`)).json()).toMatchObject({
      code: 'USER_SOURCE_UNAVAILABLE',
      fix: expect.stringContaining('--external:signet-saml'),
    });
  });

  test.each([
    ['the embedded store', { server: { store: { directory: 'store' } } }, 'STORE_UNAVAILABLE'],
    ['an HSM', { keys: { pkcs11: { library: 'libsofthsm2.so', tokenLabel: 'signet' } } }, 'HSM_MODULE_MISSING'],
  ])('says why %s cannot work, and what to do', async (_, settings, code) => {
    expect(await refusalOf(configure(settings))).toMatchObject({
      isSignetError: true,
      code,
      message: expect.stringContaining('in a bundle'),
      fix: expect.stringContaining('--external:signet-saml'),
    });
  });
});

test('kept out of the bundle, Signet uses the embedded store', async () => {
  const source = project.write('server.mjs', SERVER);
  await tool('esbuild', [source, '--bundle', '--platform=node', '--external:signet-saml', '--outfile=external.cjs']);
  const config = configure({ server: { store: { directory: 'store' } } });
  await logInAt(new Daemon(process.execPath, [project.path('external.cjs'), config, String(port)], 'listening'));
  expect(readFileSync(`${config}/store/data.mdb`).length).toBeGreaterThan(0);
});

test.each([
  ['Turbopack', []],
  ['webpack', ['--webpack']],
])('Next.js builds with %s and no configuration, and logs a user in', { timeout: 300_000 }, async (_, flags) => {
  for (const [name, content] of Object.entries(NEXT_FILES)) project.write(name, content);
  const { stdout, stderr } = await tool('next', ['build', ...flags], {
    NEXT_TELEMETRY_DISABLED: '1',
    NODE_ENV: 'production',
  });
  expect(stdout + stderr).not.toMatch(/warning|signet-saml/i);
  const variables = ['NEXT_TELEMETRY_DISABLED=1', 'NODE_ENV=production', `SIGNET_CONFIG=${configure()}`];
  const start = [project.path('node_modules/.bin/next'), 'start', project.root, '-H', '127.0.0.1', '-p', String(port)];
  await logInAt(new Daemon('env', [...variables, ...start], 'Ready'));
});

test('Jest requires the package with its default configuration', { timeout: 120_000 }, async () => {
  project.write('login.test.js', JEST_TEST);
  const { stdout } = await tool('jest', ['--json'], { SIGNET_CONFIG: configure(), LOGIN_URL: loginUrl() });
  expect(JSON.parse(stdout)).toMatchObject({ success: true, numPassedTests: 3 });
});

test.each([
  ['node16', 'node16', 'cts', 'cjs'],
  ['node16', 'node16', 'mts', 'mjs'],
  ['nodenext', 'nodenext', 'cts', 'cjs'],
  ['commonjs', 'node10', 'ts', 'js'],
  ['esnext', 'bundler', 'mts', 'mjs'],
])('TypeScript compiles with module %s and resolution %s from .%s', async (module, resolution, from, to) => {
  const source = project.write(`typed/${module}.${from}`, TYPED);
  const flags = ['--strict', '--esModuleInterop', '--target', 'es2022', '--types', 'node'];
  await tool('tsc', [source, ...flags, '--module', module, '--moduleResolution', resolution]);
  const { stdout } = await mustRun(process.execPath, [project.path(`typed/${module}.${to}`)]);
  expect(stdout).toBe('CONFIG_INVALID_VALUE\n');
});

test('import and require give the very same exports, without require(esm)', async () => {
  const script = project.write(
    'both.cjs',
    `const name = process.argv[2];
    const required = require(name);
    import(name).then((imported) =>
      console.log(JSON.stringify([Object.keys(imported), Object.keys(required).filter((key) => required[key] === imported[key]).sort()])),
    );`,
  );
  for (const [name, expected] of [
    ['signet-saml', 'SignetError'],
    ['signet-saml/passport', 'Strategy'],
    ['signet-saml/testing', 'createTestIdp'],
  ]) {
    const [imported, shared] = (await run(process.execPath, ['--no-experimental-require-module', script, name])).json();
    expect(imported).toContain(expected);
    expect(shared).toEqual(imported);
  }
});
