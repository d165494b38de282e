import { statSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { responseFor, sessionOf } from '../../support/flows.js';
import { aggregate, MockSp, status } from '../../support/mock-peers.js';
import { serveHttp } from '../../support/net.js';
import { filePeer, idpAndSp, Site } from '../../support/site.js';
import { attributeIn, soap, textIn } from '../../support/xml.js';

const browserOnly = new MockSp('browser-only');
const objects = [...idpAndSp({ idp: { peerSamlMetadataIds: ['sp', 'browser-only'] } }), filePeer('browser-only')];
const create = (server = { store: { directory: 'state' } }, port?) =>
  Site.create(objects, { files: browserOnly.files(), server, port });
const command = (site, words: string, options = {}) =>
  signet([...words.split(' '), '--config', site.folder.root], options);
async function loggedIn(site, credentials = {}) {
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`, credentials);
  return agent;
}

test('session list and session end work while the server runs, and session end notifies peers that support SOAP logout', async () => {
  const logoutRequests = [];
  const { url } = await serveHttp(async (request, response) => {
    logoutRequests.push(await text(request));
    const answer = withSoap.message('LogoutResponse', { InResponseTo: attributeIn(logoutRequests[0], 'ID') }, status());
    response.end(soap(withSoap.sign(answer)));
  });
  const withSoap = new MockSp('browser-only', { entityId: 'urn:soap', url });
  const site = await create();
  site.folder.write(
    'metadata/browser-only.xml',
    aggregate([browserOnly.metadata(), withSoap.metadata({ logout: ['SOAP'] })]),
  );
  await site.spawn();
  const alice = await loggedIn(site);
  const bob = await loggedIn(site, { username: 'bob', password: 'builder' });
  for (const peer of [browserOnly, withSoap]) await responseFor(site, peer, alice);

  const { sessions } = (await command(site, 'session list --user alice --json')).json();
  expect(sessions.map(({ user, role, endpoint, peers }) => [user, role, endpoint, peers.toSorted()])).toEqual([
    ['alice', 'idp', 'idp', [site.sp, browserOnly.entityId, 'urn:soap']],
    ['alice', 'sp', 'sp', [site.idp]],
  ]);
  expect((await command(site, 'session list')).stdout).toMatch(/bob at IdP "idp"[^]*4 sessions/);
  expect(await command(site, 'session end --user Alice')).toMatchObject({
    stdout: 'Ended 0 sessions of Alice.\n',
    stderr: expect.stringContaining('"alice" is another user ID'),
  });

  const { stdout } = await command(site, 'session end --user alice');
  for (const line of [
    'Ended 2 sessions',
    'Logged out of urn:soap',
    `May still be logged in to ${browserOnly.entityId}. It has no SOAP`,
  ])
    expect(stdout).toContain(line);
  expect([
    textIn(logoutRequests[0], 'NameID'),
    await sessionOf(alice, site.sp),
    (await sessionOf(bob, site.sp)).userId,
  ]).toEqual(['alice', undefined, 'bob']);
  expect((await alice.open(`${site.sp}/login`)).asksForPassword).toBe(true);
});

describe('a store backup', () => {
  let site, agent, backup;
  beforeAll(async () => {
    site = await (await create()).spawn();
    agent = await loggedIn(site);
    expect((await command(site, `store export ${site.folder.path('backup')}`)).status).toBe(0);
    backup = (await command(site, 'store export')).stdout;
    await site.stop();
  });

  test('is readable by its owner only, and is the same in a file as on stdout', () => {
    expect([site.folder.read('backup'), statSync(site.folder.path('backup')).mode & 0o077]).toEqual([backup, 0]);
  });

  test.each([
    ['that is truncated', () => backup.replace(/\{"entries.*\n/, ''), /cut short/],
    ['with a missing line', () => backup.replace(/\n.*/, ''), /should have/],
    ['with a key that is not Signet’s', () => backup.replace('"name":"', '$&x'), /Line 2/],
    ['in another format version', () => backup.replace('"version":1', '"version":2'), /version 1/],
  ])('%s imports nothing', async (_, input, expectedError) => {
    const fresh = await create();
    expect(await command(fresh, 'store import', { input: input() })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(expectedError),
    });
    expect((await command(fresh, 'session list')).stderr).toContain('There is no store');
  });

  test('is imported into a running server only once, even in PowerShell’s UTF-16, and logout still works', async () => {
    const fresh = await (await create(undefined, site.port)).spawn();
    const input = Buffer.from(`\ufeff${backup.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect((await command(fresh, 'store import', { input })).stdout).toMatch(/^Imported (\d+) of \1 entries/);
    expect((await command(fresh, 'store import', { input: backup })).stdout).toMatch(/^Imported 0 of/);
    expect(await sessionOf(agent, fresh.sp)).toMatchObject({ userId: 'alice' });
    await agent.logOut(`${fresh.idp}/logout`);
    expect(await sessionOf(agent, fresh.sp)).toBeUndefined();
  });
});

test.each(['session list', 'session end --user alice', 'store export'])(
  '%s fails with the memory store, and names the setting to change',
  async (words) => {
    expect(await command(await create({}), words)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('Server.store.directory'),
    });
  },
);
