import { beforeAll, beforeEach, expect, test } from 'vitest';
import { authenticationFromClaims } from '../../../src/authn/sources/oidc/claims.js';
import { OidcSource } from '../../../src/authn/sources/oidc/source.js';
import {
  requestingContext,
  factorSite,
  MFA,
  MULTIPLE_AUTHN,
  outcome,
  payroll,
  visit,
  wiki,
} from '../../support/factors.js';
import { requestUrl } from '../../support/flows.js';
import { contextClass } from '../../support/mock-peers.js';
import { mockProvider } from '../../support/oidc.js';
import { attributeIn, statusOf, textIn } from '../../support/xml.js';

const PPT = contextClass('PasswordProtectedTransport');
let provider, site;
const start = async (source = {}, server = {}) => {
  const attributes = ['mail', 'displayName', 'groups'].map((name) => ({ name }));
  const more = {
    idp: { userSourceId: 'provider', secondFactor: undefined },
    objects: [provider.source(source)],
    template: { attributes },
    server,
  };
  return (await factorSite({}, more)).start();
};
function logIn(providerBehaviour = {}, request = {}, peer = wiki, targetSite = site) {
  provider.next = providerBehaviour;
  return visit(targetSite, targetSite.agent(), peer, request);
}
const attributeValuesIn = ({ message }) =>
  [...message.xml.matchAll(/<saml:AttributeValue[^>]*>([^<]*)/g)].map((match) => match[1]);

beforeAll(async () => {
  provider = await mockProvider();
  site = await start();
});
beforeEach(() => void (provider.next = {}));

test('a login at the OpenID provider gives an assertion whose NameID is issuer and sub, and starts an SSO session', async () => {
  const agent = site.agent();
  const page = await visit(site, agent);
  expect([
    textIn(page.message.xml, 'NameID'),
    textIn(page.message.xml, 'AuthenticatingAuthority'),
    ...attributeValuesIn(page),
  ]).toEqual([`${provider.url}!u-1`, provider.url, 'carol@example.org', 'Carol Example']);
  expect(provider.asked).toEqual([
    expect.objectContaining({
      scope: 'openid email profile',
      code_challenge_method: 'S256',
      redirect_uri: `${site.idp}/login/oidc`,
    }),
  ]);
  expect([outcome(await visit(site, agent)), provider.asked.length]).toEqual([contextClass('unspecified'), 1]);
  expect((await agent.get(`${site.idp}/account`)).body).toContain('<strong>carol@example.org');
});

test.each([
  ['another issuer', { claims: { iss: 'https://other.invalid' } }, /"iss"/],
  ['another audience', { claims: { aud: 'other' } }, /"aud"/],
  ['another nonce', { claims: { nonce: 'other' } }, /"nonce"/],
  ['no nonce', { claims: { nonce: undefined } }, /"nonce"/],
  ['an expiry in the past', { claims: { exp: 1000 } }, /"exp"/],
  ['another key’s signature', { signer: 'other' }, /signature/],
  ['the algorithm none', { header: { alg: 'none' } }, /"alg"/],
  ['an empty sub', { claims: { sub: '' } }, /sub/i],
  ['a sub with a line break', { claims: { sub: 'a\nb' } }, /sub/],
  ['UserInfo about another user', { userInfo: { sub: 'u-2' } }, /"sub"/],
  ['another provider’s iss parameter', { answer: { code: 'x', iss: 'https://other.invalid' } }, /"iss"/],
  ['an unknown authorization code', { answer: { code: 'x' } }, /invalid_grant/],
  ['an access_denied error', { answer: { error: 'access_denied' } }, /access_denied/],
])('a callback with %s fails the login, and the log says why', async (_, providerBehaviour, cause) => {
  expect([outcome(await logIn(providerBehaviour)), site.lastRefusal.msg]).toEqual([
    'AuthnFailed',
    expect.stringMatching(cause),
  ]);
});

test('the callback URL works once, and only in the browser that began the login', async () => {
  const agent = site.agent();
  const { location } = await agent.open(requestUrl(site, wiki), `${site.idp}/login/oidc`);
  expect((await site.agent().get(location)).code).toBe('BROWSER_MISMATCH');
  expect((await agent.get(location.replace('state=', 'state=x'))).code).toBe('REQUEST_UNKNOWN');
  expect([(await agent.get(location)).status, (await agent.get(location)).code]).toEqual([200, 'REQUEST_UNKNOWN']);
});

test.each([
  [{ claims: { email_verified: false } }, false],
  [{ claims: { email_verified: 'false' } }, false],
  [{ claims: { email_verified: undefined } }, false],
  [{ claims: { email_verified: undefined }, userInfo: { email: 'other@example.net', email_verified: true } }, false],
  [{ claims: { email: undefined }, userInfo: { email: 'carol@example.org' } }, false],
  [{ claims: { email_verified: undefined, xms_edov: true } }, true],
  [{ claims: { email: undefined }, userInfo: { email: 'carol@example.org', email_verified: true } }, true],
])('the email address is released only if verified: %j gives %s', async (providerBehaviour, isReleased) => {
  expect(attributeValuesIn(await logIn(providerBehaviour)).includes('carol@example.org')).toBe(isReleased);
});

