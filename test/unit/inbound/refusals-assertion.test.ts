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
  ['a message that is not a Response', 'MESSAGE_UNEXPECTED', () => idp.sign(idp.message('AuthnRequest'))],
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
  [
    'an assertion with an IssueInstant in the future',
    'MESSAGE_FROM_FUTURE',
    withParts({ header: { IssueInstant: instant(900) } }),
  ],
  ['another audience', 'AUDIENCE_MISMATCH', edited('</saml:Audience>', '/$&')],
  ['no audience', 'AUDIENCE_MISMATCH', edited(/<saml:AudienceRestriction>.*<\/saml:AudienceRestriction>/, '')],
  ['no Conditions', 'AUDIENCE_MISMATCH', edited(/<saml:Conditions.*<\/saml:Conditions>/, '')],
  [
    'a second AudienceRestriction that is not met',
    'AUDIENCE_MISMATCH',
    withParts({
      moreConditions: '<saml:AudienceRestriction><saml:Audience>x</saml:Audience></saml:AudienceRestriction>',
    }),
  ],
  ['an unknown condition', 'CONDITION_UNKNOWN', withParts({ moreConditions: '<saml:Condition/>' })],
  ['expired Conditions', 'ASSERTION_EXPIRED', withParts({ conditions: { NotOnOrAfter: instant(-121) } })],
  [
    'Conditions that are not yet valid',
    'ASSERTION_NOT_YET_VALID',
    withParts({ conditions: { NotBefore: instant(900) } }),
  ],
  [
    'a NotOnOrAfter that is not an xs:dateTime',
    'MESSAGE_INVALID',
    withParts({ conditions: { NotOnOrAfter: 'tomorrow' } }),
  ],
  ['the 30th of February', 'MESSAGE_INVALID', withParts({ conditions: { NotOnOrAfter: '2999-02-30T00:00:00Z' } })],
  ['another Recipient', 'RECIPIENT_MISMATCH', withParts({ confirmation: { Recipient: ELSEWHERE } })],
  ['no Recipient', 'RECIPIENT_MISMATCH', withParts({ confirmation: { Recipient: undefined } })],
  [
    'a SubjectConfirmation with no NotOnOrAfter',
    'CONFIRMATION_INVALID',
    withParts({ confirmation: { NotOnOrAfter: undefined } }),
  ],
  ['an expired SubjectConfirmation', 'ASSERTION_EXPIRED', withParts({ confirmation: { NotOnOrAfter: instant(-121) } })],
  [
    'a SubjectConfirmation that is not yet valid',
    'ASSERTION_NOT_YET_VALID',
    withParts({ confirmation: { NotBefore: instant(900) } }),
  ],
  ['no bearer SubjectConfirmation', 'CONFIRMATION_INVALID', edited('cm:bearer', 'cm:sender-vouches')],
  ['no AuthnStatement', 'AUTHN_STATEMENT_MISSING', edited(/<saml:AuthnStatement.*<\/saml:AuthnStatement>/, '')],
  [
    'a SessionNotOnOrAfter in the past',
    'ASSERTION_EXPIRED',
    withParts({ authn: { SessionNotOnOrAfter: instant(-1) } }),
  ],
  ['no NameID', 'USER_ID_MISSING', withParts({ subject: '' })],
  ['an empty NameID', 'USER_ID_MISSING', withParts({ subject: nameId(' ') })],
  ['two NameIDs', 'MESSAGE_INVALID', withParts({ subject: nameId('alice') + nameId('bob') })],
  [
    'a NameID beside an EncryptedID',
    'MESSAGE_INVALID',
    withParts({ subject: nameId('alice') + encryptXml('EncryptedID', nameId('bob'), key('sp decryption')) }),
  ],
  [
    'an unknown element in an AttributeStatement',
    'MESSAGE_INVALID',
    withParts({ statement: '<saml:Other Name="mail"/>' }),
  ],
  [
    'a ProxyRestriction whose Count is negative',
    'MESSAGE_INVALID',
    withParts({ moreConditions: '<saml:ProxyRestriction Count="-1"/>' }),
  ],
  [
    'a second AuthnStatement with a SessionNotOnOrAfter in the past',
    'ASSERTION_EXPIRED',
    edited(/<saml:AuthnStatement(.*)<\/saml:AuthnStatement>/, (whole) =>
      [600, -1].map((end) => whole.replace(' ', ` SessionNotOnOrAfter="${instant(end)}" `)).join(''),
    ),
  ],
  ['an InResponseTo that matches no request', 'REQUEST_UNKNOWN', (to) => idp.login({ ...to, requestId: '_never' })],
  [
    'two different InResponseTo values',
    'IN_RESPONSE_TO_MISMATCH',
    withParts({ confirmation: { InResponseTo: '_other' } }),
  ],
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
    'a Response with an Issuer only on its assertion',
    () => (to) => idp.login(to).replace(/<saml:Issuer>.*?<\/saml:Issuer>/, ''),
  ],
  [
    'a valid SubjectConfirmation after an invalid one',
    () =>
      edited(
        /<saml:SubjectConfirmation .*<\/saml:SubjectConfirmation>/,
        (good) => good.replace('Recipient="', '$&x') + good,
      ),
  ],
])('%s is accepted', async (_, make) => expect((await tryLogin(site, make())).session?.userId).toBe('alice'));

