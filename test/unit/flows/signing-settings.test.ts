import { beforeAll, describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../../src/security/algorithms.js';
import { expectRefusal, idpSite, requestUrl, responseFor, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { chain, key, keystoreFile } from '../../support/keys.js';
import { MockIdp, MockSp } from '../../support/mock-peers.js';
import { filePeer, idp, keystore, idpAndSp, Site, template } from '../../support/site.js';
import { base64, redirectVerifies, SIGNATURE, verifiesWithXmlCrypto } from '../../support/xml.js';

const sp = new MockSp('sp');
const signedParts = (xml) =>
  [...xml.matchAll(/<samlp?:(\w+) [^>]*><saml:Issuer[^>]*>[^<]*<\/saml:Issuer><ds:Signature/g)].map(
    (match) => match[1],
  );

describe('what the IdP signs', () => {
  test.each([
    [{}, ['Response', 'Assertion']],
    [{ idp: { signResponseMessages: false } }, ['Assertion']],
    [{ template: { signSamlAssertion: false } }, ['Response']],
    [
      { template: { signSamlAssertion: false }, metadata: { flags: { WantAssertionsSigned: true } } },
      ['Response', 'Assertion'],
    ],
  ])('signResponseMessages and signSamlAssertion: %j signs %j', async (options, parts) => {
    expect(signedParts(await responseFor(await idpSite(sp, options), sp))).toEqual(parts);
  });

  test.each([
    [true, 3],
    [false, 1],
  ])('imprintCertificates %s sends %i certificates', async (imprintCertificates, count) => {
    const files = { 'keys/idp.p12': keystoreFile({ signing: chain('idp').leaf, decryption: key('idp decryption') }) };
    const xml = await responseFor(await idpSite(sp, { idp: { imprintCertificates }, files }), sp);
    expect(SIGNATURE.exec(xml)[0].match(/<ds:X509Certificate>/g)).toHaveLength(count);
  });
});

describe('what the SP signs', () => {
  const peer = new MockIdp('idp');

  test.each([true, false])('signRequestMessages %s, on Redirect and POST', async (signRequestMessages) => {
    const site = await spSite(peer, { sp: { signRequestMessages } });
    expect(redirectVerifies((await site.agent().get(`${site.sp}/login`)).location, key('sp signing'))).toBe(
      signRequestMessages,
    );
    await site.change('SamlSPEndpoint', 'sp', { requestBinding: 'POST' });
    const { binding, xml } = (await site.agent().get(`${site.sp}/login`)).message;
    expect([binding, verifiesWithXmlCrypto(xml, key('sp signing'))]).toEqual(['POST', signRequestMessages]);
  });
});

test.each(Object.keys(SIGNATURES))('signatureAlgorithm %s works in XML and on Redirect', async (signatureAlgorithm) => {
  const type =
    SIGNATURES[signatureAlgorithm].key === 'ec'
      ? `ec-${signatureAlgorithm.slice(-3).replace('512', '521')}`
      : 'rsa-2048';
  const settings = {
    keystore: keystore('sp-keys', { decryptionKeyAlias: undefined }),
    signatureAlgorithm: type === 'rsa-2048' ? signatureAlgorithm : undefined,
    allowLegacyAlgorithms: ['SHA1'],
  };
  const site = await Site.start(idpAndSp({ idp: settings, sp: settings }), {
    files: { 'keys/sp.p12': keystoreFile({ signing: key(type, type) }) },
  });
  const agent = site.agent();
  expect((await agent.logIn(`${site.sp}/login`)).body).toContain(`Signed with ${signatureAlgorithm};`);
  expect(agent.messages[0].fields.SigAlg).toBe(SIGNATURES[signatureAlgorithm].uri);
});

describe('which AuthnRequests the IdP accepts', () => {
  const outcomeOf = (page) => (page.asksForPassword ? 'taken' : page.code);

  test.each([
    [{}, 'taken', 'SIGNATURE_INVALID'],
    [{ idp: { wantRequestMessagesSigned: true } }, 'SIGNATURE_MISSING', 'SIGNATURE_INVALID'],
    [{ idp: { signatureValidationPolicy: 'required' } }, 'SIGNATURE_MISSING', 'SIGNATURE_INVALID'],
    [{ metadata: { flags: { AuthnRequestsSigned: true } } }, 'SIGNATURE_MISSING', 'SIGNATURE_INVALID'],
    [{ idp: { signatureValidationPolicy: 'disabled' } }, 'taken', 'taken'],
  ])(
    'wantRequestMessagesSigned and the policy: with %j, unsigned is %s and badly signed is %s',
    async (options, unsigned, forged) => {
      const site = await idpSite(sp, options);
      const signers = [undefined, key('stranger'), sp.signing];
      const pages = await Promise.all(signers.map((signer) => site.agent().get(requestUrl(site, sp, { signer }))));
      expect(pages.map(outcomeOf)).toEqual([unsigned, forged, 'taken']);
    },
  );

  describe('on the Redirect binding', () => {
    let site;
    beforeAll(async () => (site = await idpSite(sp)));
    const signed = (options = {}) => requestUrl(site, sp, { signer: sp.signing, relayState: '/a/b', ...options });

    test.each([
      [
        'lower-case percent-encoding',
        'taken',
        () => signed({ encode: (text) => encodeURIComponent(text).replace(/%../g, (hex) => hex.toLowerCase()) }),
      ],
      ['parameters in another order', 'taken', () => signed().replace(/\?(.*)&(SigAlg.*)/, '?$2&$1')],
      ['a changed RelayState', 'SIGNATURE_INVALID', () => signed().replace('%2Fa%2Fb', '%2Fa%2Fc')],
      ['an added RelayState', 'SIGNATURE_INVALID', () => `${signed({ relayState: undefined })}&RelayState=x`],
      ['a repeated parameter', 'PARAMETER_REPEATED', () => `${signed()}&RelayState=x`],
      ['a repeated parameter with a percent-encoded name', 'PARAMETER_REPEATED', () => `${signed()}&%52elayState=x`],
      ['a Signature without SigAlg', 'SIGNATURE_MALFORMED', () => signed().replace(/&SigAlg=[^&]*/, '')],
      ['both SAMLRequest and SAMLResponse', 'BINDING_INVALID', () => `${signed()}&SAMLResponse=x`],
      ['SHA-1', 'ALGORITHM_LEGACY', () => signed({ hash: 'sha1' })],
      ['HMAC', 'ALGORITHM_UNSUPPORTED', () => signed().replace('rsa-sha256', 'hmac-sha256')],
      ['no Destination', 'DESTINATION_MISSING', () => signed({ header: { Destination: undefined } })],
      ['another Destination', 'DESTINATION_MISMATCH', () => signed({ header: { Destination: `${site.idp}/other` } })],
      ['an ID that is too long', 'MESSAGE_INVALID', () => signed({ header: { ID: '_'.repeat(9000) } })],
      ['no message', 'BINDING_INVALID', () => `${site.idp}/SingleSignOnService`],
      [
        'a message that is not DEFLATE-encoded',
        'BINDING_INVALID',
        () => `${site.idp}/SingleSignOnService?SAMLRequest=${base64('<a/>')}`,
      ],
      ['broken URL encoding', 'REQUEST_INVALID', () => `${site.idp}/SingleSignOnService?SAMLRequest=%zz`],
    ])('%s: %s', async (_, outcome, url) => expect(outcomeOf(await site.agent().get(url()))).toBe(outcome));

    test('accepts a DER-encoded ECDSA signature, as Java produces it', async () => {
      const peer = new MockSp('ec', { signing: key('ec', 'ec-256') });
      const own = await idpSite(peer, { idp: { wantRequestMessagesSigned: true } });
      expect(outcomeOf(await own.agent().get(requestUrl(own, peer, { signer: peer.signing })))).toBe('taken');
    });
  });
});

describe('overrides', () => {
  const other = new MockSp('other');
  const encrypting = { encryptAssertions: true };

  test.each([
    [
      { signResponseMessages: false },
      /^<samlp:Response [^>]*><saml:Issuer[^>]*>[^<]*<\/saml:Issuer><samlp:Status>/,
      {},
    ],
    [{ signSamlAssertion: false }, /<\/saml:Issuer><saml:Subject>/, {}],
    [{ signatureAlgorithm: 'RSA_SHA512' }, /#rsa-sha512/, {}],
    [{ imprintCertificates: true }, /<\/ds:X509Certificate><ds:X509Certificate>/, {}],
    [encrypting, /EncryptedAssertion/, {}],
    [{ encryptionAlgorithm: 'AES_128_CBC' }, /#aes128-cbc/, encrypting],
    [{ keyEncryptionAlgorithm: 'RSA1_5' }, /#rsa-1_5/, encrypting],
    [{ keyPlacement: 'PEER' }, /RetrievalMethod/, encrypting],
  ])('%j changes what one SP gets, and not the other', async (overrides, pattern, settings) => {
    const objects = [
      idp({ peerSamlMetadataIds: ['sp', 'other'], ...settings }),
      template(),
      filePeer('sp', { overrides }),
      filePeer('other'),
    ];
    const keys = overrides.imprintCertificates && {
      'keys/idp.p12': keystoreFile({ signing: chain('idp').leaf, decryption: key('idp decryption') }),
    };
    const site = await Site.start(objects, { files: { ...sp.files(), ...other.files(), ...keys } });
    expect(await responseFor(site, sp)).toMatch(pattern);
    expect(await responseFor(site, other)).not.toMatch(pattern);
  });

  const unsignedRequests = { sp: { signRequestMessages: false } };
  const fromIdp = (site) => `${site.idp}/login?sp=${encodeURIComponent(site.sp)}`;

  test.each([
    ['sp', { wantRequestMessagesSigned: true }, unsignedRequests, 'SIGNATURE_MISSING'],
    ['sp', { signatureValidationPolicy: 'required' }, unsignedRequests, 'SIGNATURE_MISSING'],
    ['idp', { signRequestMessages: false }, {}, 'SIGNATURE_MISSING'],
    ['idp', { enforceAssertionEncryption: true }, {}, 'ASSERTION_NOT_ENCRYPTED'],
    [
      'idp',
      { wantAssertionsSigned: true },
      { sp: { wantAssertionsSigned: false }, template: { signSamlAssertion: false } },
      'ASSERTION_NOT_SIGNED',
    ],
    [
      'idp',
      { allowLegacyAlgorithms: [] },
      { sp: { allowLegacyAlgorithms: ['SHA1'] }, idp: { signatureAlgorithm: 'RSA_SHA1' } },
      'ALGORITHM_LEGACY',
    ],
    [
      'idp',
      { allowUnsolicitedResponses: false },
      { sp: { allowUnsolicitedResponses: true } },
      'UNSOLICITED_REFUSED',
      fromIdp,
    ],
  ])(
    'on the peer %s, %j turns a good login into a refusal',
    async (peer, overrides, settings, code, start = (site) => `${site.sp}/login`) => {
      const site = await Site.start(idpAndSp(settings));
      const agent = site.agent();
      await agent.logIn(start(site));
      expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
      await site.change('SamlMetadata', peer, { overrides });
      expect((await site.agent().logIn(start(site))).code).toBe(code);
    },
  );
});

test('an RSA signature is refused when SigAlg says ECDSA', async () => {
  const site = await idpSite(sp);
  const mislabelled = { ...sp.signing, certificate: key('ec', 'ec-256').certificate };
  expect((await site.agent().get(requestUrl(site, sp, { signer: mislabelled }))).code).toBe('SIGNATURE_INVALID');
});

describe('wantResponsesSigned', () => {
  const peer = new MockIdp('idp');
  const onlyResponse = (to) => peer.sign(peer.response(to, peer.assertion(to)));

  test.each([
    ['on the endpoint', { sp: { wantResponsesSigned: true } }],
    ['as an override', { peer: { overrides: { wantResponsesSigned: true } } }],
  ])('%s, a signed assertion is not enough, and is still needed', async (_, options) => {
    const site = await spSite(peer, options);
    expectRefusal(await tryLogin(site, (to) => peer.login(to)), 'SIGNATURE_MISSING');
    expect(site.lastRefusal.msg).toContain('wantResponsesSigned');
    expectRefusal(await tryLogin(site, onlyResponse), 'ASSERTION_NOT_SIGNED');
    expect((await tryLogin(site, (to) => peer.sign(peer.login(to)))).session.userId).toBe('alice');
  });

  test('counts as requiring a signature, and conflicts with signatureValidationPolicy "disabled"', async () => {
    const sp = { wantResponsesSigned: true, wantAssertionsSigned: false, signatureValidationPolicy: 'optional' };
    expect((await tryLogin(await spSite(peer, { sp }), onlyResponse)).session.userId).toBe('alice');
    await expect(spSite(peer, { sp: { ...sp, signatureValidationPolicy: 'disabled' } })).rejects.toThrow(
      'wantResponsesSigned is true',
    );
  });
});
