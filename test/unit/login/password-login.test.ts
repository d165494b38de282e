import { beforeAll, describe, expect, test } from 'vitest';
import { Queue } from '../../../src/util/queue.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { sessionOf } from '../../support/flows.js';
import { idpAndSp, Site, user, USERS } from '../../support/site.js';

let site;
beforeAll(async () => (site = await Site.start(idpAndSp())));

const GOOD = { username: 'alice', password: 'wonderland' };

test('an unknown user looks like a wrong password, and the name stays text', async () => {
  const agent = site.agent();
  const form = await agent.open(`${site.sp}/login`);
  const hostile = '"><script>\nx';
  const wrong = await agent.submit(form, { username: 'alice', password: 'x' });
  const unknown = await agent.submit(form, { username: hostile, password: 'x' });
  const withoutName = ({ status, body }) => [status, body.replace(/type="text" value="[^"]*"/, '')];
  expect(withoutName(unknown)).toEqual(withoutName(wrong));
  expect([wrong.status, unknown.body.includes('<script>'), site.lastRefusal.user]).toEqual([401, false, hostile]);
});

test('the form needs this browser’s token', async () => {
  const attacker = site.agent();
  const victim = site.agent();
  const theirs = await attacker.open(`${site.sp}/login`);
  const own = await victim.open(`${site.sp}/login`);
  for (const page of [
    await victim.submit(theirs, GOOD),
    await victim.submit(own, { ...GOOD, csrf: '' }),
    await site.agent().submit(own, GOOD),
  ]) {
    expect([page.status, site.causeOf(page).code, page.asksForPassword]).toEqual([403, 'CSRF_INVALID', true]);
  }
  expect((await victim.get(`${site.idp}/`)).body).toContain('not logged in');
});

test('each login changes both session cookies, and the old ones stop working', async () => {
  const agent = site.agent();
  const copy = site.agent();
  await agent.logIn(`${site.sp}/login`);
  for (const [name, value] of agent.jar(site.url)) copy.jar(site.url).set(name, value);
  expect((await sessionOf(copy, site.sp)).userId).toBe('alice');
  for (const credentials of [GOOD, { username: 'bob', password: 'builder' }]) {
    const before = new Map(agent.jar(site.url));
    await agent.logIn(`${site.sp}/login?forceAuthn=true`, credentials);
    copy.cookies.set('localhost', before);
    expect((await sessionOf(agent, site.sp)).userId).toBe(credentials.username);
    expect(await sessionOf(copy, site.sp)).toBeUndefined();
    expect((await copy.open(`${site.sp}/login`)).asksForPassword).toBe(true);
  }
});

test('two tabs that open at once both log in, and the back button is no dead end', async () => {
  const agent = site.agent();
  const tabs = await Promise.all(
    ['one', 'two'].map((name) => agent.open(`${site.sp}/login?returnTo=/healthz?${name}`)),
  );
  for (const [at, name] of ['one', 'two'].entries())
    expect((await agent.follow(agent.submit(tabs[at], GOOD))).url).toBe(`${site.url}/healthz?${name}`);
  const again = await agent.follow(agent.submit(tabs[0], GOOD));
  expect([again.code, again.body.includes(`href="${site.sp}/">Start again`)]).toEqual(['REQUEST_UNKNOWN', true]);
  expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
});

test('a session ends with sessionLifetimeSeconds, and the IdP’s ends the SP’s', async () => {
  const own = await Site.start(idpAndSp({ idp: { sessionLifetimeSeconds: 100 } }));
  const agent = own.agent();
  await agent.logIn(`${own.sp}/login`);
  own.clockOffset = 101_000;
  expect(await sessionOf(agent, own.sp)).toBeUndefined();
  expect((await agent.open(`${own.sp}/login`)).asksForPassword).toBe(true);
});

test('a form that was left too long says so, and still logs the user in to the IdP', async () => {
  const own = await Site.start(idpAndSp());
  const agent = own.agent();
  const form = await agent.open(`${own.sp}/login`);
  own.clockOffset = 901_000;
  expect((await agent.submit(form, GOOD)).code).toBe('LOGIN_EXPIRED');
  expect((await agent.open(`${own.sp}/login`)).body).toContain('<h1>Logged in');
});

test('off loopback the demo password is refused, even where the user is not marked', async () => {
  const files = { 'users/users.json': { users: [user('alice', 'signet-demo')] } };
  const own = await Site.start(idpAndSp(), { files, server: { publicUrl: 'https://sso.invalid' } });
  expect((await own.agent().logIn(`${own.sp}/login`, { password: 'signet-demo' })).code).toBe('DEMO_USER_REFUSED');
});

describe('throttling', () => {
  const start = (server = {}) =>
    Site.start(idpAndSp(), {
      server: { throttle: { attemptsPerAccount: 3, attemptsPerAddress: 5 }, trustProxy: true, ...server },
    });
  const from = (own, address) => own.agent({ headers: { 'x-forwarded-for': address } });
  const attempt = async (own, agent, username, password) =>
    (await agent.submit(await agent.open(`${own.sp}/login?forceAuthn=true`), { username, password })).status;

  test('an account is throttled under any spelling and from any address, for one window only', async () => {
    const own = await start();
    const guesses = await Promise.all(
      ['alice', 'ALICE', ' Alice', 'al ice', 'alice'].map((name, at) =>
        attempt(own, from(own, `192.0.2.${at}`), name, 'x'),
      ),
    );
    expect(guesses.sort()).toEqual([401, 401, 401, 429, 429]);
    own.clockOffset = 290_000;
    expect(await attempt(own, from(own, '192.0.2.9'), 'alice', 'wonderland')).toBe(429);
    expect(await attempt(own, from(own, '192.0.2.9'), 'bob', 'builder')).toBe(200);
    own.clockOffset = 301_000;
    expect(await attempt(own, from(own, '192.0.2.9'), 'alice', 'wonderland')).toBe(200);
  });

  test('a browser that has logged in is not locked out, and gains nothing for other accounts', async () => {
    const own = await start();
    const alice = from(own, '192.0.2.1');
    const bob = from(own, '192.0.2.2');
    await attempt(own, alice, 'alice', 'wonderland');
    await attempt(own, bob, 'bob', 'builder');
    for (let guess = 0; guess < 3; guess++) await attempt(own, from(own, '192.0.2.3'), 'alice', 'x');
    expect([await attempt(own, alice, 'alice', 'wonderland'), await attempt(own, bob, 'alice', 'wonderland')]).toEqual([
      200, 429,
    ]);
  });

  test.each([
    ['one address with its ports', {}, (at) => `192.0.2.1:${at}`],
    ['one IPv6 network', {}, (at) => `2001:db8::${at}`],
    ['addresses that the client made up, behind one proxy', {}, (at) => `192.0.2.${at}, 198.51.100.1`],
    ['addresses from a proxy that is not trusted', { trustProxy: false }, (at) => `192.0.2.${at}`],
  ])('%s count as one address', async (_, server, addressOf) => {
    const own = await start(server);
    const statuses = [];
    for (let at = 1; at <= 6; at++) statuses.push(await attempt(own, from(own, addressOf(at)), `user${at}`, 'x'));
    expect(statuses).toEqual([401, 401, 401, 401, 401, 429]);
  });

  test('collecting known browsers buys only so many guesses', async () => {
    const own = await start();
    const agents = [own.agent(), own.agent(), own.agent()];
    for (const agent of agents) await attempt(own, agent, 'alice', 'wonderland');
    const statuses = [];
    for (const agent of [...agents, ...agents, ...agents]) statuses.push(await attempt(own, agent, 'alice', 'x'));
    expect(statuses).toEqual([...Array(6).fill(401), ...Array(3).fill(429)]);
  });

  test('good logins are not counted', async () => {
    const own = await start();
    for (let count = 0; count < 7; count++) expect(await attempt(own, own.agent(), 'alice', 'wonderland')).toBe(200);
  });

  test('only so many hashes run at once, and only so many wait', async () => {
    const queue = new Queue();
    let running = 0;
    let most = 0;
    const task = async () => {
      most = Math.max(most, ++running);
      await new Promise(setImmediate);
      running--;
    };
    const results = await Promise.allSettled(Array.from({ length: 205 }, () => queue.run(2, task)));
    expect([most, results.flatMap(({ reason }) => reason?.code ?? [])]).toEqual([2, Array(3).fill('SERVER_BUSY')]);
  });
});

describe('signet user add', () => {
  test('adds and replaces, keeps comments, and a running server takes the password', async () => {
    const own = await Site.start(idpAndSp());
    const file = own.folder.write('users/users.json', `// Staff\n${own.folder.read('users/users.json')}`);
    const add = (password, ...more) => signet(['user', 'add', 'zoë', '--file', file, ...more], { input: password });
    await add('first');
    expect((await add('pä ss \n', '--attribute', 'groups=a=b', '--attribute', 'groups=<c>')).stdout).toContain(
      'Replaced zoë',
    );
    expect(own.folder.read('users/users.json')).toMatch(/^\/\/ Staff\n[^]*"bob"[^]*\$scrypt\$ln=15,r=8,p=3\$/);
    await own.reload();
    const agent = own.agent();
    await agent.logIn(`${own.sp}/login`, { username: 'zoe\u0308 ', password: 'pa\u0308 ss ' });
    expect(await sessionOf(agent, own.sp)).toMatchObject({ userId: 'zoë', attributes: { groups: ['a=b', '<c>'] } });
  });

  test('several at once lose nobody', async () => {
    const folder = new Folder();
    await Promise.all(
      ['a', 'b', 'c'].map((name) =>
        signet(['user', 'add', name, '--file', folder.path('new/users.json')], { input: 'x' }),
      ),
    );
    expect(
      JSON.parse(folder.read('new/users.json'))
        .users.map(({ name }) => name)
        .sort(),
    ).toEqual(['a', 'b', 'c']);
  });

  test.each([
    ['{"users": []}', [], '', 2],
    ['{"users": []}', ['--attribute', 'novalue'], 'x', 2],
    ['{"users": [', [], 'x', 1],
  ])('leaves %s alone given %j and the password "%s"', async (content, more, input, exitStatus) => {
    const folder = new Folder({ 'users.json': content });
    const { status } = await signet(['user', 'add', 'x', '--file', folder.path('users.json'), ...more], { input });
    expect([status, folder.read('users.json')]).toEqual([exitStatus, content]);
  });
});

test('a password of over 1,024 characters is wrong without being hashed, even if it is right', async () => {
  const password = 'x'.repeat(1025);
  const own = await Site.start(idpAndSp(), { files: { 'users/users.json': { users: [user('alice', password)] } } });
  expect((await own.agent().logIn(`${own.sp}/login`, { password })).status).toBe(401);
});

test.each(['ln=19,r=8', 'ln=16,r=1'])(
  'a hash with the cost %s, which scrypt cannot afford, is a fault',
  async (cost) => {
    const users = [{ ...USERS[0], passwordHash: USERS[0].passwordHash.replace('ln=10,r=8', cost) }];
    await expect(Site.start(idpAndSp(), { files: { 'users/users.json': { users } } })).rejects.toThrow('passwordHash');
  },
);
