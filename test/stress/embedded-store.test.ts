import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { statSync, truncateSync } from 'node:fs';
import { open } from 'lmdb';
import { expect, test, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { SignetError } from '../../src/util/errors.js';
import { EmbeddedStore } from '../../src/store/embedded/store.js';
import { PROJECT, signet } from '../support/command.js';
import { atEnd, Folder } from '../support/files.js';
import { sessionOf, spSite, tryLogin } from '../support/flows.js';
import { MockIdp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { idpAndSp, Site } from '../support/site.js';
import { newId } from '../support/xml.js';

const store = { directory: 'state' };

test('sessions, login transactions and replay records survive kill -9', async () => {
  const site = await Site.create(idpAndSp({ sp: { allowUnsolicitedResponses: true } }), { server: { store } });
  await site.spawn();
  const atForm = site.agent();
  const used = site.agent();
  const unused = site.agent();
  const form = await atForm.open(`${site.sp}/login`);
  const unsolicited = (agent) => agent.logIn(`${site.idp}/login?sp=${site.sp}`, { stopAt: `${site.sp}/Assertion` });
  const usedResponse = await unsolicited(used);
  const unusedResponse = await unsolicited(unused);
  await used.submit(usedResponse);

  // Every login that completed before the kill must still have its session afterwards.
  const loggedInAgents = [];
  const load = Array.from({ length: 4 }, async () => {
    for (;;) {
      const agent = site.agent();
      await agent.logIn(`${site.sp}/login`);
      if (loggedInAgents.push(agent) === 30) void site.stop('SIGKILL');
    }
  });
  await Promise.allSettled(load);
  await site.process.exited;
  await site.spawn();

  expect(loggedInAgents.length).toBeGreaterThanOrEqual(30);
  for (const agent of loggedInAgents) expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
  expect((await site.agent().submit(usedResponse)).code).toBe('MESSAGE_REPLAYED');
  await unused.submit(unusedResponse);
  await atForm.follow(atForm.submit(form, { username: 'bob', password: 'builder' }));
  expect([(await sessionOf(unused, site.sp))?.userId, (await sessionOf(atForm, site.sp))?.userId]).toEqual([
    'alice',
    'bob',
  ]);
  expect(['state', 'state/data.mdb'].map((name) => statSync(site.folder.path(name)).mode & 0o077)).toEqual([0, 0]);
});

test('expired records are swept, and their disk space is reused', async () => {
  let now = Date.now();
  const folder = new Folder();
  const embeddedStore = new EmbeddedStore(folder.root, DEFAULT_LIMITS, () => now);
  atEnd(() => embeddedStore.close());
  const sizes = [];
  for (let round = 0; round < 20; round++) {
    const write = (_, at) =>
      embeddedStore.put({ pool: 'session', name: newId(), quotaOwner: `${round} ${at}` }, 'x'.repeat(1000), now + 1000);
    await Promise.all(Array.from({ length: 600 }, write));
    now += 2000;
    await embeddedStore.sweep();
    sizes.push(statSync(folder.path('data.mdb')).size);
  }
  expect(sizes.at(-1)).toBeLessThan(2 * sizes[4]);
});

test.each([
  [
    'of an unknown format version',
    /STORE_RECORD_UNREADABLE.*unknown format version/,
    async (folder) => {
      const root = open({ path: folder.path('state'), noSubdir: false });
      await root.openDB({ name: 'format', encoding: 'json' }).put('format', { version: 2 });
      await root.close();
    },
  ],
  ['that is a file', /FILE_UNWRITABLE|STORE_UNAVAILABLE/, (folder) => folder.write('state', 'text')],
  [
    'whose data file is not an LMDB database',
    /STORE_UNAVAILABLE/,
    (folder) => folder.write('state/data.mdb', 'text'.repeat(9000)),
  ],
])('a store %s is rejected by signet check and signet serve', async (_, expectedError, corrupt) => {
  const { folder } = await Site.create(idpAndSp(), { server: { store } });
  await corrupt(folder);
  for (const command of ['check', 'serve']) {
    const { status, stdout, stderr } = await signet([command, '--config', folder.root]);
    expect([status, stdout + stderr]).toEqual([1, expect.stringMatching(expectedError)]);
  }
});

test('a store failure during a login returns 503, and leaves the browser without a session', async () => {
  const peer = new MockIdp('idp');
  const site = await spSite(peer, { server: { store } });
  const spy = vi.spyOn(EmbeddedStore.prototype, 'addMember').mockRejectedValue(new SignetError('STORE_UNAVAILABLE'));
  const { page, session } = await tryLogin(site, (to) => peer.login(to)).finally(() => spy.mockRestore());
  expect([page.status, session]).toEqual([503, undefined]);
});

test('a truncated data.mdb is reported by name, and does not crash check or serve', async () => {
  const site = await (await Site.create(idpAndSp(), { server: { store } })).spawn();
  await site.agent().logIn(`${site.sp}/login`);
  await site.stop();
  truncateSync(site.folder.path('state/data.mdb'), 16_384);
  for (const command of ['check', 'serve']) {
    const { status, stdout, stderr } = await signet([command, '--config', site.folder.root]);
    expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('data.mdb is cut off')]);
  }
});

test('requests get 503 while another process holds the write lock, and succeed once it is released', async () => {
  const site = await (await Site.create(idpAndSp(), { server: { store } })).spawn();
  const lockScript = `require('lmdb').open({ path: process.argv[1] }).transactionSync(() => {
    fs.writeSync(1, 'held');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  })`;
  const lockProcess = spawn(process.execPath, ['-e', lockScript, site.folder.path('state')], { cwd: PROJECT });
  atEnd(() => lockProcess.kill('SIGKILL'));
  await once(lockProcess.stdout, 'data');
  const login = async () => (await site.agent().get(`${site.sp}/login`)).status;
  expect(await login()).toBe(503);
  lockProcess.kill('SIGKILL');
  await eventually(async () => (await login()) === 303);
});
