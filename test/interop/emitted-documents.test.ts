import { beforeAll, describe, expect, test } from 'vitest';
import { chain, key } from '../support/keys.js';
import { startEmitter } from './tools/output.js';
import { schemaErrors, xmlsecVerdicts } from './tools/xml-tools.js';

const { root, leaf } = chain('signer');
let emit: Awaited<ReturnType<typeof startEmitter>>;
beforeAll(async () => {
  emit = await startEmitter(leaf);
});

const PEER_KEY = '</xenc:EncryptedData><xenc:EncryptedKey';
const INLINE_KEY = '</xenc:EncryptedKey></ds:KeyInfo>';

/** `expectedText` confirms that the document is the intended one, and not, for example, an error response. */
const DOCUMENTS: [name: string, make: () => Promise<string>, expectedText: string, signatures: number][] = [
  ['IdP metadata', () => emit.metadata('idp'), '<md:IDPSSODescriptor', 1],
  ['SP metadata', () => emit.metadata('sp'), '<md:SPSSODescriptor', 1],
  ['an AuthnRequest', () => emit.authnRequest(), '<samlp:RequestedAuthnContext', 1],
  ['a Response', () => emit.response(emit.peers.clear), '<saml:EncryptedAttribute', 2],
  ['a failure Response', () => emit.failure(), 'status:InvalidNameIDPolicy', 1],
  ['an encrypted Response, INLINE', () => emit.response(emit.peers.inline), INLINE_KEY, 1],
  ['an encrypted Response, PEER', () => emit.response(emit.peers.beside), PEER_KEY, 1],
  ['a decrypted assertion', () => emit.response(emit.peers.beside).then(emit.decrypt), '<saml:AuthnStatement', 1],
  ['an IdP’s LogoutRequest', () => emit.idpLogoutRequest(emit.peers.clear), '<saml:NameID', 1],
  ['an SP’s LogoutRequest', () => emit.spLogoutRequest(), '<samlp:SessionIndex', 1],
  ['an encrypted LogoutRequest, INLINE', () => emit.idpLogoutRequest(emit.peers.inline), INLINE_KEY, 1],
  ['an encrypted LogoutRequest, PEER', () => emit.idpLogoutRequest(emit.peers.beside), PEER_KEY, 1],
  ['a SOAP LogoutRequest', () => emit.soapLogoutRequest(), '<soap:Body><samlp:LogoutRequest', 1],
  ['a LogoutResponse', () => emit.logoutResponse(), '<samlp:LogoutResponse', 1],
  ['a SOAP LogoutResponse', () => emit.soapLogoutResponse(), '<soap:Body><samlp:LogoutResponse', 1],
  ['an attribute answer', () => emit.answer('AttributeQuery'), '<saml:AttributeStatement', 2],
  ['an encrypted attribute answer', () => emit.answer('AttributeQuery', emit.peers.inline), ':EncryptedAssertion', 1],
  ['an authentication answer', () => emit.answer('AuthnQuery'), '<saml:AuthnStatement', 2],
  ['an authorisation answer', () => emit.answer('AuthzDecisionQuery'), 'Decision="Permit"', 2],
  ['a refused query', () => emit.answer('AttributeQuery', emit.peers.clear, 'nobody'), 'status:UnknownPrincipal', 1],
  ['a SOAP fault', () => emit.fault(), '<soap:Fault', 0],
];

describe.each(DOCUMENTS)('%s', (_, make, expectedText, signatures) => {
  let xml: string;
  beforeAll(async () => {
    xml = await make();
    expect(xml).toContain(expectedText);
  });

  test('is valid against the schemas, and invalid once a stray element is added', async () => {
    expect(await schemaErrors(xml)).toEqual([]);
    const withStrayElement = xml.replace(/<(saml:Issuer|md:KeyDescriptor|faultstring)/, '<stray/>$&');
    expect((await schemaErrors(withStrayElement)).join()).toContain("'stray': This element is not expected");
  });

  if (signatures > 0)
    test('is verified by xmlsec1 up to the root CA, and fails verification once altered', async () => {
      expect(await xmlsecVerdicts(xml, root)).toEqual(Array(signatures).fill(true));
      const altered = xml.replaceAll('http://localhost', 'http://elsewhere');
      expect(await xmlsecVerdicts(altered, root)).toEqual(Array(signatures).fill(false));
    });
});

test('xmlsec1 rejects a signature whose embedded certificate does not chain to the trust anchor', async () => {
  expect(await xmlsecVerdicts(await emit.authnRequest(), key('stranger'))).toEqual([false]);
});
