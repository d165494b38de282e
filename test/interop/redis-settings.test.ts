import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { PROJECT, signet } from '../support/command.js';
import { eventually, freePort } from '../support/net.js';
import { idpAndSp, Site } from '../support/site.js';
import { startShardedRedis } from './tools/redis-router.js';
import { startRedis } from './tools/redis.js';

const start = async (store, limits = {}) => (await Site.create(idpAndSp(), { server: { store, limits } })).spawn();
const readiness = async (site) => (await site.agent().get(`${site.url}/readyz`)).status;
const logsIn = async (site) => (await site.agent().logIn(`${site.sp}/login`)).body.includes('<h1>Logged in');
const storeLogMessages = (site) =>
  site.logs
    .filter(({ event }) => event === 'store')
    .map(({ msg }) => msg)
    .join('\n');

describe('a Redis user with the ACL from the docs', () => {
  const rules = /^ACL SETUSER signet (.*)$/m.exec(readFileSync(`${PROJECT}docs/stores.md`, 'utf8'))[1].split(' ');
  let redis, url;
  beforeAll(async () => {
    redis = await startRedis({ password: 'admin' });
    await redis.command('ACL', 'SETUSER', 'signet', ...rules);
    url = redis.url.replace('//', '//signet@');
  });

  test('authenticates with its name in the URL and store.password, and may run every command that Signet needs', async () => {
    const site = await start({ url: `${url}/2`, password: 'PASSWORD' }, { pendingLoginBytes: 5000 });
    for (let at = 0; at < 10; at++) expect(await logsIn(site)).toBe(true);
    for (const words of [
      ['store', 'export'],
      ['session', 'end', '--user', 'alice'],
    ])
      expect((await signet([...words, '--config', site.folder.root])).status).toBe(0);
    expect([storeLogMessages(site), await redis.command('ACL', 'LOG')]).toEqual(['', []]);
  });

  test('with a wrong password, the startup log reports WRONGPASS and does not say that Signet is ready', async () => {
    const site = await start({ url, password: 'wrong' });
    expect([storeLogMessages(site), site.logs.find(({ event }) => event === 'ready').msg]).toEqual([
      expect.stringContaining('WRONGPASS'),
      expect.stringMatching(/^Signet is listening, but.*WRONGPASS/),
    ]);
  });

  test.each(['eval', 'zadd', 'getdel', 'zrangebyscore'])(
    'without permission for %s, Signet is not ready and the log gives the reason',
    async (denied) => {
      const site = await start({ url, password: 'PASSWORD' });
      await redis.command('ACL', 'SETUSER', 'signet', `-${denied}`);
      expect(await readiness(site)).toBe(503);
      await eventually(() => /NOPERM|can't run/.test(storeLogMessages(site)));
      await redis.command('ACL', 'SETUSER', 'signet', `+${denied}`);
      expect(await readiness(site)).toBe(200);
    },
  );
});

test('a maxmemory-policy that evicts keys causes a warning', async () => {
  const site = await start({ url: (await startRedis({ more: () => 'maxmemory-policy allkeys-lru' })).url });
  expect(site.logs).toContainEqual(
    expect.objectContaining({
      level: 'warn',
      code: 'STORE_SETTING_UNSAFE',
      msg: expect.stringContaining('allkeys-lru'),
    }),
  );
});

test.each([
  ['pendingLoginBytes', '', { pendingLoginBytes: 200_000 }],
  ['a low maxmemory in Redis', 'maxmemory 4mb', {}],
])('the memory that anonymous requests can use is bounded by %s, and logins still work', async (_, setting, limits) => {
  const redis = await startRedis({ more: () => `appendonly no\n${setting}` });
  const site = await start({ url: redis.url }, limits);
  const used = async () => Number(/used_memory:(\d+)/.exec(await redis.text('INFO', 'memory'))[1]);
  const before = await used();
  for (let at = 0; at < 600; at++)
    expect((await site.agent().get(`${site.sp}/login?returnTo=/${'x'.repeat(8000)}`)).status).toBe(303);
  expect((await used()) - before).toBeLessThan(1_000_000);
  expect(await logsIn(site)).toBe(true);
});

test('a cluster of one shard works behind a plain url', async () => {
  const busPort = await freePort();
  const redis = await startRedis({ more: () => `cluster-enabled yes\ncluster-port ${busPort}` });
  await redis.text('CLUSTER', 'ADDSLOTSRANGE', '0', '16383');
  await eventually(async () => (await redis.text('CLUSTER', 'INFO')).includes('cluster_state:ok'));
  expect(await logsIn(await start({ url: redis.url }))).toBe(true);
});

describe('several shards behind a plain url', () => {
  let redis;
  beforeAll(async () => {
    redis = await startShardedRedis();
  });

  test('logins work with the released key names, and Signet logs that it cannot enforce its store limits', async () => {
    const site = await start({ url: redis.url });
    for (let at = 0; at < 5; at++) expect(await logsIn(site)).toBe(true);
    expect([await readiness(site), storeLogMessages(site)]).toEqual([200, expect.stringContaining('several shards')]);
    for (const shard of redis.shards)
      expect(await shard.command('KEYS', '*')).toContainEqual(expect.stringMatching(/^signet:[a-z-]+:[\w-]{43}$/));
  });

  test('with a hash tag as the prefix, logins work and there is no warning about the store limits', async () => {
    const site = await start({ url: redis.url, prefix: '{signet}:' });
    expect([await logsIn(site), storeLogMessages(site)]).toEqual([true, '']);
  });
});
