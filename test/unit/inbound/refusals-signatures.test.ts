import { createHmac } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { expectRefusal, spSite, tryLogin } from '../../support/flows.js';
import { issue, key } from '../../support/keys.js';
import { MockIdp, nameId } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { attributeIn, encryptXml, ENVELOPED, NS, SIGNATURE, signXml } from '../../support/xml.js';

const idp = new MockIdp('idp');
const untrustedKey = key('stranger');
const encrypted = (xml) => encryptXml('EncryptedAssertion', xml, key('sp decryption'));
const corruptSignature = (xml) =>
  xml.replace(/(<ds:SignatureValue>)(.)/, (_, tag, first) => tag + (first === 'A' ? 'B' : 'A'));

describe('the signature policy, for each combination of Response signature and assertion signature', () => {
  const signing = {
    none: (xml) => xml,
    valid: (xml) => idp.sign(xml),
    invalid: (xml) => corruptSignature(idp.sign(xml)),
  };
  const OK = undefined;
  const MISSING = 'SIGNATURE_MISSING';
  const INVALID = 'SIGNATURE_INVALID';
  const ASSERTION_UNSIGNED = 'ASSERTION_NOT_SIGNED';
  // Rows are the Response's signature, and columns are the assertion's. Both are in the order: none, valid, invalid.
  const assertionRequired = [
    [MISSING, OK, INVALID],
    [ASSERTION_UNSIGNED, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const eitherRequired = [
    [MISSING, OK, INVALID],
    [OK, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const verifiedIfPresent = [
    [OK, OK, INVALID],
    [OK, OK, INVALID],
    [INVALID, INVALID, INVALID],
  ];
  const neverVerified = [
    [OK, OK, OK],
    [OK, OK, OK],
    [OK, OK, OK],
  ];

  test.each([
    ['required', true, assertionRequired],
    ['optional', true, assertionRequired],
    ['required', false, eitherRequired],
    ['optional', false, verifiedIfPresent],
    ['disabled', false, neverVerified],
  ])(
    'policy %s with wantAssertionsSigned %s is enforced for unencrypted and encrypted assertions',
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
    'policy %s with wantAssertionsSigned %s and allowUnsignedLogins %s is a configuration error',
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

describe('a signed message with one thing tampered with', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp, { sp: { wantAssertionsSigned: false } })));

  const forgedAssertion = (to, header = {}) => idp.assertion({ ...to, subject: nameId('mallory'), header });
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

  /**
   * Each case has an error code and a function that turns a signed assertion into the XML to send. In `A|B`, A is the
   * code for an unencrypted assertion and B for an encrypted one.
   */
  const cases = {
    'a changed NameID': ['DIGEST_MISMATCH', (good) => good.replace('>alice<', '>mallory<')],
    'a changed attribute': ['DIGEST_MISMATCH', (good) => good.replace('alice@', 'mallory@')],
    'a changed digest': ['SIGNATURE_INVALID', (good) => good.replace(/(<ds:DigestValue>)..../, '$1AAAA')],
    'an empty signature value': ['SIGNATURE_INVALID', (good) => good.replace(/(<ds:SignatureValue>)[^<]*/, '$1')],
    'a stripped signature': ['SIGNATURE_MISSING', unsigned],
    'a signature in a foreign namespace': ['MESSAGE_INVALID', (good) => good.replace(`"${NS.ds}"`, '"urn:other"')],
    'the signature moved to another assertion': [
      'SIGNATURE_MISPLACED',
      (good, to) => insert(forgedAssertion(to), SIGNATURE.exec(good)[0]),
    ],
    'the signature moved to another assertion with the same ID': [
      'DIGEST_MISMATCH',
      (good, to) => insert(forgedAssertion(to, { ID: attributeIn(good, 'ID') }), SIGNATURE.exec(good)[0]),
    ],
    'the signature moved into the Subject': [
      'SIGNATURE_MISPLACED',
      (good) => unsigned(good).replace('<saml:Subject>', `$&${SIGNATURE.exec(good)[0]}`),
    ],
    'the signed assertion inside a forged assertion’s Advice': [
      'SIGNATURE_MISSING',
      (good, to) => forgedAssertion(to).replace('</saml:Conditions>', `$&<saml:Advice>${good}</saml:Advice>`),
    ],
    'the signed assertion inside its signature’s Object': [
      'ASSERTION_MULTIPLE',
      (good, to) =>
        insert(
          forgedAssertion(to),
          SIGNATURE.exec(good)[0].replace('</ds:Signature>', `<ds:Object>${unsigned(good)}</ds:Object>$&`),
        ),
    ],
    'an unsigned assertion inside the KeyInfo': [
      'ASSERTION_MULTIPLE',
      (good, to) => good.replace('</ds:KeyInfo>', `${forgedAssertion(to)}$&`),
    ],
    'an Object in the signature': ['SIGNATURE_MALFORMED', (good) => good.replace('</ds:Signature>', '<ds:Object/>$&')],
    ...Object.fromEntries(
      ['SignedInfo', 'Reference', 'Transforms'].map((name) => [
        `an unexpected element in ${name}`,
        ['SIGNATURE_MALFORMED', (good) => good.replace(`</ds:${name}>`, '<ds:Other/>$&')],
      ]),
    ),
    'an unexpected element in place of a Transform': [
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
    'an invalid character reference before a comment': [
      'XML_MALFORMED|DECRYPTION_FAILED',
      (good) => good.replace('>alice<', '>alice&#0;<!----><'),
    ],
    'a duplicate ID': [
      'XML_DUPLICATE_ID',
      (good) => good.replace('<ds:KeyInfo>', `<ds:KeyInfo Id="${attributeIn(good, 'ID')}">`),
    ],
    'a SignedInfo with too many elements': [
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
    'an empty Reference URI': ['SIGNATURE_MALFORMED', signedWith({ reference: { isEmptyUri: true } })],
    'HMAC keyed with the certificate': ['ALGORITHM_UNSUPPORTED', withHmac],
    'an unknown signature algorithm': ['ALGORITHM_UNSUPPORTED', (good) => good.replace('rsa-sha256', 'rsa-md5')],
    'an unknown digest': ['ALGORITHM_UNSUPPORTED', (good) => good.replace('xmlenc#sha256', 'xmlenc#ripemd160')],
    'a SHA-1 signature': ['ALGORITHM_LEGACY', signedWith({ signatureAlgorithm: `${NS.ds}rsa-sha1` })],
    'a SHA-1 digest': ['ALGORITHM_LEGACY', signedWith({ reference: { digestAlgorithm: `${NS.ds}sha1` } })],
    'a key that is only in KeyInfo': [
      'SIGNER_UNTRUSTED',
      (_, to) => signXml(forgedAssertion(to), 'Assertion', untrustedKey),
    ],
    'an untrusted key in a certificate with the IdP’s subject name': [
      'SIGNER_UNTRUSTED',
      (_, to) => signXml(forgedAssertion(to), 'Assertion', issue('idp', { privateKey: untrustedKey.privateKey })),
    ],
    'a signature by an untrusted key with the IdP’s certificate in KeyInfo': [
      'SIGNATURE_INVALID',
      (_, to) => signXml(forgedAssertion(to), 'Assertion', untrustedKey, { certificates: idp.signing.chain }),
    ],
    'a processing instruction in the NameID': [
      'XML_INSTRUCTION_FORBIDDEN',
      (good) => good.replace('>alice<', '>al<?x ice?><'),
    ],
    'an undeclared entity reference': [
      'XML_MALFORMED|DECRYPTION_FAILED',
      (good) => good.replace('>alice<', '>&name;<'),
    ],
    'a lone surrogate': ['XML_MALFORMED|DECRYPTION_FAILED', (good) => good.replace('>alice<', '>alice&#xD800;<')],
    'an unsigned assertion before the signed one': [
      'SIGNATURE_MISSING|DECRYPTION_FAILED',
      (good, to) => forgedAssertion(to) + good,
    ],
    'an unsigned assertion after the signed one': [
      'SIGNATURE_MISSING|DECRYPTION_FAILED',
      (good, to) => good + forgedAssertion(to),
    ],
    'two copies of the signed assertion': ['XML_DUPLICATE_ID|DECRYPTION_FAILED', (good) => good + good],
  };

  test('without tampering, the login succeeds', async () => {
    expect((await tryLogin(site, (to) => idp.login(to))).session.userId).toBe('alice');
    expect(
      (await tryLogin(site, (to) => idp.response(to, encrypted(idp.sign(idp.assertion(to)))))).session.userId,
    ).toBe('alice');
  });

  test.each(Object.entries(cases))(
    '%s is refused, both unencrypted and inside an EncryptedAssertion',
    async (_, [codes, tamper]) => {
      const [clear, inside = clear] = codes.split('|');
      expectRefusal(await tryLogin(site, (to) => idp.response(to, tamper(idp.sign(idp.assertion(to)), to))), clear);
      expectRefusal(
        await tryLogin(site, (to) => idp.response(to, encrypted(tamper(idp.sign(idp.assertion(to)), to)))),
        inside,
      );
    },
  );

  const signedResponse = (to) => idp.sign(idp.response(to, idp.assertion(to)));
  const extensions = (xml) => `<samlp:Extensions>${xml}</samlp:Extensions>`;

  test.each([
    [
      'a signed Response wrapped in another',
      'ASSERTION_MULTIPLE',
      (to) => insert(idp.response(to, forgedAssertion(to)), extensions(signedResponse(to))),
    ],
    [
      'a signed Response with no assertion in the Extensions of a forged one',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, forgedAssertion(to)), extensions(idp.sign(idp.response(to, '')))),
    ],
    [
      'a Response’s signature copied to another Response',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, forgedAssertion(to)), SIGNATURE.exec(signedResponse(to))[0]),
    ],
    [
      'a signed assertion moved into Extensions',
      'SIGNATURE_MISPLACED',
      (to) => insert(idp.response(to, ''), extensions(idp.sign(idp.assertion(to)))),
    ],
    [
      'an unsigned plaintext assertion beside an encrypted one',
      'SIGNATURE_MISSING',
      (to) => idp.response(to, encrypted(idp.sign(idp.assertion(to))) + forgedAssertion(to)),
    ],
    [
      'a plaintext assertion inside an EncryptedAssertion',
      'ASSERTION_MULTIPLE',
      (to) =>
        idp.response(
          to,
          encrypted(idp.sign(idp.assertion(to))).replace('</saml:EncryptedAssertion>', `${forgedAssertion(to)}$&`),
        ),
    ],
    [
      'plaintext that repeats the Response’s ID',
      'XML_DUPLICATE_ID',
      (to) => idp.response(to, encrypted(idp.sign(forgedAssertion(to, { ID: '_same' }))), { ID: '_same' }),
    ],
    [
      'a swapped ciphertext under a signed Response',
      'DIGEST_MISMATCH',
      (to) =>
        idp
          .sign(idp.response(to, encrypted(idp.assertion(to))))
          .replace(/<saml:EncryptedAssertion.*EncryptedAssertion>/, encrypted(forgedAssertion(to))),
    ],
    ['a DTD', 'XML_DTD_FORBIDDEN', (to) => `<!DOCTYPE r [<!ENTITY name "alice">]>${idp.login(to)}`],
    [
      'a DTD in the plaintext',
      'XML_DTD_FORBIDDEN',
      (to) => idp.response(to, encrypted(`<!DOCTYPE r>${idp.sign(idp.assertion(to))}`)),
    ],
    ['a second root element', 'XML_MALFORMED', (to) => idp.login(to) + idp.response(to, forgedAssertion(to))],
  ])('%s is refused', async (_, code, make) => expectRefusal(await tryLogin(site, make), code));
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
  const loginQueryFor = (peer) => `?idp=${encodeURIComponent(peer.entityId)}`;

  test('the same NameID from each IdP gives a different user ID', async () => {
    expect((await tryLogin(site, (to) => idp.login(to), loginQueryFor(idp))).session.userId).toBe(
      `${idp.entityId}!alice`,
    );
    expect((await tryLogin(site, (to) => other.login(to), loginQueryFor(other))).session.userId).toBe(
      `${other.entityId}!alice`,
    );
  });

  test.each([
    [
      'an assertion signed with one IdP’s key that names the other as Issuer',
      idp,
      'SIGNER_UNTRUSTED',
      (to) => idp.response(to, other.sign(idp.assertion(to))),
    ],
    [
      'one IdP’s signed Response containing an assertion issued by the other',
      other,
      'ISSUER_MISMATCH',
      (to) => other.sign(other.response(to, idp.assertion(to))),
    ],
    [
      'one IdP’s Response containing the other’s signed assertion',
      other,
      'SIGNER_UNTRUSTED',
      (to) => other.response(to, idp.sign(idp.assertion(to))),
    ],
    ['one IdP’s Response to a request that was sent to the other', idp, 'ISSUER_MISMATCH', (to) => other.login(to)],
    ['an Issuer that is not a configured peer', idp, 'ISSUER_UNKNOWN', (to) => new MockIdp('stranger').login(to)],
  ])('%s is refused', async (_, requestedIdp, code, make) =>
    expectRefusal(await tryLogin(site, make, loginQueryFor(requestedIdp)), code),
  );
});

test.each([
  ['SHA1', idp, { signatureAlgorithm: `${NS.ds}rsa-sha1`, reference: { digestAlgorithm: `${NS.ds}sha1` } }],
  ['RSA_1024', new MockIdp('short', { signing: key('short', 'rsa-1024') }), {}],
])('%s is accepted only if the peer has it in allowLegacyAlgorithms', async (name, peer, options) => {
  const make = (to) => peer.response(to, peer.sign(peer.assertion(to), 'Assertion', options));
  const site = await spSite(peer);
  expectRefusal(await tryLogin(site, make), 'ALGORITHM_LEGACY');
  await site.change('SamlMetadata', peer.name, { overrides: { allowLegacyAlgorithms: [name] } });
  expect((await tryLogin(site, make)).session.userId).toBe('alice');
});

test('with allowUnsignedLogins, an unsigned assertion cannot mark the ID of a signed one as used', async () => {
  const lax = { signatureValidationPolicy: 'optional', wantAssertionsSigned: false, allowUnsignedLogins: true };
  const site = await spSite(idp, { sp: lax });
  const header = { ID: '_foreseen' };
  await tryLogin(site, (to) => idp.response(to, idp.assertion({ ...to, header })));
  expect((await tryLogin(site, (to) => idp.login(to, { header }))).session?.userId).toBe('alice');
  expectRefusal(await tryLogin(site, (to) => idp.login(to, { header })), 'MESSAGE_REPLAYED');
});
