import { generateKeyPairSync } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  requestingContext,
  factorSite,
  MFA,
  outcome,
  SHOWS_CODES,
  SoftPasskey,
  visit,
  wiki,
  userWithPasskey,
  logInWithPassword,
} from '../../support/factors.js';
import { contextClass } from '../../support/mock-peers.js';
import { freePort } from '../../support/net.js';
import { USERS } from '../../support/site.js';
import { textIn } from '../../support/xml.js';

const PPT = contextClass('PasswordProtectedTransport');
const BOB = { username: 'bob', password: 'builder' };
const start = async (...options) => (await factorSite(...options)).start();

describe('a passkey', () => {
  let site, passkey, bobsPasskey;
  beforeAll(async () => {
    site = await start();
    ({ passkey } = await userWithPasskey(site));
    ({ passkey: bobsPasskey } = await userWithPasskey(site, BOB));
  });
  const logInWithPasskeyOnly = async (changes = {}, key = passkey, request = {}) => {
    const agent = site.agent();
    return key.use(agent, await visit(site, agent, wiki, request), changes);
  };
  const logInWithPasswordAndPasskey = async (changes = {}, key = passkey) => {
    const agent = site.agent();
    return key.use(agent, await logInWithPassword(site, agent), changes);
  };

  test('logs in without a password only with user verification, and after a password with or without it', async () => {
    const pages = [
      await logInWithPasskeyOnly(),
      await logInWithPasskeyOnly({ verified: false }),
      await logInWithPasswordAndPasskey({ verified: false }),
    ];
    expect(pages.map(outcome)).toEqual([MFA, 'Log in', MFA]);
    expect(textIn(pages[0].message.xml, 'NameID')).toBe('alice');
  });

  test.each([
    ['another origin', { origin: 'https://phishing.invalid' }],
    ['another port', { origin: 'http://localhost:1' }],
    ['another relying party', { rpId: 'phishing.invalid' }],
    [
      'a challenge that the server did not issue',
      { challenge: Buffer.from(`${Date.now() + 1e6}.a.b`).toString('base64url') },
    ],
    ['the client data type webauthn.create', { type: 'webauthn.create' }],
    ['the User Present flag unset', { present: false }],
    ['a cross-origin frame', { crossOrigin: true, topOrigin: 'https://phishing.invalid' }],
    ['an unknown credential', { id: 'AAAA' }],
  ])('is refused with %s', async (_, changes) => {
    for (const page of [await logInWithPasskeyOnly(changes), await logInWithPasswordAndPasskey(changes)])
      expect([page.status, site.causeOf(page).code]).toEqual([401, 'PASSKEY_INVALID']);
  });

  test('is refused with another key’s signature, and for another account', async () => {
    const forged = Object.assign(new SoftPasskey(), passkey, {
      keys: generateKeyPairSync('ec', { namedCurve: 'P-256' }),
    });
    const pages = [
      await logInWithPasskeyOnly({}, forged),
      await logInWithPasswordAndPasskey({}, forged),
      await logInWithPasswordAndPasskey({}, bobsPasskey),
      await logInWithPasskeyOnly({ userHandle: passkey.userHandle }, bobsPasskey),
      await logInWithPasskeyOnly({ userHandle: 'AAAA' }),
    ];
    expect(pages.map(({ status }) => status)).toEqual(Array(5).fill(401));
  });

  test('can use a challenge only once, only in the browser that received it, and only before it expires', async () => {
    const agent = site.agent();
    const other = site.agent();
    const { action, fields } = passkey.answer(await agent.get(`${site.idp}/login`));
    const { form } = await other.get(`${site.idp}/login`);
    expect([
      (await other.post(action, fields)).status,
      (await other.post(action, { ...fields, csrf: form.fields.csrf })).status,
    ]).toEqual([403, 401]);
    expect([(await agent.post(action, fields)).status, (await agent.post(action, fields)).status]).toEqual([303, 401]);
    const expiredPage = await other.get(`${site.idp}/login`);
    site.clockOffset += 900_000;
    expect((await passkey.use(other, expiredPage)).status).toBe(401);
  });

  test('is refused as a clone if its signature counter does not increase', async () => {
    const statuses = [];
    for (const counter of [5, 5, 0, 6]) statuses.push((await logInWithPasskeyOnly({ counter }, bobsPasskey)).status);
    expect(statuses).toEqual([200, 401, 401, 200]);
  });

  test('does not satisfy a password context class by itself, so it is not offered when an SP requests exactly that class', async () => {
    const agent = site.agent();
    expect((await visit(site, agent, wiki, requestingContext([PPT]))).body).not.toContain('data-passkey="');
    await passkey.use(agent, await visit(site, agent));
    expect([
      outcome(await visit(site, agent, wiki, requestingContext([PPT]))),
      outcome(await visit(site, agent, wiki, requestingContext([PPT], 'minimum'))),
    ]).toEqual(['Log in', MFA]);
  });

  test.each(['', '{', 'null', '{"id":"AA","response":{"clientDataJSON":"AA"}}'])(
    'with the malformed response %j gets the login form again',
    async (text) => {
      const agent = site.agent();
      const { form } = await visit(site, agent);
      expect(await agent.post(`${site.idp}/login/passkey`, { ...form.fields, passkey: text })).toMatchObject({
        status: 401,
        asksForPassword: true,
      });
    },
  );

  test('does not log in a user who has been removed', async () => {
    site.folder.write('users/users.json', { users: USERS.slice(1) });
    await site.reload();
    expect((await logInWithPasskeyOnly()).status).toBe(401);
  });
});

test('a passkey registered without user verification never logs in without a password, even if it verifies the user later', async () => {
  const site = await start();
  const { passkey } = await userWithPasskey(site, {}, { verified: false });
  const agent = site.agent();
  expect(outcome(await passkey.use(agent, await visit(site, agent)))).toBe('Log in');
});

test('passkey registration checks the origin, challenge and RP ID, ignores the attestation, and refuses a duplicate', async () => {
  const site = await start();
  for (const changes of [{ origin: 'https://phishing.invalid' }, { challenge: 'AAAA' }, { rpId: 'phishing.invalid' }])
    expect((await userWithPasskey(site, {}, changes)).page.status).toBe(401);
  const attestation = { fmt: 'android-key', attStmt: new Map([['x5c', [Buffer.from('no certificate')]]]) };
  const { agent, passkey, page } = await userWithPasskey(site, {}, { attestation });
  expect([page.heading, (await passkey.use(agent, await agent.get(`${site.idp}/account`))).status]).toEqual([
    SHOWS_CODES,
    401,
  ]);
});

test('passkeys are not offered when publicUrl is an IP address, and a configuration warning says so', async () => {
  const port = await freePort();
  const site = await start({}, { server: { publicUrl: `http://127.0.0.1:${port}` } });
  expect((await site.agent().get(`${site.idp}/login`)).forms).toHaveLength(1);
  expect(site.config.lastLoad.warnings).toContainEqual(
    expect.objectContaining({ message: expect.stringContaining('no passkeys') }),
  );
});
