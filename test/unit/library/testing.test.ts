import { X509Certificate } from 'node:crypto';
import express from 'express';
import session from 'express-session';
import { describe, expect, test } from 'vitest';
import { createSignet } from '../../../src/index.js';
import { createTestIdp, TestLoginError } from '../../../src/testing.js';
import { atEnd } from '../../support/files.js';
import { key, pems } from '../../support/keys.js';
import { company, pemKeystore, startHostApp, tenant } from '../../support/library.js';
import { contextClass, FORMAT } from '../../support/mock-peers.js';
import { freePort, serveHttp } from '../../support/net.js';
import { textIn } from '../../support/xml.js';

const idp = createTestIdp();
const PUBLIC = 'https://app.example.invalid';
const SIGNING = { keystore: { keystoreId: 'app' }, signRequestMessages: true, signResponseMessages: true };

const sp = (name = 'sp', more = {}, trusted = idp, peer = {}) => {
  const [metadata, endpoint] = tenant(name, { metadata: () => trusted.metadata } as never, more);
  return [{ ...metadata, ...peer }, endpoint];
};
const userAt = async (origin: string, cookie: string) =>
  (await fetch(`${origin}/private`, { headers: { cookie } })).json();
const failureOf = (login: Promise<string>) => login.then(expect.unreachable, (error) => error);

/** An application that is only a Fetch handler. `logIn` resolves to the identity that its cookies give. */
async function fetchApp(objects: object[], options = {}) {
  const signet = await createSignet({
    config: [{ type: 'Server', publicUrl: PUBLIC }, ...objects] as never,
    ...options,
  });
  atEnd(signet.close);
  const logIn = async (user = 'alice' as never, { name = 'sp', query = '', from = idp, fetch = signet.fetch } = {}) =>
    signet.identity(name, {
      headers: { cookie: await from.logIn(`${PUBLIC}/${name}/login${query}`, user, { fetch }) },
    });
  return { signet, logIn };
}

test('logs a user in, and passes awkward text through unchanged', async () => {
  const { origin } = await startHostApp(sp());
  const attributes = { 'urn:oid:2.5.4.3': ['Jürgen <&> "😀"\r\n\t{"env":"HOME"}'], groups: ['a', 'b'], nameId: ['x'] };
  const cookie = await idp.logIn(`${origin}/private`, { id: 'a!b <c>', attributes: { ...attributes, none: null } });
  const identity = await userAt(origin, cookie);
  expect([identity.issuer, identity.userId, identity.attributes]).toEqual([idp.entityId, 'a!b <c>', attributes]);
});

test('each IdP has a key and an entity ID of its own', () => {
  const other = createTestIdp();
  const keyOf = ({ metadata }) =>
    new X509Certificate(Buffer.from(textIn(metadata, 'X509Certificate'), 'base64')).publicKey;
  expect([keyOf(other).equals(keyOf(idp)), other.entityId === idp.entityId]).toEqual([false, false]);
});

test('follows a public URL on the test server, and returns the application’s own Secure cookie', async () => {
  const hosts = new Set();
  const { origin, app } = await startHostApp(sp(), {
    server: { publicUrl: PUBLIC },
    before: (app) =>
      app
        .use((request, _response, next) => (hosts.add(request.headers.host), next()))
        .use(session({ secret: 's', proxy: true, resave: false, saveUninitialized: false, cookie: { secure: true } })),
    onLogin: ({ request, identity }) => void (request.session.user = identity.userId),
  });
  app.get('/own', (request, response) => response.json(request.session.user));
  const cookie = await idp.logIn(new URL('/private', origin), 'alice');
  expect([...hosts]).toEqual([new URL(origin).host, 'app.example.invalid']);
  expect(await (await fetch(`${origin}/own`, { headers: { cookie } })).json()).toBe('alice');
  expect(await userAt(origin, await idp.logIn(`${PUBLIC}/private`, 'bob', { server: origin }))).toMatchObject({
    userId: 'bob',
  });
});

