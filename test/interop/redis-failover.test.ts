import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { ASKS_FOR_FACTOR, factorSite, send, visit, userWithPasskey, logInWithPassword } from '../support/factors.js';
import { atEnd } from '../support/files.js';
import { postResponse, sessionOf } from '../support/flows.js';
import { MockIdp, nameId } from '../support/mock-peers.js';
import { eventually, freePort } from '../support/net.js';
import { filePeer, Site, sp } from '../support/site.js';
import { base64, newId } from '../support/xml.js';
import { startRedis, startRedisCluster, startSentinels } from './tools/redis.js';

const peer = new MockIdp('idp');

async function siteOn(store) {
  const objects = [sp({ peerSamlMetadataIds: ['idp'], allowUnsolicitedResponses: true }), filePeer('idp')];
  return (await Site.create(objects, { files: peer.files(), server: { store } })).spawn();
}

/** Posts unsolicited Responses continuously, for at most a minute. Only the replay record prevents their reuse. */
function startLoad(site: Site) {
  const load = { accepted: [], statuses: new Set(), isOver: false };
  const deadline = Date.now() + 60_000;
  const worker = async () => {
    while (!load.isOver && Date.now() < deadline) {
      const agent = site.agent();
      const name = newId();
      const began = Date.now();
      const xml = peer.login({ sp: site.sp }, { subject: nameId(name) });
      const { status } = await agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse: base64(xml) });
      load.statuses.add(status);
      if (status === 303) load.accepted.push({ agent, name, xml, began });
      else await sleep(50);
    }
  };
  const workers = Array.from({ length: 4 }, worker);
  return Object.assign(load, { stop: () => ((load.isOver = true), Promise.all(workers)) });
}

const promoted = async (replica) => (await replica.command('ROLE'))[0] === 'master';

async function expectFailover(site, replica, fail: (until: () => Promise<unknown>) => Promise<unknown>) {
  const load = startLoad(site);
  const acceptedSince = (time, count) => load.accepted.filter(({ began }) => began > time).length >= count;
  await eventually(() => acceptedSince(0, 40));
  await fail(async () => {
    await eventually(() => promoted(replica));
    const promotion = Date.now();
    await eventually(() => acceptedSince(promotion, 1), 10);
  });
  const recoveredAt = Date.now();
  await eventually(() => acceptedSince(recoveredAt, 40));
  await load.stop();

  expect([...load.statuses].filter((status) => status !== 303 && status !== 503)).toEqual([]);
  for (const { agent, name, xml } of load.accepted) {
    expect((await sessionOf(agent, site.sp))?.userId).toBe(name);
    expect((await postResponse(site, site.agent(), xml)).code).toBe('MESSAGE_REPLAYED');
  }
}

describe.each([
  ['Sentinel', startSentinels],
  ['Cluster', startRedisCluster],
])('%s, under load', { timeout: 120_000 }, (_, start) => {
  test.each([
    ['killed', (daemon, until) => daemon.stop('SIGKILL').then(until)],
    ['suspended and later resumed', (daemon, until) => daemon.whileFrozen(until)],
  ])(
    'a primary is %s: no session is lost, no replay is accepted, and logins resume within ten seconds',
    async (_, fail) => {
      const { primary, replica, store } = await start();
      await expectFailover(await siteOn(store), replica, (until) => fail(primary.daemon, until));
    },
  );

  test('a write that no replica has confirmed gives 503, until that replica is considered down', async () => {
    const { replica, store } = await start();
    const site = await siteOn(store);
    const logIn = async () => (await postResponse(site, site.agent(), peer.login({ sp: site.sp }))).status;
    expect(await logIn()).toBe(200);
    await replica.daemon.whileFrozen(async () => {
      expect(await logIn()).toBe(503);
      await eventually(async () => (await logIn()) === 200);
    });
  });
});

test('Signet follows a Sentinel failover while the old primary still answers and one sentinel is down', async () => {
  const { replica, sentinels, store } = await startSentinels();
  await sentinels[0].daemon.stop();
  const site = await siteOn(store);
  await sentinels[1].command('SENTINEL', 'FAILOVER', 'main');
  await eventually(() => promoted(replica));
  // Sentinel does not demote the old primary for eight seconds, so Signet must switch before that.
  await eventually(async () => {
    await site.agent().get(`${site.url}/readyz`);
    return (await replica.text('INFO', 'commandstats')).includes('cmdstat_eval');
  }, 6);
  const agent = site.agent();
  await postResponse(site, agent, peer.login({ sp: site.sp }));
  expect(await replica.command('KEYS', 'signet:session:*')).toHaveLength(1);
});

