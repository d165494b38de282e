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
const login =
  (options, { to = spKey, parts = {}, edit = (xml) => xml } = {}) =>
  (target) =>
    idp.response(
      target,
      encryptXml('EncryptedAssertion', edit(idp.sign(idp.assertion({ ...target, ...parts }))), to, options),
    );

describe('all 36 settings, from Signet to Signet', () => {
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

  test.each(settings)('%s %s %s', async (keyEncryptionAlgorithm, encryptionAlgorithm, keyPlacement) => {
    await site.change('SamlIdPEndpoint', 'idp', { keyEncryptionAlgorithm, encryptionAlgorithm, keyPlacement });
    const agent = site.agent();
    const { body } = await agent.logIn(`${site.sp}/login`);
    expect(body).toContain(
      `<dt>Attribute</dt><dd>Encrypted with ${encryptionAlgorithm}; key transport ${keyEncryptionAlgorithm}<`,
    );
    expect((await sessionOf(agent, site.sp)).attributes).toEqual(ALICE_ATTRIBUTES);
    expect(agent.messages.at(-1).xml.includes('</xenc:EncryptedData><xenc:EncryptedKey')).toBe(keyPlacement === 'PEER');
  });

  test('more encrypted attributes than the limit on keys share one key', async () => {
    const attributes = Array.from({ length: 20 }, (_, at) => ({ name: `a${at}`, value: 'x', encrypt: true }));
    await site.change('SamlAssertionConstructionTemplate', 'template', { attributes });
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    expect(Object.keys((await sessionOf(agent, site.sp)).attributes)).toHaveLength(20);
  });
});

describe('what real peers encrypt', () => {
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
    ['a key beside the data', { placement: 'peer' }],
    ['a key beside the data, with a RetrievalMethod', { placement: 'retrieval' }],
    ['rsa-oaep-mgf1p with SHA-256, whose mask stays SHA-1', oaep(`${NS.xenc}rsa-oaep-mgf1p`, 'sha256')],
    ['rsa-oaep-mgf1p that states another mask', oaep(`${NS.xenc}rsa-oaep-mgf1p`, 'sha256', 'sha512')],
    ['xmlenc11 OAEP with no hashes stated', oaep(`${NS.xenc11}rsa-oaep`)],
    ['xmlenc11 OAEP with two hashes and a label', oaep(`${NS.xenc11}rsa-oaep`, 'sha512', 'sha256', 'label')],
    ['xmlenc11 OAEP with one hash and a label', oaep(`${NS.xenc11}rsa-oaep`, 'sha256', 'sha256', 'label')],
    ['CBC padding with arbitrary filler', { cipher: 'aes128-cbc', filler: 0xa5 }],
  ])('%s', async (_, options) => expect((await tryLogin(site, login(options))).session?.userId).toBe('alice'));

  test('plaintext that uses a prefix declared on the Response', async () => {
    const edit = (xml) => xml.replace(` xmlns:saml="${NS.saml}"`, '');
    expect((await tryLogin(site, login({}, { edit }))).session.userId).toBe('alice');
  });

  test('the same Id on the outer signature and the encrypted one, as pysaml2 writes it', async () => {
    const named = (xml) => xml.replace('<ds:Signature ', '$&Id="Signature1" ');
    expect((await tryLogin(site, (to) => named(idp.sign(login({}, { edit: named })(to))))).session.userId).toBe(
      'alice',
    );
  });

  test('an EncryptedID and an EncryptedAttribute', async () => {
    const parts = {
      subject: encryptXml('EncryptedID', nameId('hidden'), spKey),
      statement: encryptXml('EncryptedAttribute', samlAttribute('a', 'b'), spKey),
    };
    expect((await tryLogin(site, (to) => idp.login(to, parts))).session).toMatchObject({
      nameId: 'hidden',
      attributes: { a: ['b'] },
    });
  });

  test('a key outside the enclosing element is not looked for', async () => {
    const moved = (to) =>
      login({ placement: 'retrieval' })(to).replace(
        /(<xenc:EncryptedKey)(.*<\/xenc:EncryptedKey>)(<\/saml:EncryptedAssertion>)/,
        `$3$1 xmlns:xenc="${NS.xenc}"$2`,
      );
    expectRefusal(await tryLogin(site, moved), 'DECRYPTION_FAILED');
  });
});

test.each([
  ['RSA1_5', { rsa15: true }],
  ['TRIPLEDES', { cipher: 'tripledes-cbc' }],
])('%s decrypts only where the endpoint opts in', async (name, options) => {
  const site = await spSite(idp);
  expectRefusal(await tryLogin(site, login(options)), 'ALGORITHM_LEGACY');
  await site.change('SamlSPEndpoint', 'sp', { allowLegacyAlgorithms: [name] });
  expect((await tryLogin(site, login(options))).session.userId).toBe('alice');
});

