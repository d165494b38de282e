import { expect, test } from 'vitest';
import { Folder } from '../support/files.js';
import { beginAtSp, postResponse, responseFor, sessionOf } from '../support/flows.js';
import { key, keyPem, keystoreFile } from '../support/keys.js';
import { keyDescriptor, MockIdp, MockSp } from '../support/mock-peers.js';
import { filePeer, idp, Site, sp, template } from '../support/site.js';
import { NS, verifiesWithXmlCrypto } from '../support/xml.js';
import { pythonDriver } from './peers/python.js';

const python = pythonDriver('ecdh.py', new Folder(), {});

test.each([
  [256, 128, 'sha256'],
  [384, 192, 'sha512'],
  [521, 256, 'sha256'],
])(
  'ECDH-ES on P-%i with kw-aes%i works in both directions between Signet and Python’s cryptography',
  async (curve, bits, digest) => {
    const ecKey = key(`P-${curve}`, `ec-${curve}`);
    const peerSp = new MockSp('its-sp');
    const peerIdp = new MockIdp('its-idp');
    const keys = keyDescriptor('encryption', [ecKey], `<md:EncryptionMethod Algorithm="${NS.xenc}kw-aes${bits}"/>`);
    const objects = [
      idp({ peerSamlMetadataIds: ['its-sp'], encryptAssertions: true }),
      sp({ peerSamlMetadataIds: ['its-idp'] }),
      ...[template(), filePeer('its-sp'), filePeer('its-idp')],
    ];
    const files = {
      ...peerSp.files({ keys }),
      ...peerIdp.files(),
      'keys/sp.p12': keystoreFile({ signing: key('sp signing'), decryption: ecKey }),
    };
    const site = await (await Site.create(objects, { files })).spawn();

    const xml = await responseFor(site, peerSp);
    expect(xml).toContain(`#kw-aes${bits}"`);
    expect(verifiesWithXmlCrypto(await python('decrypt', { xml, key: keyPem(ecKey) }), key('idp signing'))).toBe(true);

    const agent = site.agent();
    const to = await beginAtSp(site, agent);
    const encrypted = await python('encrypt', {
      xml: peerIdp.sign(peerIdp.assertion(to)),
      certificate: ecKey.certificate.pem,
      digest,
      bits,
    });
    await postResponse(site, agent, peerIdp.response(to, encrypted));
    expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
  },
);
