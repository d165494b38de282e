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

test('after kill -9, sessions, logins under way and replay records are all there', async () => {
  const site = await Site.create(idpAndSp({ sp: { allowUnsolicitedResponses: true } }), { server: { store } });
  await site.spawn();
  const atForm = site.agent();
  const used = site.agent();
  const unused = site.agent();
  const form = await atForm.open(`${site.sp}/login`);
  const unsolicited = (agent) => agent.logIn(`${site.idp}/login?sp=${site.sp}`, { stopAt: `${site.sp}/Assertion` });
  const spent = await unsolicited(used);
  const waiting = await unsolicited(unused);
  await used.submit(spent);

  // Each login that was answered before the kill must last.
  const answered = [];
  const load = Array.from({ length: 4 }, async () => {
    for (;;) {
      const agent = site.agent();
      await agent.logIn(`${site.sp}/login`);
      if (answered.push(agent) === 30) void site.stop('SIGKILL');
    }
  });
  await Promise.allSettled(load);
  await site.process.exited;
  await site.spawn();

  expect(answered.length).toBeGreaterThanOrEqual(30);
  for (const agent of answered) expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
  expect((await site.agent().submit(spent)).code).toBe('MESSAGE_REPLAYED');
  await unused.submit(waiting);
  await atForm.follow(atForm.submit(form, { username: 'bob', password: 'builder' }));
  expect([(await sessionOf(unused, site.sp))?.userId, (await sessionOf(atForm, site.sp))?.userId]).toEqual([
    'alice',
    'bob',
  ]);
  expect(['state', 'state/data.mdb'].map((name) => statSync(site.folder.path(name)).mode & 0o077)).toEqual([0, 0]);
});

test('expired records are swept, and their room is used again', async () => {
  let now = Date.now();
  const folder = new Folder();
  const own = new EmbeddedStore(folder.root, DEFAULT_LIMITS, () => now);
  atEnd(() => own.close());
  const sizes = [];
  for (let round = 0; round < 20; round++) {
    const write = (_, at) =>
      own.put({ pool: 'session', name: newId(), quotaOwner: `${round} ${at}` }, 'x'.repeat(1000), now + 1000);
    await Promise.all(Array.from({ length: 600 }, write));
    now += 2000;
    await own.sweep();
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
    'whose file is something else',
    /STORE_UNAVAILABLE/,
    (folder) => folder.write('state/data.mdb', 'text'.repeat(9000)),
  ],
])('a store %s is refused, by check and by serve', async (_, fault, spoil) => {
  const { folder } = await Site.create(idpAndSp(), { server: { store } });
  await spoil(folder);
  for (const command of ['check', 'serve']) {
    const { status, stdout, stderr } = await signet([command, '--config', folder.root]);
    expect([status, stdout + stderr]).toEqual([1, expect.stringMatching(fault)]);
  }
});

test('a login that the store cuts short leaves no session in the browser', async () => {
  const peer = new MockIdp('idp');
  const site = await spSite(peer, { server: { store } });
  const spy = vi.spyOn(EmbeddedStore.prototype, 'addMember').mockRejectedValue(new SignetError('STORE_UNAVAILABLE'));
  const { page, session } = await tryLogin(site, (to) => peer.login(to)).finally(() => spy.mockRestore());
  expect([page.status, session]).toEqual([503, undefined]);
});

test('a file that was cut off is named, and does not crash the command', async () => {
  const site = await (await Site.create(idpAndSp(), { server: { store } })).spawn();
  await site.agent().logIn(`${site.sp}/login`);
  await site.stop();
  truncateSync(site.folder.path('state/data.mdb'), 16_384);
  for (const command of ['check', 'serve']) {
    const { status, stdout, stderr } = await signet([command, '--config', site.folder.root]);
    expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('data.mdb is cut off')]);
  }
});

test('while another process keeps the write lock, requests get 503, and service then returns', async () => {
  const site = await (await Site.create(idpAndSp(), { server: { store } })).spawn();
  const hold = `require('lmdb').open({ path: process.argv[1] }).transactionSync(() => {
    fs.writeSync(1, 'held');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  })`;
  const holder = spawn(process.execPath, ['-e', hold, site.folder.path('state')], { cwd: PROJECT });
  atEnd(() => holder.kill('SIGKILL'));
  await once(holder.stdout, 'data');
  const login = async () => (await site.agent().get(`${site.sp}/login`)).status;
  expect(await login()).toBe(503);
  holder.kill('SIGKILL');
  await eventually(async () => (await login()) === 303);
});