test('the sender cannot tell one decryption failure from another, and the log can', async () => {
  const site = await spSite(idp, { sp: { allowLegacyAlgorithms: ['RSA1_5'] } });
  const flip = (at) => (bytes) =>
    bytes.map((byte, index) => (index === (at + bytes.length) % bytes.length ? byte ^ 0x80 : byte));
  const raw = (block) => publicEncrypt({ key: spKey.certificate.publicKey, padding: constants.RSA_NO_PADDING }, block);
  const cbc = { cipher: 'aes256-cbc' };
  const failures = [
    ['DECRYPTION_FAILED', login({}, { to: key('stranger') })],
    ['DECRYPTION_FAILED', login({ wrap: () => randomBytes(300) })],
    ['DECRYPTION_FAILED', login({ rsa15: true, wrap: () => raw(Buffer.alloc(256, 1)) })],
    [
      'DECRYPTION_FAILED',
      login({
        rsa15: true,
        wrap: (bytes) =>
          publicEncrypt({ key: spKey.certificate.publicKey, padding: constants.RSA_PKCS1_PADDING }, bytes.subarray(1)),
      }),
    ],
    ['DECRYPTION_FAILED', login({ spoil: flip(-1) })],
    ['DECRYPTION_FAILED', login({ tagBytes: 12 })],
    ['DECRYPTION_FAILED', login({ spoil: (bytes) => bytes.subarray(0, 16) })],
    ['DECRYPTION_FAILED', login({ ...cbc, spoil: flip(-17) })],
    ['DECRYPTION_FAILED', login({ ...cbc, spoil: flip(0) })],
    ['DECRYPTION_FAILED', login({ ...cbc, spoil: (bytes) => bytes.subarray(1) })],
    ['DECRYPTION_FAILED', login({}, { edit: () => nameId('alice') })],
    ['LIMIT_EXCEEDED', login({}, { edit: () => '<a>'.repeat(100) })],
    ['DIGEST_MISMATCH', login(cbc, { edit: (xml) => xml.replace('>alice<', '>alicf<') })],
    ['RECIPIENT_MISMATCH', login(cbc, { parts: { confirmation: { Recipient: 'urn:x' } } })],
  ];
  const seen = new Set();
  for (const [code, make] of failures) {
    const result = await tryLogin(site, make);
    expectRefusal(result, code);
    const { status, headers, body, reference } = result.page;
    seen.add(JSON.stringify([status, { ...headers, date: '' }, body.replace(reference, '')]));
  }
  expect(seen.size).toBe(1);
});

test.each([
  ['aes128-cbc', () => 'DECRYPTION_FAILED'],
  ['aes128-gcm', (code) => code],
])(
  'after unsigned %s is decrypted, what the store and the browser say is hidden only for CBC',
  async (cipher, shown) => {
    const site = await spSite(idp, { peer: { requireAttributes: { mail: ['alice@example.org'] } } });
    const make = (parts = {}) => login({ cipher }, { parts });
    let spent;
    await tryLogin(site, (to) => (spent = make()(to)));
    const elsewhere = await beginAtSp(site, site.agent());
    for (const [code, response] of [
      ['MESSAGE_REPLAYED', () => spent],
      ['BROWSER_MISMATCH', () => make()(elsewhere)],
      ['REQUEST_UNKNOWN', (to) => make()({ ...to, requestId: '_unknown' })],
      ['UNSOLICITED_REFUSED', (to) => make()({ ...to, requestId: undefined })],
      ['ACCESS_DENIED', make({ statement: samlAttribute('mail', 'bob@example.org') })],
    ]) {
      const result = await tryLogin(site, response);
      expect([result.code, result.page.code]).toEqual([code, shown(code)]);
    }
  },
);

