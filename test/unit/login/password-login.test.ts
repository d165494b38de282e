import { beforeAll, describe, expect, test } from 'vitest';
import { Queue } from '../../../src/util/queue.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { sessionOf } from '../../support/flows.js';
import { idpAndSp, Site, user, USERS } from '../../support/site.js';

let site;
beforeAll(async () => (site = await Site.start(idpAndSp())));

const VALID_CREDENTIALS = { username: 'alice', password: 'wonderland' };

test('an unknown user gets the same page as a wrong password, and the user name is HTML-escaped', async () => {
  const agent = site.agent();
  const form = await agent.open(`${site.sp}/login`);
  const hostile = '"><script>\nx';
  const wrong = await agent.submit(form, { username: 'alice', password: 'x' });
  const unknown = await agent.submit(form, { username: hostile, password: 'x' });
  const withoutName = ({ status, body }) => [status, body.replace(/type="text" value="[^"]*"/, '')];
  expect(withoutName(unknown)).toEqual(withoutName(wrong));
  expect([wrong.status, unknown.body.includes('<script>'), site.lastRefusal.user]).toEqual([401, false, hostile]);
});

test('the login form requires this browser’s CSRF token', async () => {
  const attacker = site.agent();
  const victim = site.agent();
  const attackerForm = await attacker.open(`${site.sp}/login`);
  const victimForm = await victim.open(`${site.sp}/login`);
  for (const page of [
    await victim.submit(attackerForm, VALID_CREDENTIALS),
    await victim.submit(victimForm, { ...VALID_CREDENTIALS, csrf: '' }),
    await site.agent().submit(victimForm, VALID_CREDENTIALS),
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
  for (const credentials of [VALID_CREDENTIALS, { username: 'bob', password: 'builder' }]) {
    const before = new Map(agent.jar(site.url));
    await agent.logIn(`${site.sp}/login?forceAuthn=true`, credentials);
    copy.cookies.set('localhost', before);
    expect((await sessionOf(agent, site.sp)).userId).toBe(credentials.username);
    expect(await sessionOf(copy, site.sp)).toBeUndefined();
    expect((await copy.open(`${site.sp}/login`)).asksForPassword).toBe(true);
  }
});

test('two tabs that open at once both log in, and resubmitting a used form offers a link to start again', async () => {
  const agent = site.agent();
  const tabs = await Promise.all(
    ['one', 'two'].map((name) => agent.open(`${site.sp}/login?returnTo=/healthz?${name}`)),
  );
  for (const [at, name] of ['one', 'two'].entries())
    expect((await agent.follow(agent.submit(tabs[at], VALID_CREDENTIALS))).url).toBe(`${site.url}/healthz?${name}`);
  const again = await agent.follow(agent.submit(tabs[0], VALID_CREDENTIALS));
  expect([again.code, again.body.includes(`href="${site.sp}/">Start again`)]).toEqual(['REQUEST_UNKNOWN', true]);
  expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
});

test('an IdP session ends after sessionLifetimeSeconds, and the SP session ends with it', async () => {
  const ownSite = await Site.start(idpAndSp({ idp: { sessionLifetimeSeconds: 100 } }));
  const agent = ownSite.agent();
  await agent.logIn(`${ownSite.sp}/login`);
  ownSite.clockOffset = 101_000;
  expect(await sessionOf(agent, ownSite.sp)).toBeUndefined();
  expect((await agent.open(`${ownSite.sp}/login`)).asksForPassword).toBe(true);
});

test('an expired login form gives LOGIN_EXPIRED, but still logs the user in to the IdP', async () => {
  const ownSite = await Site.start(idpAndSp());
  const agent = ownSite.agent();
  const form = await agent.open(`${ownSite.sp}/login`);
  ownSite.clockOffset = 901_000;
  expect((await agent.submit(form, VALID_CREDENTIALS)).code).toBe('LOGIN_EXPIRED');
  expect((await agent.open(`${ownSite.sp}/login`)).body).toContain('<h1>Logged in');
});

test('the demo password is refused when publicUrl is not loopback, even for a user who is not marked as a demo user', async () => {
  const files = { 'users/users.json': { users: [user('alice', 'signet-demo')] } };
  const ownSite = await Site.start(idpAndSp(), { files, server: { publicUrl: 'https://sso.invalid' } });
  expect((await ownSite.agent().logIn(`${ownSite.sp}/login`, { password: 'signet-demo' })).code).toBe(
    'DEMO_USER_REFUSED',
  );
});

describe('throttling', () => {
  const start = (server = {}) =>
    Site.start(idpAndSp(), {
      server: { throttle: { attemptsPerAccount: 3, attemptsPerAddress: 5 }, trustProxy: true, ...server },
    });
  const agentFrom = (ownSite, address) => ownSite.agent({ headers: { 'x-forwarded-for': address } });
  const attempt = async (ownSite, agent, username, password) =>
    (await agent.submit(await agent.open(`${ownSite.sp}/login?forceAuthn=true`), { username, password })).status;

  test('an account is throttled under any spelling and from any address, for one window only', async () => {
    const ownSite = await start();
    const guesses = await Promise.all(
      ['alice', 'ALICE', ' Alice', 'al ice', 'alice'].map((name, at) =>
        attempt(ownSite, agentFrom(ownSite, `192.0.2.${at}`), name, 'x'),
      ),
    );
    expect(guesses.sort()).toEqual([401, 401, 401, 429, 429]);
    ownSite.clockOffset = 290_000;
    expect(await attempt(ownSite, agentFrom(ownSite, '192.0.2.9'), 'alice', 'wonderland')).toBe(429);
    expect(await attempt(ownSite, agentFrom(ownSite, '192.0.2.9'), 'bob', 'builder')).toBe(200);
    ownSite.clockOffset = 301_000;
    expect(await attempt(ownSite, agentFrom(ownSite, '192.0.2.9'), 'alice', 'wonderland')).toBe(200);
  });

  test('a browser that has logged in to an account is not locked out of it, but is throttled for other accounts', async () => {
    const ownSite = await start();
    const alice = agentFrom(ownSite, '192.0.2.1');
    const bob = agentFrom(ownSite, '192.0.2.2');
    await attempt(ownSite, alice, 'alice', 'wonderland');
    await attempt(ownSite, bob, 'bob', 'builder');
    for (let guess = 0; guess < 3; guess++) await attempt(ownSite, agentFrom(ownSite, '192.0.2.3'), 'alice', 'x');
    expect([
      await attempt(ownSite, alice, 'alice', 'wonderland'),
      await attempt(ownSite, bob, 'alice', 'wonderland'),
    ]).toEqual([200, 429]);
  });

  test.each([
    ['different ports of one address', {}, (at) => `192.0.2.1:${at}`],
    ['addresses in one IPv6 network', {}, (at) => `2001:db8::${at}`],
    ['client-supplied addresses behind one proxy', {}, (at) => `192.0.2.${at}, 198.51.100.1`],
    ['addresses from a proxy that is not trusted', { trustProxy: false }, (at) => `192.0.2.${at}`],
  ])('%s count as one address', async (_, server, addressOf) => {
    const ownSite = await start(server);
    const statuses = [];
    for (let at = 1; at <= 6; at++)
      statuses.push(await attempt(ownSite, agentFrom(ownSite, addressOf(at)), `user${at}`, 'x'));
    expect(statuses).toEqual([401, 401, 401, 401, 401, 429]);
  });

  test('using several known browsers allows only a limited number of extra guesses', async () => {
    const ownSite = await start();
    const agents = [ownSite.agent(), ownSite.agent(), ownSite.agent()];
    for (const agent of agents) await attempt(ownSite, agent, 'alice', 'wonderland');
    const statuses = [];
    for (const agent of [...agents, ...agents, ...agents]) statuses.push(await attempt(ownSite, agent, 'alice', 'x'));
    expect(statuses).toEqual([...Array(6).fill(401), ...Array(3).fill(429)]);
  });

  test('successful logins are not counted', async () => {
    const ownSite = await start();
    for (let count = 0; count < 7; count++)
      expect(await attempt(ownSite, ownSite.agent(), 'alice', 'wonderland')).toBe(200);
  });

  test('the password hash queue limits both running and waiting tasks', async () => {
    const queue = new Queue();
    let running = 0;
    let maxRunning = 0;
    const task = async () => {
      maxRunning = Math.max(maxRunning, ++running);
      await new Promise(setImmediate);
      running--;
    };
    const results = await Promise.allSettled(Array.from({ length: 205 }, () => queue.run(2, task)));
    expect([maxRunning, results.flatMap(({ reason }) => reason?.code ?? [])]).toEqual([
      2,
      Array(3).fill('SERVER_BUSY'),
    ]);
  });
});

describe('signet user add', () => {
  test('adds and replaces a user and keeps the file’s comments, and a running server accepts the new password', async () => {
    const ownSite = await Site.start(idpAndSp());
    const file = ownSite.folder.write('users/users.json', `// Staff\n${ownSite.folder.read('users/users.json')}`);
    const add = (password, ...more) => signet(['user', 'add', 'zoë', '--file', file, ...more], { input: password });
    await add('first');
    expect((await add('pä ss \n', '--attribute', 'groups=a=b', '--attribute', 'groups=<c>')).stdout).toContain(
      'Replaced zoë',
    );
    expect(ownSite.folder.read('users/users.json')).toMatch(/^\/\/ Staff\n[^]*"bob"[^]*\$scrypt\$ln=15,r=8,p=3\$/);
    await ownSite.reload();
    const agent = ownSite.agent();
    await agent.logIn(`${ownSite.sp}/login`, { username: 'zoe\u0308 ', password: 'pa\u0308 ss ' });
    expect(await sessionOf(agent, ownSite.sp)).toMatchObject({ userId: 'zoë', attributes: { groups: ['a=b', '<c>'] } });
  });

  test('run several times concurrently adds every user', async () => {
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
  ])(
    'leaves the file %s unchanged given the arguments %j and the password "%s"',
    async (content, more, input, exitStatus) => {
      const folder = new Folder({ 'users.json': content });
      const { status } = await signet(['user', 'add', 'x', '--file', folder.path('users.json'), ...more], { input });
      expect([status, folder.read('users.json')]).toEqual([exitStatus, content]);
    },
  );
});

test('a password of over 1,024 characters is refused, even if it is correct', async () => {
  const password = 'x'.repeat(1025);
  const ownSite = await Site.start(idpAndSp(), { files: { 'users/users.json': { users: [user('alice', password)] } } });
  expect((await ownSite.agent().logIn(`${ownSite.sp}/login`, { password })).status).toBe(401);
});

test.each(['ln=19,r=8', 'ln=16,r=1'])(
  'a password hash with the unsupported scrypt cost %s is a configuration error',
  async (cost) => {
    const users = [{ ...USERS[0], passwordHash: USERS[0].passwordHash.replace('ln=10,r=8', cost) }];
    await expect(Site.start(idpAndSp(), { files: { 'users/users.json': { users } } })).rejects.toThrow('passwordHash');
  },
);
