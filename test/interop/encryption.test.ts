import { beforeAll, describe, expect, test } from 'vitest';
import { expectRefusal, responseFor, sessionOf } from '../support/flows.js';
import { key } from '../support/keys.js';
import { MockIdp, MockSp, nameId, samlAttribute } from '../support/mock-peers.js';
import { filePeer, idp, Site, sp, template } from '../support/site.js';
import { base64, NS, statusOf, textIn } from '../support/xml.js';
import { ENCRYPTIONS, RSA_SHA256 } from './tools/algorithms.js';
import { logInWith, valuesIn } from './tools/requests.js';
import { santuario } from './tools/java.js';

const SECRET = 'Zoë 秘密 🔑';

test('the encryption matrix has 36 distinct settings', () => {
  expect(new Set(ENCRYPTIONS.map(({ name }) => name)).size).toBe(36);
});

describe('Santuario decrypts what Signet writes', () => {
  const receiverKey = key('receiver');
  const cases = ENCRYPTIONS.map((setting) => ({
    ...setting,
    peer: new MockSp(setting.name, { signing: receiverKey, url: 'https://sp.invalid' }),
  }));
  let site: Site;
  beforeAll(async () => {
    const objects = [
      idp({ peerSamlMetadataIds: cases.map(({ name }) => name), encryptAssertions: true, encryptNameIds: true }),
      template({ attributes: [{ name: 'mail' }, { name: 'secret', value: SECRET, encrypt: true }] }),
      ...cases.map(({ name, settings }) => filePeer(name, { overrides: settings })),
    ];
    const files = Object.assign({}, ...cases.map(({ peer }) => peer.files()));
    site = await (await Site.create(objects, { files })).spawn();
  });

  /** Santuario decrypts with any algorithm, so this first checks that Signet used the configured settings. */
  function open(xml: string, wrapper: string, { transport, cipher, placement }) {
    const encrypted = new RegExp(`<saml:${wrapper}[ >].*</saml:${wrapper}>`).exec(xml)![0];
    const methods = [...encrypted.matchAll(/EncryptionMethod Algorithm="([^"]+)"/g)].map((match) => match[1]);
    expect(methods).toEqual([cipher, transport]);
    expect(encrypted.includes('</xenc:EncryptedData><xenc:EncryptedKey')).toBe(placement === 'PEER');
    return santuario.decrypt(xml, receiverKey);
  }

  test.each(cases)('$name: an assertion, an attribute and a NameID', async ({ peer, ...setting }) => {
    const agent = site.agent();
    const response = await responseFor(site, peer, agent);
    const assertion = await open(response, 'EncryptedAssertion', setting);
    expect(valuesIn(response)).toEqual([]);
    expect(valuesIn(assertion)).toEqual(['alice@example.org']);
    expect(await santuario.verify(assertion, key('idp signing'))).toEqual([true]);
    expect(valuesIn(await open(assertion, 'EncryptedAttribute', setting))).toEqual([SECRET]);

    const { xml } = (await agent.logOut(`${site.idp}/logout`, peer.url)).message!;
    expect(textIn(xml, 'NameID')).toBeUndefined();
    expect(textIn(await open(xml, 'EncryptedID', setting), 'NameID')).toBe('alice');
  });

  test('decryption fails with another key', async () => {
    const response = await responseFor(site, cases.at(-1)!.peer);
    await expect(santuario.decrypt(response, key('stranger'))).rejects.toThrow('XMLEncryptionException');
  });
});

describe('Signet decrypts what Santuario writes', () => {
  const peer = new MockIdp('sender');
  const start = async (settings = {}) => {
    const objects = [
      sp({ peerSamlMetadataIds: [peer.name], enforceAssertionEncryption: true, ...settings }),
      filePeer(peer.name),
    ];
    return (await Site.create(objects, { files: peer.files() })).spawn();
  };
  let lenient: Site, strict: Site;
  beforeAll(async () => {
    [lenient, strict] = [await start({ allowLegacyAlgorithms: ['RSA1_5'] }), await start()];
  });

  async function response(target, setting, to = key('sp decryption')) {
    let xml = peer.assertion({ ...target, subject: nameId(SECRET), statement: samlAttribute('secret', SECRET) });
    for (const name of ['NameID', 'Attribute'] as const) xml = await santuario.encrypt(xml, name, to, setting);
    expect(xml).not.toContain(SECRET);
    const signed = await santuario.sign(xml, peer.signing, RSA_SHA256);
    return santuario.encrypt(peer.response(target, signed), 'Assertion', to, setting);
  }

  test.each(ENCRYPTIONS)('$name: an assertion, an attribute and a NameID', async (setting) => {
    const site = setting.transport === `${NS.xenc}rsa-1_5` ? lenient : strict;
    const { agent, code, session } = await logInWith(site, (target) => response(target, setting));
    expect({ code, session }).toMatchObject({
      code: undefined,
      session: { nameId: SECRET, attributes: { secret: [SECRET] } },
    });

    const url = `${site.sp}/SingleLogoutService`;
    const clear = peer.message('LogoutRequest', { Destination: url }, nameId(SECRET));
    const encrypted = await santuario.encrypt(clear, 'NameID', key('sp decryption'), setting);
    const request = await santuario.sign(encrypted, peer.signing, RSA_SHA256);
    const answer = await site.agent().post(url, { SAMLRequest: base64(request) });
    expect(statusOf(answer.message!.xml)).toEqual(['Success']);
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });

  test('RSA1_5 is refused where the endpoint has not allowed it', async () => {
    expectRefusal(await logInWith(strict, (target) => response(target, ENCRYPTIONS[0])), 'ALGORITHM_LEGACY');
  });

  test.each(ENCRYPTIONS.filter(({ name }) => /256_...-INLINE/.test(name)))(
    '$name is refused when it is encrypted to another key',
    async (setting) => {
      const attempt = await logInWith(lenient, (target) => response(target, setting, key('stranger')));
      expectRefusal(attempt, 'DECRYPTION_FAILED');
    },
  );
});
