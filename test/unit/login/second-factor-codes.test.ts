import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import {
  appSecretIn,
  ASKS_FOR_FACTOR,
  enrolApp,
  ENROLS,
  FACTOR_SECRET,
  factorSite,
  MFA,
  outcome,
  send,
  SHOWS_CODES,
  SoftPasskey,
  submitWhere,
  totp,
  visit,
  wiki,
  userWithTotp,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { contextClass } from '../../support/mock-peers.js';
import { idp, Site, template, user, USERS } from '../../support/site.js';
import { textIn } from '../../support/xml.js';

const start = async (...options) => (await factorSite(...options)).start();

async function tryCode(site, code) {
  const agent = site.agent();
  return send(agent, await logInWithPassword(site, agent), { code });
}

test('a user enrols an authenticator app at the first login, and the login then continues', async () => {
  const site = await start({ required: 'always' }, { server: { branding: { name: 'Example: Corp' } } });
  const agent = site.agent();
  const enrolmentPage = await logInWithPassword(site, agent);
  expect([enrolmentPage.heading, enrolmentPage.link('Open the app on this device')]).toEqual([
    ENROLS,
    expect.stringMatching(/^otpauth:\/\/totp\/Example%20%20Corp:alice\?/),
  ]);
  const again = await send(agent, enrolmentPage, { code: '12345' });
  expect([again.status, appSecretIn(again)]).toEqual([401, appSecretIn(enrolmentPage)]);
  const { page, recoveryCodes } = await enrolApp(site, agent, again);
  expect([page.heading, new Set(recoveryCodes).size]).toEqual([SHOWS_CODES, 10]);
  expect(outcome(await agent.get(page.link('Continue')))).toBe(MFA);
  expect(site.logs).toContainEqual(expect.objectContaining({ event: 'account', user: 'alice', change: 'app added' }));
});

test('each login gets a different TOTP secret to enrol', async () => {
  const site = await start({ required: 'always' });
  const secrets = [await logInWithPassword(site, site.agent()), await logInWithPassword(site, site.agent())].map(
    appSecretIn,
  );
  expect(secrets[0]).not.toBe(secrets[1]);
});

test('a TOTP code works once, including the enrolment code, and using one invalidates earlier codes', async () => {
  const site = await start();
  const { first: enrolmentCode, next: nextCode } = await userWithTotp(site);
  expect(outcome(await tryCode(site, enrolmentCode))).toBe(ASKS_FOR_FACTOR);
  const skipped = nextCode();
  const code = nextCode();
  expect(outcome(await tryCode(site, ` ${code.slice(0, 3)} ${code.slice(3)}`))).toBe(MFA);
  expect(site.logs.at(-1)).toMatchObject({ event: 'login', user: 'alice', factor: 'app' });
  for (const usedCode of [code, skipped]) expect((await tryCode(site, usedCode)).status).toBe(401);
});

test('a TOTP code is accepted if it is one time step off, but not three', async () => {
  const site = await start();
  const { secret } = await userWithTotp(site);
  site.clockOffset = 600_000 - (Date.now() % 30_000);
  const statusAtOffset = async (seconds) =>
    (await tryCode(site, totp(secret, Date.now() + site.clockOffset + seconds * 1000))).status;
  expect([
    await statusAtOffset(-90),
    await statusAtOffset(90),
    await statusAtOffset(-30),
    await statusAtOffset(30),
  ]).toEqual([401, 401, 200, 200]);
});

test.each(['app', 'recovery'])(
  'when eight browsers send the same %s code at once, exactly one logs in',
  async (kind) => {
    const site = await start();
    const { next: nextCode, recoveryCodes } = await userWithTotp(site);
    const agents = Array.from({ length: 8 }, () => site.agent());
    const forms = await Promise.all(agents.map((agent) => logInWithPassword(site, agent)));
    const code = kind === 'app' ? nextCode() : recoveryCodes[3].toUpperCase();
    const pages = await Promise.all(agents.map((agent, at) => send(agent, forms[at], { code })));
    expect(pages.map(outcome).filter((result) => result === MFA)).toHaveLength(1);
  },
);

test('one user’s codes are refused for another user', async () => {
  const site = await start();
  await userWithTotp(site);
  const bob = await userWithTotp(site, { username: 'bob', password: 'builder' });
  for (const code of [bob.next(), bob.recoveryCodes[0], '']) expect((await tryCode(site, code)).status).toBe(401);
});

describe('guessing second-factor codes', () => {
  const throttle = { attemptsPerAccount: 3, windowSeconds: 100 };
  const countAllowedGuesses = async (site, count) => {
    const agent = site.agent();
    const form = await logInWithPassword(site, agent);
    const pages = await Promise.all(Array.from({ length: count }, () => send(agent, form, { code: 'wrong' })));
    return pages.filter(({ status }) => status === 401).length;
  };

  test('stops at the limit, even in parallel or after re-entering the password, and each lockout lasts twice as long', async () => {
    const site = await start({}, { server: { throttle } });
    const { next: nextCode } = await userWithTotp(site);
    expect(await countAllowedGuesses(site, 10)).toBe(3);
    expect((await tryCode(site, nextCode())).status).toBe(429);
    site.clockOffset += 100_000;
    expect(await countAllowedGuesses(site, 10)).toBe(3);
    site.clockOffset += 150_000;
    expect(await countAllowedGuesses(site, 1)).toBe(0);
    site.clockOffset += 50_000;
    expect(outcome(await tryCode(site, nextCode()))).toBe(MFA);
    expect(await countAllowedGuesses(site, 10)).toBe(3);
    site.clockOffset += 100_000;
    expect(await countAllowedGuesses(site, 1)).toBe(1);
  });

  test('does not lock out the owner’s passkey', async () => {
    const site = await start({}, { server: { throttle } });
    const { passkey } = await userWithPasskey(site);
    await countAllowedGuesses(site, 4);
    const agent = site.agent();
    expect(outcome(await passkey.use(agent, await logInWithPassword(site, agent)))).toBe(MFA);
  });
});

describe('a pending login', () => {
  let site, app;
  beforeAll(async () => {
    site = await start();
    app = await userWithTotp(site);
  });

  test('is not accepted as a session by any route', async () => {
    const agent = site.agent();
    await logInWithPassword(site, agent);
    expect([...agent.jar(site.url).keys()].join()).not.toContain('session');
    for (const path of ['/login?sp=' + wiki.entityId, '/account', '/account/app', '/login'])
      expect((await agent.open(site.idp + path)).asksForPassword).toBe(true);
    expect((await agent.get(`${site.idp}/`)).body).toContain('not logged in');
    expect(outcome(await visit(site, agent, wiki, { header: { IsPassive: true } }))).toBe('NoPassive');
  });

  test('started at the IdP’s own login page does not satisfy a request’s ForceAuthn', async () => {
    const agent = site.agent();
    await agent.logIn(`${site.idp}/login`);
    expect((await visit(site, agent, wiki, { header: { ForceAuthn: true } })).asksForPassword).toBe(true);
  });

  test('cannot enrol another factor', async () => {
    const agent = site.agent();
    const { form } = await logInWithPassword(site, agent);
    await agent.post(`${site.idp}/login/enrol`, { ...form.fields, code: '000000' });
    expect(site.lastRefusal.code).toBe('FRESH_LOGIN_NEEDED');
    expect(
      (await agent.follow(agent.post(`${site.idp}/account`, { ...form.fields, action: 'remove', id: 'app' })))
        .asksForPassword,
    ).toBe(true);
  });

  test('can be completed only in its own browser, with its own CSRF token, for its own request', async () => {
    const agent = site.agent();
    const other = site.agent();
    const otherRequestPage = await visit(site, agent);
    const form = await logInWithPassword(site, agent);
    const code = app.next();
    expect((await send(other, form, { code })).asksForPassword).toBe(true);
    expect((await send(agent, form, { code, csrf: 'x' })).status).toBe(403);
    expect((await send(agent, form, { ...otherRequestPage.form.fields, code })).asksForPassword).toBe(true);
    expect(outcome(await send(agent, form, { code }))).toBe(MFA);
  });

  test('can be cancelled, which invalidates its cookie', async () => {
    const agent = site.agent();
    const copy = site.agent();
    const form = await logInWithPassword(site, agent);
    copy.cookies.set('localhost', new Map(agent.jar(site.url)));
    await agent.post(form.forms.find(({ fields }) => fields.cancel).action, { cancel: 'true', csrf: 'another’s' });
    expect(site.lastRefusal.code).toBe('CSRF_INVALID');
    expect((await submitWhere(agent, form, { cancel: 'true' })).asksForPassword).toBe(true);
    expect((await send(copy, form, { code: app.next() })).asksForPassword).toBe(true);
  });

  test('cannot be completed a second time with a copy of its cookie', async () => {
    const agent = site.agent();
    const copy = site.agent();
    const form = await agent.logIn(`${site.idp}/login`);
    copy.cookies.set('localhost', new Map(agent.jar(site.url)));
    await send(agent, form, { code: app.next() });
    expect((await send(copy, form, { code: app.next() })).asksForPassword).toBe(true);
  });

  test('expires', async () => {
    const agent = site.agent();
    const form = await agent.logIn(`${site.idp}/login`);
    site.clockOffset += 900_000;
    expect((await send(agent, form, { code: app.next() })).asksForPassword).toBe(true);
  });
});

test('when two logins race to enrol a user’s first factor, the later one fails although it already has the form', async () => {
  const site = await start({ required: 'always' });
  const owner = site.agent();
  const thief = site.agent();
  const ownerPage = await logInWithPassword(site, owner);
  const thiefPage = await logInWithPassword(site, thief);
  await enrolApp(site, owner, ownerPage);
  expect((await enrolApp(site, thief, thiefPage)).page.heading).toBe(ASKS_FOR_FACTOR);
  expect((await new SoftPasskey().use(thief, thiefPage)).heading).toBe(ASKS_FOR_FACTOR);
  expect(site.lastRefusal.code).toBe('FRESH_LOGIN_NEEDED');
});

describe('factors are bound to the user’s immutable ID', () => {
  const setUsers = (site, ...users) => (site.folder.write('users/users.json', { users }), site.reload());
  const person = (name, id) => ({ ...user(name, 'wonderland'), id });

  test('a renamed user keeps the factors, and a new user with the old name has none', async () => {
    const site = await start({}, { files: { 'users/users.json': { users: [person('alice', 'one')] } } });
    const { passkey } = await userWithPasskey(site);
    await setUsers(site, person('alicia', 'one'), person('alice', 'two'));
    expect(outcome(await logInWithPassword(site, site.agent()))).toBe(contextClass('PasswordProtectedTransport'));
    const agent = site.agent();
    expect(textIn((await passkey.use(agent, await visit(site, agent))).message.xml, 'NameID')).toBe('alicia');
    expect((await site.agent().logIn(`${site.idp}/login`, { username: 'alicia' })).heading).toBe(ASKS_FOR_FACTOR);
  });

  test('two users without an ID who have the same password hash do not share factors', async () => {
    const site = await start({}, { files: { 'users/users.json': { users: [person('alice'), person('bob')] } } });
    await userWithTotp(site, { username: 'bob' });
    expect(outcome(await logInWithPassword(site, site.agent()))).toBe(contextClass('PasswordProtectedTransport'));
  });

  test('a user who is removed between the password and the second factor cannot log in', async () => {
    const site = await start();
    const { next: nextCode } = await userWithTotp(site);
    const agent = site.agent();
    const form = await logInWithPassword(site, agent);
    await setUsers(site, person('alice', 'another'));
    expect((await send(agent, form, { code: nextCode() })).asksForPassword).toBe(true);
  });
});

describe('factors are never lost', () => {
  test('they survive ten years and small store pool limits', async () => {
    const limits = { sessionBytes: 8000, nameIdBytes: 2000, pendingLoginBytes: 8000 };
    const site = await start({}, { server: { limits } });
    const { next: nextCode } = await userWithTotp(site);
    for (let at = 0; at < 20; at++)
      await site.agent().logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' });
    site.clockOffset = 3650 * 86_400_000;
    const agent = site.agent();
    expect((await send(agent, await agent.logIn(`${site.idp}/login`), { code: nextCode() })).heading).toBe(
      'Your applications',
    );
  });

  test('they survive kill -9 and a move to another store, and no secret appears in the export, database file or log', async () => {
    const site = await (await factorSite()).spawn();
    const { secret, recoveryCodes } = await userWithTotp(site);
    await site.stop('SIGKILL');
    const { stdout } = await signet(['store', 'export', '--config', site.folder.root]);
    const everything = stdout + readFileSync(site.folder.path('store/data.mdb'), 'latin1') + JSON.stringify(site.logs);
    expect([secret, ...recoveryCodes].filter((text) => everything.includes(text))).toEqual([]);
    site.folder.editJson('server.json', (server) => (server.store.directory = 'moved'));
    await signet(['store', 'import', '--config', site.folder.root], { input: stdout });
    await site.spawn();
    expect(outcome(await tryCode(site, totp(secret, Date.now() + 30_000)))).toBe(MFA);
  });

  test('importing a backup replaces factors that were enrolled in an empty store only with --replace-factors', async () => {
    const site = await (await factorSite()).spawn();
    const store = (...args) => signet(['store', ...args, '--config', site.folder.root]);
    const { recoveryCodes } = await userWithTotp(site);
    await store('export', site.folder.path('backup'));
    await site.stop();
    site.folder.editJson('server.json', (server) => (server.store.directory = 'empty'));
    const agent = (await site.spawn()).agent();
    const form = await visit(site, agent);
    await send(agent, form, { username: 'alice', password: 'wonderland' });
    await agent.post(`${site.idp}/login/factor`, { ...form.form.fields, code: 'wrong' });
    expect((await store('export')).stdout).not.toContain('"factor"');
    await userWithTotp(site);
    expect((await store('import', site.folder.path('backup'))).stdout).toContain('--replace-factors');
    expect((await tryCode(site, recoveryCodes[0])).status).toBe(401);
    await store('import', site.folder.path('backup'), '--replace-factors');
    expect(outcome(await tryCode(site, recoveryCodes[0]))).toBe(MFA);
  });

  test('signet check warns of users without an ID, and after add-ids their factors survive a manual change of password hash', async () => {
    const site = await start();
    await userWithTotp(site);
    const warns = async () =>
      (await signet(['check', '--config', site.folder.root])).stdout.includes('alice and 1 more have no id');
    expect(await warns()).toBe(true);
    await signet(['user', 'add-ids', '--file', site.folder.path('users/users.json')]);
    site.folder.editJson(
      'users/users.json',
      ({ users }) => (users[0].passwordHash = user('alice', 'new').passwordHash),
    );
    await site.reload();
    expect([await warns(), (await site.agent().logIn(`${site.idp}/login`, { password: 'new' })).heading]).toEqual([
      false,
      ASKS_FOR_FACTOR,
    ]);
  });

  test('after the secret changes, only users with factors are refused, and previousSecrets decrypts the factors again', async () => {
    const site = await start();
    const { next: nextCode } = await userWithTotp(site);
    const change = (more) =>
      site.change('SamlIdPEndpoint', 'idp', { secondFactor: { secret: 'a wholly different secret', ...more } });
    await change();
    expect((await logInWithPassword(site, site.agent())).code).toBe('FACTORS_UNREADABLE');
    expect((await site.agent().logIn(`${site.idp}/login`, { username: 'bob', password: 'builder' })).heading).toBe(
      'Your applications',
    );
    await change({ previousSecrets: [FACTOR_SECRET] });
    expect(outcome(await tryCode(site, nextCode()))).toBe(MFA);
    await change();
    expect(outcome(await tryCode(site, nextCode()))).toBe(MFA);
  });

  test('one user’s factor record cannot be decrypted when it is stored under another user', async () => {
    const site = await (await factorSite()).spawn();
    await userWithTotp(site);
    await userWithTotp(site, { username: 'bob', password: 'builder' });
    await site.stop();
    const lines = (await signet(['store', 'export', '--config', site.folder.root])).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    const [one, other] = lines.filter(({ pool }) => pool === 'factor');
    [one.value, other.value] = [other.value, one.value];
    site.folder.editJson('server.json', (server) => (server.store.directory = 'swapped'));
    await signet(['store', 'import', '--config', site.folder.root], {
      input: lines.map((line) => JSON.stringify(line)).join('\n'),
    });
    expect((await logInWithPassword(await site.spawn(), site.agent())).code).toBe('FACTORS_UNREADABLE');
  });

  test('a reload that adds both a durable store and secondFactor requires a restart, so no factors are kept in memory', async () => {
    const site = await Site.start([idp(), template()]);
    site.folder.editJson('server.json', (server) => (server.store = { directory: 'store' }));
    await site.change('SamlIdPEndpoint', 'idp', { secondFactor: { secret: FACTOR_SECRET } });
    expect(site.causeOf(await site.agent().logIn(`${site.idp}/login`))).toMatchObject({
      code: 'STORE_UNAVAILABLE',
      fix: 'Restart Signet.',
    });
  });
});

test.each([
  ['no store', {}, { server: { store: undefined } }, /need a durable store/],
  [
    'a second IdP endpoint that bypasses enrolment by link',
    { enrolment: 'link' },
    { objects: [idp({ key: 'two', contextPath: '/two', secondFactor: { secret: FACTOR_SECRET } })] },
    /get round/,
  ],
  ['an empty secret', { secret: '' }, {}, /only 0 characters/],
  ['requireSecondFactor without secondFactor', {}, { idp: { secondFactor: undefined } }, /has no secondFactor/],
  [
    'one id for two users',
    {},
    { files: { 'users/users.json': { users: USERS.map((one) => ({ ...one, id: '1' })) } } },
    /same id/,
  ],
  [
    'two secrets for one source',
    {},
    { objects: [idp({ key: 'two', contextPath: '/two', secondFactor: { secret: 'another secret that is long' } })] },
    /another secret/,
  ],
])('signet check refuses %s', async (_, secondFactor, more, message) => {
  const { status, stdout } = await signet(['check', '--config', (await factorSite(secondFactor, more)).folder.root]);
  expect([status, stdout]).toEqual([1, expect.stringMatching(message)]);
});
