import { createHash, pbkdf2Sync } from 'node:crypto';
import { Worker } from 'node:worker_threads';
import { afterEach, beforeAll, describe, expect, test, vi } from 'vitest';
import { parseImportedHash, pbkdf2Work } from '../../../src/authn/sources/file/hash-formats.js';
import { matchesInWorker } from '../../../src/authn/sources/file/hash-workers.js';
import { parseUsersFile } from '../../../src/config/users/users-file.js';
import { MemoryStore } from '../../../src/store/memory/store.js';
import { PROJECT, run, signet } from '../../support/command.js';
import { basic } from '../../support/federation.js';
import { idpSite } from '../../support/flows.js';
import { bindingUri, MockSp, service } from '../../support/mock-peers.js';
import { idpAndSp, Site, user } from '../../support/site.js';
import { soap, textIn } from '../../support/xml.js';

// PHP made these four, for the passwords "secret", "pässwörd", LONG_PASSWORD and "".
const BCRYPT = '$2y$04$oItQoWsDdcUViEBWSnoD4.yDcSJfU57eguCzM21Q6TAZutJTfG2R6';
const BCRYPT_ACCENTS = '$2y$04$Ypib0oEj/Us86UQgpIGY3OUZu6dwhpq0SgC4Z9fssZScV5.u.Vfyi';
const BCRYPT_LONG = '$2y$04$SoaGb7nZsBRtZKPM2MTeTOkYAiWRVEYH6H9d2db7ZUqpUV93MUD8m';
const BCRYPT_EMPTY = '$2y$04$abcdefghijklmnopqrstuubyCG3zY1GIXMyxfivm.ClDiInHzxjiq';
/** Its 72nd byte is the first half of "ä". */
const LONG_PASSWORD = `${'x'.repeat(71)}äy`;
const ARGON2_ACCENTS = '$argon2id$v=19$m=64,t=2,p=2$YmFPVnY5akFoUzN6aUU5cg$23FMLzLyYkIbxQ3JrWnTmtqPwilUQNVz53Qz4fNUjWw';
const KEYCLOAK = '$argon2id$v=19$m=7168,t=5,p=1$LRScGShC7shkdoU5B1UgUQ==$xKjWvB9+0sSP6wTqI1JoEI7w+iA0x9VDhPgmrOHRG80=';

/** Its base64 has "+" and padding. */
const SALT = Buffer.alloc(16, 0xfb);
const pbkdf2 = (password, { digest = 'sha256', rounds = 10, length = 32 } = {}) =>
  `$pbkdf2-${digest}$i=${rounds}$${SALT.toString('base64')}$${pbkdf2Sync(password, SALT, rounds, length, digest).toString('base64')}`;
const asPasslib = (hash) => hash.replace('i=', '').replace('-sha1', '').replaceAll('=', '').replaceAll('+', '.');
const ssha = (password) =>
  `{SSHA}${Buffer.concat([createHash('sha1').update(password).update(SALT).digest(), SALT]).toString('base64')}`;
const withKeyOf = (hash, length) => hash.replace(/[^$]*$/, Buffer.alloc(length, 1).toString('base64'));

const entriesOf = (hashes) => Object.entries(hashes).map(([name, passwordHash]) => ({ name, passwordHash }));
const filesWith = (hashes) => ({ 'users/users.json': { users: entriesOf(hashes) } });
const parse = (hashes) => parseUsersFile('users.json', Buffer.from(JSON.stringify({ users: entriesOf(hashes) })));
const matches = (password, text) => matchesInWorker({ password, hash: parseImportedHash(text), decoys: [] });
const logIn = (site, username, password, agent = site.agent()) =>
  agent.logIn(`${site.sp}/login`, { username, password });

afterEach(() => vi.restoreAllMocks());

