import { SAML, ValidateInResponseTo } from '@node-saml/node-saml';
import { DOMParser } from '@xmldom/xmldom';
import { key, keyPem, pems } from '../../support/keys.js';
import { NS } from '../../support/xml.js';
import { asLists, type LibrarySp, unservedUrl } from './federation.js';

/** node-saml cannot read metadata, so this extracts the settings that an admin would copy from it. */
function idpSettings(metadata: string) {
  const root = new DOMParser().parseFromString(metadata, 'text/xml').documentElement!;
  const role = root.getElementsByTagNameNS(NS.md, 'IDPSSODescriptor')[0];
  const find = (name: string, attribute: string, ending: string) =>
    [...role.getElementsByTagNameNS(NS.md, name)].find((node) => node.getAttribute(attribute)?.endsWith(ending))!;
  return {
    idpIssuer: root.getAttribute('entityID')!,
    entryPoint: find('SingleSignOnService', 'Binding', 'HTTP-Redirect').getAttribute('Location')!,
    idpCert: find('KeyDescriptor', 'use', 'signing').getElementsByTagNameNS(NS.ds, 'X509Certificate')[0].textContent!,
  };
}

export async function startNodeSaml(idpMetadata: string, { defaults = false } = {}): Promise<LibrarySp> {
  const acsUrl = `${await unservedUrl()}/acs`;
  const pair = key('node-saml');
  const strict = {
    privateKey: keyPem(pair),
    decryptionPvk: keyPem(pair),
    signatureAlgorithm: 'sha256' as const,
    validateInResponseTo: ValidateInResponseTo.always,
  };
  const saml = new SAML({
    ...idpSettings(idpMetadata),
    issuer: 'urn:test:node-saml',
    callbackUrl: acsUrl,
    ...(defaults ? {} : strict),
  });
  return {
    metadata: defaults
      ? saml.generateServiceProviderMetadata(null)
      : saml.generateServiceProviderMetadata(pems(pair), pems(pair)),
    acsUrl,
    loginUrl: await saml.getAuthorizeUrlAsync('', undefined, {}),
    async accept(fields) {
      const { profile } = await saml.validatePostResponseAsync(fields);
      return { nameId: profile!.nameID, attributes: asLists(profile!.attributes as object) };
    },
  };
}
