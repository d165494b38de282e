import { constants, createCipheriv, createHash, publicEncrypt, randomBytes } from 'node:crypto';
import forge from 'node-forge';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { SignetError } from '../../../src/util/errors.js';
import { softwareCredential } from '../../../src/security/keystore/private-key.js';
import { parseXml } from '../../../src/xml/parse.js';
import { CIPHERS, KEY_TRANSPORTS } from '../../../src/security/algorithms.js';
import { Decryptor } from '../../../src/security/encryption/decrypt.js';
import { unwrapKey } from '../../../src/security/encryption/unwrap.js';
import { beginAtSp, expectRefusal, idpSite, responseFor, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { keyDescriptor, MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { ALICE_ATTRIBUTES, keystore, idpAndSp, Site } from '../../support/site.js';
import { base64, encryptXml, NS, statusOf } from '../../support/xml.js';

const idp = new MockIdp('idp');
const spKey = key('sp decryption');
const encryptedLogin =
  (options, { to = spKey, parts = {}, edit = (xml) => xml } = {}) =>
  (target) =>
    idp.response(
      target,
      encryptXml('EncryptedAssertion', edit(idp.sign(idp.assertion({ ...target, ...parts }))), to, options),
    );

describe('all 36 combinations of key transport, cipher and key placement, from a Signet IdP to a Signet SP', () => {
  let site;
  beforeAll(async () => {
    const attributes = [{ name: 'mail', encrypt: true }, { name: 'groups' }];
    site = await Site.start(
      idpAndSp({
        idp: { encryptAssertions: true },
        sp: { allowLegacyAlgorithms: ['RSA1_5'] },
        template: { attributes },
      }),
    );
  });
  const settings = Object.keys(KEY_TRANSPORTS).flatMap((transport) =>
    Object.keys(CIPHERS).flatMap((cipher) => ['INLINE', 'PEER'].map((placement) => [transport, cipher, placement])),
  );

  test.each(settings)(
    'a login succeeds with %s, %s and key placement %s',
    async (keyEncryptionAlgorithm, encryptionAlgorithm, keyPlacement) => {
      await site.change('SamlIdPEndpoint', 'idp', { keyEncryptionAlgorithm, encryptionAlgorithm, keyPlacement });
      const agent = site.agent();
      const { body } = await agent.logIn(`${site.sp}/login`);
      expect(body).toContain(
        `<dt>Attribute</dt><dd>Encrypted with ${encryptionAlgorithm}; key transport ${keyEncryptionAlgorithm}<`,
      );
      expect((await sessionOf(agent, site.sp)).attributes).toEqual(ALICE_ATTRIBUTES);
      expect(agent.messages.at(-1).xml.includes('</xenc:EncryptedData><xenc:EncryptedKey')).toBe(
        keyPlacement === 'PEER',
      );
    },
  );

  test('20 encrypted attributes share one key, so they stay within limits.encryptedKeys', async () => {
    const attributes = Array.from({ length: 20 }, (_, at) => ({ name: `a${at}`, value: 'x', encrypt: true }));
    await site.change('SamlAssertionConstructionTemplate', 'template', { attributes });
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    expect(Object.keys((await sessionOf(agent, site.sp)).attributes)).toHaveLength(20);
  });
});

describe('encryption as other IdPs produce it', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp)));

  const oaep = (uri, digest, mask, label) => ({
    method: `<xenc:EncryptionMethod Algorithm="${uri}">${label ? `<xenc:OAEPparams>${btoa(label)}</xenc:OAEPparams>` : ''}${digest ? `<ds:DigestMethod Algorithm="${NS.xenc}${digest}"/>` : ''}${mask ? `<m:MGF xmlns:m="${NS.xenc11}" Algorithm="${NS.xenc11}mgf1${mask}"/>` : ''}</xenc:EncryptionMethod>`,
    wrap: (bytes) => {
      const options = {
        md: forge.md[digest ?? 'sha1'].create(),
        mgf1: { md: forge.md[mask ?? 'sha1'].create() },
        label,
      };
      return Buffer.from(
        forge.pki
          .certificateFromPem(spKey.certificate.pem)
          .publicKey.encrypt(bytes.toString('latin1'), 'RSA-OAEP', options),
        'latin1',
      );
    },
  });

  test.each([
    ['an EncryptedKey as a sibling of the EncryptedData', { placement: 'peer' }],
    ['a sibling EncryptedKey and a RetrievalMethod', { placement: 'retrieval' }],
    ['rsa-oaep-mgf1p with a SHA-256 digest and MGF1 with SHA-1', oaep(`${NS.xenc}rsa-oaep-mgf1p`, 'sha256')],
    ['rsa-oaep-mgf1p that declares another MGF', oaep(`${NS.xenc}rsa-oaep-mgf1p`, 'sha256', 'sha512')],
    ['xmlenc11 OAEP with no DigestMethod or MGF', oaep(`${NS.xenc11}rsa-oaep`)],
    [
      'xmlenc11 OAEP with different digest and MGF hashes, and OAEPparams',
      oaep(`${NS.xenc11}rsa-oaep`, 'sha512', 'sha256', 'label'),
    ],
    [
      'xmlenc11 OAEP with the same digest and MGF hash, and OAEPparams',
      oaep(`${NS.xenc11}rsa-oaep`, 'sha256', 'sha256', 'label'),
    ],
    ['arbitrary CBC padding bytes', { cipher: 'aes128-cbc', filler: 0xa5 }],
  ])('an assertion encrypted with %s is accepted', async (_, options) =>
    expect((await tryLogin(site, encryptedLogin(options))).session?.userId).toBe('alice'),
  );

  test('an encrypted assertion may use a namespace prefix that is declared on the Response', async () => {
    const edit = (xml) => xml.replace(` xmlns:saml="${NS.saml}"`, '');
    expect((await tryLogin(site, encryptedLogin({}, { edit }))).session.userId).toBe('alice');
  });

  test('the signatures of the Response and of its encrypted assertion may have the same Id, as in pysaml2', async () => {
    const withSignatureId = (xml) => xml.replace('<ds:Signature ', '$&Id="Signature1" ');
    expect(
      (await tryLogin(site, (to) => withSignatureId(idp.sign(encryptedLogin({}, { edit: withSignatureId })(to)))))
        .session.userId,
    ).toBe('alice');
  });

  test('an EncryptedID and an EncryptedAttribute are decrypted', async () => {
    const parts = {
      subject: encryptXml('EncryptedID', nameId('hidden'), spKey),
      statement: encryptXml('EncryptedAttribute', samlAttribute('a', 'b'), spKey),
    };
    expect((await tryLogin(site, (to) => idp.login(to, parts))).session).toMatchObject({
      nameId: 'hidden',
      attributes: { a: ['b'] },
    });
  });

  test('an EncryptedKey outside the EncryptedAssertion is ignored, so decryption fails', async () => {
    const moved = (to) =>
      encryptedLogin({ placement: 'retrieval' })(to).replace(
        /(<xenc:EncryptedKey)(.*<\/xenc:EncryptedKey>)(<\/saml:EncryptedAssertion>)/,
        `$3$1 xmlns:xenc="${NS.xenc}"$2`,
      );
    expectRefusal(await tryLogin(site, moved), 'DECRYPTION_FAILED');
  });
});

