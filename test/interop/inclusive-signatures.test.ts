import { beforeAll, describe, expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { Folder } from '../support/files.js';
import { expectRefusal } from '../support/flows.js';
import { key, keyPem } from '../support/keys.js';
import { MockIdp } from '../support/mock-peers.js';
import { filePeer, Site, sp } from '../support/site.js';
import { attributeIn, encryptXml, ENVELOPED, NS } from '../support/xml.js';
import { logInWith } from './tools/requests.js';
import { santuario } from './tools/java.js';

const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';
const VERSION_11 = 'http://www.w3.org/2006/12/xml-c14n11';
const XML = 'http://www.w3.org/XML/1998/namespace';
const idp = new MockIdp('idp');
const folder = new Folder({ 'key.pem': keyPem(idp.signing) });
let site;
beforeAll(async () => {
  const objects = [sp({ peerSamlMetadataIds: ['idp'], wantAssertionsSigned: false }), filePeer('idp')];
  site = await (await Site.create(objects, { files: idp.files() })).spawn();
});

/**
 * Each signer signs the first element named `name` in place. With an empty `transform`, the enveloped-signature
 * transform is the only one.
 */
const SIGNERS = {
  async xmlsec1(xml, name, method, transform) {
    const start = xml.indexOf(`:${name} `);
    const template = `<Signature xmlns="${NS.ds}"><SignedInfo><CanonicalizationMethod Algorithm="${method}"/><SignatureMethod Algorithm="${NS.more}rsa-sha256"/><Reference URI="#${attributeIn(xml.slice(start), 'ID')}"><Transforms><Transform Algorithm="${ENVELOPED}"/>${transform && `<Transform Algorithm="${transform}"/>`}</Transforms><DigestMethod Algorithm="${NS.xenc}sha256"/><DigestValue/></Reference></SignedInfo><SignatureValue/></Signature>`;
    const input = xml.slice(0, start) + xml.slice(start).replace('</saml:Issuer>', `$&${template}`);
    const { stdout } = await mustRun('xmlsec1', ['--sign', '--privkey-pem', 'key.pem', '--id-attr:ID', name, '-'], {
      input,
      cwd: folder.root,
    });
    return stdout.replace(/^<\?xml.*\n/, '').trim();
  },
  Santuario: (xml, name, method, transform) =>
    santuario.sign(xml, idp.signing, {
      uri: `${NS.more}rsa-sha256`,
      digest: `${NS.xenc}sha256`,
      element: name,
      method,
      transform,
    }),
};

const INHERITED_ATTRIBUTES = ' xmlns="urn:default" xmlns:unused="urn:unused" xml:lang="en" xml:id="outer"';
const responseWithInheritedAttributes = (to) =>
  idp.response(to, idp.assertion(to)).replace('<samlp:Response', `$&${INHERITED_ATTRIBUTES}`);

describe.each(Object.entries(SIGNERS))('signed by %s', (_, sign) => {
  describe.each([
    ['inclusive', INCLUSIVE, INCLUSIVE],
    ['inclusive with comments', `${INCLUSIVE}#WithComments`, `${INCLUSIVE}#WithComments`],
    ['the enveloped transform alone', NS.exclusive, ''],
    ['version 1.1', VERSION_11, VERSION_11],
  ])('%s', (_, ...form) => {
    test.each(['Assertion', 'Response'])(
      'the %s verifies, and is refused if its content or inherited context changes',
      async (name) => {
        const attempt = (change) =>
          logInWith(site, async (to) => change(await sign(responseWithInheritedAttributes(to), name, ...form)));
        expect((await attempt((xml) => xml)).session.userId).toBe('alice');
        for (const [from, to] of [
          ['>alice<', '>admin<'],
          ['urn:unused', 'urn:other'],
          ['urn:default', 'urn:other'],
          ['xml:lang="en"', 'xml:lang="fr"'],
        ]) {
          const result = await attempt((xml) => xml.replace(from, to));
          expectRefusal(result, /^(DIGEST_MISMATCH|SIGNATURE_INVALID)$/.exec(result.code)?.[0]);
          expect(site.causeOf(result.page).fix).toContain('use exclusive canonicalisation');
        }
      },
    );

    test('an encrypted assertion verifies, whether it was signed in its Response or by itself', async () => {
      const encrypted = (xml) => encryptXml('EncryptedAssertion', xml, key('sp decryption'));
      const signedStandalone = (change) => async (to) =>
        responseWithInheritedAttributes(to).replace(
          /<saml:Assertion.*Assertion>/,
          encrypted(change(await sign(idp.assertion(to), 'Assertion', ...form))),
        );
      const inPlace = async (to) =>
        (await sign(responseWithInheritedAttributes(to), 'Assertion', ...form)).replace(
          /<saml:Assertion[^]*Assertion>/,
          encrypted,
        );
      for (const make of [signedStandalone((xml) => xml), inPlace])
        expect((await logInWith(site, make)).session.userId).toBe('alice');
      expectRefusal(
        await logInWith(
          site,
          signedStandalone((xml) => xml.replace('>alice<', '>admin<')),
        ),
        'DIGEST_MISMATCH',
      );
    });
  });
});

test.each([NS.exclusive, INCLUSIVE])(
  'a redundant xmlns:xml, and names outside the Basic Multilingual Plane, are canonicalised as in libxml2: %s',
  async (form) => {
    const odd = `<\u{10000}:e xmlns:\u{10000}="urn:a" xmlns:\uF900="urn:b" \uF900:a="" \u{10000}="1" \uF900="2" xml:lang="en"/>`;
    const statement = `<saml:Attribute Name="a"><saml:AttributeValue>${odd}</saml:AttributeValue></saml:Attribute>`;
    const make = async (to) => {
      const signed = await SIGNERS.xmlsec1(
        idp.response(to, idp.assertion({ ...to, statement })),
        'Assertion',
        form,
        form,
      );
      return signed.replace(/<(saml:Assertion|saml:Subject|SignedInfo)(?=[ >])/g, `$& xmlns:xml="${XML}"`);
    };
    expect((await logInWith(site, make)).session.attributes.a[0]).toContain('\uF900="2" \u{10000}="1"');
  },
);
