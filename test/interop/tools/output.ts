import { text } from 'node:stream/consumers';
import type { KeyPair } from '../../../src/security/keystore/keystore.js';
import { postSoap, responseFor } from '../../support/flows.js';
import { key, keystoreFile } from '../../support/keys.js';
import { contextClass, FORMAT, MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { serveHttp } from '../../support/net.js';
import { filePeer, idp, METADATA_PATH, Site, sp, template } from '../../support/site.js';
import { base64 } from '../../support/xml.js';
import { logInWith, query } from './requests.js';
import { santuario } from './java.js';

const ENCRYPTED = { encryptAssertions: true, encryptAttributeStatements: true, encryptNameIds: true };
const SPECIAL_CHARACTERS = 'a & b <c> "d"\t\r\n é 😀 \u0085\u2028';

/** Starts Signet and returns functions that make it emit each kind of document, signed by `signing` where possible. */
export async function startEmitter(signing: KeyPair) {
  const soapBodies: string[] = [];
  const listener = await serveHttp(async (request, response) => {
    soapBodies.push(await text(request));
    response.writeHead(500).end();
  });
  const peerKeys = { signing: key('peer') };
  const upstream = new MockIdp('upstream', peerKeys);
  const [clear, inline, beside] = ['clear', 'inline', 'beside'].map((name) => new MockSp(name, peerKeys));
  const backChannel = new MockSp('back-channel', { ...peerKeys, url: listener.url });

  const both = { requestBinding: 'POST', imprintCertificates: true };
  const objects = [
    idp({
      ...both,
      peerSamlMetadataIds: [clear, inline, beside, backChannel].map(({ name }) => name),
      authorizationRules: [{ resourcePrefix: 'https://app.invalid/' }],
    }),
    sp({
      ...both,
      peerSamlMetadataIds: [upstream.name],
      nameIdFormat: 'unspecified',
      requestedAuthnContext: { classes: [contextClass('PasswordProtectedTransport')] },
    }),
    template({
      attributes: [
        { name: 'urn:oid:0.9.2342.19200300.100.1.3', from: 'mail', friendlyName: 'mail' },
        { name: 'groups', encrypt: true },
        { name: 'awkward', friendlyName: 'a & "b"', value: [SPECIAL_CHARACTERS, ''] },
      ],
    }),
    ...[upstream, clear, backChannel].map(({ name }) => filePeer(name)),
    filePeer(inline.name, { overrides: ENCRYPTED }),
    filePeer(beside.name, { overrides: { ...ENCRYPTED, keyPlacement: 'PEER', keyEncryptionAlgorithm: 'RSA_OAEP_11' } }),
  ];
  const keys = keystoreFile({ signing, decryption: key('decryption') });
  const files = Object.assign(
    { 'keys/idp.p12': keys, 'keys/sp.p12': keys, ...backChannel.files({ logout: ['SOAP'] }) },
    ...[upstream, clear, inline, beside].map((peer) => peer.files({ logout: ['POST'] })),
  );
  const site = await (await Site.create(objects, { files })).spawn();

  async function loggedIn(peer: MockSp) {
    const agent = site.agent();
    await responseFor(site, peer, agent);
    return agent;
  }
  const logoutRequest = (peer: MockSp, url: string) =>
    peer.sign(peer.message('LogoutRequest', { Destination: url }, nameId('alice')));

  return {
    peers: { clear, inline, beside },
    metadata: async (role: 'idp' | 'sp') => (await site.agent().get(site[role] + METADATA_PATH)).body,
    authnRequest: async () => (await site.agent().get(`${site.sp}/login?forceAuthn=true`)).message!.xml,
    response: (peer: MockSp) => responseFor(site, peer),
    failure: () =>
      responseFor(site, clear, site.agent(), { body: `<samlp:NameIDPolicy Format="${FORMAT.persistent}"/>` }),
    decrypt: (xml: string) => santuario.decrypt(xml, peerKeys.signing),
    async idpLogoutRequest(peer: MockSp) {
      return (await (await loggedIn(peer)).logOut(`${site.idp}/logout`, peer.url)).message!.xml;
    },
    async spLogoutRequest() {
      const { agent } = await logInWith(site, (target) => upstream.login(target));
      return (await agent.logOut(`${site.sp}/logout`, upstream.url)).message!.xml;
    },
    async soapLogoutRequest() {
      await (await loggedIn(backChannel)).logOut(`${site.idp}/logout`);
      return soapBodies.pop()!;
    },
    async logoutResponse() {
      const url = `${site.idp}/SingleLogoutService`;
      return (await (await loggedIn(clear)).post(url, { SAMLRequest: base64(logoutRequest(clear, url)) })).message!.xml;
    },
    async soapLogoutResponse() {
      const url = `${site.idp}/SingleLogoutService/SOAP`;
      return (await postSoap(site, url, logoutRequest(clear, url))).body;
    },
    async answer(kind: Parameters<typeof query>[2], peer = clear, subject = 'alice') {
      await loggedIn(peer);
      return (await query(site, peer, kind, subject)()).body;
    },
    fault: async () => (await postSoap(site, `${site.idp}/AttributeService`, '<not-saml/>')).body,
  };
}