test.each([
  ['RSA1_5', { rsa15: true }],
  ['TRIPLEDES', { cipher: 'tripledes-cbc' }],
])('%s is decrypted only if the endpoint lists it in allowLegacyAlgorithms', async (name, options) => {
  const site = await spSite(idp);
  expectRefusal(await tryLogin(site, encryptedLogin(options)), 'ALGORITHM_LEGACY');
  await site.change('SamlSPEndpoint', 'sp', { allowLegacyAlgorithms: [name] });
  expect((await tryLogin(site, encryptedLogin(options))).session.userId).toBe('alice');
});

test('all decryption failures give the sender the same error page, while the log has the real code', async () => {
  const site = await spSite(idp, { sp: { allowLegacyAlgorithms: ['RSA1_5'] } });
  const flipBitAt = (at) => (bytes) =>
    bytes.map((byte, index) => (index === (at + bytes.length) % bytes.length ? byte ^ 0x80 : byte));
  const encryptWithoutPadding = (block) =>
    publicEncrypt({ key: spKey.certificate.publicKey, padding: constants.RSA_NO_PADDING }, block);
  const cbc = { cipher: 'aes256-cbc' };
  const failures = [
    ['DECRYPTION_FAILED', encryptedLogin({}, { to: key('stranger') })],
    ['DECRYPTION_FAILED', encryptedLogin({ wrap: () => randomBytes(300) })],
    ['DECRYPTION_FAILED', encryptedLogin({ rsa15: true, wrap: () => encryptWithoutPadding(Buffer.alloc(256, 1)) })],
    [
      'DECRYPTION_FAILED',
      encryptedLogin({
        rsa15: true,
        wrap: (bytes) =>
          publicEncrypt({ key: spKey.certificate.publicKey, padding: constants.RSA_PKCS1_PADDING }, bytes.subarray(1)),
      }),
    ],
    ['DECRYPTION_FAILED', encryptedLogin({ spoil: flipBitAt(-1) })],
    ['DECRYPTION_FAILED', encryptedLogin({ tagBytes: 12 })],
    ['DECRYPTION_FAILED', encryptedLogin({ spoil: (bytes) => bytes.subarray(0, 16) })],
    ['DECRYPTION_FAILED', encryptedLogin({ ...cbc, spoil: flipBitAt(-17) })],
    ['DECRYPTION_FAILED', encryptedLogin({ ...cbc, spoil: flipBitAt(0) })],
    ['DECRYPTION_FAILED', encryptedLogin({ ...cbc, spoil: (bytes) => bytes.subarray(1) })],
    ['DECRYPTION_FAILED', encryptedLogin({}, { edit: () => nameId('alice') })],
    ['LIMIT_EXCEEDED', encryptedLogin({}, { edit: () => '<a>'.repeat(100) })],
    ['DIGEST_MISMATCH', encryptedLogin(cbc, { edit: (xml) => xml.replace('>alice<', '>alicf<') })],
    ['RECIPIENT_MISMATCH', encryptedLogin(cbc, { parts: { confirmation: { Recipient: 'urn:x' } } })],
  ];
  const distinctPages = new Set();
  for (const [code, make] of failures) {
    const result = await tryLogin(site, make);
    expectRefusal(result, code);
    const { status, headers, body, reference } = result.page;
    distinctPages.add(JSON.stringify([status, { ...headers, date: '' }, body.replace(reference, '')]));
  }
  expect(distinctPages.size).toBe(1);
});

