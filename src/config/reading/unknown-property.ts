import { overridesSchema } from '../schema/endpoints.js';
import { KINDS } from '../schema/kinds.js';
import { comparableName, nearest } from './suggest.js';

/** For each of Signet's property names, what other SAML products call the same setting. */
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

const ownNameFor = (name: string): string =>
  Object.keys(NAMES_IN_OTHER_PRODUCTS).find((own) =>
    NAMES_IN_OTHER_PRODUCTS[own]?.split(' ').some((other) => comparableName(other) === comparableName(name)),
  ) ?? name;

/**
 * Suggests a fix for an unknown property. `known` lists the valid properties of its object. Only a close match is
 * suggested.
 */
export function fixForUnknown(name: string, known: readonly string[]): string {
  const own = ownNameFor(name);
  if (known.includes(own)) return `Did you mean "${own}"?`;
  if (known.includes('overrides') && Object.hasOwn(overridesSchema.shape, own))
    return `Put "${own}" inside "overrides".`;
  const kinds = Object.entries(KINDS).flatMap(([kind, { shape }]) => (Object.hasOwn(shape, own) ? kind : []));
  const suggestion = nearest(name, known);
  if (suggestion?.isNear && kinds.length === 0) return `Did you mean "${suggestion.name}"?`;
  if (kinds.length > 0) return `Remove it here. "${own}" is a property of a ${kinds.join(' or ')}.`;
  return 'Remove it, or find the right name in docs/configuration.md.';
}