test.each([
  ['signs its requests', SIGNING],
  ['posts signed requests', { ...SIGNING, requestBinding: 'POST' }],
  ['requires a signed Response', { wantResponsesSigned: true }],
  [
    'requires encryption',
    { keystore: { keystoreId: 'app', decryptionKeyAlias: 'app' }, enforceAssertionEncryption: true },
  ],
  ['forces authentication', { authnRequest: { forceAuthn: true } }],
  ['names its ACS by index', { authnRequest: { assertionConsumerServiceIndex: 0 } }],
  ['has an ACS on another host', { assertionConsumerServiceUrl: 'https://old.example.invalid/callback?a=1&b=2' }],
  ['has another metadata URL', { ...SIGNING, metadataUrl: `${PUBLIC}/metadata`, entityId: 'urn:app' }],
  ['asks for a context', { requestedAuthnContext: { classes: ['https://refeds.org/profile/mfa'] } }],
  ['prefers artifacts', { ...SIGNING, enableArtifact: true, responseBinding: 'Artifact' }],
])('serves an SP that %s', async (_name, settings) => {
  const { logIn } = await fetchApp([pemKeystore('app'), ...sp('sp', settings)]);
  expect(await logIn()).toMatchObject({ userId: 'alice' });
});

test('gives the NameID format that the SP asks for, or that the test names', async () => {
  const formats = ['persistent', 'emailAddress', 'transient'];
  const { logIn } = await fetchApp(formats.flatMap((name) => sp(name, { nameIdFormat: name })).concat(sp()));
  for (const name of formats)
    expect(await logIn({ nameId: 'a@example.org' } as never, { name })).toMatchObject({
      nameIdFormat: FORMAT[name],
      nameId: name === 'transient' ? expect.not.stringContaining('@') : 'a@example.org',
    });
  expect(await logIn({ id: 'a', nameIdFormat: 'persistent' } as never)).toMatchObject({
    nameIdFormat: FORMAT.persistent,
  });
});

test('asserts a context class and scoped attributes', async () => {
  const scoped = createTestIdp({ entityId: 'urn:test:idp', scopes: ['example.org'] });
  let authnContext;
  const { logIn } = await fetchApp(sp('sp', {}, scoped), { onLogin: (event) => void ({ authnContext } = event) });
  const attributes = { eduPersonPrincipalName: ['a@example.org'] };
  const identity = await logIn({ id: 'a', attributes, contextClass: contextClass('X509') } as never, { from: scoped });
  expect([identity.issuer, identity.attributes, authnContext]).toEqual([
    'urn:test:idp',
    attributes,
    contextClass('X509'),
  ]);
});

test('keeps concurrent logins at several SPs apart, and can add a login to earlier cookies', async () => {
  const other = createTestIdp();
  const { signet, logIn } = await fetchApp([...sp('a'), ...sp('b'), ...sp('c', {}, other)]);
  const names = ['a', 'b', 'c', 'a', 'b', 'c'];
  const users = await Promise.all(
    names.map((name, n) => logIn(`u${n}` as never, { name, from: name === 'c' ? other : idp })),
  );
  expect(users.map(({ userId }) => userId)).toEqual(names.map((_, n) => `u${n}`));

  const cookies = await idp.logIn(`${PUBLIC}/a/login`, 'alice', { fetch: signet.fetch });
  const headers = { cookie: await idp.logIn(`${PUBLIC}/b/login`, 'bob', { fetch: signet.fetch, cookies }) };
  const identities = await Promise.all(['a', 'b', 'c'].map((name) => signet.identity(name, { headers })));
  expect(identities.map((identity) => identity?.userId)).toEqual(['alice', 'bob', undefined]);
});

test('picks itself on the chooser', async () => {
  const { logIn } = await fetchApp([
    tenant('company')[0],
    ...sp('sp', { peerSamlMetadataIds: ['company', 'sp'], qualifyUserIds: false }),
  ]);
  expect(await logIn()).toMatchObject({ issuer: idp.entityId });
});

test('works without the SP’s metadata, withholds cookies from the POST, and stays in the application', async () => {
  const { signet, logIn } = await fetchApp(sp('sp', { returnToOrigins: ['https://spa.invalid'] }));
  const seen = [];
  const fetch = async (request) => {
    seen.push(`${request.method} ${new URL(request.url).pathname} ${request.headers.has('cookie')}`);
    return request.url.includes('Metadata') ? undefined : signet.fetch(request);
  };
  expect(await logIn(undefined, { fetch, query: '?returnTo=https://spa.invalid/x' })).toMatchObject({
    userId: 'alice',
  });
  expect(seen.slice(2)).toEqual(['POST /sp/AssertionConsumerService false', 'GET /sp/login/finish true']);
});