describe('a prefix that only the plaintext uses, declared on the unsigned Response', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp, { sp: { wantAssertionsSigned: false } })));
  const through = (name) => (xml) => xml.replace(new RegExp(`(</?)saml:${name}\\b`, 'g'), `$1x:${name}`);
  const attribute = through('AttributeValue')(samlAttribute('state', 'suspended'));
  const restriction = '<saml:ProxyRestriction><x:Audience>urn:only</x:Audience></saml:ProxyRestriction>';
  const binding = (make, namespace) => (to) => make(to).replace('<samlp:Response ', `$&xmlns:x="${namespace}" `);
  const signedAround = (edit, parts?) => (to) =>
    idp.sign(idp.response(to, encryptXml('EncryptedAssertion', edit(idp.assertion({ ...to, ...parts })), spKey)));

  test.each([
    ['a value', (to) => idp.sign(idp.login(to, { statement: encryptXml('EncryptedAttribute', attribute, spKey) }))],
    ['an audience of a ProxyRestriction', signedAround((xml) => xml, { moreConditions: restriction })],
    ['the context class', signedAround(through('AuthnContextClassRef'))],
  ])('cannot be rebound to hide %s', async (_, make) => {
    expect((await tryLogin(site, binding(make, NS.saml))).session.userId).toBe('alice');
    for (const namespace of ['urn:other', NS.ds])
      expectRefusal(await tryLogin(site, binding(make, namespace)), 'MESSAGE_INVALID');
  });

  test('but the plaintext’s own foreign elements may have any name', async () => {
    const value = samlAttribute('a', 'b').replace('>b<', '><Subject xmlns="urn:own">b</Subject><');
    const statement = encryptXml('EncryptedAttribute', value, spKey);
    expect((await tryLogin(site, (to) => idp.login(to, { statement }))).session.userId).toBe('alice');
  });

  test('and an Attribute in the clear holds nothing but values', async () => {
    const statement = attribute.replace('<x:AttributeValue', '$& xmlns:x="urn:other"');
    expectRefusal(await tryLogin(site, (to) => idp.login(to, { statement })), 'MESSAGE_INVALID');
  });
});

test('refuseUnsignedCbc takes CBC only under a verified signature', async () => {
  const site = await spSite(idp, { sp: { refuseUnsignedCbc: true } });
  expectRefusal(await tryLogin(site, login({ cipher: 'aes128-cbc' })), 'UNSIGNED_CBC_REFUSED');
  expect((await tryLogin(site, (to) => idp.sign(login({ cipher: 'aes128-cbc' })(to)))).session.userId).toBe('alice');
  expect((await tryLogin(site, login({}))).session.userId).toBe('alice');
});

test('previous keys still decrypt, and without any key the log says so', async () => {
  const site = await spSite(idp, {
    sp: {
      keystore: keystore('sp-keys', { decryptionKeyAlias: 'signing', previousDecryptionKeyAliases: ['decryption'] }),
    },
  });
  expect((await tryLogin(site, login({ cipher: 'aes128-cbc' }))).session.userId).toBe('alice');
  await site.change('SamlSPEndpoint', 'sp', { keystore: keystore('sp-keys', { decryptionKeyAlias: undefined }) });
  expectRefusal(await tryLogin(site, login({})), 'DECRYPTION_KEY_MISSING');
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

  test.each([0, 1, 100, 239])('RSA1_5 spoiled at byte %i gives another key, the same each time', async (at) => {
    const spoiled = Buffer.from(pkcs1).fill(at === 100 ? 0 : 1, at, at + 1);
    expect(await unwrap(pkcs1, { transport: 'RSA1_5' })).toEqual(secret);
    expect(await unwrap(spoiled, { transport: 'RSA1_5' })).not.toEqual(secret);
    expect(await unwrap(spoiled, { transport: 'RSA1_5' })).toEqual(await unwrap(spoiled, { transport: 'RSA1_5' }));
  });

  test('OAEP with another label, or a first byte that is not zero, gives another key', async () => {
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
  ])('takes the strongest cipher that its metadata lists (%#)', async (listed, cipher) => {
    expect(await responseFor(await withKeys(keyDescriptor('encryption', [sp.signing], listed)), sp)).toContain(
      `#${cipher}"`,
    );
  });

  test.each([
    ['no key', keyDescriptor('signing', [sp.signing])],
    ['a short key', keyDescriptor('encryption', [key('short', 'rsa-1024')])],
  ])('with %s it warns at load, and sends nothing in the clear', async (_, keys) => {
    const site = await withKeys(keys);
    expect(site.logs).toContainEqual(expect.objectContaining({ level: 'warn', code: 'ENCRYPTION_KEY_MISSING' }));
    const xml = await responseFor(site, sp);
    expect([statusOf(xml), xml.includes('Assertion ')]).toEqual([['Responder'], false]);
  });
});

test('one key that is wrapped several times is tried once', async () => {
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

test('a short GCM tag is refused even where it is all that there is', async () => {
  const xml = encryptXml('EncryptedID', '', spKey, { tagBytes: 12 });
  const decryptor = new Decryptor(
    { keys: [softwareCredential(spKey)], recipient: '', legacy: [], limits: DEFAULT_LIMITS },
    new Set(),
  );
  await expect(
    decryptor.decrypt(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS), true, () => 'read'),
  ).rejects.toThrow('No decryption key');
});

test('CBC padding of more than a block is refused, though what it would cut off is white space', async () => {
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
