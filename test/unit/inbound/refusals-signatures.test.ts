import { createHmac } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { expectRefusal, spSite, tryLogin } from '../../support/flows.js';
import { issue, key } from '../../support/keys.js';
import { MockIdp, nameId } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { attributeIn, encryptXml, ENVELOPED, NS, SIGNATURE, signXml } from '../../support/xml.js';

const idp = new MockIdp('idp');
const stranger = key('stranger');
const encrypted = (xml) => encryptXml('EncryptedAssertion', xml, key('sp decryption'));
const spoiled = (xml) => xml.replace(/(<ds:SignatureValue>)(.)/, (_, tag, first) => tag + (first === 'A' ? 'B' : 'A'));

describe('every cell of the policy table', () => {
  const signing = { none: (xml) => xml, valid: (xml) => idp.sign(xml), invalid: (xml) => spoiled(idp.sign(xml)) };
  const OK = undefined;
  const MISSING = 'SIGNATURE_MISSING';
  const INVALID = 'SIGNATURE_INVALID';
  const INNER = 'ASSERTION_NOT_SIGNED';
  // The Response's signature by row and the assertion's by column: none, valid, invalid.
  const own = [
    [MISSING, OK, INVALID],
    [INNER, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const either = [
    [MISSING, OK, INVALID],
    [OK, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const ifPresent = [
    [OK, OK, INVALID],
    [OK, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const nothing = [
    [OK, OK, OK],
    [OK, OK, OK],
    [OK, OK, OK],
  ];

  test.each([
    ['required', true, own],
    ['optional', true, own],
    ['required', false, either],
    ['optional', false, ifPresent],
    ['disabled', false, nothing],
  ])(
    '%s, wantAssertionsSigned %s, clear and encrypted',
    async (signatureValidationPolicy, wantAssertionsSigned, table) => {
      const site = await spSite(idp, {
        sp: { signatureValidationPolicy, wantAssertionsSigned, allowUnsignedLogins: table[0][0] === OK },
      });
      for (const wrap of [signing.none, encrypted]) {
        for (const [row, outer] of Object.values(signing).entries()) {
          for (const [column, inner] of Object.values(signing).entries()) {
            const { code, session } = await tryLogin(site, (to) =>
              outer(idp.response(to, wrap(inner(idp.assertion(to))))),
            );
            const expected = table[row][column];
            expect([row, column, code, session?.userId]).toEqual([
              row,
              column,
              expected,
              expected ? undefined : 'alice',
            ]);
          }
        }
      }
    },
  );

  test.each([
    ['disabled', true, true, 'CONFIG_CONFLICT'],
    ['disabled', false, false, 'UNSIGNED_LOGINS'],
    ['optional', false, false, 'UNSIGNED_LOGINS'],
  ])(
    '%s, wantAssertionsSigned %s, allowUnsignedLogins %s does not load',
    async (signatureValidationPolicy, wantAssertionsSigned, allowUnsignedLogins, code) => {
      await expect(
        spSite(idp, { sp: { signatureValidationPolicy, wantAssertionsSigned, allowUnsignedLogins } }),
      ).rejects.toThrow(code);
    },
  );

  test('allowUnsignedLogins warns at every start', async () => {
    const site = await spSite(idp, {
      sp: { signatureValidationPolicy: 'optional', wantAssertionsSigned: false, allowUnsignedLogins: true },
    });
    expect(site.logs).toContainEqual(expect.objectContaining({ level: 'warn', code: 'UNSIGNED_LOGINS' }));
  });
});

describe('one thing spoiled', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp, { sp: { wantAssertionsSigned: false } })));

  const evil = (to, header = {}) => idp.assertion({ ...to, subject: nameId('mallory'), header });
  const unsigned = (xml) => xml.replace(SIGNATURE, '');
  const insert = (xml, content) => xml.replace('</saml:Issuer>', `</saml:Issuer>${content}`);
  const twice = (pattern) => (good) => good.replace(pattern, '$&$&');
  const signedWith = (options) => (_, to) => idp.sign(idp.assertion(to), 'Assertion', options);
  const withHmac = (good) => {
    const relabelled = good.replace(`${NS.more}rsa-sha256`, `${NS.more}hmac-sha256`);
    const signedInfo = /<ds:SignedInfo>.*<\/ds:SignedInfo>/
      .exec(relabelled)[0]
      .replace('>', ` xmlns:ds="${NS.ds}">`)
      .replace(/<([\w:]+)([^<>]*)\/>/g, '<$1$2></$1>');
    return relabelled.replace(
      /(<ds:SignatureValue>)[^<]*/,
      `$1${createHmac('sha256', idp.signing.certificate.pem).update(signedInfo).digest('base64')}`,
    );
  };

  /** Each takes a signed assertion, and gives what is sent in its place. */
  const cases = {
    'a changed NameID': ['DIGEST_MISMATCH', (good) => good.replace('>alice<', '>mallory<')],
    'a changed attribute': ['DIGEST_MISMATCH', (good) => good.replace('alice@', 'mallory@')],
    'a changed digest': ['SIGNATURE_INVALID', (good) => good.replace(/(<ds:DigestValue>)..../, '$1AAAA')],
    'an empty signature value': ['SIGNATURE_INVALID', (good) => good.replace(/(<ds:SignatureValue>)[^<]*/, '$1')],
    'a stripped signature': ['SIGNATURE_MISSING', unsigned],
    'a signature in a foreign namespace': ['MESSAGE_INVALID', (good) => good.replace(`"${NS.ds}"`, '"urn:other"')],
    'the signature moved to another assertion': [
      'SIGNATURE_MISPLACED',
      (good, to) => insert(evil(to), SIGNATURE.exec(good)[0]),
    ],
    'the signature moved to another with its ID': [
      'DIGEST_MISMATCH',
      (good, to) => insert(evil(to, { ID: attributeIn(good, 'ID') }), SIGNATURE.exec(good)[0]),
    ],
    'the signature moved into the Subject': [
      'SIGNATURE_MISPLACED',
      (good) => unsigned(good).replace('<saml:Subject>', `$&${SIGNATURE.exec(good)[0]}`),
    ],
    'the signed one inside another’s Advice': [
      'SIGNATURE_MISSING',
      (good, to) => evil(to).replace('</saml:Conditions>', `$&<saml:Advice>${good}</saml:Advice>`),
    ],
    'the signed one inside its signature’s Object': [
      'ASSERTION_MULTIPLE',
      (good, to) =>
        insert(
          evil(to),
          SIGNATURE.exec(good)[0].replace('</ds:Signature>', `<ds:Object>${unsigned(good)}</ds:Object>$&`),
        ),
    ],
    'an unsigned one inside the KeyInfo': [
      'ASSERTION_MULTIPLE',
      (good, to) => good.replace('</ds:KeyInfo>', `${evil(to)}$&`),
    ],
    'an Object in the signature': ['SIGNATURE_MALFORMED', (good) => good.replace('</ds:Signature>', '<ds:Object/>$&')],
    ...Object.fromEntries(
      ['SignedInfo', 'Reference', 'Transforms'].map((name) => [
        `a stranger in ${name}`,
        ['SIGNATURE_MALFORMED', (good) => good.replace(`</ds:${name}>`, '<ds:Other/>$&')],
      ]),
    ),
    'a stranger in place of a Transform': [
      'SIGNATURE_MALFORMED',
      (good) => good.replace(`<ds:Transform Algorithm="${NS.exclusive}"`, `<ds:Other Algorithm="${NS.exclusive}"`),
    ],
    ...Object.fromEntries(
      [ENVELOPED, NS.exclusive].map((uri) => [
        `an XPath in the transform ${uri}`,
        [
          'SIGNATURE_MALFORMED',
          (good) =>
            good.replace(`Transform Algorithm="${uri}"/>`, `Transform Algorithm="${uri}"><ds:XPath/></ds:Transform>`),
        ],
      ]),
    ),
    'a long PrefixList': [
      'LIMIT_EXCEEDED',
      (good) =>
        good.replace(
          `Transform Algorithm="${NS.exclusive}"/>`,
          `Transform Algorithm="${NS.exclusive}"><InclusiveNamespaces xmlns="${NS.exclusive}" PrefixList="${'a '.repeat(2000)}"/></ds:Transform>`,
        ),
    ],
    'a control character': ['XML_MALFORMED|DECRYPTION_FAILED', (good) => good.replace('>alice<', '>alice\u0001<')],
    'a bad reference before a comment': [
      'XML_MALFORMED|DECRYPTION_FAILED',
      (good) => good.replace('>alice<', '>alice&#0;<!----><'),
    ],
    'a duplicate ID': [
      'XML_DUPLICATE_ID',
      (good) => good.replace('<ds:KeyInfo>', `<ds:KeyInfo Id="${attributeIn(good, 'ID')}">`),
    ],
    'a bloated SignedInfo': [
      'SIGNATURE_MALFORMED',
      (good) => good.replace('</ds:DigestValue>', `${'<a/>'.repeat(30)}$&`),
    ],
    'a SignedInfo full of comments': [
      'SIGNATURE_MALFORMED',
      (good) => good.replace('</ds:SignedInfo>', `${'<!---->'.repeat(300)}$&`),
    ],
    'two signatures': ['SIGNATURE_MALFORMED', twice(SIGNATURE)],
    'two SignedInfos': ['SIGNATURE_MALFORMED', twice(/<ds:SignedInfo>.*<\/ds:SignedInfo>/)],
    'two References': ['SIGNATURE_MALFORMED', signedWith({ alsoSign: 'Assertion' })],
    'two DigestValues': ['SIGNATURE_MALFORMED', twice(/<ds:DigestValue>.*<\/ds:DigestValue>/)],
    'a third transform': [
      'SIGNATURE_MALFORMED',
      signedWith({ reference: { transforms: [ENVELOPED, NS.exclusive, NS.exclusive] } }),
    ],
    'an XSLT transform': [
      'SIGNATURE_MALFORMED',
      (good) =>
        good.replace(
          `<ds:Transform Algorithm="${NS.exclusive}"`,
          '<ds:Transform Algorithm="http://www.w3.org/TR/1999/REC-xslt-19991116"',
        ),
    ],
    'no enveloped transform': ['SIGNATURE_MALFORMED', signedWith({ reference: { transforms: [NS.exclusive] } })],
    'an unknown canonicalisation': ['SIGNATURE_MALFORMED', (good) => good.replace(NS.exclusive, 'urn:other')],
    'the empty URI': ['SIGNATURE_MALFORMED', signedWith({ reference: { isEmptyUri: true } })],
    'HMAC keyed with the certificate': ['ALGORITHM_UNSUPPORTED', withHmac],
    'an unknown signature algorithm': ['ALGORITHM_UNSUPPORTED', (good) => good.replace('rsa-sha256', 'rsa-md5')],
    'an unknown digest': ['ALGORITHM_UNSUPPORTED', (good) => good.replace('xmlenc#sha256', 'xmlenc#ripemd160')],
    'a SHA-1 signature': ['ALGORITHM_LEGACY', signedWith({ signatureAlgorithm: `${NS.ds}rsa-sha1` })],
    'a SHA-1 digest': ['ALGORITHM_LEGACY', signedWith({ reference: { digestAlgorithm: `${NS.ds}sha1` } })],
    'a key that is only in KeyInfo': ['SIGNER_UNTRUSTED', (_, to) => signXml(evil(to), 'Assertion', stranger)],
    'a stranger’s key under the IdP’s subject': [
      'SIGNER_UNTRUSTED',
      (_, to) => signXml(evil(to), 'Assertion', issue('idp', { privateKey: stranger.privateKey })),
    ],
    'a stranger’s key beside the IdP’s certificate': [
      'SIGNATURE_INVALID',
      (_, to) => signXml(evil(to), 'Assertion', stranger, { certificates: idp.signing.chain }),
    ],
    'a processing instruction in the NameID': [
      'XML_INSTRUCTION_FORBIDDEN',
      (good) => good.replace('>alice<', '>al<?x ice?><'),
    ],
    'an entity': ['XML_MALFORMED|DECRYPTION_FAILED', (good) => good.replace('>alice<', '>&name;<')],
    'a lone surrogate': ['XML_MALFORMED|DECRYPTION_FAILED', (good) => good.replace('>alice<', '>alice&#xD800;<')],
    'an unsigned sibling before': ['SIGNATURE_MISSING|DECRYPTION_FAILED', (good, to) => evil(to) + good],
    'an unsigned sibling after': ['SIGNATURE_MISSING|DECRYPTION_FAILED', (good, to) => good + evil(to)],
    'the signed one twice': ['XML_DUPLICATE_ID|DECRYPTION_FAILED', (good) => good + good],
  };

  test('unspoiled, it logs in', async () => {
    expect((await tryLogin(site, (to) => idp.login(to))).session.userId).toBe('alice');
    expect(
      (await tryLogin(site, (to) => idp.response(to, encrypted(idp.sign(idp.assertion(to)))))).session.userId,
    ).toBe('alice');
  });

  test.each(Object.entries(cases))('%s, in the clear and inside an EncryptedAssertion', async (_, [codes, spoil]) => {
    const [clear, inside = clear] = codes.split('|');
    expectRefusal(await tryLogin(site, (to) => idp.response(to, spoil(idp.sign(idp.assertion(to)), to))), clear);
    expectRefusal(
      await tryLogin(site, (to) => idp.response(to, encrypted(spoil(idp.sign(idp.assertion(to)), to)))),
      inside,
    );
  });

  const signedResponse = (to) => idp.sign(idp.response(to, idp.assertion(to)));
  const extensions = (xml) => `<samlp:Extensions>${xml}</samlp:Extensions>`;

  test.each([
    [
      'a signed Response wrapped in another',
      'ASSERTION_MULTIPLE',
      (to) => insert(idp.response(to, evil(to)), extensions(signedResponse(to))),
    ],
    [
      'a signed failure wrapped around a forged login',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, evil(to)), extensions(idp.sign(idp.response(to, '')))),
    ],
    [
      'a Response’s signature on another',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, evil(to)), SIGNATURE.exec(signedResponse(to))[0]),
    ],
    [
      'a signed assertion moved into Extensions',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, ''), extensions(idp.sign(idp.assertion(to)))),
    ],
    [
      'a clear assertion beside an encrypted one',
      'SIGNATURE_MISSING',
      (to) => idp.response(to, encrypted(idp.sign(idp.assertion(to))) + evil(to)),
    ],
    [
      'a clear assertion inside an EncryptedAssertion',
      'ASSERTION_MULTIPLE',
      (to) =>
        idp.response(to, encrypted(idp.sign(idp.assertion(to))).replace('</saml:EncryptedAssertion>', `${evil(to)}$&`)),
    ],
    [
      'plaintext that repeats the Response’s ID',
      'XML_DUPLICATE_ID',
      (to) => idp.response(to, encrypted(idp.sign(evil(to, { ID: '_same' }))), { ID: '_same' }),
    ],
    [
      'a swapped ciphertext under a signed Response',
      'DIGEST_MISMATCH',
      (to) =>
        idp
          .sign(idp.response(to, encrypted(idp.assertion(to))))
          .replace(/<saml:EncryptedAssertion.*EncryptedAssertion>/, encrypted(evil(to))),
    ],
    ['a DTD', 'XML_DTD_FORBIDDEN', (to) => `<!DOCTYPE r [<!ENTITY name "alice">]>${idp.login(to)}`],
    [
      'a DTD in the plaintext',
      'XML_DTD_FORBIDDEN',
      (to) => idp.response(to, encrypted(`<!DOCTYPE r>${idp.sign(idp.assertion(to))}`)),
    ],
    ['a second root', 'XML_MALFORMED', (to) => idp.login(to) + idp.response(to, evil(to))],
  ])('%s', async (_, code, make) => expectRefusal(await tryLogin(site, make), code));
});

