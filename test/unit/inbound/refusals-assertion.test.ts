import { beforeAll, describe, expect, test } from 'vitest';
import { beginAtSp, expectRefusal, postResponse, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { contextClass, MockIdp, nameId, samlAttribute, status } from '../../support/mock-peers.js';
import { base64, encryptXml, instant } from '../../support/xml.js';

const idp = new MockIdp('idp');
let site;
beforeAll(async () => (site = await spSite(idp)));

const withParts = (parts) => (to) => idp.login(to, parts);
const edited = (from, to) => (target) => idp.response(target, idp.sign(idp.assertion(target).replace(from, to)));
const withHeader = (header) => (to) => idp.response(to, idp.sign(idp.assertion(to)), header);
const ELSEWHERE = 'https://elsewhere.invalid/';

test.each([
  [
    'a failure status',
    'STATUS_NOT_SUCCESS',
    (to) => idp.response(to, idp.sign(idp.assertion(to)), {}, status('Responder', 'AuthnFailed')),
  ],
  ['no assertion', 'ASSERTION_MISSING', (to) => idp.sign(idp.response(to, ''))],
  ['another kind of message', 'MESSAGE_UNEXPECTED', () => idp.sign(idp.message('LogoutRequest'))],
  ['another Destination', 'DESTINATION_MISMATCH', withHeader({ Destination: ELSEWHERE })],
  [
    'a signed Response with no Destination',
    'DESTINATION_MISSING',
    (to) => idp.sign(withHeader({ Destination: undefined })(to)),
  ],
  ['a Response of another version', 'VERSION_UNSUPPORTED', withHeader({ Version: '1.1' })],
  ['an assertion of another version', 'VERSION_UNSUPPORTED', withParts({ header: { Version: '2.1' } })],
  ['an old Response', 'MESSAGE_EXPIRED', withHeader({ IssueInstant: instant(-800) })],
  ['an old assertion in a fresh Response', 'MESSAGE_EXPIRED', withParts({ header: { IssueInstant: instant(-800) } })],
  ['an assertion from the future', 'MESSAGE_FROM_FUTURE', withParts({ header: { IssueInstant: instant(900) } })],
  ['another audience', 'AUDIENCE_MISMATCH', edited('</saml:Audience>', '/$&')],
  ['no audience', 'AUDIENCE_MISMATCH', edited(/<saml:AudienceRestriction>.*<\/saml:AudienceRestriction>/, '')],
  ['no Conditions', 'AUDIENCE_MISMATCH', edited(/<saml:Conditions.*<\/saml:Conditions>/, '')],
  [
    'a second restriction that is not met',
    'AUDIENCE_MISMATCH',
    withParts({
      moreConditions: '<saml:AudienceRestriction><saml:Audience>x</saml:Audience></saml:AudienceRestriction>',
    }),
  ],
  ['an unknown condition', 'CONDITION_UNKNOWN', withParts({ moreConditions: '<saml:Condition/>' })],
  ['expired Conditions', 'ASSERTION_EXPIRED', withParts({ conditions: { NotOnOrAfter: instant(-121) } })],
  ['Conditions that have not begun', 'ASSERTION_NOT_YET_VALID', withParts({ conditions: { NotBefore: instant(900) } })],
  ['a time that is no time', 'MESSAGE_INVALID', withParts({ conditions: { NotOnOrAfter: 'tomorrow' } })],
  ['the 30th of February', 'MESSAGE_INVALID', withParts({ conditions: { NotOnOrAfter: '2999-02-30T00:00:00Z' } })],
  ['another Recipient', 'RECIPIENT_MISMATCH', withParts({ confirmation: { Recipient: ELSEWHERE } })],
  ['no Recipient', 'RECIPIENT_MISMATCH', withParts({ confirmation: { Recipient: undefined } })],
  ['a confirmation with no end', 'CONFIRMATION_INVALID', withParts({ confirmation: { NotOnOrAfter: undefined } })],
  ['an expired confirmation', 'ASSERTION_EXPIRED', withParts({ confirmation: { NotOnOrAfter: instant(-121) } })],
  [
    'a confirmation that has not begun',
    'ASSERTION_NOT_YET_VALID',
    withParts({ confirmation: { NotBefore: instant(900) } }),
  ],
  ['no bearer confirmation', 'CONFIRMATION_INVALID', edited('cm:bearer', 'cm:sender-vouches')],
  ['no AuthnStatement', 'AUTHN_STATEMENT_MISSING', edited(/<saml:AuthnStatement.*<\/saml:AuthnStatement>/, '')],
  ['an ended session', 'ASSERTION_EXPIRED', withParts({ authn: { SessionNotOnOrAfter: instant(-1) } })],
  ['no NameID', 'USER_ID_MISSING', withParts({ subject: '' })],
  ['an empty NameID', 'USER_ID_MISSING', withParts({ subject: nameId(' ') })],
  ['two NameIDs', 'MESSAGE_INVALID', withParts({ subject: nameId('alice') + nameId('bob') })],
  [
    'a NameID beside an EncryptedID',
    'MESSAGE_INVALID',
    withParts({ subject: nameId('alice') + encryptXml('EncryptedID', nameId('bob'), key('sp decryption')) }),
  ],
  ['something else in an AttributeStatement', 'MESSAGE_INVALID', withParts({ statement: '<saml:Other Name="mail"/>' })],
  [
    'a ProxyRestriction whose Count is negative',
    'MESSAGE_INVALID',
    withParts({ moreConditions: '<saml:ProxyRestriction Count="-1"/>' }),
  ],
  [
    'a second statement whose session has ended',
    'ASSERTION_EXPIRED',
    edited(/<saml:AuthnStatement(.*)<\/saml:AuthnStatement>/, (whole) =>
      [600, -1].map((end) => whole.replace(' ', ` SessionNotOnOrAfter="${instant(end)}" `)).join(''),
    ),
  ],
  ['an answer to no request', 'REQUEST_UNKNOWN', (to) => idp.login({ ...to, requestId: '_never' })],
  ['two different InResponseTo', 'IN_RESPONSE_TO_MISMATCH', withParts({ confirmation: { InResponseTo: '_other' } })],
  ['an unsolicited assertion', 'UNSOLICITED_REFUSED', (to) => idp.login({ sp: to.sp })],
  [
    'InResponseTo only on the unsigned Response',
    'UNSOLICITED_REFUSED',
    withParts({ confirmation: { InResponseTo: undefined } }),
  ],
])('%s is refused', async (_, code, make) => expectRefusal(await tryLogin(site, make), code));

test.each([
  [
    'times within the clock skew',
    () => withParts({ conditions: { NotBefore: instant(60), NotOnOrAfter: instant(-60) } }),
  ],
  [
    'OneTimeUse and ProxyRestriction',
    () => withParts({ moreConditions: '<saml:OneTimeUse/><saml:ProxyRestriction Count="0"/>' }),
  ],
  [
    'InResponseTo only on the signed Response',
    () => (to) => idp.sign(idp.login(to, { confirmation: { InResponseTo: undefined } })),
  ],
  [
    'a Response that leaves the Issuer to its assertion',
    () => (to) => idp.login(to).replace(/<saml:Issuer>.*?<\/saml:Issuer>/, ''),
  ],
  [
    'a good confirmation after a bad one',
    () =>
      edited(
        /<saml:SubjectConfirmation .*<\/saml:SubjectConfirmation>/,
        (good) => good.replace('Recipient="', '$&x') + good,
      ),
  ],
])('%s is accepted', async (_, make) => expect((await tryLogin(site, make())).session?.userId).toBe('alice'));

describe('state', () => {
  const cause = async (page) => site.causeOf(await page)?.code;

  test('a Response works once, and a request is answered once', async () => {
    const agent = site.agent();
    const to = await beginAtSp(site, agent);
    const xml = idp.login(to);
    expect((await postResponse(site, agent, xml)).status).toBe(200);
    expect(await cause(postResponse(site, agent, xml))).toBe('MESSAGE_REPLAYED');
    expect(await cause(postResponse(site, agent, idp.login(to)))).toBe('REQUEST_UNKNOWN');
  });

  test('another browser can neither use a Response nor use it up', async () => {
    const owner = site.agent();
    const thief = site.agent();
    const xml = idp.login(await beginAtSp(site, owner));
    await beginAtSp(site, thief);
    expect(await cause(postResponse(site, thief, xml))).toBe('BROWSER_MISMATCH');
    expect(await sessionOf(thief, site.sp)).toBeUndefined();
    await postResponse(site, owner, xml, { crossSite: true });
    expect((await sessionOf(owner, site.sp)).userId).toBe('alice');
  });

  test.each([false, true])('of 20 posts at once one wins (cross-site: %s)', async (crossSite) => {
    const agent = site.agent();
    const xml = idp.login(await beginAtSp(site, agent));
    const pages = await Promise.all(Array.from({ length: 20 }, () => postResponse(site, agent, xml, { crossSite })));
    expect(pages.filter((page) => page.status === 200)).toHaveLength(1);
  });

  test('a request expires', async () => {
    const own = await spSite(idp, { server: { limits: { pendingLoginSeconds: 30 } } });
    expectRefusal(await tryLogin(own, (to) => ((own.clockOffset = 31_000), idp.login(to))), 'REQUEST_UNKNOWN');
  });

  test('forceAuthn is not met by an old login', async () => {
    expectRefusal(
      await tryLogin(site, withParts({ authn: { AuthnInstant: instant(-600) } }), '?forceAuthn=true'),
      'AUTHN_NOT_FRESH',
    );
    expect((await tryLogin(site, withParts({}), '?forceAuthn=true')).session.userId).toBe('alice');
  });
});

describe('unsolicited logins, where allowed', () => {
  let open;
  beforeAll(async () => (open = await spSite(idp, { sp: { allowUnsolicitedResponses: true } })));

  test('work once, and follow RelayState only within the allowed origins', async () => {
    const xml = idp.login({ sp: open.sp });
    expect((await postResponse(open, open.agent(), xml, { fields: { RelayState: '/healthz' } })).url).toBe(
      `${open.url}/healthz`,
    );
    expect(open.causeOf(await postResponse(open, open.agent(), xml)).code).toBe('MESSAGE_REPLAYED');
    expect(
      (await postResponse(open, open.agent(), idp.login({ sp: open.sp }), { fields: { RelayState: ELSEWHERE } })).url,
    ).toBe(`${open.sp}/`);
  });

  test('cannot be made from a solicited one by cutting InResponseTo off the Response', async () => {
    const to = await beginAtSp(open, open.agent());
    const page = await postResponse(open, open.agent(), withHeader({ InResponseTo: undefined })(to));
    expect(open.causeOf(page).code).toBe('BROWSER_MISMATCH');
  });

  test('are refused if issued before the memory store began', async () => {
    expectRefusal(
      await tryLogin(open, ({ sp }) => idp.login({ sp }, { header: { IssueInstant: instant(-300) } })),
      'UNSOLICITED_BEFORE_START',
    );
  });

  test('stay spent for as long as any of their confirmations lasts', async () => {
    const own = await spSite(idp, { sp: { allowUnsolicitedResponses: true, clockSkewSeconds: 0 } });
    const short = (good) => good.replace(/NotOnOrAfter="[^"]*"/, `NotOnOrAfter="${instant(60)}"`) + good;
    const xml = edited(/<saml:SubjectConfirmation .*<\/saml:SubjectConfirmation>/, short)({ sp: own.sp });
    expect((await postResponse(own, own.agent(), xml)).status).toBe(200);
    own.clockOffset = 200_000;
    expect(own.causeOf(await postResponse(own, own.agent(), xml)).code).toBe('MESSAGE_REPLAYED');
  });
});

test.each([
  [{ sp: { enforceAssertionEncryption: true } }, 'ASSERTION_NOT_ENCRYPTED', {}],
  [{ sp: { userIdAttribute: 'uid' } }, 'USER_ID_MISSING', {}],
  [{ sp: { userIdAttribute: 'uid' } }, 'USER_ID_MISSING', { statement: samlAttribute('uid', 'alice', 'root') }],
  [{ sp: { requestedAuthnContext: { classes: [contextClass('X509')] } } }, 'AUTHN_CONTEXT_UNAVAILABLE', {}],
  [
    { peer: { requireAttributes: { groups: ['staff'] } } },
    'ACCESS_DENIED',
    { statement: samlAttribute('groups', 'guests') },
  ],
  [{ peer: { requireAttributes: JSON.parse('{"__proto__": ["x"]}') } }, 'ACCESS_DENIED', {}],
])('with %j, %s', async (options, code, parts) =>
  expectRefusal(await tryLogin(await spSite(idp, options), withParts(parts)), code),
);

test('an IdP is refused, and its sessions end, once its metadata has expired', async () => {
  const own = await spSite(idp, { metadata: { root: { validUntil: instant(100) } } });
  const { agent } = await tryLogin(own, withParts({}));
  expectRefusal(await tryLogin(own, (to) => ((own.clockOffset = 101_000), idp.login(to))), 'METADATA_EXPIRED');
  expect(await sessionOf(agent, own.sp)).toBeUndefined();
});

test('two answers to one request that arrive at once give one session', async () => {
  const own = await spSite(idp, { server: { store: { directory: 'store' } } });
  const agent = own.agent();
  const target = await beginAtSp(own, agent);
  const answers = [idp.login(target), idp.login(target, { subject: nameId('bob') })];
  await Promise.all(answers.map((xml) => postResponse(own, agent, xml)));
  expect(own.logs.filter(({ event }) => event === 'login')).toHaveLength(1);
  expect(own.lastRefusal.code).toBe('REQUEST_UNKNOWN');
});

test('one copy of a Response waits for its browser at a time, and is picked up once', async () => {
  const agent = site.agent();
  const fields = { SAMLResponse: base64(idp.login(await beginAtSp(site, agent))) };
  const post = () => agent.post(`${site.sp}/AssertionConsumerService`, fields, { crossSite: true });
  const first = await post();
  const second = await post();
  expect(second.code).toBe('MESSAGE_REPLAYED');
  await agent.open(first.location);
  expect([(await sessionOf(agent, site.sp)).userId, (await agent.get(first.location)).code]).toEqual([
    'alice',
    'LOGIN_EXPIRED',
  ]);
});

test('a request with more than a hundred parameters is refused, so that none beyond them goes unseen', async () => {
  const agent = site.agent();
  const fields = Object.fromEntries(Array.from({ length: 100 }, (_, at) => [`p${at}`, '']));
  const page = await postResponse(site, agent, idp.login(await beginAtSp(site, agent)), { fields });
  expect([page.code, await sessionOf(agent, site.sp)]).toEqual(['REQUEST_INVALID', undefined]);
});
