import { beforeAll, describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { softwareCredential } from '../../../src/security/keystore/private-key.js';
import { children, textOf } from '../../../src/xml/dom.js';
import { parseXml } from '../../../src/xml/parse.js';
import { Decryptor } from '../../../src/security/encryption/decrypt.js';
import { idpSite, postSoap, responseFor } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { contextClass, FORMAT, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { filePeer, idp, Site, template, user } from '../../support/site.js';
import {
  attributeIn,
  encryptXml,
  instant,
  NS,
  soap,
  statusOf,
  textIn,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const [sp, other, trusted] = ['sp', 'other', 'trusted'].map((name) => new MockSp(name));
const ROUTES = {
  AttributeQuery: 'AttributeService',
  AuthnQuery: 'AuthnQueryService',
  AuthzDecisionQuery: 'AuthzService',
};
const UNKNOWN = ['Requester', 'UnknownPrincipal'];

const query = (peer, kind, subject, body = '', header = {}) =>
  peer.message(kind, header, `<saml:Subject>${subject}</saml:Subject>${body}`);
const ask = async (site, peer, kind, ...rest) =>
  (await postSoap(site, `${site.idp}/${ROUTES[kind]}`, peer.sign(query(peer, kind, ...rest)))).body;
const values = (xml) => [...xml.matchAll(/AttributeValue>([^<]+)</g)].map((match) => match[1]);
const nameIn = (xml) => /<saml:NameID.*?<\/saml:NameID>/.exec(xml)[0];

let site, alice;
beforeAll(async () => {
  const authorizationRules = [
    {
      resourcePrefix: 'https://app.invalid/docs/',
      actions: ['Read', 'Write'],
      requireAttributes: { groups: ['staff'] },
    },
    { resourcePrefix: 'https://open.invalid', actions: ['Read'] },
    { resourcePrefix: '/files/' },
  ];
  const objects = [
    idp({ peerSamlMetadataIds: ['sp', 'other', 'trusted'], persistentIdSecret: 'secret', authorizationRules }),
    template({ nameId: { format: 'persistent' } }),
    filePeer('sp'),
    filePeer('other'),
    filePeer('trusted', { allowQueriesForAnyUser: true }),
  ];
  site = await Site.start(objects, { files: { ...sp.files(), ...other.files(), ...trusted.files() } });
  alice = nameIn(await responseFor(site, sp));
});

describe('AttributeQuery', () => {
  test('releases the template’s attributes about the requested NameID, signed and without a bearer confirmation', async () => {
    const xml = await ask(site, sp, 'AttributeQuery', alice, '', { ID: '_query' });
    expect([values(xml), nameIn(xml), attributeIn(xml, 'InResponseTo')]).toEqual([
      ['alice@example.org', 'staff', 'admins'],
      alice,
      '_query',
    ]);
    expect([verifiesWithXmlCrypto(xml, key('idp signing'), 2), xml.includes('cm:bearer')]).toEqual([true, false]);
  });

  test.each([
    [samlAttribute('mail'), ['alice@example.org']],
    [samlAttribute('groups', 'admins', 'owners'), ['admins']],
    [samlAttribute('salary'), []],
  ])('is narrowed by %s', async (asked, expected) => {
    const xml = await ask(site, sp, 'AttributeQuery', alice, asked);
    expect([statusOf(xml), values(xml), xml.includes('Assertion ')]).toEqual([
      ['Success'],
      expected,
      expected.length > 0,
    ]);
  });

  test('accepts an EncryptedID, application/soap+xml, and stray text in the envelope', async () => {
    const signed = sp.sign(query(sp, 'AttributeQuery', encryptXml('EncryptedID', alice, key('idp decryption'))));
    const { body } = await postSoap(
      site,
      `${site.idp}/AttributeService`,
      soap(`\n stray ${signed}`).replace('<s:Body>', '<s:Header/>text$&'),
      'application/soap+xml',
    );
    expect(values(body)).toContain('staff');
  });

  test('an unknown subject and a forbidden one get the same answer', async () => {
    const answers = [
      await ask(site, other, 'AttributeQuery', alice),
      await ask(site, other, 'AttributeQuery', nameId('alice')),
      await ask(site, other, 'AttributeQuery', nameId('nobody')),
      await ask(site, sp, 'AttributeQuery', alice.replace(FORMAT.persistent, FORMAT.transient)),
      await ask(site, trusted, 'AttributeQuery', nameId('alice', { Format: FORMAT.persistent })),
    ];
    expect(answers.map(statusOf)).toEqual(Array(5).fill(UNKNOWN));
    expect(new Set(answers.map((xml) => textIn(xml, 'StatusMessage').replace(/reference \w+/, ''))).size).toBe(1);
  });

  test('allowQueriesForAnyUser accepts a user name, an email address, or another peer’s NameID', async () => {
    for (const subject of [nameId('alice'), nameId('alice@example.org', { Format: FORMAT.emailAddress }), alice]) {
      expect(values(await ask(site, trusted, 'AttributeQuery', subject))).toContain('staff');
    }
  });

  test('a transient NameID can be queried while its session lasts, and any other NameID for 30 days', async () => {
    const own = await idpSite(sp, { idp: { maxMessageAgeSeconds: 1e7 }, metadata: { logout: [] } });
    const agent = own.agent();
    const transient = nameIn(
      await responseFor(own, sp, agent, { body: `<samlp:NameIDPolicy Format="${FORMAT.transient}"/>` }),
    );
    const nonTransient = nameIn(await responseFor(own, sp, agent));
    const statuses = async () => [
      statusOf(await ask(own, sp, 'AttributeQuery', transient)),
      statusOf(await ask(own, sp, 'AttributeQuery', nonTransient)),
    ];
    expect(await statuses()).toEqual([['Success'], ['Success']]);
    await agent.logOut(`${own.idp}/logout`);
    expect(await statuses()).toEqual([UNKNOWN, ['Success']]);
    own.clockOffset = 31 * 86_400_000;
    expect(await statuses()).toEqual([UNKNOWN, UNKNOWN]);
  });

  test('reads the user’s current attributes, uses the attribute service’s templates, and enforces requireAttributes', async () => {
    const files = { 'more.json': template({ key: 'queries', attributes: [{ name: 'salary' }] }) };
    const own = await idpSite(sp, {
      idp: { attributeServiceSamlAssertionConstructionTemplateIds: ['queries'] },
      peer: { requireAttributes: { groups: ['staff'] } },
      files,
    });
    await responseFor(own, sp);
    const queryWithUsers = async (...users) => (
      own.folder.write('users/users.json', { users }),
      await own.reload(),
      ask(own, sp, 'AttributeQuery', nameId('alice'))
    );
    expect(values(await queryWithUsers(user('alice', 'wonderland', { salary: 'raised', groups: 'staff' })))).toEqual([
      'raised',
    ]);
    expect(statusOf(await queryWithUsers(user('alice', 'wonderland', { salary: 'raised' })))).toEqual(UNKNOWN);
    expect(statusOf(await queryWithUsers())).toEqual(UNKNOWN);
  });

  test.each([
    ['the endpoint', { idp: { encryptAttributeStatements: true } }],
    ['an override', { peer: { overrides: { encryptAttributeStatements: true } } }],
  ])('encryptAttributeStatements on %s encrypts the query’s assertion, but not a login’s', async (_, options) => {
    const own = await idpSite(sp, options);
    expect(await responseFor(own, sp)).not.toContain('Encrypted');
    const xml = await ask(own, sp, 'AttributeQuery', nameId('alice'));
    expect(xml).not.toContain('alice');
    const [response] = children(children(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS))[0]);
    const decryptor = new Decryptor(
      { keys: [softwareCredential(sp.signing)], recipient: '', legacy: [], limits: DEFAULT_LIMITS },
      new Set(),
    );
    expect(
      textOf(
        (await decryptor.decryptElement(children(response, 'saml:EncryptedAssertion')[0], 'saml:Assertion', true))
          .content,
      ),
    ).toContain('alice@example.org');
  });
});

describe('SOAP refusals', () => {
  const validQuery = (header = {}) => query(sp, 'AttributeQuery', alice, '', header);

  test.each([
    ['SIGNATURE_MISSING', () => validQuery()],
    ['SIGNER_UNTRUSTED', () => other.sign(validQuery())],
    ['DIGEST_MISMATCH', () => sp.sign(validQuery()).replace('</saml:Subject>', `$&${samlAttribute('mail')}`)],
    ['ISSUER_UNKNOWN', () => query(new MockSp('stranger'), 'AttributeQuery', alice)],
    ['MESSAGE_EXPIRED', () => sp.sign(validQuery({ IssueInstant: instant(-800) }))],
    ['MESSAGE_REPLAYED', () => sp.sign(validQuery({ ID: '_query' }))],
    ['MESSAGE_UNEXPECTED', () => sp.sign(query(sp, 'AuthnQuery', alice))],
    ['DESTINATION_MISMATCH', () => sp.sign(validQuery({ Destination: 'https://elsewhere.invalid/' }))],
  ])('%s gets the status Requester', async (code, make) => {
    await ask(site, sp, 'AttributeQuery', alice, '', { ID: '_query' });
    const { status, body } = await postSoap(site, `${site.idp}/AttributeService`, make());
    expect([status, statusOf(body)[0], values(body), site.lastRefusal.code]).toEqual([200, 'Requester', [], code]);
  });

  test('a query’s signature is verified even if signatureValidationPolicy is disabled', async () => {
    const own = await idpSite(sp, {
      idp: { signatureValidationPolicy: 'disabled' },
      peer: { allowQueriesForAnyUser: true },
    });
    await postSoap(own, `${own.idp}/AttributeService`, other.sign(query(sp, 'AttributeQuery', nameId('alice'))));
    expect(own.lastRefusal.code).toBe('SIGNER_UNTRUSTED');
  });

  test.each([
    ['a request that is not XML', () => 'hello'],
    ['nothing', () => ''],
    ['a query with no SOAP Envelope', () => sp.sign(validQuery())],
    ['an empty SOAP Body', () => soap('')],
    ['a SOAP Body with two messages', () => soap(sp.sign(validQuery()) + validQuery())],
    ['an Envelope with two Body elements', () => soap(sp.sign(validQuery())).replace('</s:Envelope>', '<s:Body/>$&')],
    [
      'an unknown mustUnderstand header',
      () => soap(sp.sign(validQuery())).replace('<s:Body>', '<s:Header><x s:mustUnderstand="1"/></s:Header>$&'),
    ],
  ])('%s gets a SOAP fault', async (_, make) => {
    const { status, body } = await site
      .agent()
      .request(`${site.idp}/AttributeService`, { method: 'POST', body: make() });
    expect([status, body]).toEqual([
      400,
      expect.stringContaining(`<soap:Envelope xmlns:soap="${NS.soap}"><soap:Body><soap:Fault><faultcode>soap:Client<`),
    ]);
  });
});

test('AuthnQuery answers from the live sessions that the peer takes part in', async () => {
  const credentials = { username: 'bob', password: 'builder' };
  const agent = site.agent();
  const [first] = [
    await responseFor(site, sp, agent, { credentials }),
    await responseFor(site, sp, site.agent(), { credentials }),
    await responseFor(site, other, site.agent(), { credentials }),
  ];
  const count = async (body = '', header = {}) =>
    (await ask(site, sp, 'AuthnQuery', nameIn(first), body, header)).match(/<saml:AuthnStatement /g)?.length ?? 0;
  const x509 = `<samlp:RequestedAuthnContext><saml:AuthnContextClassRef>${contextClass('X509')}</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>`;
  expect([
    await count(),
    await count('', { SessionIndex: attributeIn(first, 'SessionIndex') }),
    await count(x509),
  ]).toEqual([2, 1, 0]);
  await agent.logOut(`${site.idp}/logout`, sp.url);
  expect(await count()).toBe(1);
});

test.each([
  ['alice', 'https://app.invalid/docs/a', ['Read', 'Write'], 'Permit'],
  ['alice', 'https://app.invalid/docs/a', ['Read', 'Delete'], 'Deny'],
  ['bob', 'https://app.invalid/docs/a', ['Read'], 'Deny'],
  ['alice', 'https://app.invalid/docs/../admin', ['Read'], 'Deny'],
  ['alice', 'https://app.invalid/docs/..%2fadmin', ['Read'], 'Deny'],
  ['bob', 'https://open.invalid/x', ['Read'], 'Permit'],
  ['bob', 'https://open.invalid.elsewhere.invalid/', ['Read'], 'Deny'],
  ['bob', '/files/a', ['Anything'], 'Permit'],
  ['bob', '/files/../a', ['Read'], 'Deny'],
])('AuthzDecisionQuery: %s on %s for %j is %s', async (name, Resource, actions, decision) => {
  const body = actions.map((action) => `<saml:Action Namespace="urn:n">${action}</saml:Action>`).join('');
  expect(
    attributeIn(await ask(site, trusted, 'AuthzDecisionQuery', nameId(name), body, { Resource }), 'Decision'),
  ).toBe(decision);
});

test('a signed error Response echoes the request’s ID only if it is a short, valid XML name', async () => {
  const echoOf = async (ID) => {
    const unsigned = query(sp, 'AttributeQuery', nameId('x'), '', { ID });
    return attributeIn((await postSoap(site, `${site.idp}/AttributeService`, unsigned)).body, 'InResponseTo');
  };
  expect([await echoOf('_a.1'), await echoOf('any text'), await echoOf('a'.repeat(300))]).toEqual([
    '_a.1',
    undefined,
    undefined,
  ]);
});

test.each([
  ['no Action', { Resource: 'https://open.invalid' }, ''],
  ['no Resource', {}, '<saml:Action Namespace="urn:x">Read</saml:Action>'],
])('an AuthzDecisionQuery with %s is refused, and not permitted', async (_, header, body) => {
  const answer = await ask(site, sp, 'AuthzDecisionQuery', alice, body, header);
  expect([statusOf(answer)[0], site.lastRefusal.code]).toEqual(['Requester', 'MESSAGE_INVALID']);
});