test('the attributes setting maps claims, including lists, and never releases an unverified email address', async () => {
  const ownSite = await start({ attributes: { groups: 'roles', displayName: 'email' } });
  expect(
    attributeValuesIn(await logIn({ claims: { roles: ['a<b', 7, {}], email_verified: false } }, {}, wiki, ownSite)),
  ).toEqual(['a&lt;b', '7']);
});

test.each([
  [{ amr: ['pwd', 'mfa'] }, wiki, requestingContext([MULTIPLE_AUTHN]), MULTIPLE_AUTHN],
  [{ acr: MFA }, payroll, {}, MFA],
  [{ acr: `${MFA}/phr` }, wiki, requestingContext([`${MFA}/phr`]), `${MFA}/phr`],
  [{ acr: MFA }, wiki, requestingContext([`${MFA}/phr`]), 'NoAuthnContext'],
  [{ amr: ['pwd'] }, wiki, requestingContext([PPT]), PPT],
  [{ amr: ['pwd'] }, wiki, requestingContext([MFA]), 'NoAuthnContext'],
  [{ amr: ['pwd'] }, payroll, {}, 'NoAuthnContext'],
  [{}, wiki, requestingContext([PPT]), 'NoAuthnContext'],
])(
  'the assertion states only an authentication context that the claims %j prove (%#)',
  async (claims, peer, request, expected) => {
    expect(outcome(await logIn({ claims }, request, peer))).toBe(expected);
    expect(provider.asked.at(-1).acr_values !== undefined).toBe(!request.body?.includes(PPT));
  },
);

test('contextClass sets the authentication context of every login at the provider', async () => {
  expect(outcome(await logIn({}, requestingContext([PPT]), wiki, await start({ contextClass: PPT })))).toBe(PPT);
});

test('ForceAuthn requires a new auth_time, IsPassive sends prompt=none, and ProxyCount 0 is honoured', async () => {
  const forced = { header: { ForceAuthn: true } };
  const now = Math.floor(Date.now() / 1000);
  const statuses = [];
  for (const time of [undefined, now - 600, now])
    statuses.push(statusOf((await logIn({ claims: { auth_time: time } }, forced)).message.xml).at(-1));
  expect([statuses, provider.asked.at(-1)]).toEqual([
    ['AuthnFailed', 'AuthnFailed', 'Success'],
    expect.objectContaining({ prompt: 'login', max_age: '0' }),
  ]);
  expect(outcome(await logIn({ answer: { error: 'login_required' } }, { header: { IsPassive: true } }))).toBe(
    'NoPassive',
  );
  expect(provider.asked.at(-1).prompt).toBe('none');
  expect(outcome(await logIn({}, { body: '<samlp:Scoping ProxyCount="0"/>' }))).toBe('ProxyCountExceeded');
});

test('domains refuses users without a verified address in a listed domain, and applies to existing sessions', async () => {
  const ownSite = await start({ domains: ['Example.org'] });
  for (const claims of [{ email: 'a@example.org.invalid' }, { email: 'a@b@example.org' }, { email_verified: false }])
    expect(outcome(await logIn({ claims }, {}, wiki, ownSite))).toBe('AuthnFailed');
  provider.next = {};
  const agent = ownSite.agent();
  expect(statusOf((await visit(ownSite, agent)).message.xml)).toEqual(['Success']);
  await ownSite.change('OidcUserSource', 'provider', { domains: ['example.net'] });
  expect(outcome(await visit(ownSite, agent))).toBe('AuthnFailed');
});

test.each([
  ['another issuer in its metadata', { metadata: { issuer: 'https://other.invalid' } }, /another issuer/],
  ['a token endpoint over plain http', { metadata: { token_endpoint: 'http://other.invalid/token' } }, /neither https/],
  ['a token endpoint that never responds', { silentAt: '/token' }, /limits.oidcSeconds/],
])('a provider with %s is unavailable', async (_, providerBehaviour, cause) => {
  const ownSite = await start({}, { limits: { oidcSeconds: 1 } });
  const page = await logIn(providerBehaviour, {}, wiki, ownSite);
  expect([page.status, ownSite.causeOf(page).msg]).toEqual([503, expect.stringMatching(cause)]);
});

test('an http issuer that is not on loopback is a configuration error', async () => {
  await expect(start({ issuer: 'http://other.invalid' })).rejects.toThrow('in the clear');
});