test.each([
  ['aes128-cbc', () => 'DECRYPTION_FAILED'],
  ['aes128-gcm', (code) => code],
])(
  'after unsigned %s is decrypted, the codes of replay, request and access errors are hidden only for CBC',
  async (cipher, publicCodeOf) => {
    const site = await spSite(idp, { peer: { requireAttributes: { mail: ['alice@example.org'] } } });
    const make = (parts = {}) => encryptedLogin({ cipher }, { parts });
    let usedResponse;
    await tryLogin(site, (to) => (usedResponse = make()(to)));
    const otherBrowserRequest = await beginAtSp(site, site.agent());
    for (const [code, response] of [
      ['MESSAGE_REPLAYED', () => usedResponse],
      ['BROWSER_MISMATCH', () => make()(otherBrowserRequest)],
      ['REQUEST_UNKNOWN', (to) => make()({ ...to, requestId: '_unknown' })],
      ['UNSOLICITED_REFUSED', (to) => make()({ ...to, requestId: undefined })],
      ['ACCESS_DENIED', make({ statement: samlAttribute('mail', 'bob@example.org') })],
    ]) {
      const result = await tryLogin(site, response);
      expect([result.code, result.page.code]).toEqual([code, publicCodeOf(code)]);
    }
  },
);

describe('a namespace prefix that is declared outside the signed content and used only in encrypted content', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp, { sp: { wantAssertionsSigned: false } })));
  const withPrefixX = (name) => (xml) => xml.replace(new RegExp(`(</?)saml:${name}\\b`, 'g'), `$1x:${name}`);
  const attribute = withPrefixX('AttributeValue')(samlAttribute('state', 'suspended'));
  const restriction = '<saml:ProxyRestriction><x:Audience>urn:only</x:Audience></saml:ProxyRestriction>';
  const bindingPrefixX = (make, namespace) => (to) => make(to).replace('<samlp:Response ', `$&xmlns:x="${namespace}" `);
  const inSignedResponse = (edit, parts?) => (to) =>
    idp.sign(idp.response(to, encryptXml('EncryptedAssertion', edit(idp.assertion({ ...to, ...parts })), spKey)));

  test.each([
    [
      'an AttributeValue',
      (to) => idp.sign(idp.login(to, { statement: encryptXml('EncryptedAttribute', attribute, spKey) })),
    ],
    ['an audience of a ProxyRestriction', inSignedResponse((xml) => xml, { moreConditions: restriction })],
    ['the AuthnContextClassRef', inSignedResponse(withPrefixX('AuthnContextClassRef'))],
  ])('cannot be rebound to hide %s', async (_, make) => {
    expect((await tryLogin(site, bindingPrefixX(make, NS.saml))).session.userId).toBe('alice');
    for (const namespace of ['urn:other', NS.ds])
      expectRefusal(await tryLogin(site, bindingPrefixX(make, namespace)), 'MESSAGE_INVALID');
  });

  test('does not stop an encrypted AttributeValue from holding a foreign element with a SAML name', async () => {
    const value = samlAttribute('a', 'b').replace('>b<', '><Subject xmlns="urn:own">b</Subject><');
    const statement = encryptXml('EncryptedAttribute', value, spKey);
    expect((await tryLogin(site, (to) => idp.login(to, { statement }))).session.userId).toBe('alice');
  });

  test('cannot hide a value of an unencrypted Attribute either, whose children must be AttributeValues', async () => {
    const statement = attribute.replace('<x:AttributeValue', '$& xmlns:x="urn:other"');
    expectRefusal(await tryLogin(site, (to) => idp.login(to, { statement })), 'MESSAGE_INVALID');
  });
});