test.each([
  ['bcrypt, $2y$', BCRYPT],
  ['bcrypt, $2a$', BCRYPT.replace('2y', '2a')],
  ['bcrypt, $2b$', BCRYPT.replace('2y', '2b')],
  ['Keycloak’s Argon2id', KEYCLOAK],
  ['Argon2id without padding', KEYCLOAK.replace(/=+(\$|$)/g, '$1')],
  ['Argon2id with p before t', KEYCLOAK.replace('t=5,p=1', 'p=1,t=5')],
  ['PBKDF2 with SHA-1 and a key of four blocks', pbkdf2('secret', { digest: 'sha1', length: 64 })],
  ['PBKDF2 with SHA-256 and the shortest key', pbkdf2('secret', { length: 16 })],
  ['PBKDF2 with SHA-512', pbkdf2('secret', { digest: 'sha512', length: 64 })],
  ['PBKDF2 with its key length', pbkdf2('secret').replace('i=10', 'i=10,l=32')],
  ['passlib’s PBKDF2', asPasslib(pbkdf2('secret'))],
  ['passlib’s PBKDF2 with SHA-1', asPasslib(pbkdf2('secret', { digest: 'sha1', length: 20 }))],
  ['SSHA', ssha('secret')],
  ['SSHA in lower case', ssha('secret').replace('SSHA', 'ssha')],
])('%s matches only its password', async (_, hash) => {
  expect(await matches('secret', hash)).toBe(true);
  for (const wrong of ['Secret', 'secret ', '', hash]) expect(await matches(wrong, hash)).toBe(false);
});

test.each([BCRYPT_ACCENTS, ARGON2_ACCENTS, pbkdf2('pässwörd'), ssha('pässwörd')])(
  'the password is not normalised for %s',
  async (hash) => {
    expect(await matches('pässwörd', hash)).toBe(true);
    expect(await matches('pässwörd'.normalize('NFD'), hash)).toBe(false);
  },
);

test('a password that was hashed with combining accents matches as typed', async () => {
  expect(await matches('a\u0308', ssha('a\u0308'))).toBe(true);
});

test('bcrypt reads 72 bytes of a password, and refuses one with a NUL', async () => {
  expect(await matches(LONG_PASSWORD, BCRYPT_LONG)).toBe(true);
  expect(await matches(`${LONG_PASSWORD} and more`, BCRYPT_LONG)).toBe(true);
  expect(await matches('x'.repeat(71), BCRYPT_LONG)).toBe(false);
  for (const password of ['secret\0more', 'secret\0secret']) expect(await matches(password, BCRYPT)).toBe(false);
});

test.each([BCRYPT_EMPTY, pbkdf2(''), ssha(''), ssha('-')])('the empty password does not match %s', async (hash) => {
  expect(await matches('', hash)).toBe(false);
});

test('NULs, with which PBKDF2 pads a password, do not make another password match', async () => {
  expect(await matches('secret\0', pbkdf2('secret'))).toBe(false);
  expect(await matches('\0', pbkdf2(''))).toBe(false);
});