describe('with two IdPs', () => {
  const other = new MockIdp('other');
  let site;
  beforeAll(async () => {
    const objects = [
      sp({ peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: true, wantAssertionsSigned: false }),
      filePeer('idp'),
      filePeer('other'),
    ];
    site = await Site.start(objects, { files: { ...idp.files(), ...other.files() } });
  });
  const at = (peer) => `?idp=${encodeURIComponent(peer.entityId)}`;

  test('the same name from each is another user', async () => {
    expect((await tryLogin(site, (to) => idp.login(to), at(idp))).session.userId).toBe(`${idp.entityId}!alice`);
    expect((await tryLogin(site, (to) => other.login(to), at(other))).session.userId).toBe(`${other.entityId}!alice`);
  });

  test.each([
    [
      'one’s key under the other’s issuer',
      idp,
      'SIGNER_UNTRUSTED',
      (to) => idp.response(to, other.sign(idp.assertion(to))),
    ],
    [
      'one’s signed Response around the other’s name',
      other,
      'ISSUER_MISMATCH',
      (to) => other.sign(other.response(to, idp.assertion(to))),
    ],
    [
      'one’s Response around the other’s signed assertion',
      other,
      'SIGNER_UNTRUSTED',
      (to) => other.response(to, idp.sign(idp.assertion(to))),
    ],
    ['one’s answer to a request to the other', idp, 'ISSUER_MISMATCH', (to) => other.login(to)],
    ['an issuer that is no peer', idp, 'ISSUER_UNKNOWN', (to) => new MockIdp('stranger').login(to)],
  ])('%s', async (_, asked, code, make) => expectRefusal(await tryLogin(site, make, at(asked)), code));
});

