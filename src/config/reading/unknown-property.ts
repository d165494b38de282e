import { overridesSchema } from '../schema/endpoints.js';
import { KINDS } from '../schema/kinds.js';
import { comparableName, nearest } from './suggest.js';

/**
 * For each of Signet's property names, the names that other SAML products give to the same setting, separated by
 * spaces.
 */
const NAMES_IN_OTHER_PRODUCTS: Readonly<Record<string, string>> = {
  entityId: 'issuer audience idpIssuer spEntityId idpEntityId',
  assertionConsumerServiceUrl: 'acs acsUrl callbackUrl replyUrl assertionConsumerService',
  singleSignOnServiceUrl: 'entryPoint ssoUrl idpSsoTargetUrl idpSsoServiceUrl singleSignOnService',
  singleLogoutServiceUrl: 'logoutUrl sloUrl idpSloTargetUrl singleLogoutService',
  certificateFiles: 'cert idpCert x509cert certificate certData signingCertificate',
  url: 'metadataUrl',
  file: 'metadataFile',
  relayState: 'defaultRelayState',
  displayName: 'name',
  publicUrl: 'baseUrl baseUrlPath',
  keystore: 'privateKey decryptionPvk',
  nameIdFormat: 'identifierFormat nameIdentifierFormat',
  clockSkewSeconds: 'acceptedClockSkewMs allowedClockDrift clockSkew',
  requestedAuthnContext: 'authnContext',
  signRequestMessages: 'authnRequestsSigned signAuthnRequests',
  wantRequestMessagesSigned: 'wantAuthnRequestsSigned',
  wantResponsesSigned: 'wantAuthnResponseSigned wantMessagesSigned',
  enforceAssertionEncryption: 'wantAssertionsEncrypted',
  allowUnsolicitedResponses: 'allowUnsolicited allowIdpInitiated',
};

const signetNameFor = (name: string): string =>
  Object.keys(NAMES_IN_OTHER_PRODUCTS).find((signetName) =>
    NAMES_IN_OTHER_PRODUCTS[signetName]
      ?.split(' ')
      .some((foreignName) => comparableName(foreignName) === comparableName(name)),
  ) ?? name;

/**
 * Suggests a fix for an unknown property. `validNames` lists the valid properties of its object. The property may have
 * another product's name, belong in `overrides` or in another kind of object, or be a typing error.
 */
export function fixForUnknown(name: string, validNames: readonly string[]): string {
  const signetName = signetNameFor(name);
  if (validNames.includes(signetName)) return `Did you mean "${signetName}"?`;
  if (validNames.includes('overrides') && Object.hasOwn(overridesSchema.shape, signetName))
    return `Put "${signetName}" inside "overrides".`;
  const kinds = Object.entries(KINDS).flatMap(([kind, { shape }]) => (Object.hasOwn(shape, signetName) ? kind : []));
  const suggestion = nearest(name, validNames);
  if (suggestion?.isNear && kinds.length === 0) return `Did you mean "${suggestion.name}"?`;
  if (kinds.length > 0) return `Remove it here. "${signetName}" is a property of a ${kinds.join(' or ')}.`;
  return 'Remove it, or find the right name in docs/configuration.md.';
}