describe('a failed login says why', () => {
  test('Signet’s page gives the code, the text and the reference', async () => {
    const { origin, logs } = await startHostApp(sp('sp', {}, idp, { certificateFiles: [{ text: pems(key('app')) }] }));
    const error = await failureOf(idp.logIn(`${origin}/private`, 'alice'));
    expect(error).toBeInstanceOf(TestLoginError);
    expect(error.message).toMatch(/^The application refused the login \(\w+\)\.\n.* answered 4\d\d: \w.*\nFix: /);
    expect(logs).toContainEqual(expect.objectContaining({ reference: error.reference, code: error.code }));
  });

  test('the application refuses, and redirects to an ordinary page', async () => {
    const { origin } = await startHostApp(sp(), {
      onLogin: () => false,
      onRefusal: ({ response, error }) => response.redirect(`/sorry?why=${error.publicCode}`),
    });
    expect(await failureOf(idp.logIn(`${origin}/private`, 'alice'))).toMatchObject({
      code: 'ACCESS_DENIED',
      status: 302,
    });
  });

  test('the IdP refuses a request whose signature is wrong', async () => {
    const { signet, logIn } = await fetchApp([pemKeystore('app'), ...sp('sp', SIGNING)]);
    const fetch = async (request) => {
      const response = await signet.fetch(request);
      const location = response.headers.get('location');
      return location ? Response.redirect(location.replace('RelayState=', 'RelayState=x')) : response;
    };
    await expect(logIn(undefined, { fetch })).rejects.toThrow(/test IdP refused the AuthnRequest \(SIGNATURE_/);
  });

  test('the SP trusts another IdP', async () => {
    const { logIn } = await fetchApp(tenant('sp'));
    await expect(logIn()).rejects.toThrow(`another IdP, at ${company.url}/sso.`);
  });

  test('the page needs no login, redirects for ever, or is not served', async () => {
    const app = express().get('/loop', (_request, response) => response.redirect('/loop'));
    const { url } = await serveHttp(app);
    await expect(idp.logIn(`${url}/nothing`, 'a')).rejects.toThrow(/started no login[^]*404: Cannot GET \/nothing/);
    await expect(idp.logIn(`${url}/loop`, 'a')).rejects.toThrow('redirects in a loop');
    await expect(idp.logIn(`http://127.0.0.1:${await freePort()}`, 'a')).rejects.toThrow(
      /did not answer.*ECONNREFUSED/,
    );
  });

  test('the application starts another login after this one', async () => {
    const { logIn } = await fetchApp(sp());
    await expect(logIn(undefined, { query: '?returnTo=/sp/login' })).rejects.toThrow('started another login');
  });

  test.each([
    [{ id: 'a', email: 'a@example.org' }, 'email'],
    [{}, 'either id or nameId'],
    [{ id: 'a', nameId: 'b' }, 'either id or nameId'],
    [' ', 'user.id: It is empty'],
    ['a\0', 'XML cannot contain'],
    [{ id: 'a', attributes: { age: 7 } }, 'user.attributes.age'],
    [undefined, 'cannot use this user'],
  ])('the user is %j', (user, text) =>
    expect(idp.logIn(PUBLIC, user as never, { fetch: () => undefined })).rejects.toThrow(text),
  );

  test('the URL is relative', () => expect(idp.logIn('/private', 'a')).rejects.toThrow('absolute'));
});

test('close waits for a login in progress, and refuses later ones', async () => {
  const own = createTestIdp();
  let hasLoggedIn = false;
  const { logIn } = await fetchApp(sp('sp', {}, own), { onLogin: () => (hasLoggedIn = true) });
  const login = logIn(undefined, { from: own });
  await own.close();
  expect(hasLoggedIn).toBe(true);
  await login;
  await expect(logIn(undefined, { from: own })).rejects.toThrow('has been closed');
});
