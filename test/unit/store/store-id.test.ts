import { existsSync, rmSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ASKS_FOR_FACTOR, factorSite, userWithPasskey, logInWithPassword } from '../../support/factors.js';

const idOf = (site) => JSON.parse(site.folder.read('server.json')).store.id;
const codesOf = async (site) => {
  const { problems, warnings } = (await site.command('check --json')).json();
  return [...problems, ...warnings].map(({ code }) => code).filter((code) => code.startsWith('STORE_'));
};
const deleteStore = (site) => rmSync(site.folder.path('store'), { recursive: true });

/** Returns a stopped server on which alice has enrolled a passkey, and the path of a backup of its store. */
async function enrolledSite({ hasId = true } = {}) {
  const site = await factorSite();
  if (hasId) await site.command('store init');
  await userWithPasskey(await site.spawn());
  await site.stop();
  const backup = site.folder.path('backup.jsonl');
  await site.command(`store export ${backup}`);
  return { site, backup };
}

test('an emptied data.mdb is refused, even without an ID, until a backup is imported', async () => {
  const { site, backup } = await enrolledSite({ hasId: false });
  truncateSync(site.folder.path('store/data.mdb'));
  await expect(site.spawn()).rejects.toThrow(/data\.mdb is empty[^]*store import/);
  expect(await codesOf(site)).toContain('STORE_LOST');
  expect((await site.command('store init')).status).toBe(1);
  expect((await site.command(`store import ${backup}`)).status).toBe(0);
  expect((await logInWithPassword(await site.spawn(), site.agent())).heading).toBe(ASKS_FOR_FACTOR);
});

test('store init writes the same ID to the store and to server.json, and check warns until then', async () => {
  const site = await factorSite();
  expect(await codesOf(site)).toEqual(['STORE_ID_MISSING']);
  await site.command('store init');
  const id = idOf(site);
  expect({ id, codes: await codesOf(site) }).toEqual({ id: expect.stringMatching(/^[\w-]{32}$/), codes: [] });
  expect((await site.command('store init')).stdout).toContain('Nothing was changed');
  site.folder.editJson('server.json', ({ store }) => delete store.id);
  await site.command('store init');
  expect(idOf(site)).toBe(id);
});

test('the server and the commands refuse a store that lacks the configured ID, until a backup is imported', async () => {
  const { site, backup } = await enrolledSite();
  deleteStore(site);
  await expect(site.spawn()).rejects.toThrow(/lacks the ID[^]*store import[^]*store init/);
  for (const command of ['store init', 'store export', 'session list', 'user invite alice'])
    expect(await site.command(command)).toMatchObject({ status: 1, stderr: expect.stringContaining('STORE_LOST') });
  expect({ codes: await codesOf(site), wasCreated: existsSync(site.folder.path('store')) }).toEqual({
    codes: ['STORE_LOST'],
    wasCreated: false,
  });
  expect((await site.command(`store import ${backup}`)).stdout).toMatch(/Imported (\d+) of \1 entries/);
  expect((await logInWithPassword(await site.spawn(), site.agent())).heading).toBe(ASKS_FOR_FACTOR);
});

test('after an import fails partway, check still reports STORE_LOST', async () => {
  const { site, backup } = await enrolledSite();
  deleteStore(site);
  site.folder.editJson('server.json', (server) => (server.limits = { sessionBytes: 100 }));
  expect((await site.command(`store import ${backup}`)).stderr).toContain('STORE_FULL');
  expect(await codesOf(site)).toEqual(['STORE_LOST']);
});

test('a store or a backup with a different store ID is refused', async () => {
  const { site, backup } = await enrolledSite();
  site.folder.editJson('server.json', ({ store }) => (store.id = 'another'));
  await expect(site.spawn()).rejects.toThrow('another ID');
  deleteStore(site);
  expect(await site.command(`store import ${backup}`)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('another store'),
  });
});

test('a backup from before store init is imported, and the command says that the ID is still missing', async () => {
  const { site, backup } = await enrolledSite({ hasId: false });
  await site.command('store init');
  deleteStore(site);
  expect(await site.command(`store import ${backup}`)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('still lacks the ID'),
  });
});