describe('replay protection and request tracking', () => {
  const loggedCode = async (page) => site.causeOf(await page)?.code;

  test('a replayed Response is refused, and so is a second Response to the same AuthnRequest', async () => {
    const agent = site.agent();
    const to = await beginAtSp(site, agent);
    const xml = idp.login(to);
    expect((await postResponse(site, agent, xml)).status).toBe(200);
    expect(await loggedCode(postResponse(site, agent, xml))).toBe('MESSAGE_REPLAYED');
    expect(await loggedCode(postResponse(site, agent, idp.login(to)))).toBe('REQUEST_UNKNOWN');
  });

  test('a Response posted by another browser is refused, and still works in the browser that began the login', async () => {
    const owner = site.agent();
    const thief = site.agent();
    const xml = idp.login(await beginAtSp(site, owner));
    await beginAtSp(site, thief);
    expect(await loggedCode(postResponse(site, thief, xml))).toBe('BROWSER_MISMATCH');
    expect(await sessionOf(thief, site.sp)).toBeUndefined();
    await postResponse(site, owner, xml, { crossSite: true });
    expect((await sessionOf(owner, site.sp)).userId).toBe('alice');
  });

  test.each([false, true])(
    'of 20 concurrent posts of one Response, exactly one succeeds (cross-site: %s)',
    async (crossSite) => {
      const agent = site.agent();
      const xml = idp.login(await beginAtSp(site, agent));
      const pages = await Promise.all(Array.from({ length: 20 }, () => postResponse(site, agent, xml, { crossSite })));
      expect(pages.filter((page) => page.status === 200)).toHaveLength(1);
    },
  );

  test('a Response that arrives after pendingLoginSeconds is refused', async () => {
    const customSite = await spSite(idp, { server: { limits: { pendingLoginSeconds: 30 } } });
    expectRefusal(
      await tryLogin(customSite, (to) => ((customSite.clockOffset = 31_000), idp.login(to))),
      'REQUEST_UNKNOWN',
    );
  });

  test('with forceAuthn, an assertion with an old AuthnInstant is refused', async () => {
    expectRefusal(
      await tryLogin(site, withParts({ authn: { AuthnInstant: instant(-600) } }), '?forceAuthn=true'),
      'AUTHN_NOT_FRESH',
    );
    expect((await tryLogin(site, withParts({}), '?forceAuthn=true')).session.userId).toBe('alice');
  });
});