test('refuseUnsignedCbc accepts CBC only inside a Response whose signature is verified', async () => {
  const site = await spSite(idp, { sp: { refuseUnsignedCbc: true } });
  expectRefusal(await tryLogin(site, encryptedLogin({ cipher: 'aes128-cbc' })), 'UNSIGNED_CBC_REFUSED');
  expect((await tryLogin(site, (to) => idp.sign(encryptedLogin({ cipher: 'aes128-cbc' })(to)))).session.userId).toBe(
    'alice',
  );
  expect((await tryLogin(site, encryptedLogin({}))).session.userId).toBe('alice');
});

test('a previous decryption key still decrypts, and with no key the log has DECRYPTION_KEY_MISSING', async () => {
  const site = await spSite(idp, {
    sp: {
      keystore: keystore('sp-keys', { decryptionKeyAlias: 'signing', previousDecryptionKeyAliases: ['decryption'] }),
    },
  });
  expect((await tryLogin(site, encryptedLogin({ cipher: 'aes128-cbc' }))).session.userId).toBe('alice');
  await site.change('SamlSPEndpoint', 'sp', { keystore: keystore('sp-keys', { decryptionKeyAlias: undefined }) });
  expectRefusal(await tryLogin(site, encryptedLogin({})), 'DECRYPTION_KEY_MISSING');
});

describe('unwrapping a key with bad padding', () => {
  const secret = Buffer.alloc(16, 7);
  const unwrap = (block, options) => {
    const ciphertext = publicEncrypt({ key: spKey.certificate.publicKey, padding: constants.RSA_NO_PADDING }, block);
    return unwrapKey(
      { digest: 'sha256', maskHash: 'sha1', label: Buffer.alloc(0), ciphertext, ...options },
      softwareCredential(spKey),
      16,
    );
  };
  const pkcs1 = Buffer.concat([Buffer.of(0, 2), Buffer.alloc(237, 9), Buffer.of(0), secret]);

  test.each([0, 1, 100, 239])(
    'an RSA1_5 block corrupted at byte %i gives a wrong key, the same one each time',
    async (at) => {
      const corrupted = Buffer.from(pkcs1).fill(at === 100 ? 0 : 1, at, at + 1);
      expect(await unwrap(pkcs1, { transport: 'RSA1_5' })).toEqual(secret);
      expect(await unwrap(corrupted, { transport: 'RSA1_5' })).not.toEqual(secret);
      expect(await unwrap(corrupted, { transport: 'RSA1_5' })).toEqual(
        await unwrap(corrupted, { transport: 'RSA1_5' }),
      );
    },
  );

  test('OAEP with a different label, or a first byte that is not zero, gives a wrong key', async () => {
    const { publicKey } = forge.pki.certificateFromPem(spKey.certificate.pem);
    const block = Buffer.from(
      forge.pkcs1.encode_rsa_oaep(publicKey, secret.toString('latin1'), {
        md: forge.md.sha256.create(),
        mgf1: { md: forge.md.sha1.create() },
      }),
      'latin1',
    );
    expect(await unwrap(block, { transport: 'RSA_OAEP' })).toEqual(secret);
    expect(await unwrap(block, { transport: 'RSA_OAEP', label: createHash('sha1').digest() })).not.toEqual(secret);
    expect(await unwrap(block.fill(1, 0, 1), { transport: 'RSA_OAEP' })).not.toEqual(secret);
  });
});

