import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { signet } from '../support/command.js';
import { Folder } from '../support/files.js';
import { Keystore } from '../../src/security/keystore/keystore.js';
import { chain } from '../support/keys.js';
import { MockSp } from '../support/mock-peers.js';
import { corpus } from './corpus.js';

test('the manual’s example JSON loads unchanged, together with the objects that it refers to', async () => {
  const manual = readFileSync(corpus('metadata').path('../../spec/saml-signing-and-encryption.txt'), 'utf8');
  const example = /^\[\{[^]*^\}\]/m.exec(manual)[0].replace(/^ *\.\.\.\n/gm, '');
  const [{ keystore, peerSamlMetadataIds, key }] = JSON.parse(example);
  const { leaf, intermediate } = chain('signer');
  const keys = Keystore.empty(keystore.keystorePassword)
    .withKeyPair(keystore.signingKeyAlias, leaf)
    .withTrustedCertificate(keystore.signingPublicKeyAliases[0], intermediate.certificate);
  const folder = new Folder({
    'example.json': example,
    'rest.json': [
      { type: 'Keystore', key: keystore.keystoreId.key, file: 'idp.p12' },
      { type: 'SamlMetadata', key: peerSamlMetadataIds[0].key, file: 'sp.xml' },
    ],
    'idp.p12': keys.toFile(),
    'sp.xml': new MockSp('sp').metadata(),
  });
  expect((await signet(['check', '--json', '--config', folder.root])).json()).toMatchObject({
    ok: true,
    endpoints: [{ key, peers: 1 }],
  });
  const { stdout } = await signet(['metadata', key, '--config', folder.root]);
  expect(/use="signing".*?<ds:X509Certificate>([^<]+)/.exec(stdout)[1]).toBe(intermediate.certificate.summary.base64);
});
