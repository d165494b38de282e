import { describe, expect, test } from 'vitest';
import { chain, key, keystoreFile, pems } from '../support/keys.js';
import { ALICE_ATTRIBUTES, keystore, template } from '../support/site.js';
import { textIn } from '../support/xml.js';
import { browserFor, signetAsIdp } from './peers/federation.js';
import { testClearLogin, testEncryptedLoginAndLogout } from './peers/server-sp-tests.js';
import { startShibboleth } from './peers/shibboleth.js';
import { expectAssertion, has, messagesOf } from './peers/wire.js';

const ALICE = { nameId: 'alice', attributes: ALICE_ATTRIBUTES };

describe('Shibboleth SP', () => {
  testClearLogin(startShibboleth, { nameId: 'alice' });
  testEncryptedLoginAndLogout(startShibboleth, { nameId: 'alice', toldBy: 'SOAP' });
});

describe('Shibboleth SP without SOAP logout', () => {
  testEncryptedLoginAndLogout((metadata) => startShibboleth(metadata, { soapLogout: false }), { nameId: 'alice' });
});

describe('Shibboleth’s attribute resolver', () => {
  test.each([false, true])('queries the AttributeService (encrypted answer: %s)', async (encrypted) => {
    // Shibboleth sends an AttributeQuery only when the login's assertion has no attributes.
    const { site, peer } = await signetAsIdp(startShibboleth, {
      idp: { attributeServiceSamlAssertionConstructionTemplateIds: ['query'], encryptAttributeStatements: encrypted },
      template: { attributes: [] },
      objects: [template({ key: 'query' })],
    });
    const agent = browserFor(site, peer);
    await agent.logIn(peer.loginUrl);
    expect(has(messagesOf('Response', agent)[0].xml, 'Attribute')).toBe(false);
    expect(await peer.session(agent)).toEqual(ALICE);
    expect(site.soapCalls.map(({ request }) => has(request, 'AttributeQuery'))).toEqual([true]);
    expectAssertion(site.soapCalls[0].response, { encrypted });
  });
});

describe('Shibboleth’s PKIX engine, when Signet publishes only a CA', () => {
  const { root, intermediate, leaf } = chain('idp.example.org');

  async function logIn({ anchor = root, imprintCertificates = true, editMetadata = (xml: string) => xml } = {}) {
    let published = '';
    const { site, peer } = await signetAsIdp(
      (metadata) => startShibboleth(editMetadata((published = metadata)), { pkixAnchor: pems(anchor) }),
      {
        idp: { imprintCertificates, keystore: keystore('idp-keys', { signingPublicKeyAliases: ['ca'] }) },
        files: {
          'keys/idp.p12': keystoreFile({
            signing: leaf,
            ca: intermediate.certificate,
            decryption: key('idp decryption'),
          }),
        },
      },
    );
    const agent = browserFor(site, peer);
    await agent.logIn(peer.loginUrl);
    return { published, response: messagesOf('Response', agent)[0].xml, session: await peer.session(agent), peer };
  }

  test('accepts the chain in the signature, by matching the KeyName that is published with the CA', async () => {
    const { published, response, session } = await logIn();
    const descriptor = /<md:KeyDescriptor use="signing">.*?<\/md:KeyDescriptor>/s.exec(published)![0];
    expect(textIn(descriptor, 'KeyName')).toBe('idp.example.org');
    expect(textIn(descriptor, 'X509Certificate')).toBe(intermediate.certificate.summary.base64);
    for (const { certificate } of [leaf, intermediate]) expect(response).toContain(certificate.summary.base64);
    expect(session).toEqual(ALICE);
  });

  test.each([
    ['when the trust anchor is another root', { anchor: chain('other').root }, /unable to verify|certificate chain/],
    ['without the imprinted chain', { imprintCertificates: false }, /unable to verify|certificate chain/],
    [
      'without the KeyName',
      { editMetadata: (xml: string) => xml.replace(/<ds:KeyName>.*?<\/ds:KeyName>/g, '') },
      /certificate name was not acceptable/,
    ],
  ])('refuses the login %s', async (_, change, reason) => {
    const { session, peer } = await logIn(change);
    expect(session).toBeUndefined();
    expect(peer.log!()).toMatch(reason);
  });
});
