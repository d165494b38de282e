import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { responseFor, sessionOf } from '../support/flows.js';
import { MockSp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { filePeer, idpAndSp, type Site, user, USERS } from '../support/site.js';
import { statusOf, textIn } from '../support/xml.js';
import { at, startCluster } from './tools/cluster.js';
import { query } from './tools/requests.js';
import { startRedis } from './tools/redis.js';

const queryingSp = new MockSp('asker');
let redis: Awaited<ReturnType<typeof startRedis>>;
let nodes: Site[], balancer: { turn: number }, site: Site;

beforeAll(async () => {
  redis = await startRedis();
  const objects = idpAndSp({
    idp: {
      peerSamlMetadataIds: ['sp', queryingSp.name],
      authorizationRules: [{ resourcePrefix: 'https://app.invalid/' }],
    },
    sp: { allowUnsolicitedResponses: true },
    template: { nameId: { format: 'transient' } },
  });
  ({ nodes, balancer } = await startCluster([...objects, filePeer(queryingSp.name)], {
    server: { store: { url: redis.url }, throttle: { attemptsPerAccount: 4, attemptsPerAddress: 7 }, trustProxy: true },
    files: { ...queryingSp.files(), 'users/users.json': { users: [...USERS, user('carol', 'singer')] } },
  }));
  [site] = nodes;
});

const usersOnEachNode = (agent: Agent) =>
  Promise.all(nodes.map(async (node) => (await sessionOf(at(node, agent), site.sp))?.attributes.mail[0]));
const ALICE_ON_BOTH = ['alice@example.org', 'alice@example.org'];

describe.each([0, 1])('on alternating nodes, beginning with node %i', (first) => {
  async function logIn() {
    const agent = new Agent();
    balancer.turn = first;
    await agent.logIn(`${site.sp}/login`);
    return agent;
  }

  test('a login creates a session that both nodes see', async () => {
    expect(await usersOnEachNode(await logIn())).toEqual(ALICE_ON_BOTH);
  });

  test('a login whose Response is posted without cookies is completed at /login/finish', async () => {
    const agent = new Agent();
    balancer.turn = first;
    const { action, fields } = (await agent.logIn(`${site.sp}/login`, { stopAt: `${site.sp}/Assertion` })).form!;
    const finishRedirect = await agent.post(action, fields, { crossSite: true });
    expect(finishRedirect.location).toContain('/login/finish');
    await agent.follow(finishRedirect);
    expect(await usersOnEachNode(agent)).toEqual(ALICE_ON_BOTH);
  });

  test.each(['sp', 'idp'])('a logout begun at the %s ends the sessions on both nodes', async (role) => {
    const agent = await logIn();
    // A copy of the browser keeps the old cookies, to show that the sessions have ended on the server.
    const copy = Object.assign(new Agent(), { cookies: structuredClone(agent.cookies) });
    balancer.turn = first;
    expect((await agent.logOut(`${site[role]}/logout`)).body).toContain('<h1>Logged out</h1>');
    expect(await usersOnEachNode(copy)).toEqual([undefined, undefined]);
    expect((await copy.open(`${site.sp}/login`)).asksForPassword).toBe(true);
  });

  test.each([
    ['AttributeQuery', 'alice@example.org'],
    ['AuthnQuery', '<saml:AuthnStatement'],
    ['AuthzDecisionQuery', 'Decision="Permit"'],
  ] as const)(
    'an %s about a NameID that the other node issued is answered, and its replay is refused',
    async (kind, expectedText) => {
      const issuer = nodes[first];
      const other = nodes[1 - first];
      const send = query(site, queryingSp, kind, textIn(await responseFor(issuer, queryingSp), 'NameID'));
      expect((await send(other)).body).toContain(expectedText);
      const again = (await send(issuer)).body;
      expect(statusOf(again)[0]).toBe('Requester');
      expect(again).not.toContain('<saml:Assertion');
    },
  );
});

test.each([
  ['a solicited', () => `${site.sp}/login`],
  ['an unsolicited', () => `${site.idp}/login?sp=${encodeURIComponent(site.sp)}`],
])('of 20 simultaneous posts of %s Response, exactly one is accepted', async (_, start) => {
  const agent = new Agent();
  const { action, fields } = (await agent.logIn(start(), { stopAt: `${site.sp}/Assertion` })).form!;
  const copies = Array.from({ length: 20 }, (_, index) =>
    Object.assign(nodes[index % 2].agent(), { cookies: structuredClone(agent.cookies) }),
  );
  const pages = await Promise.all(copies.map((copy) => copy.post(action, fields)));
  expect(pages.map(({ status }) => status).toSorted()).toEqual([303, ...Array(19).fill(403)]);
  const sessions = await Promise.all(copies.map((copy) => sessionOf(copy, site.sp)));
  expect(sessions.filter(Boolean)).toHaveLength(1);
});

test('killing a node loses neither a session nor a login in progress', async () => {
  const [killedNode, survivor] = nodes;
  const done = killedNode.agent();
  const inProgress = killedNode.agent();
  await done.logIn(`${site.sp}/login`);
  const form = await inProgress.open(`${site.sp}/login`);
  await killedNode.process.stop('SIGKILL');

  expect(await sessionOf(at(survivor, done), site.sp)).toBeDefined();
  const moved = at(survivor, inProgress);
  await moved.follow(moved.submit(form, { username: 'alice', password: 'wonderland' }));
  await killedNode.spawn();
  expect([await usersOnEachNode(done), await usersOnEachNode(inProgress)]).toEqual([ALICE_ON_BOTH, ALICE_ON_BOTH]);
});

describe('throttles are shared between nodes', () => {
  async function attempt(turn: number, address: string, username: string, password = 'wrong') {
    const agent = nodes[turn % 2].agent({ headers: { 'x-forwarded-for': address } });
    return (await agent.logIn(`${site.sp}/login`, { username, password })).status;
  }

  test('wrong passwords for one account are counted across both nodes', async () => {
    for (let turn = 0; turn < 4; turn++) expect(await attempt(turn, `192.0.2.${turn}`, 'carol')).toBe(401);
    for (const turn of [0, 1]) expect(await attempt(turn, '192.0.2.9', 'carol', 'singer')).toBe(429);
    expect(await attempt(0, '192.0.2.9', 'bob', 'builder')).toBe(200);
  });

  test('wrong passwords from one address are counted across both nodes', async () => {
    for (let turn = 0; turn < 7; turn++) expect(await attempt(turn, '198.51.100.1', `guess-${turn}`)).toBe(401);
    for (const turn of [0, 1]) expect(await attempt(turn, '198.51.100.1', 'bob', 'builder')).toBe(429);
    expect(await attempt(0, '198.51.100.2', 'bob', 'builder')).toBe(200);
  });
});

describe('the data stored in Redis', () => {
  const DUMP = `
    local all = {}
    for _, key in ipairs(redis.call('KEYS', '*')) do
      local kind = redis.call('TYPE', key).ok
      local values = kind == 'zset' and redis.call('ZRANGE', key, 0, -1) or kind == 'hash' and redis.call('HGETALL', key)
      table.insert(all, { key, redis.call('PTTL', key), values or { redis.call('GET', key) } })
    end
    return all`;
  const dump = async () =>
    (await redis.command('EVAL', DUMP, '0')).map(([key, lifetime, values]) => ({ key, lifetime, values }));
  async function logIn() {
    await redis.command('FLUSHALL');
    const agent = new Agent();
    await agent.logIn(`${site.sp}/login`);
    return agent;
  }

  test('every key has the prefix and an expiry, and every record a format version', async () => {
    await logIn();
    await new Agent().open(`${site.sp}/login`);
    const all = await dump();
    expect(all.filter(({ key }) => key.startsWith('signet:session:'))).toHaveLength(2);
    for (const { key, lifetime, values } of all) {
      expect(key).toMatch(/^signet:/);
      expect(lifetime, key).not.toBe(-1);
      if (key.startsWith('signet:ledger:')) continue;
      // A counter is stored as a bare number, because Redis itself increments it.
      const shape = key.startsWith('signet:attempts:') ? /^\d+$/ : /^\{"v":1,"data":/;
      for (const value of values) expect(value, key).toMatch(shape);
    }
  });

  test('contains no part of a cookie, and no password', async () => {
    const jar = (await logIn()).jar(site.url);
    expect([...jar.keys()].filter((name) => name.startsWith('signet-session-'))).toHaveLength(2);
    const stored = JSON.stringify(await dump());
    expect(stored).toContain('alice');
    for (const secret of [...jar.values(), 'wonderland'].flatMap((value) => value.split('.')))
      expect(stored).not.toContain(secret);
  });

  test('a session record in an unknown format gives 503', async () => {
    const agent = await logIn();
    for (const { key, values } of await dump())
      if (key.startsWith('signet:session:')) await redis.command('SET', key, values[0].replace('"v":1', '"v":2'));
    expect((await at(site, agent).get(`${site.sp}/auth`)).status).toBe(503);
    await eventually(() => site.lastRefusal?.code === 'STORE_RECORD_UNREADABLE');
  });
});
