import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { WorkBudget } from '../../../src/util/work-budget.js';
import { softwareCredential } from '../../../src/security/keystore/private-key.js';
import { element, serialize } from '../../../src/xml/build.js';
import { parseXml } from '../../../src/xml/parse.js';
import { Decryptor } from '../../../src/security/encryption/decrypt.js';
import { Encryptor } from '../../../src/security/encryption/encrypt.js';
import { idpSite, responseFor, sessionOf } from '../../support/flows.js';
import { key, keystoreFile } from '../../support/keys.js';
import { keyDescriptor, MockSp } from '../../support/mock-peers.js';
import { ALICE_ATTRIBUTES, METADATA_PATH, idpAndSp, Site } from '../../support/site.js';
import { NS, statusOf } from '../../support/xml.js';

const onCurve = (bits) => key(`P-${bits}`, `ec-${bits}`);

test.each([
  [256, 'INLINE'],
  [384, 'PEER'],
  [521, 'INLINE'],
])(
  'an SP with a P-%i key publishes ECDH-ES, and decrypts an assertion encrypted with it (%s)',
  async (bits, keyPlacement) => {
    const template = { attributes: [{ name: 'mail', encrypt: true }, { name: 'groups' }] };
    const site = await Site.start(idpAndSp({ idp: { encryptAssertions: true, keyPlacement }, template }), {
      files: { 'keys/sp.p12': keystoreFile({ signing: key('sp signing'), decryption: onCurve(bits) }) },
    });
    const agent = site.agent();
    expect((await agent.logIn(`${site.sp}/login`)).body).toContain('key transport ECDH_ES');
    expect((await sessionOf(agent, site.sp)).attributes).toEqual(ALICE_ATTRIBUTES);
    expect((await agent.get(site.sp + METADATA_PATH)).body).toMatch(/kw-aes256.*ECDH-ES/s);
  },
);

describe('the SP key that an IdP encrypts to', () => {
  const sp = new MockSp('sp');
  const [ec, rsa] = [onCurve(256), sp.signing].map((one) => keyDescriptor('encryption', [one]));
  const responseWith = async (keys, settings = {}) =>
    responseFor(await idpSite(sp, { idp: { encryptAssertions: true, ...settings }, metadata: { keys } }), sp);

  test.each([
    ['RSA, if the peer has both key types', ec + rsa, {}, 'rsa-oaep-mgf1p'],
    ['EC, if keyEncryptionAlgorithm is ECDH_ES', rsa + ec, { keyEncryptionAlgorithm: 'ECDH_ES' }, 'kw-aes256'],
    [
      'EC, with the key wrap algorithm in the peer’s metadata',
      keyDescriptor('encryption', [onCurve(256)], `<md:EncryptionMethod Algorithm="${NS.xenc}kw-aes128"/>`),
      {},
      'kw-aes128',
    ],
  ])('is %s', async (_, keys, settings, method) => expect(await responseWith(keys, settings)).toContain(`#${method}"`));

  test.each([
    [rsa, { keyEncryptionAlgorithm: 'ECDH_ES' }],
    [ec, { blockedAlgorithms: ['ECDH_ES'] }],
  ])('is none if the settings exclude every key, so the status is Responder (%#)', async (keys, settings) =>
    expect(statusOf(await responseWith(keys, settings))).toEqual(['Responder']),
  );
});

describe('the ECDH-ES parameters in a received message', () => {
  const spKey = onCurve(256);
  const encrypt = ({ certificate }) =>
    serialize(
      new Encryptor({
        certificate,
        recipient: 'sp',
        keyTransport: 'ECDH_ES',
        keyWrap: 'KW_AES_256',
        cipher: 'AES_256_GCM',
        placement: 'INLINE',
      }).encrypt('saml:EncryptedID', element('saml:NameID', {}, 'alice')),
    );

  /** Returns the plaintext or the error message, and whether the private key was used. */
  async function decrypt(xml) {
    let isUsed = false;
    const spyKey = { agree: (other) => ((isUsed = true), softwareCredential(spKey).key.agree(other)) };
    const rules = { keys: [{ ...spKey, key: spyKey }], recipient: 'sp', legacy: [], limits: DEFAULT_LIMITS };
    const outcome = await new Decryptor(rules, new Set())
      .decrypt(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS), true, String)
      .then(
        ({ content }) => content,
        ({ message }) => message,
      );
    return [outcome, isUsed];
  }
  const withPoint = (edit) =>
    encrypt(spKey).replace(/(?<=<ds11:PublicKey>)[^<]+/, (text) =>
      edit(Buffer.from(text, 'base64')).toString('base64'),
    );

  test('a padded OriginatorKeyInfo is charged to the work budget, and the sender is not told so', async () => {
    const padded = encrypt(spKey).replace(
      /<[\w:]*OriginatorKeyInfo[^>]*>/,
      `$&<ds:KeyName>${'>'.repeat(1_500_000)}</ds:KeyName>`,
    );
    const policy = { keys: [softwareCredential(spKey)], recipient: 'sp', legacy: [], limits: DEFAULT_LIMITS };
    const decryptor = new Decryptor({ ...policy, budget: new WorkBudget(DEFAULT_LIMITS) }, new Set());
    await expect(
      decryptor.decrypt(parseXml(Buffer.from(padded), 'message', DEFAULT_LIMITS), true, String),
    ).rejects.toMatchObject({
      message: expect.stringContaining('limits.requestWorkPercent'),
      publicCode: 'DECRYPTION_FAILED',
    });
  });

  test('a valid message decrypts, and each encryption uses a new ephemeral key', async () => {
    expect(await decrypt(withPoint((point) => point))).toEqual([expect.stringContaining('alice'), true]);
    expect(new Set([spKey, spKey].map((to) => /PublicKey>([^<]+)/.exec(encrypt(to))[1])).size).toBe(2);
  });

  test.each([
    ['a point off the curve', withPoint((point) => point.fill(point[64] ^ 1, 64)), /cannot be read/],
    ['the point (0, 0)', withPoint((point) => point.fill(0, 1)), /cannot be read/],
    ['the point at infinity', withPoint(() => Buffer.of(0)), /uncompressed/],
    [
      'the point at infinity, in DER',
      encrypt(spKey).replace(
        /<ds:KeyValue.*?<\/ds:KeyValue>/,
        '<DEREncodedKeyValue xmlns="http://www.w3.org/2009/xmldsig11#">MBkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDAgAA</DEREncodedKeyValue>',
      ),
      /cannot be read/,
    ],
    ['a point of another curve', encrypt(onCurve(384)), /No decryption key/],
    ['a curve that is not supported', encrypt(spKey).replace('1.2.840.10045.3.1.7', '1.3.132.0.10'), /NIST/],
    ['an unsupported key derivation method', encrypt(spKey).replace('#ConcatKDF"', '#pbkdf2"'), /key derivation/],
    [
      'a ConcatKDF parameter that is not a whole number of bytes',
      encrypt(spKey).replace('PartyVInfo="00', 'PartyVInfo="03'),
      /PartyVInfo/,
    ],
  ])('%s is refused before the private key is used', async (_, xml, reason) =>
    expect(await decrypt(xml)).toEqual([expect.stringMatching(reason), false]),
  );

  test.each(['AlgorithmID', 'PartyUInfo', 'PartyVInfo'])(
    'a changed %s derives a different key, so decryption fails',
    async (name) =>
      expect(await decrypt(encrypt(spKey).replace(`${name}="00`, '$&ff'))).toEqual([
        expect.stringContaining('No decryption key'),
        true,
      ]),
  );
});
