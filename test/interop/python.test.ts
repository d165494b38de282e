import { describe, expect, test } from 'vitest';
import { eventually } from '../support/net.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { statusOf } from '../support/xml.js';
import { browserFor, signetAsIdp, signetAsSp } from './peers/federation.js';
import { ASSERTIONS, logInFromLibrary, testLoginsToLibrary } from './peers/library-tests.js';
import { startPysaml2Idp, startPysaml2Sp } from './peers/pysaml2.js';
import { startPython3Saml } from './peers/python3-saml.js';
import { expectAssertion, has } from './peers/wire.js';

const MAIL = 'urn:oid:0.9.2342.19200300.100.1.3';
const IS_MEMBER_OF = 'urn:oid:1.3.6.1.4.1.5923.1.5.1.1';

describe('python3-saml as SP, in strict mode', () => testLoginsToLibrary(startPython3Saml));

test('python3-saml’s logout() with no arguments ends the session', async () => {
  const { site, peer } = await signetAsIdp(startPython3Saml);
  const agent = browserFor(site);
  await agent.logIn(peer.loginUrl, { stopAt: peer.acsUrl });
  const { message } = await agent.get(await peer.logoutUrl());
  expect(statusOf(message.xml)).toEqual(['Success']);
  expect((await agent.open(`${site.idp}/login`)).asksForPassword).toBe(true);
});

describe('pysaml2 as SP', () => {
  testLoginsToLibrary(startPysaml2Sp);

  test.each(ASSERTIONS)('queries the AttributeService, and gets %s assertion', async (_, encrypted) => {
    const { site, peer } = await signetAsIdp(startPysaml2Sp, {
      idp: { encryptAttributeStatements: encrypted },
      // In a query response pysaml2 keeps only the names in its attribute maps, even with allow_unknown_attributes.
      template: {
        attributes: [
          { name: MAIL, from: 'mail' },
          { name: IS_MEMBER_OF, from: 'groups' },
        ],
      },
    });
    // A peer may ask only about a NameID that was issued to it.
    await browserFor(site).logIn(peer.loginUrl, { stopAt: peer.acsUrl });
    expect(await peer.query('alice')).toEqual({
      nameId: 'alice',
      attributes: { mail: ALICE_ATTRIBUTES.mail, isMemberOf: ALICE_ATTRIBUTES.groups },
    });
    expect(site.soapCalls.map(({ request }) => has(request, 'AttributeQuery'))).toEqual([true]);
    expectAssertion(site.soapCalls[0].response, { encrypted });
  });
});

describe('pysaml2 as IdP', () => {
  const ALICE = {
    issuer: 'urn:test:pysaml2:idp',
    nameId: 'alice',
    attributes: { [MAIL]: ALICE_ATTRIBUTES.mail, groups: ALICE_ATTRIBUTES.groups },
  };
  const encrypting = (metadata: string) => startPysaml2Idp(metadata, { encrypted: true });

  test('logs in with a clear assertion', async () => {
    const { site, peer } = await signetAsSp(startPysaml2Idp);
    const { xml, session } = await logInFromLibrary(site, peer);
    expectAssertion(xml, { encrypted: false });
    expect(session).toMatchObject(ALICE);
  });

  test('pysaml2’s encrypted assertion is refused by default, because it uses Triple DES', async () => {
    const { site, peer } = await signetAsSp(encrypting);
    const { xml, session } = await logInFromLibrary(site, peer);
    expect(xml).toContain('#tripledes-cbc');
    expect(session).toBeUndefined();
    expect(JSON.stringify(await eventually(() => site.lastRefusal))).toContain('TRIPLEDES');
  });

  test('logs in with an encrypted assertion once Triple DES is allowed for it', async () => {
    const { site, peer } = await signetAsSp(encrypting, {
      sp: { enforceAssertionEncryption: true },
      peer: { overrides: { allowLegacyAlgorithms: ['TRIPLEDES'] } },
    });
    const { xml, session } = await logInFromLibrary(site, peer);
    expectAssertion(xml, { encrypted: true });
    expect(session).toMatchObject(ALICE);
  });
});
