import { beforeAll, describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { MAIN, mustRun } from '../support/command.js';
import { sessionOf } from '../support/flows.js';
import { quotaContract } from '../support/quota-contract.js';
import { idpAndSp, Site } from '../support/site.js';
import { storeContract } from '../support/store-contract.js';
import { loggedCause } from './tools/requests.js';
import { authority, certify, listenForServerNames, type PemPair, serverCertificate } from './tools/openssl.js';
import { startShardedRedis } from './tools/redis-router.js';
import { openRedisStore, startRedis, startRedisCluster, startSentinels } from './tools/redis.js';

describe.each([
  ['one Redis', async () => ({ url: (await startRedis()).url })],
  ['Sentinel', async () => (await startSentinels()).store],
  ['Cluster', async () => (await startRedisCluster()).store],
])('%s', (name, start) => {
  let setting;
  beforeAll(async () => void (setting = await start()));
  storeContract(name, (clock) => openRedisStore(setting, DEFAULT_LIMITS, clock));
  quotaContract(name, (limits, clock) => openRedisStore(setting, limits, clock));

  test('sessions survive an export and import from the embedded store to Redis, and back', async () => {
    const site = await (await Site.create(idpAndSp(), { server: { store: { directory: 'first' } } })).spawn();
    const command = (words: string, input = '') =>
      mustRun(process.execPath, [MAIN, ...words.split(' '), '--config', site.folder.root], { input });
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    for (const store of [setting, { directory: 'second' }]) {
      await site.stop();
      const { stdout } = await command('store export');
      site.folder.editJson('server.json', (server) => (server.store = store));
      expect((await command('store import', stdout)).stdout).toMatch(/^Imported (\d\d+) of \1 /);
      await site.spawn();
      expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
      expect((await command('session list --user alice --json')).json().sessions).toMatchObject([
        { peers: [site.sp] },
        { peers: [site.idp] },
      ]);
    }
  });
});

storeContract('several shards behind one url', async (clock) => {
  const store = await openRedisStore({ url: (await startShardedRedis()).url }, DEFAULT_LIMITS, clock);
  return store.ping().then(() => store);
});

describe('rediss://', () => {
  const password = 'redis-password';
  let ca: PemPair, url: string;
  beforeAll(async () => {
    ca = await authority('Redis CA');
    ({ url } = await startRedis({ tls: await serverCertificate(ca), password }));
  });
  const start = async (more = {}) => {
    const store = { url, password, caCertificateFile: ca.certificate, ...more };
    return (await Site.create(idpAndSp(), { server: { store } })).spawn();
  };

  test('serves a login when the server’s certificate chains to caCertificateFile', async () => {
    const site = await start();
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
  });

  test('sends a client certificate when Redis requires one', async () => {
    const more = () => `tls-auth-clients yes\ntls-ca-cert-file ${ca.certificate}`;
    const strict = await startRedis({ tls: await serverCertificate(ca), password, more });
    const client = await certify('signet', { issuer: ca });
    const readiness = async (files) =>
      (await fetch(`http://127.0.0.1:${(await start({ url: strict.url, ...files })).port}/readyz`)).status;
    expect([
      await readiness({}),
      await readiness({ certificateFile: client.certificate, keyFile: client.key }),
    ]).toEqual([503, 200]);
  });

  test('sends the host name by SNI', async () => {
    const { port, names } = await listenForServerNames();
    await start({ url: `rediss://localhost:${port}` });
    expect(names[0]).toBe('localhost');
  });

  const misnamed = async () => startRedis({ tls: await serverCertificate(ca, 'DNS:localhost'), password });
  test.each([
    ['another CA', async () => ({ caCertificateFile: (await authority('Other CA')).certificate }), /verify/],
    ['no CA', async () => ({ caCertificateFile: undefined }), /verify/],
    ['another host’s certificate', async () => ({ url: (await misnamed()).url }), /altnames/],
    ['a wrong password', async () => ({ password: 'not-this-one' }), /WRONGPASS/],
  ])('the store is unavailable with %s, and the log gives the reason', async (_, change, cause) => {
    const site = await start(await change());
    const page = await site.agent().get(`${site.sp}/login`);
    expect([page.status, (await site.agent().get(`${site.url}/readyz`)).status]).toEqual([503, 503]);
    expect((await loggedCause(site, page)).msg).toMatch(cause);
    expect(JSON.stringify(site.logs)).not.toMatch(/redis-password|not-this-one/);
  });
});