describe('a hash that cannot be used', () => {
  test.each([
    ['bcrypt cost 15', BCRYPT.replace('04', '15')],
    ['bcrypt cost 3', BCRYPT.replace('04', '03')],
    ['60 characters', BCRYPT.slice(0, -1)],
    ['white space', `${BCRYPT}\n`],
    ['is not scrypt, bcrypt', BCRYPT.replace('2y', '2x')],
    ['is not scrypt, bcrypt', KEYCLOAK.replace('argon2id', 'argon2i')],
    ['is not scrypt, bcrypt', ssha('secret').replace('SSHA', 'SHA')],
    ['is not scrypt, bcrypt', 'pbkdf2_sha256$600000$salt$a2V5'],
    ['is not scrypt, bcrypt', `!${BCRYPT}`],
    ['is not scrypt, bcrypt', '!'],
    ['name in braces', `{CRYPT}${BCRYPT}`],
    ['256 MiB', KEYCLOAK.replace('7168', '262145')],
    ['11 passes', KEYCLOAK.replace('t=5', 't=11')],
    ['256 lanes', KEYCLOAK.replace('p=1', 'p=256')],
    ['an eighth of m', ARGON2_ACCENTS.replace('p=2', 'p=9')],
    ['not of the form', KEYCLOAK.replace('p=1', 't=1')],
    ['not of the form', KEYCLOAK.replace('t=5', 't=0')],
    ['v=19', KEYCLOAK.replace('v=19', 'v=16')],
    ['v=19', KEYCLOAK.replace('v=19$', '')],
    ['salt of less than 8', KEYCLOAK.replace('LRScGShC7shkdoU5B1UgUQ==', 'LRScGShC')],
    ['key of 15 bytes', withKeyOf(KEYCLOAK, 15)],
    ['key of 15 bytes', pbkdf2('secret', { length: 15 })],
    ['key that is not base64', withKeyOf(pbkdf2('secret'), 0)],
    ['salt that is not base64', pbkdf2('secret').replace('+', '!')],
    ['more than 1024 bytes', withKeyOf(KEYCLOAK, 1025)],
    ['2000001 rounds', pbkdf2('secret').replace('i=10', 'i=2000001')],
    ['0 rounds', pbkdf2('secret').replace('i=10', 'i=0')],
    ['so long a key', pbkdf2('secret', { length: 129 }).replace('i=10', 'i=2000000')],
    ['another length', pbkdf2('secret').replace('i=10', 'i=10,l=64')],
    ['sha1, sha256 or sha512', pbkdf2('secret', { digest: 'md5' })],
    ['and a salt', `{SSHA}${createHash('sha1').update('secret').digest('base64')}`],
  ])('is reported with "%s", and without the hash (%#)', (reason, hash) => {
    const { findings, users } = parse({ bob: hash });
    expect(findings.peerErrors).toMatchObject([
      { code: 'CONFIG_INVALID_VALUE', property: 'users[0].passwordHash', message: expect.stringContaining(reason) },
    ]);
    expect(JSON.stringify(findings.peerErrors)).not.toContain(hash.trim().slice(-12));
    expect(users[0].passwordHash).toBeUndefined();
  });

  test('does not include one of the highest cost', () => {
    const { findings } = parse({
      a: BCRYPT.replace('04', '14'),
      b: KEYCLOAK.replace('m=7168,t=5', 'm=262144,t=10'),
      c: pbkdf2('secret', { digest: 'sha1', length: 64 }).replace('i=10', 'i=2000000'),
    });
    expect(findings).toMatchObject({ problems: [], peerErrors: [], warnings: [] });
  });

  test('fails check and locks out only its user, until user password replaces it', async () => {
    const site = await Site.start(idpAndSp(), {
      files: filesWith({ ann: BCRYPT, bob: pbkdf2('secret', { length: 8 }) }),
    });
    expect(await site.command('check')).toMatchObject({ status: 1 });
    expect((await logIn(site, 'ann', 'secret')).status).toBe(200);
    expect((await logIn(site, 'bob', 'secret')).status).toBe(401);
    expect(site.lastRefusal.code).toBe('CONFIG_INVALID_VALUE');
    await site.command(`user password bob --file ${site.folder.path('users/users.json')}`, 'new one');
    await site.reload();
    expect((await logIn(site, 'bob', 'new one')).status).toBe(200);
  });
});

describe('a file with cheap and costly hashes', () => {
  const HASHES = {
    ssha: ssha('secret'),
    bcrypt: BCRYPT,
    argon2: KEYCLOAK,
    scrypt: user('', 'secret').passwordHash,
    fewRounds: pbkdf2('secret', { rounds: 7 }),
    manyRounds: pbkdf2('secret', { rounds: 50, length: 64 }),
  };
  const server = { throttle: { attemptsInARow: 2 } };
  let site;
  beforeAll(async () => {
    site = await Site.start(idpAndSp(), { files: filesWith({ ...HASHES, unusable: '{MD5}abc' }), server });
  });

  test.each(Object.keys(HASHES))('logs in the user "%s"', async (name) => {
    expect((await logIn(site, name, 'secret')).status).toBe(200);
  });

  test('gives every refusal the same work: for any user, an unknown name and a locked account', async () => {
    const posted = vi.spyOn(Worker.prototype, 'postMessage');
    for (const name of [...Object.keys(HASHES), 'unusable', 'nobody', 'ssha', 'ssha']) {
      posted.mockClear();
      expect((await logIn(site, name, 'wrong')).status).toBe(401);
      const [[{ hash, decoys }]] = posted.mock.calls;
      const work = {};
      for (const each of [hash, ...decoys])
        work[each.scheme] = (work[each.scheme] ?? 0) + (each.scheme === 'pbkdf2' ? pbkdf2Work(each) : 1);
      expect(work).toEqual({ ssha: 1, bcrypt: 1, argon2id: 1, scrypt: 1, pbkdf2: 101 });
    }
    expect(site.lastRefusal.code).toBe('PASSWORD_ATTEMPTS_EXHAUSTED');
  });

  test('gets a warning if it has more than eight costs', () => {
    const costs = (count) =>
      Object.fromEntries(Array.from({ length: count }, (_, at) => [at, KEYCLOAK.replace('t=5', `t=${at + 1}`)]));
    expect(parse(costs(8)).findings.warnings).toEqual([]);
    expect(parse(costs(9)).findings.warnings).toMatchObject([{ message: expect.stringContaining('9 different') }]);
  });
});

