import { expect, test } from 'vitest';
import { mustRun, signet } from '../support/command.js';
import { Folder } from '../support/files.js';
import { keyPem } from '../support/keys.js';
import { MockIdp } from '../support/mock-peers.js';
import { ENVELOPED, NS } from '../support/xml.js';

const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';
const peer = new MockIdp('federation');

/** In the default namespace, as .NET writes it, so that SignedInfo inherits its own. */
const signatureTemplate = (form: string, uri: string) => `<Signature xmlns="${NS.ds}"><SignedInfo>
  <CanonicalizationMethod Algorithm="${form}"/><SignatureMethod Algorithm="${NS.more}rsa-sha256"/>
  <Reference URI="${uri}"><Transforms><Transform Algorithm="${ENVELOPED}"/><Transform Algorithm="${form}"/></Transforms>
  <DigestMethod Algorithm="${NS.xenc}sha256"/><DigestValue/></Reference></SignedInfo><SignatureValue/></Signature>`;

test.each([
  [NS.exclusive, '#_root'],
  [`${NS.exclusive}WithComments`, ''],
  [INCLUSIVE, '#_root'],
  [`${INCLUSIVE}#WithComments`, ''],
])('Signet verifies metadata that xmlsec1 signed with %s over %j', async (form, uri) => {
  const folder = new Folder({
    'key.pem': keyPem(peer.signing),
    'signer.pem': peer.signing.certificate.pem,
    'template.xml': peer
      .metadata({ root: { ID: '_root' } })
      .replace('>', `><!-- a & b -->${signatureTemplate(form, uri)}`),
  });
  const sign = ['--sign', '--privkey-pem', 'key.pem', '--id-attr:ID', 'EntityDescriptor', 'template.xml'];
  const { stdout: signed } = await mustRun('xmlsec1', sign, { cwd: folder.root });
  const problemsIn = async (input: string) =>
    (await signet(['inspect', '-', '--signer', folder.path('signer.pem'), '--json'], { input })).json().problems;
  expect(await problemsIn(signed)).toEqual([]);
  expect(await problemsIn(signed.replace('/sso"', '/elsewhere"'))).toMatchObject([{ code: 'DIGEST_MISMATCH' }]);
});
