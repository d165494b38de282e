import { beforeAll, describe, expect, test } from 'vitest';
import { RedisStore } from '../../src/store/redis.js';
import { sessionOf } from '../support/flows.js';
import { eventually } from '../support/net.js';
import { pair, Site } from '../support/site.js';
import { storeContract } from '../support/store-contract.js';
import { loggedCause } from './tools/exchanges.js';
import { authority, type PemPair, serverCertificate } from './tools/openssl.js';
import { startRedis } from './tools/redis.js';

storeContract('RedisStore', async (clock) => {
  const store = new RedisStore({ url: (await startRedis()).url, prefix: 'contract:' }, clock);
  await eventually(() => store.ping().then(() => true));
  return store;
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
    return (await Site.create(pair(), { server: { store } })).spawn();
  };

  test('serves a login when caCertificateFile vouches for the server', async () => {
    const site = await start();
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
  });

  const misnamed = async () => startRedis({ tls: await serverCertificate(ca, 'DNS:localhost'), password });
  test.each([
    ['another CA', async () => ({ caCertificateFile: (await authority('Other CA')).certificate }), /verify/],
    ['no CA', async () => ({ caCertificateFile: undefined }), /verify/],
    ['another host’s certificate', async () => ({ url: (await misnamed()).url }), /altnames/],
    ['a wrong password', async () => ({ password: 'not-this-one' }), /WRONGPASS/],
  ])('is unavailable with %s, and the log says why', async (_, change, cause) => {
    const site = await start(await change());
    const page = await site.agent().get(`${site.sp}/login`);
    expect([page.status, (await site.agent().get(`${site.url}/readyz`)).status]).toEqual([503, 503]);
    expect((await loggedCause(site, page)).msg).toMatch(cause);
    expect(JSON.stringify(site.logs)).not.toMatch(/redis-password|not-this-one/);
  });
});