test('for Google, domains accepts only an account whose hd claim names a listed domain', () => {
  const source = new OidcSource({ issuer: 'https://accounts.google.com', domains: ['example.org'], attributes: {} });
  const token = { sub: '1', email: 'carol@example.org', email_verified: true };
  expect(() => authenticationFromClaims(source, token, undefined, 0)).toThrow('did not verify an address');
  expect(authenticationFromClaims(source, { ...token, hd: 'example.org' }, undefined, 0).upstream.address).toBe(
    token.email,
  );
  expect(() => authenticationFromClaims(source, { ...token, hd: 'other.example' }, undefined, 0)).toThrow(
    'did not verify an address',
  );
});

test.each([
  [
    '_claim_names',
    { _claim_names: { groups: 'src1' }, _claim_sources: { src1: { endpoint: 'https://graph.invalid/' } } },
  ],
  ['hasgroups', { hasgroups: true }],
])('a group overage signalled by %s fails the login, but only if groups or roles are mapped', async (_, claims) => {
  const siteMappingGroups = await start({ attributes: { groups: 'groups' } });
  expect(outcome(await logIn({ claims }, {}, wiki, siteMappingGroups))).toBe('AuthnFailed');
  expect(siteMappingGroups.lastRefusal.code).toBe('GROUP_OVERAGE');
  expect(outcome(await logIn({ claims }, {}, wiki, await start({ attributes: { roles: 'roles' } })))).toBe(
    'AuthnFailed',
  );
  expect(outcome(await logIn({ claims }))).toBe(contextClass('unspecified'));
});

test.each([
  ['ForceAuthn', { header: { ForceAuthn: true } }, wiki, true],
  ['requireSecondFactor', {}, payroll, true],
  ['a plain login', {}, wiki, false],
])(
  'for %s, auth_time and amr are requested only if needed, even though discovery does not advertise the claims parameter',
  async (_, request, peer, requestsClaims) => {
    await logIn({}, request, peer);
    const claims = { id_token: { auth_time: { essential: true }, amr: { essential: true } } };
    expect(provider.asked.at(-1).claims).toBe(requestsClaims ? JSON.stringify(claims) : undefined);
  },
);

test('requireSecondFactor overrules a request for a password class, and the assertion states only MFA', async () => {
  expect(outcome(await logIn({ claims: { amr: ['mfa'] } }, requestingContext([PPT]), payroll))).toBe(MFA);
  expect(outcome(await logIn({ claims: { amr: ['mfa'] } }, requestingContext([PPT]), wiki))).toBe('NoAuthnContext');
  expect(
    outcome(await logIn({ claims: { amr: ['mfa'] } }, requestingContext([contextClass('Smartcard')]), payroll)),
  ).toBe('NoAuthnContext');
});

test('AuthnInstant is the provider’s auth_time, which is requested if the provider supports the claims parameter', async () => {
  const page = await logIn(
    { metadata: { claims_parameter_supported: true }, claims: { auth_time: 1e9 } },
    {},
    wiki,
    await start(),
  );
  expect([attributeIn(page.message.xml, 'AuthnInstant'), provider.asked.at(-1).claims]).toEqual([
    expect.stringMatching(/^2001-09-09/),
    expect.stringContaining('auth_time'),
  ]);
});

test.each([
  ['sets both IsPassive and ForceAuthn', { header: { IsPassive: true, ForceAuthn: true } }, 'NoPassive'],
  [
    'lists only another IdP in its IDPList',
    { body: '<samlp:Scoping><samlp:IDPList><samlp:IDPEntry ProviderID="urn:other"/></samlp:IDPList></samlp:Scoping>' },
    'NoSupportedIDP',
  ],
])('for a request that %s, the user is not redirected to the provider', async (_, request, status) => {
  const before = provider.asked.length;
  expect([outcome(await logIn({}, request)), provider.asked.length]).toEqual([status, before]);
});

test('an authorization code is not redeemed if the configured issuer has changed since the login began', async () => {
  const ownSite = await start();
  const newProvider = await mockProvider();
  const agent = ownSite.agent();
  const { location } = await agent.open(requestUrl(ownSite, wiki), `${ownSite.idp}/login/oidc`);
  await ownSite.change('OidcUserSource', 'provider', { issuer: newProvider.url });
  expect([(await agent.get(location)).code, newProvider.calls]).toEqual(['LOGIN_EXPIRED', []]);
});

test('claims larger than limits.identityBytes are refused', async () => {
  const ownSite = await start({}, { limits: { identityBytes: 2000 } });
  const page = await logIn({ claims: { name: 'x'.repeat(2000) } }, {}, wiki, ownSite);
  expect([page.message?.xml.includes('Assertion') ?? false, ownSite.lastRefusal.code]).toEqual([
    false,
    'LIMIT_EXCEEDED',
  ]);
});

test('an SP’s requireSecondFactor overrules a request that would also accept a password', async () => {
  await logIn({}, requestingContext([MFA, PPT]), payroll);
  expect(provider.asked.at(-1).acr_values.split(' ')).toEqual([MFA, MULTIPLE_AUTHN]);
});