test('a write waits for every replica, because Sentinel may promote any of them', async () => {
  const { replicas, store } = await startSentinels({ replicas: 2 });
  const site = await siteOn(store);
  const logIn = async () => (await postResponse(site, site.agent(), peer.login({ sp: site.sp }))).status;
  expect(await logIn()).toBe(200);
  await replicas[1].daemon.whileFrozen(async () => expect(await logIn()).toBe(503));
});

test.each([1, 2])(
  'in a planned Sentinel failover with %i replicas, no acknowledged write is lost',
  { timeout: 120_000 },
  async (count) => {
    const { replicas, sentinels, store } = await startSentinels({ replicas: count });
    const site = await siteOn(store);
    const withFactors = await (await factorSite({}, { server: { store } })).spawn();
    const { recoveryCodes } = await userWithPasskey(withFactors);
    const withCode = async (code) => {
      const agent = withFactors.agent();
      const form = await visit(withFactors, agent);
      const factorPage = form.asksForPassword
        ? await send(agent, form, { username: 'alice', password: 'wonderland' })
        : form;
      return factorPage.heading === ASKS_FOR_FACTOR && (await send(agent, factorPage, { code })).message !== undefined;
    };
    const load = startLoad(site);
    await eventually(() => load.accepted.length > 20);
    await sentinels[0].command('SENTINEL', 'FAILOVER', 'main');
    await eventually(async () => (await Promise.all(replicas.map(promoted))).includes(true));
    // The old primary still accepts writes at this point.
    const promotion = Date.now();
    const usedCodes = [];
    for (const code of recoveryCodes) await ((await withCode(code)) ? usedCodes.push(code) : sleep(400));
    await eventually(() => load.accepted.filter(({ began }) => began > promotion + 3000).length > 20);
    await load.stop();

    for (const { xml } of load.accepted)
      expect(
        (
          await eventually(async () => {
            const page = await postResponse(site, site.agent(), xml);
            return page.status !== 503 && page;
          })
        ).code,
      ).toBe('MESSAGE_REPLAYED');
    expect(usedCodes.length).toBeGreaterThan(0);
    for (const code of usedCodes) expect(await withCode(code)).toBe(false);
  },
);

test('logins continue after the only replica dies while every sentinel answers, and Signet warns of STORE_NO_REPLICA', async () => {
  const { primary, replica, store } = await startSentinels();
  const site = await siteOn(store);
  const warns = () => site.logs.some(({ code }) => code === 'STORE_NO_REPLICA');
  const logIn = async () => (await postResponse(site, site.agent(), peer.login({ sp: site.sp }))).status;
  expect({ status: await logIn(), warns: warns() }).toEqual({ status: 200, warns: false });
  await replica.daemon.stop();
  await eventually(async () => (await primary.text('INFO', 'replication')).includes('connected_slaves:0'));
  expect(await logIn()).toBe(200);
  await eventually(warns);
  expect((await site.command('check')).stdout).toContain('STORE_NO_REPLICA');
});

test('after Redis is flushed, a running server gives 503 until a backup is imported', async () => {
  const redis = await startRedis();
  const site = await (await factorSite({}, { server: { store: { url: redis.url } } })).spawn();
  await site.afterReload(() => site.command('store init'));
  await userWithPasskey(site);
  const backup = (await site.command('store export')).stdout;
  const agent = site.agent();
  const form = await visit(site, agent);
  await redis.command('FLUSHALL');
  const refused = await send(agent, form, { username: 'alice', password: 'wonderland' });
  expect({ status: refused.status, ready: (await agent.get(`${site.url}/readyz`)).status }).toEqual({
    status: 503,
    ready: 503,
  });
  await eventually(() => site.causeOf(refused).fix.includes('store import'));
  expect((await site.command('check')).status).toBe(1);
  await site.command('store import', backup);
  expect((await logInWithPassword(site, site.agent())).heading).toBe(ASKS_FOR_FACTOR);
  await site.stop();
  await redis.command('FLUSHALL');
  await expect(site.spawn()).rejects.toThrow('STORE_LOST');
});

test('behind a single address, Signet also abandons a reconnection that reaches the frozen primary', async () => {
  const first = await startRedis();
  const second = await startRedis();
  const port = await freePort();
  let target = first;
  let connections = 0;
  const address = createServer((socket) => {
    connections++;
    socket
      .on('error', () => {})
      .pipe(connect(target.port, '127.0.0.1'))
      .on('error', () => socket.destroy())
      .pipe(socket);
  });
  await once(address.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => address.close());
  const site = await siteOn({ url: `redis://127.0.0.1:${port}` });
  const isReady = async () => (await site.agent().get(`${site.url}/readyz`)).status === 200;
  await first.daemon.whileFrozen(async () => {
    expect(await isReady()).toBe(false);
    await eventually(() => connections > 1);
    target = second;
    await eventually(isReady, 10);
  });
});