describe('unsolicited Responses, with allowUnsolicitedResponses', () => {
  let unsolicitedSite;
  beforeAll(async () => (unsolicitedSite = await spSite(idp, { sp: { allowUnsolicitedResponses: true } })));

  test('are accepted once, and redirect to the RelayState only within the allowed origins', async () => {
    const xml = idp.login({ sp: unsolicitedSite.sp });
    expect(
      (await postResponse(unsolicitedSite, unsolicitedSite.agent(), xml, { fields: { RelayState: '/healthz' } })).url,
    ).toBe(`${unsolicitedSite.url}/healthz`);
    expect(unsolicitedSite.causeOf(await postResponse(unsolicitedSite, unsolicitedSite.agent(), xml)).code).toBe(
      'MESSAGE_REPLAYED',
    );
    expect(
      (
        await postResponse(unsolicitedSite, unsolicitedSite.agent(), idp.login({ sp: unsolicitedSite.sp }), {
          fields: { RelayState: ELSEWHERE },
        })
      ).url,
    ).toBe(`${unsolicitedSite.sp}/`);
  });

  test('cannot be made by removing InResponseTo from a solicited Response', async () => {
    const to = await beginAtSp(unsolicitedSite, unsolicitedSite.agent());
    const page = await postResponse(
      unsolicitedSite,
      unsolicitedSite.agent(),
      withHeader({ InResponseTo: undefined })(to),
    );
    expect(unsolicitedSite.causeOf(page).code).toBe('BROWSER_MISMATCH');
  });

  test('are refused if issued before the memory store was started', async () => {
    expectRefusal(
      await tryLogin(unsolicitedSite, ({ sp }) => idp.login({ sp }, { header: { IssueInstant: instant(-300) } })),
      'UNSOLICITED_BEFORE_START',
    );
  });

  test('are refused as replays for as long as any of their SubjectConfirmations is valid', async () => {
    const customSite = await spSite(idp, { sp: { allowUnsolicitedResponses: true, clockSkewSeconds: 0 } });
    const prependShortLived = (good) => good.replace(/NotOnOrAfter="[^"]*"/, `NotOnOrAfter="${instant(60)}"`) + good;
    const xml = edited(
      /<saml:SubjectConfirmation .*<\/saml:SubjectConfirmation>/,
      prependShortLived,
    )({ sp: customSite.sp });
    expect((await postResponse(customSite, customSite.agent(), xml)).status).toBe(200);
    customSite.clockOffset = 200_000;
    expect(customSite.causeOf(await postResponse(customSite, customSite.agent(), xml)).code).toBe('MESSAGE_REPLAYED');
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
])('with the settings %j, the login is refused with %s', async (options, code, parts) =>
  expectRefusal(await tryLogin(await spSite(idp, options), withParts(parts)), code),
);

test('an IdP is refused, and its sessions end, once its metadata has expired', async () => {
  const customSite = await spSite(idp, { metadata: { root: { validUntil: instant(100) } } });
  const { agent } = await tryLogin(customSite, withParts({}));
  expectRefusal(
    await tryLogin(customSite, (to) => ((customSite.clockOffset = 101_000), idp.login(to))),
    'METADATA_EXPIRED',
  );
  expect(await sessionOf(agent, customSite.sp)).toBeUndefined();
});

test('two concurrent Responses to one AuthnRequest create one session', async () => {
  const customSite = await spSite(idp, { server: { store: { directory: 'store' } } });
  const agent = customSite.agent();
  const target = await beginAtSp(customSite, agent);
  const responses = [idp.login(target), idp.login(target, { subject: nameId('bob') })];
  await Promise.all(responses.map((xml) => postResponse(customSite, agent, xml)));
  expect(customSite.logs.filter(({ event }) => event === 'login')).toHaveLength(1);
  expect(customSite.lastRefusal.code).toBe('REQUEST_UNKNOWN');
});

test('a Response posted cross-site is stored only once for the redirect, and can be collected only once', async () => {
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

test('a request with more than 100 parameters is refused, so that none is silently dropped', async () => {
  const agent = site.agent();
  const fields = Object.fromEntries(Array.from({ length: 100 }, (_, at) => [`p${at}`, '']));
  const page = await postResponse(site, agent, idp.login(await beginAtSp(site, agent)), { fields });
  expect([page.code, await sessionOf(agent, site.sp)]).toEqual(['REQUEST_INVALID', undefined]);
});