describe('encrypting to an SP', () => {
  const sp = new MockSp('sp');
  const withKeys = (keys) => idpSite(sp, { idp: { encryptAssertions: true }, metadata: { keys } });
  const methods = (...uris) => uris.map((uri) => `<md:EncryptionMethod Algorithm="${uri}"/>`).join('');

  test.each([
    ['', 'aes256-gcm'],
    [methods(`${NS.xenc}aes128-cbc`, `${NS.xenc}aes256-cbc`, `${NS.xenc}tripledes-cbc`), 'aes256-cbc'],
    [methods(`${NS.xenc}aes256-cbc`, `${NS.xenc11}aes128-gcm`), 'aes128-gcm'],
  ])('uses the strongest cipher that the SP’s metadata lists (%#)', async (listed, cipher) => {
    expect(await responseFor(await withKeys(keyDescriptor('encryption', [sp.signing], listed)), sp)).toContain(
      `#${cipher}"`,
    );
  });

  test.each([
    ['no encryption key', keyDescriptor('signing', [sp.signing])],
    ['a short key', keyDescriptor('encryption', [key('short', 'rsa-1024')])],
  ])('with %s in the SP’s metadata, the IdP warns at load and sends no unencrypted assertion', async (_, keys) => {
    const site = await withKeys(keys);
    expect(site.logs).toContainEqual(expect.objectContaining({ level: 'warn', code: 'ENCRYPTION_KEY_MISSING' }));
    const xml = await responseFor(site, sp);
    expect([statusOf(xml), xml.includes('Assertion ')]).toEqual([['Responder'], false]);
  });
});

test('a content key that is repeated in several EncryptedKeys is tried once', async () => {
  const xml = encryptXml('EncryptedID', 'text', spKey, { placement: 'peer' }).replace(
    /<xenc:EncryptedKey.*EncryptedKey>/,
    '$&$&$&',
  );
  const decryptor = new Decryptor(
    { keys: [softwareCredential(spKey)], recipient: '', legacy: [], limits: DEFAULT_LIMITS },
    new Set(),
  );
  const read = vi.fn(() => {
    throw new SignetError('XML_MALFORMED');
  });
  await expect(decryptor.decrypt(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS), true, read)).rejects.toThrow(
    'No decryption key',
  );
  expect(read).toHaveBeenCalledOnce();
});

test('a short GCM tag is refused even when the plaintext is empty', async () => {
  const xml = encryptXml('EncryptedID', '', spKey, { tagBytes: 12 });
  const decryptor = new Decryptor(
    { keys: [softwareCredential(spKey)], recipient: '', legacy: [], limits: DEFAULT_LIMITS },
    new Set(),
  );
  await expect(
    decryptor.decrypt(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS), true, () => 'read'),
  ).rejects.toThrow('No decryption key');
});

test('CBC padding longer than one block is refused, even if it would only remove white space', async () => {
  const site = await spSite(idp);
  const paddedBy = (count) => (target) => {
    let key;
    const plaintext = idp.sign(idp.assertion(target));
    const padded = Buffer.alloc(plaintext.length + 48 - (plaintext.length % 16), ' ').fill(
      count,
      plaintext.length + 47 - (plaintext.length % 16),
    );
    padded.write(plaintext);
    const wrap = (bytes) => void (key = bytes);
    const xml = encryptXml('EncryptedAssertion', '', spKey, { cipher: 'aes128-cbc', wrap });
    const iv = Buffer.alloc(16);
    const engine = createCipheriv('aes-128-cbc', key, Buffer.alloc(16)).setAutoPadding(false);
    const ciphertext = base64(Buffer.concat([iv, engine.update(padded), engine.final()]));
    return idp.response(target, xml.replace(/(.*<xenc:CipherValue>)[^<]*/, `$1${ciphertext}`));
  };
  expect((await tryLogin(site, paddedBy(16))).session.userId).toBe('alice');
  expectRefusal(await tryLogin(site, paddedBy(17)), 'DECRYPTION_FAILED');
});
