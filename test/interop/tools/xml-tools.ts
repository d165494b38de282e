import type { KeyPair } from '../../../src/security/keystore/keystore.js';
import { run } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { NS } from '../../support/xml.js';

// The W3C schemas come first, so that xmllint skips the OASIS schemas' own imports of them, which use remote URLs.
const SCHEMAS = {
  'http://www.w3.org/XML/1998/namespace': 'xmltooling/xml.xsd',
  [NS.ds]: 'xmltooling/xmldsig-core-schema.xsd',
  [NS.xenc]: 'xmltooling/xenc-schema.xsd',
  [NS.xenc11]: 'xmltooling/xenc11-schema.xsd',
  [NS.soap]: 'xmltooling/soap-envelope.xsd',
  [NS.saml]: 'opensaml/saml-schema-assertion-2.0.xsd',
  [NS.samlp]: 'opensaml/saml-schema-protocol-2.0.xsd',
  [NS.md]: 'opensaml/saml-schema-metadata-2.0.xsd',
  'urn:oasis:names:tc:SAML:metadata:ui': 'opensaml/sstc-saml-metadata-ui-v1.0.xsd',
  'urn:oasis:names:tc:SAML:metadata:attribute': 'opensaml/sstc-metadata-attr.xsd',
  'urn:oasis:names:tc:SAML:metadata:algsupport': 'opensaml/sstc-saml-metadata-algsupport-v1.0.xsd',
  'urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol': 'opensaml/sstc-saml-idp-discovery.xsd',
  'urn:oasis:names:tc:SAML:2.0:profiles:SSO:ecp': 'opensaml/saml-schema-ecp-2.0.xsd',
  'urn:mace:shibboleth:metadata:1.0': 'shibboleth/shibboleth-metadata-1.0.xsd',
};
const imports = Object.entries(SCHEMAS).map(
  ([namespace, file]) => `<import namespace="${namespace}" schemaLocation="/usr/share/xml/${file}"/>`,
);
const folder = new Folder({
  'all.xsd': `<schema xmlns="http://www.w3.org/2001/XMLSchema">${imports.join('')}</schema>`,
});

/** Returns the schema validation errors that xmllint reports for the document. */
export async function schemaErrors(xml: string) {
  const args = ['--nonet', '--noout', '--schema', folder.path('all.xsd'), '-'];
  const { status, stderr } = await run('xmllint', args, { input: xml });
  // Exit status 3 means an invalid document. Any other failure, such as a missing schema, means that it was not
  // checked.
  if (status !== 0 && status !== 3) throw new Error(stderr);
  return status === 0 ? [] : stderr.split('\n').filter((line) => !line.includes('Skipping import'));
}

/** For each signature, whether xmlsec1 accepts it when it trusts only `anchor`. */
export async function xmlsecVerdicts(xml: string, anchor: KeyPair) {
  const signed = [
    'AuthnRequest',
    'Response',
    'LogoutRequest',
    'LogoutResponse',
    'Assertion',
    'EntityDescriptor',
    'ArtifactResponse',
  ];
  const args = [
    ...['--verify', '--enabled-key-data', 'x509', '--enabled-reference-uris', 'same-doc'],
    ...['--trusted-pem', folder.write('anchor.pem', anchor.certificate.pem)],
    ...signed.flatMap((name) => ['--id-attr:ID', name]),
  ];
  const file = folder.write('signed.xml', xml);
  const verdicts = (xml.match(/<ds:Signature[ >]/g) ?? []).map(async (_, at) => {
    const path = `(//*[local-name()='Signature'])[${at + 1}]`;
    return (await run('xmlsec1', [...args, '--node-xpath', path, file])).status === 0;
  });
  return Promise.all(verdicts);
}
