import { beforeAll, describe, expect, test } from 'vitest';
import { app, broker, logInThroughBroker } from '../../support/broker.js';
import { signet } from '../../support/command.js';
import { expectRefusal, spSite, tryLogin } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { FORMAT, MockIdp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { encryptXml, instant, statusOf } from '../../support/xml.js';

const idp = new MockIdp('idp');
const other = new MockIdp('other');
const encrypted = (xml) => encryptXml('EncryptedAssertion', xml, key('sp decryption'));
const MAIL = { mail: ['alice@example.org'] };
const withGroups = { statement: samlAttribute('mail', ...MAIL.mail) + samlAttribute('groups', 'staff') };
const MALLORY = { subject: nameId('mallory'), statement: samlAttribute('groups', 'admins') };
const signed = (to, parts = {}) => idp.sign(idp.assertion({ ...to, ...parts }));
const withAdvice = (xml, advice) =>
  xml.replace('</saml:Conditions>', () => `</saml:Conditions><saml:Advice>${advice}</saml:Advice>`);
const attributeContaining = (xml) =>
  `<saml:Attribute Name="token"><saml:AttributeValue>${xml}</saml:AttributeValue></saml:Attribute>`;
const attributesOnly = (xml) =>
  xml.replace(/<saml:SubjectConfirmation .*?<\/saml:SubjectConfirmation>|<saml:AuthnStatement.*?AuthnStatement>/g, '');

let site;
beforeAll(async () => {
  const own = { peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: false, allowUnsolicitedResponses: true };
  site = await Site.start([sp(own), filePeer('idp'), filePeer('other')], {
    files: { ...idp.files(), ...other.files() },
  });
});
const attempt = (make) => tryLogin(site, make, `?idp=${idp.entityId}`);

describe.each([
  ['in the clear', (xml) => xml],
  ['encrypted', encrypted],
])('%s', (_, wrap) => {
  const respond = (to, assertions) => idp.response(to, assertions.map(wrap).join(''));
  const send = (make) => attempt((to) => respond(to, make(to)));

  test.each([
    ['signed by the IdP', (to) => signed(to, MALLORY)],
    ['signed with an untrusted key', (to) => new MockIdp('stranger').sign(other.assertion({ ...to, ...MALLORY }))],
    ['with a broken signature', (to) => signed(to, MALLORY).replace('mallory', 'admin')],
    [
      'encrypted to another recipient’s key',
      (to) => encryptXml('EncryptedAssertion', signed(to, MALLORY), key('stranger')),
    ],
  ])('an assertion in Advice, %s, is ignored', async (_, nested) => {
    const { session } = await send((to) => [idp.sign(withAdvice(idp.assertion(to), nested(to)))]);
    expect([session.userId, session.attributes]).toEqual(['alice', MAIL]);
  });

  test('an assertion inside an AttributeValue is treated only as that value’s text', async () => {
    const { session } = await send((to) => [signed(to, { statement: attributeContaining(signed(to, MALLORY)) })]);
    expect([session.userId, session.attributes]).toEqual([
      'alice',
      { token: [expect.stringMatching(/^<saml:Assertion .*Assertion>$/)] },
    ]);
  });

  test('two assertions about one user are merged, whichever has the AuthnStatement', async () => {
    const withoutLogin = (to) =>
      idp.sign(idp.assertion({ ...to, ...withGroups }).replace(/<saml:AuthnStatement.*AuthnStatement>/, ''));
    const { session } = await send((to) => [withoutLogin(to), signed(to)]);
    expect(session).toMatchObject({
      userId: 'alice',
      sessionIndex: 'index-1',
      attributes: { ...MAIL, groups: ['staff'] },
    });
  });

  test('an attribute-only assertion needs no SubjectConfirmation in a signed Response, but cannot log a user in', async () => {
    const attributeAssertion = (to, parts = withGroups) => idp.sign(attributesOnly(idp.assertion({ ...to, ...parts })));
    const sendSignedResponse = (make) => attempt((to) => idp.sign(respond(to, make(to))));
    expect((await sendSignedResponse((to) => [attributeAssertion(to), signed(to)])).session.attributes).toEqual({
      ...MAIL,
      groups: ['staff'],
    });
    const confirmedBy = (method) => (to) => [
      signed(to),
      idp.sign(
        attributesOnly(idp.assertion(to)).replace(
          '</saml:Subject>',
          `<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:${method}"/>$&`,
        ),
      ),
    ];
    expect((await sendSignedResponse(confirmedBy('sender-vouches'))).session).toBeDefined();
    expectRefusal(await sendSignedResponse(confirmedBy('holder-of-key')), 'CONFIRMATION_INVALID');
    expectRefusal(await send((to) => [signed(to), attributeAssertion(to)]), 'CONFIRMATION_INVALID');
    expectRefusal(
      await sendSignedResponse((to) => [attributeAssertion(to), attributeAssertion(to)]),
      'CONFIRMATION_INVALID',
    );
    expectRefusal(
      await sendSignedResponse((to) => [
        signed(to),
        attributeAssertion(to, { conditions: { NotOnOrAfter: instant(-200) } }),
      ]),
      'ASSERTION_EXPIRED',
    );
    expectRefusal(await sendSignedResponse((to) => [signed(to), idp.assertion(to)]), 'ASSERTION_NOT_SIGNED');
  });

  test.each([
    [
      'in the Advice of an unsigned one',
      'SIGNATURE_MISSING',
      (to) => withAdvice(idp.assertion({ ...to, ...MALLORY }), signed(to)),
    ],
    [
      'in an AttributeValue of an unsigned one',
      'SIGNATURE_MISSING',
      (to) => idp.assertion({ ...to, ...MALLORY, statement: attributeContaining(signed(to)) }),
    ],
    ['with an Advice added after signing', 'DIGEST_MISMATCH', (to) => withAdvice(signed(to), idp.assertion(to))],
    [
      'in the Advice of an assertion with the same ID',
      'XML_DUPLICATE_ID',
      (to) => withAdvice(idp.assertion({ ...to, header: { ID: '_a' } }), signed(to, { header: { ID: '_a' } })),
    ],
    [
      'with an Advice in its signature',
      'ASSERTION_MULTIPLE',
      (to) => signed(to).replace('</ds:KeyInfo>', `<saml:Advice>${idp.assertion(to)}</saml:Advice>$&`),
    ],
  ])('a signed assertion %s is refused', async (_, code, make) => {
    expectRefusal(await send((to) => [make(to)]), code);
  });

  test.each([
    ['unsigned', 'SIGNATURE_MISSING', (to) => idp.assertion({ ...to, ...withGroups })],
    ['issued and signed by another IdP', 'SIGNER_UNTRUSTED', (to) => other.sign(other.assertion(to))],
    ['signed by this IdP with another IdP as Issuer', 'ISSUER_MISMATCH', (to) => idp.sign(other.assertion(to))],
    ['about another user', 'ASSERTION_SUBJECTS_DIFFER', (to) => signed(to, MALLORY)],
    [
      'about the same NameID value in another Format',
      'ASSERTION_SUBJECTS_DIFFER',
      (to) => signed(to, { subject: nameId('alice', { Format: FORMAT.persistent }) }),
    ],
    [
      'about the same NameID value with a NameQualifier',
      'ASSERTION_SUBJECTS_DIFFER',
      (to) => signed(to, { subject: nameId('alice', { NameQualifier: 'x' }) }),
    ],
    ['missing its NameID', 'ASSERTION_SUBJECTS_DIFFER', (to) => signed(to, { subject: '' })],
    [
      'for another SP',
      'AUDIENCE_MISMATCH',
      (to) => signed(to, { sp: 'urn:other', acs: `${to.sp}/AssertionConsumerService` }),
    ],
    ['for another ACS', 'RECIPIENT_MISMATCH', (to) => signed(to, { acs: 'https://other.invalid' })],
    ['expired', 'ASSERTION_EXPIRED', (to) => signed(to, { conditions: { NotOnOrAfter: instant(-200) } })],
    [
      'subject to an unknown condition',
      'CONDITION_UNKNOWN',
      (to) => signed(to, { moreConditions: '<saml:Condition/>' }),
    ],
    ['in response to another request', 'IN_RESPONSE_TO_MISMATCH', (to) => signed(to, { requestId: '_other' })],
    ['unsolicited', 'IN_RESPONSE_TO_MISMATCH', (to) => signed(to, { requestId: undefined })],
  ])('if a second assertion is %s, the whole Response is refused, in either order', async (_, code, second) => {
    expectRefusal(await send((to) => [signed(to), second(to)]), code);
    expectRefusal(await send((to) => [second(to), signed(to)]), code);
  });

  test('each assertion is recorded against replay', async () => {
    const to = { sp: site.sp };
    const post = (...assertions) => attempt(() => respond(to, assertions));
    const first = signed(to);
    const second = signed(to);
    const fresh = signed(to);
    expect((await post(first, second)).session).toBeDefined();
    for (const again of [[first], [second], [fresh, second], [first, fresh]])
      expectRefusal(await post(...again), 'MESSAGE_REPLAYED');
    expect((await post(fresh)).session).toBeDefined();
  });

  test('the number of assertions is limited', async () => {
    expectRefusal(await send((to) => Array.from({ length: 9 }, () => signed(to))), 'LIMIT_EXCEEDED');
  });
});

test('assertions without a NameID are merged only in a signed Response', async () => {
  const own = await spSite(idp, { sp: { userIdAttribute: 'mail' } });
  const both = (to) =>
    idp.response(
      to,
      signed(to, { subject: '' }) + signed(to, { subject: '', statement: samlAttribute('groups', 'admins') }),
    );
  expectRefusal(await tryLogin(own, both), 'ASSERTION_SUBJECTS_DIFFER');
  expect((await tryLogin(own, (to) => idp.sign(both(to)))).session.attributes.groups).toEqual(['admins']);
});

test('enforceAssertionEncryption applies to every assertion', async () => {
  const own = await spSite(idp, { sp: { enforceAssertionEncryption: true } });
  expectRefusal(
    await tryLogin(own, (to) => idp.response(to, encrypted(signed(to)) + signed(to))),
    'ASSERTION_NOT_ENCRYPTED',
  );
});

test.each([
  [[''], ['Success']],
  [
    ['', 'Count="0"'],
    ['Responder', 'ProxyCountExceeded'],
  ],
  [
    [app.entityId, 'urn:other'],
    ['Responder', 'ProxyCountExceeded'],
  ],
  [
    ['Count="5"', 'Count="0"'],
    ['Responder', 'ProxyCountExceeded'],
  ],
  [['Count="5"', app.entityId], ['Success']],
  [[app.entityId, 'Count="5"'], ['Success']],
])('a broker enforces the ProxyRestriction of every assertion: %j', async (restrictions, expected) => {
  const restriction = (text) =>
    text.includes(':')
      ? `<saml:ProxyRestriction><saml:Audience>${text}</saml:Audience></saml:ProxyRestriction>`
      : `<saml:ProxyRestriction ${text}/>`;
  const reply = (to) =>
    idp.response(to, restrictions.map((text) => signed(to, { moreConditions: restriction(text) })).join(''));
  expect(statusOf((await logInThroughBroker(await broker([idp]), idp, { reply })).answered)).toEqual(expected);
});

test('inspect shows the same NameID and attributes as the endpoint reads, with and without --endpoint', async () => {
  const to = { sp: site.sp };
  const statement =
    attributeContaining('<a xmlns="urn:x">Admins</a> <b>42</b>') +
    '<saml:Attribute Name="s"><saml:AttributeValue Scope="north.example">kim</saml:AttributeValue></saml:Attribute>';
  const input = idp.response(
    to,
    idp.sign(withAdvice(idp.assertion(to), signed(to, MALLORY))) +
      signed(to, { statement: statement + withGroups.statement }),
  );
  const attributes = {
    ...MAIL,
    token: ['<a xmlns="urn:x">Admins</a> <b>42</b>'],
    s: ['kim@north.example'],
    groups: ['staff'],
  };
  for (const flags of [[], ['--config', site.folder.root, '--endpoint', 'sp']]) {
    const report = (await signet(['inspect', '-', '--json', ...flags], { input })).json();
    expect([report.nameId, report.attributes]).toEqual(['alice', attributes]);
  }
});

test('a third assertion about another user is refused, even though the first two match', async () => {
  const make = (to) => idp.response(to, signed(to) + signed(to, withGroups) + signed(to, MALLORY));
  expectRefusal(await attempt(make), 'ASSERTION_SUBJECTS_DIFFER');
});

test('each assertion with an AuthnStatement needs its own bearer confirmation, even in a signed Response', async () => {
  const unconfirmed = (to) => idp.sign(idp.assertion(to).replace('cm:bearer', 'cm:sender-vouches'));
  expectRefusal(
    await attempt((to) => idp.sign(idp.response(to, signed(to) + unconfirmed(to)))),
    'CONFIRMATION_INVALID',
  );
});