test.each([
  ['SHA1', idp, { signatureAlgorithm: `${NS.ds}rsa-sha1`, reference: { digestAlgorithm: `${NS.ds}sha1` } }],
  ['RSA_1024', new MockIdp('short', { signing: key('short', 'rsa-1024') }), {}],
])('%s is accepted only where it is listed', async (name, peer, options) => {
  const make = (to) => peer.response(to, peer.sign(peer.assertion(to), 'Assertion', options));
  const site = await spSite(peer);
  expectRefusal(await tryLogin(site, make), 'ALGORITHM_LEGACY');
  await site.change('SamlMetadata', peer.name, { overrides: { allowLegacyAlgorithms: [name] } });
  expect((await tryLogin(site, make)).session.userId).toBe('alice');
});

test('where unsigned logins are allowed, one cannot use up the ID of a signed assertion', async () => {
  const lax = { signatureValidationPolicy: 'optional', wantAssertionsSigned: false, allowUnsignedLogins: true };
  const site = await spSite(idp, { sp: lax });
  const header = { ID: '_foreseen' };
  await tryLogin(site, (to) => idp.response(to, idp.assertion({ ...to, header })));
  expect((await tryLogin(site, (to) => idp.login(to, { header }))).session?.userId).toBe('alice');
  expectRefusal(await tryLogin(site, (to) => idp.login(to, { header })), 'MESSAGE_REPLAYED');
});
