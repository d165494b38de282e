import { beforeAll, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { responseFor, sessionOf } from '../support/flows.js';
import { MockSp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { filePeer, idpAndSp, type Site } from '../support/site.js';
import { at, startCluster } from './tools/cluster.js';
import { query } from './tools/requests.js';
import { startRedis } from './tools/redis.js';

const queryingSp = new MockSp('asker');
let redis: Awaited<ReturnType<typeof startRedis>>;
let nodes: Site[], site: Site;

beforeAll(async () => {
  redis = await startRedis();
  const objects = [...idpAndSp({ idp: { peerSamlMetadataIds: ['sp', queryingSp.name] } }), filePeer(queryingSp.name)];
  ({ nodes } = await startCluster(objects, { server: { store: { url: redis.url } }, files: queryingSp.files() }));
  [site] = nodes;
});

const statusAt = async (node: Site, path: string) => (await node.agent().get(node.url + path)).status;
const allReady = () =>
  Promise.all(nodes.map((node) => eventually(async () => (await statusAt(node, '/readyz')) === 200)));

test.each([
  ['down', 'whileDown'],
  ['frozen', 'whileFrozen'],
] as const)(
  'with Redis %s, requests get 503 and no session is created, and Signet recovers by itself',
  async (_, outage) => {
    const loggedIn = new Agent();
    const atForm = new Agent();
    const withResponse = new Agent();
    await loggedIn.logIn(`${site.sp}/login`);
    await responseFor(site, queryingSp);
    const form = await atForm.open(`${site.sp}/login`);
    const response = await withResponse.logIn(`${site.sp}/login`, { stopAt: `${site.sp}/Assertion` });

    const expectUnavailable = async (node: Site) => {
      const pages = await Promise.all([
        node.agent().get(`${site.url}/readyz`),
        node.agent().get(`${site.sp}/login`),
        at(node, loggedIn).get(`${site.sp}/session`),
        at(node, loggedIn).get(`${site.sp}/auth`),
        at(node, atForm).submit(form, { username: 'alice', password: 'wonderland' }),
        at(node, withResponse).submit(response),
        query(site, queryingSp, 'AttributeQuery')(node),
      ]);
      expect(pages.map(({ status }) => status)).toEqual(Array(7).fill(503));
      expect(pages.flatMap(({ headers }) => headers['set-cookie'] ?? []).join()).not.toContain('-session-');
      expect(await statusAt(node, '/healthz')).toBe(200);
    };
    await redis.daemon[outage](async () => {
      // The second round tests the connection that Signet opened after the first one failed.
      for (let round = 0; round < 2; round++) await Promise.all(nodes.map(expectUnavailable));
    });

    await allReady();
    expect(await sessionOf(loggedIn, site.sp)).toMatchObject({ userId: 'alice' });
    for (const refused of [atForm, withResponse]) expect(await sessionOf(refused, site.sp)).toBeUndefined();
    await atForm.follow(atForm.submit(form, { username: 'alice', password: 'wonderland' }));
    expect(await sessionOf(atForm, site.sp)).toMatchObject({ userId: 'alice' });
  },
);

test('a node that starts while Redis is down becomes ready when it is up', async () => {
  await site.stop();
  await redis.daemon.whileDown(async () => {
    await site.spawn();
    expect([await statusAt(site, '/healthz'), await statusAt(site, '/readyz')]).toEqual([200, 503]);
  });
  await allReady();
  expect((await site.agent().logIn(`${site.sp}/login`)).body).toContain('alice@example.org');
});

test('Signet is not ready when Redis is out of memory, although Redis still answers PING', async () => {
  await redis.command('CONFIG', 'SET', 'maxmemory', '1');
  expect([await statusAt(site, '/readyz'), await statusAt(site, '/saml-sp/login')]).toEqual([503, 503]);
  await redis.command('CONFIG', 'SET', 'maxmemory', '0');
  expect(await statusAt(site, '/readyz')).toBe(200);
});