test('a worker computes the decoys only for a wrong password, and is replaced if it fails', async () => {
  const hash = parseImportedHash(BCRYPT);
  const decoys = [{ ...hash, cost: { logCost: 0 } }];
  expect(await matchesInWorker({ password: 'secret', hash, decoys })).toBe(true);
  await expect(matchesInWorker({ password: 'wrong', hash, decoys })).rejects.toMatchObject({
    code: 'USER_SOURCE_UNAVAILABLE',
  });
  expect(await matches('secret', BCRYPT)).toBe(true);
});

test('a worker keeps the process alive for a check, and no longer', async () => {
  const folder = `${PROJECT}dist/authn/sources/file`;
  const script = `
    const { matchesInWorker } = await import(${JSON.stringify(`${folder}/hash-workers.js`)});
    const { parseImportedHash } = await import(${JSON.stringify(`${folder}/hash-formats.js`)});
    for (const password of ['wrong', 'secret'])
      console.log(await matchesInWorker({ password, hash: parseImportedHash('${BCRYPT}'), decoys: [] }));
    setTimeout(() => process.exit(3), 10_000).unref();`;
  expect(await run(process.execPath, ['--input-type=module', '-e', script])).toMatchObject({
    status: 0,
    stdout: 'false\ntrue\n',
  });
});

test('a file with only Signet’s own hashes uses no worker', async () => {
  const site = await Site.start(idpAndSp());
  const posted = vi.spyOn(Worker.prototype, 'postMessage');
  for (const name of ['alice', 'nobody']) expect((await logIn(site, name, 'wrong')).status).toBe(401);
  expect(posted).not.toHaveBeenCalled();
});

test('ECP accepts an imported hash', async () => {
  const app = new MockSp('app');
  const site = await idpSite(app, {
    idp: { enableEcp: true },
    metadata: { consumers: service('AssertionConsumerService', 'PAOS', `${app.url}/paos`, { index: 1 }) },
    files: filesWith({ ann: BCRYPT_ACCENTS }),
  });
  const ask = (password) =>
    site.agent().request(`${site.idp}/SingleSignOnService/SOAP`, {
      method: 'POST',
      body: soap(app.message('AuthnRequest', { ProtocolBinding: bindingUri('PAOS') })),
      headers: { 'content-type': 'text/xml', ...basic('ann', password) },
    });
  expect(textIn((await ask('pässwörd')).body, 'NameID')).toBe('ann');
  expect((await ask('pässwörd\0')).status).toBe(401);
});

test('user set keeps an imported hash and its sessions; user password ends them, and keeps the immutable ID', async () => {
  const site = await Site.start(idpAndSp(), { files: filesWith({ ann: BCRYPT }) });
  const file = site.folder.path('users/users.json');
  const entry = () => JSON.parse(site.folder.read('users/users.json')).users[0];
  const agent = site.agent();
  await agent.logIn(`${site.idp}/login`, { username: 'ann', password: 'secret' });
  const isLoggedIn = async () => (
    await site.reload(),
    !(await agent.get(`${site.idp}/`)).body.includes('not logged in')
  );
  await signet(['user', 'set', 'ann', '--file', file, '--attribute', 'a=b']);
  expect({ hash: entry().passwordHash, isLoggedIn: await isLoggedIn() }).toEqual({ hash: BCRYPT, isLoggedIn: true });
  await site.command(`user password ann --file ${file}`, 'new one');
  expect({ id: entry().id, isLoggedIn: await isLoggedIn() }).toEqual({
    id: parse({ ann: BCRYPT }).users[0].immutableId,
    isLoggedIn: false,
  });
});

test.each([[['users']], [['users', 'spare']]])(
  'with the sources %j, a refusal waits for the store equally often for a user and for an unknown name',
  async (userSourceIds) => {
    const spare = { type: 'FileUserSource', key: 'spare', file: 'users/spare.json' };
    const site = await Site.start([...idpAndSp({ idp: { userSourceId: 'users', userSourceIds } }), spare], {
      files: { 'users/spare.json': { users: [user('carol', 'secret')] } },
    });
    const { increment } = MemoryStore.prototype;
    let pending = 0;
    let waits;
    vi.spyOn(MemoryStore.prototype, 'increment').mockImplementation(function (...parameters) {
      if (pending++ === 0) waits++;
      return increment.apply(this, parameters).finally(() => pending--);
    });
    for (const name of ['alice', 'nobody']) {
      waits = 0;
      await logIn(site, name, 'wrong');
      expect({ name, waits }).toEqual({ name, waits: 2 + 2 * userSourceIds.length });
    }
  },
);
