import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import * as x509 from '@peculiar/asn1-x509';
import { expect, test } from 'vitest';
import { extension } from '../../../src/security/x509/generate.js';
import { createLogger } from '../../../src/cli/log.js';
import { Agent } from '../../support/agent.js';
import { signet } from '../../support/command.js';
import { issue, keystoreFile, PASSWORD, pems } from '../../support/keys.js';
import { eventually, freePort } from '../../support/net.js';
import { idp, localPeer, idpAndSp, Site, sp, template } from '../../support/site.js';

test('one server mounts several IdPs and SPs, each with its own peers and sessions', async () => {
  const endpoints = ['a', 'b'].flatMap((name) => [
    idp({ key: `idp-${name}`, contextPath: `/${name}/idp`, peerSamlMetadataIds: [`sp-${name}`] }),
    sp({ key: `sp-${name}`, contextPath: `/${name}/sp`, peerSamlMetadataIds: [`idp-${name}`] }),
    localPeer(`idp-${name}`),
    localPeer(`sp-${name}`),
  ]);
  const site = await Site.start([...endpoints, template()]);
  const agent = site.agent();
  expect((await agent.get(`${site.url}/`)).body.match(/<h2>/g)).toHaveLength(4);
  expect((await agent.logIn(`${site.url}/a/sp/login`)).body).toContain(`${site.url}/a/idp`);

  // The first IdP and SP's session cookies are not accepted under the second pair's cookie names.
  const other = site.agent();
  const jar = agent.jar(site.url);
  await other.logIn(`${site.url}/b/sp/login`);
  const sessions = (cookies) => [...cookies].filter(([name]) => name.includes('session'));
  for (const [at, [name]] of sessions(other.jar(site.url)).entries()) jar.set(name, sessions(jar)[at][1]);
  expect((await agent.get(`${site.url}/b/sp/session`)).status).toBe(401);
  expect((await agent.open(`${site.url}/b/sp/login`)).asksForPassword).toBe(true);
});

test('pages have a strict Content-Security-Policy, and the auto-post page has a hashed script, no form-action and a submit button', async () => {
  const site = await Site.start(idpAndSp());
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  const pages = agent.history.filter(({ status }) => status === 200);
  for (const { headers, body } of pages) {
    expect(headers['content-security-policy']).toMatch(/^default-src 'none';(?!.*unsafe).*frame-ancestors 'none'/);
    expect([headers['cache-control'], /\ssrc=|\son\w+=|stylesheet/.test(body)]).toEqual(['no-store', false]);
  }
  const { headers, body } = pages.find(({ message }) => message);
  expect(headers['content-security-policy']).toMatch(/^(?!.*form-action).*script-src 'sha256-/);
  expect(body).toContain('<button type="submit">');
});

test('each login, logout and refusal writes one audit line', async () => {
  const site = await Site.start(idpAndSp());
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`, { password: 'wrong' });
  await agent.logIn(`${site.sp}/login`);
  await agent.logOut(`${site.sp}/logout`);
  const lines = site.logs
    .filter(({ event }) => event)
    .map(({ event, endpoint, user, address }) => [event, endpoint, user, address].join(' '));
  expect(lines).toEqual(
    ['refusal idp', 'authentication idp', 'login idp', 'login sp', 'logout sp', 'logout idp'].map(
      (start) => `${start} alice 127.0.0.1`,
    ),
  );
});

test.each(['json', 'text'])('a %s log line stays one line, whatever a user typed', (format) => {
  const lines = [];
  createLogger({ level: 'info', format }, false, { write: (line) => lines.push(line) }).warn(
    { user: 'a\n\u2028\x9b' },
    'b\r\x1b[2J',
  );
  expect(lines).toEqual([expect.stringMatching(/^[ -~]+\n$/)]);
});

test('HTTPS is served from a keystore, and a reload picks up a renewed certificate', async () => {
  const names = extension(
    x509.id_ce_subjectAltName,
    false,
    new x509.SubjectAlternativeName([new x509.GeneralName({ dNSName: 'localhost' })]),
  );
  const [first, second] = ['first', 'second'].map((name) => issue(name, { extensions: [names] }));
  const port = await freePort();
  const server = { publicUrl: `https://localhost:${port}`, tls: { keystoreId: 'tls', keystorePassword: PASSWORD } };
  const site = await Site.start([...idpAndSp(), { type: 'Keystore', key: 'tls', file: 'tls.p12' }], {
    port,
    server,
    files: { 'tls.p12': keystoreFile({ first }) },
  });
  const page = await new Agent({ ca: pems(first) }).logIn(`${site.sp}/login`);
  expect([page.body.includes('<h1>Logged in'), page.headers['strict-transport-security']]).toEqual([
    true,
    'max-age=31536000',
  ]);
  site.folder.write('tls.p12', keystoreFile({ second }));
  await site.reload();
  expect((await new Agent({ ca: pems(second) }).get(`${site.url}/readyz`)).status).toBe(200);
});

async function sendHeadersOnly({ port }) {
  const socket = connect(port, '127.0.0.1');
  socket.write(
    'POST /saml-sp/AssertionConsumerService HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 3\r\n\r\n',
  );
  await once(socket, 'readable');
  return socket;
}

test('a request whose body never arrives gets 408', async () => {
  const site = await Site.start(idpAndSp(), { server: { limits: { requestSeconds: 1 } } });
  expect(await text(await sendHeadersOnly(site))).toContain('HTTP/1.1 408');
});

test('SIGTERM lets a request in progress finish, accepts no new one, and exits with 0', async () => {
  const site = await (await Site.create(idpAndSp())).spawn();
  const socket = await sendHeadersOnly(site);
  const exited = site.stop();
  await eventually(() =>
    site
      .agent()
      .get(`${site.url}/healthz`)
      .then(
        () => false,
        () => true,
      ),
  );
  socket.write('a=b');
  expect([await text(socket), await exited]).toEqual([expect.stringContaining('BINDING_INVALID'), 0]);
});

test('signet serve fails with LISTEN_FAILED and names the port if it is in use', async () => {
  const site = await Site.start([]);
  const { status, stderr } = await signet(['serve', '--config', site.folder.root]);
  expect([status, stderr]).toEqual([
    1,
    expect.stringContaining(`LISTEN_FAILED: Cannot listen on 127.0.0.1:${site.port}`),
  ]);
});
