import { cpSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { mustRun, PROJECT, run } from '../support/command.js';
import { Folder } from '../support/files.js';
import { HELMET_HEADERS, logInAt, logoutResponseUrl } from '../support/hosts.js';
import { company, tenant } from '../support/library.js';
import { freePort } from '../support/net.js';
import { Daemon } from './tools/daemon.js';
import { tarball } from './tools/package.js';

/** The source of a project that uses each kind of host under --strict. */
const CONSUMER = `
import { createServer } from 'node:http';
import Fastify, { type FastifyRequest } from 'fastify';
import { Hono } from 'hono';
import { createSignet } from 'signet-saml';

const signet = await createSignet<'fetch'>({
  config: [],
  users: { own: { current: (request) => ({ id: request.headers.get('x-user') ?? '' }) } },
  onLogin: ({ response, expiresAt }) => response.headers.append('Set-Cookie', 'a=' + expiresAt.getTime()),
  // @ts-expect-error
  onLogout: ({ request }) => request.url,
  onRefusal: ({ error }) => new Response(error.publicMessage),
});
await createSignet<'node'>({ config: [], onLogin: ({ response }) => void response.setHeader('a', 'b') });
createServer(signet.router);
createServer(async (request, response) => (await signet.requireLogin('sp')(request, response))?.userId);
createServer((request, response) => signet.router(request, response, () => response.end()));
const app = Fastify();
app.addHook('onRequest', signet.router);
app.get('/', { onRequest: signet.requireLogin('sp') }, async (request) => signet.identityOf(request).userId);
app.addHook('onRequest', signet.requireLogin((request: FastifyRequest) => request.hostname));
new Hono().use(async (c, next) => (await signet.fetch(c.req.raw)) ?? next()).get('/', async (c) => {
  const identity = await signet.identity('sp', c.req.raw);
  return identity ? c.text(identity.userId) : signet.loginResponse('sp', c.req.raw);
});
`;

let folder: Folder;

beforeAll(async () => {
  folder = new Folder({ 'sp.json': tenant('sp'), 'consumer.ts': CONSUMER });
  cpSync(`${PROJECT}test/interop/apps/frameworks`, folder.root, { recursive: true, verbatimSymlinks: true });
  const packages = [await tarball(), '@types/node@20', '@types/express@5'];
  await mustRun('npm', ['install', '--prefer-offline', '--no-audit', ...packages], { cwd: folder.root });
}, 300_000);

describe.each([
  ['fastify-hook', ''],
  ['fastify-middie', '/auth'],
  ['hono', ''],
  ['nest', ''],
])('in the application %s', (name, mount) => {
  let url: string, sp: string;
  beforeAll(async () => {
    const port = await freePort();
    url = `http://127.0.0.1:${port}`;
    sp = `${url}${mount}/sp`;
    await new Daemon(process.execPath, [folder.path(`${name}.js`), String(port)], 'Listening').start();
  });

  test.each([
    ['Signet’s form', (agent) => agent.logOut(`${sp}/logout`, company.url)],
    ['signet.logout', (agent) => agent.request(`${url}/leave`, { method: 'POST' })],
  ])('a user logs in, is identified, and logs out by %s', async (_, logOut) => {
    const agent = new Agent();
    const page = await logInAt(sp, `${url}/private?a=1`, agent);
    expect([page.url, page.json().userId]).toEqual([`${url}/private?a=1`, 'alice']);
    const { message } = await logOut(agent);
    expect((await agent.open(logoutResponseUrl(sp, message.id))).heading).toBe('Logged out');
    expect((await agent.get(`${url}/private`, { accept: 'application/json' })).status).toBe(401);
  });

  test('the application still gets its own bodies, and Signet refuses one that is too large', async () => {
    const post = (to, body, headers) => new Agent().request(to, { method: 'POST', body, headers });
    expect([
      (await post(`${url}/echo`, '{"a":1}', { 'content-type': 'application/json' })).json(),
      (await post(`${sp}/logout`, 'a'.repeat(66_000), { 'transfer-encoding': 'chunked' })).code,
    ]).toEqual([{ a: 1 }, 'LIMIT_EXCEEDED']);
  });

  if (name === 'fastify-hook')
    test('requireLogin gets Fastify’s request, and keeps the headers of its reply', async () => {
      const agent = new Agent();
      expect((await agent.get(`${url}/of/sp`)).headers['x-app']).toBe('kept');
      expect((await logInAt(sp, `${url}/of/sp`, agent)).json().userId).toBe('alice');
      expect((await agent.get(`${url}/of/other`)).status).toBe(404);
    });

  if (name === 'nest')
    test('helmet sends the headers that the browser suite assumes', async () => {
      const { headers } = await new Agent().get(`${url}/other`);
      for (const [header, value] of Object.entries(HELMET_HEADERS)) expect(headers[header]).toContain(value);
    });
});

test('the published types fit node:http, Fastify and Hono', { timeout: 300_000 }, async () => {
  const options = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node', '--noEmit', 'consumer.ts'];
  const tsc = `${PROJECT}node_modules/typescript/bin/tsc`;
  expect((await run(process.execPath, [tsc, ...options], { cwd: folder.root })).stdout).toBe('');
});
