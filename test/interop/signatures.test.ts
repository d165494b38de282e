import { beforeAll, describe, expect, test } from 'vitest';
import { expectRefusal, responseFor } from '../support/flows.js';
import { key, keystoreFile } from '../support/keys.js';
import { MockIdp, MockSp, samlAttribute } from '../support/mock-peers.js';
import { filePeer, idp, Site, sp, template } from '../support/site.js';
import { base64, redirectQuery, textIn } from '../support/xml.js';
import { SIGNATURES } from './tools/algorithms.js';
import { loggedCause, logInWith } from './tools/requests.js';
import { jdk, santuario } from './tools/java.js';

/** XML parsers normalise these line endings differently, and any difference breaks a signature. */
const LINE_ENDS = 'a\r\n\u0085\u2028b';

describe.each(SIGNATURES)('$name', (algorithm) => {
  const { name, uri, keyType, javaName } = algorithm;
  const [signetKey, peerKey] = ['own', 'peer'].map((whose) => key(`${whose} ${keyType}`, keyType));
  const peerIdp = new MockIdp('peer-idp', { signing: peerKey });
  const peerSp = new MockSp('peer-sp', { signing: peerKey });
  let site: Site;
  beforeAll(async () => {
    const settings = { signatureAlgorithm: name, allowLegacyAlgorithms: name === 'RSA_SHA1' ? ['SHA1'] : [] };
    const keys = keystoreFile({ signing: signetKey, decryption: key('decryption') });
    const objects = [
      idp({ peerSamlMetadataIds: [peerSp.name], ...settings }),
      sp({ peerSamlMetadataIds: [peerIdp.name], ...settings }),
      template({ attributes: [{ name: 'mail', type: 'string' }, { name: 'groups' }] }),
      filePeer(peerIdp.name),
      filePeer(peerSp.name),
    ];
    const files = { ...peerIdp.files(), ...peerSp.files(), 'keys/idp.p12': keys, 'keys/sp.p12': keys };
    site = await (await Site.create(objects, { files })).spawn();
  });

  test('Santuario verifies Signet’s XML signatures', async () => {
    const xml = await responseFor(site, peerSp);
    expect([...xml.matchAll(/SignatureMethod Algorithm="([^"]+)"/g)].map((match) => match[1])).toEqual([uri, uri]);
    expect(await santuario.verify(xml, signetKey)).toEqual([true, true]);
    for (const altered of [xml.replace('>alice<', '>admin<'), xml.replace(/xmlns:xs="[^"]*/, '$&x')])
      expect(await santuario.verify(altered, signetKey)).toEqual([false, false]);
  });

  test('Signet verifies Santuario’s XML signatures', async () => {
    const statement = samlAttribute('text', LINE_ENDS);
    const sign = (xml: string) => santuario.sign(xml, peerKey, algorithm);
    const response = async (target) =>
      sign(peerIdp.response(target, await sign(peerIdp.assertion({ ...target, statement }))));
    expect(await logInWith(site, response)).toMatchObject({
      code: undefined,
      session: { attributes: { text: [LINE_ENDS] } },
    });
    const altered = async (target) => (await response(target)).replace('>alice<', '>admin<');
    expectRefusal(await logInWith(site, altered), 'DIGEST_MISMATCH');
  });

  // Santuario 2.1 drops a zero byte that both r and s begin with, which on P-521 is one signature in four.
  if (keyType === 'ec-521')
    test('Signet verifies an ECDSA signature whose r and s are each one byte short', async () => {
      const shortened = async (target) => {
        const xml = await santuario.sign(peerIdp.assertion(target), peerKey, algorithm);
        const value = Buffer.from(textIn(xml, 'SignatureValue')!.replaceAll('&#xD;', ''), 'base64');
        const halves = [value.subarray(0, value.length / 2), value.subarray(value.length / 2)];
        if (halves.some((half) => half.length === 66 && half[0] !== 0)) return shortened(target);
        const short = base64(Buffer.concat(halves.map((half) => half.subarray(-65))));
        return peerIdp.response(target, xml.replace(/(?<=<ds:SignatureValue>)[^<]+/, short));
      };
      expect(await logInWith(site, shortened)).toMatchObject({ code: undefined, session: { nameId: 'alice' } });
    });

  test('Java verifies Signet’s Redirect signature', async () => {
    const { search, searchParams } = new URL((await site.agent().get(`${site.sp}/login`)).location);
    const signed = search.slice(1).split('&Signature=')[0];
    const signature = searchParams.get('Signature')!;
    expect(searchParams.get('SigAlg')).toBe(uri);
    expect(await jdk.verify(signed, signetKey, javaName, signature)).toBe(true);
    expect(await jdk.verify(`${signed}x`, signetKey, javaName, signature)).toBe(false);
  });

  // The binding does not say how to encode ECDSA, so peers send it both ways.
  const encodings = [...new Set([javaName, javaName.replace('inP1363Format', '')])];
  test.each(encodings)('Signet verifies Java’s Redirect signature by %s', async (encoding) => {
    const destination = `${site.idp}/SingleSignOnService`;
    const request = peerSp.message('AuthnRequest', { Destination: destination });
    const signed = `${redirectQuery('SAMLRequest', request, { relayState: 'a b/c' })}&SigAlg=${encodeURIComponent(uri)}`;
    const url = `${destination}?${signed}&Signature=${encodeURIComponent(await jdk.sign(signed, peerKey, encoding))}`;
    expect((await site.agent().open(url)).asksForPassword).toBe(true);
    const altered = await site.agent().get(url.replace('RelayState=a', 'RelayState=b'));
    expect([altered.status, (await loggedCause(site, altered)).code]).toEqual([403, 'SIGNATURE_INVALID']);
  });
});
