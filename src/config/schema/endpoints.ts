import { z } from 'zod';
import { BLOCKABLE, CIPHERS, KEY_AGREEMENTS, KEY_TRANSPORTS, namesOf, SIGNATURES } from '../../security/algorithms.js';
import { KEY_PLACEMENTS } from '../../security/encryption/encrypt.js';
import { LEGACY_ALGORITHMS } from '../../security/x509/keys.js';
import {
  dictionary,
  flag,
  header,
  name,
  object,
  reference,
  requiredValues,
  seconds,
  secret,
  webUrl,
} from '../../util/schema.js';
import { loginSettings } from './national-eid.js';
import { idpPublishSchema, spPublishSchema } from './publish.js';
import { signSamlAssertion } from './templates.js';
import { idpUrls, spUrls } from './urls.js';

const oaepHash = z.enum(['sha1', 'sha256']);

/**
 * The endpoint settings that the admin can override for a peer, in the `overrides` of its SamlMetadata object. They
 * have no defaults here, so that an omitted override leaves the endpoint's value in force. The endpoint schemas below
 * add the defaults.
 */
const settings = {
  signRequestMessages: flag('Sign outgoing AuthnRequests and LogoutRequests.'),
  signResponseMessages: flag('Sign outgoing Responses and LogoutResponses.'),
  signSamlAssertion,
  imprintCertificates: flag(
    'Put the signer’s whole certificate chain in KeyInfo, rather than only its own certificate.',
  ),
  signatureAlgorithm: z
    .enum(namesOf(SIGNATURES))
    .describe(
      'The algorithm for outgoing signatures. Default: RSA_SHA256, or the ECDSA algorithm that matches an EC key, unless the peer’s metadata lists only other algorithms.',
    ),
  signatureValidationPolicy: z
    .enum(['required', 'optional', 'disabled'])
    .describe('Whether incoming messages must be signed, are verified only if they are signed, or are never verified.'),
  certPathValidationEnabled: flag(
    'Accept a signing certificate that chains to a CA in the peer’s metadata, using RFC 5280 path validation.',
  ),
  wantRequestMessagesSigned: flag(
    'Refuse unsigned AuthnRequests and LogoutRequests, and publish WantAuthnRequestsSigned.',
  ),
  wantAssertionsSigned: flag('The assertion must carry its own signature. Published as WantAssertionsSigned.'),
  wantResponsesSigned: flag(
    'The Response must carry its own signature, even if its assertion is signed. SAML metadata has no way to publish this.',
  ),
  sendScoping: flag(
    'Pass a request’s ProxyCount and IDPList on to the upstream IdP, when this SP serves a broker. AD FS and Entra ID refuse them.',
  ),
  sendNameIdPolicy: flag('Put a NameIDPolicy in each AuthnRequest. Some IdPs refuse a request that has one.'),
  encryptAssertions: flag('Encrypt the assertion of each login.'),
  encryptAttributeStatements: flag('Answer attribute queries with an EncryptedAssertion.'),
  encryptNameIds: flag('Send an EncryptedID in each LogoutRequest.'),
  enforceAssertionEncryption: flag(
    'Refuse an assertion that is not encrypted. SAML metadata has no way to publish this.',
  ),
  keyEncryptionAlgorithm: z
    .enum(namesOf({ ...KEY_TRANSPORTS, ...KEY_AGREEMENTS }))
    .describe(
      'How the content key is encrypted. Default: RSA_OAEP, unless the peer’s metadata lists only RSA_OAEP_11. A peer with only EC keys gets ECDH_ES.',
    ),
  oaepDigest: oaepHash.describe(
    'The digest for OAEP. Default: sha1 for RSA_OAEP, and sha256 if keyEncryptionAlgorithm is set to RSA_OAEP_11.',
  ),
  oaepMask: oaepHash.describe(
    'The hash for MGF1 in RSA_OAEP_11. Default: sha256 if keyEncryptionAlgorithm is set to RSA_OAEP_11.',
  ),
  encryptionAlgorithm: z
    .enum(namesOf(CIPHERS))
    .describe('How content is encrypted. Default: the strongest that the peer’s metadata lists, else AES_256_GCM.'),
  keyPlacement: z.enum(KEY_PLACEMENTS).describe('Whether the EncryptedKey goes inside the EncryptedData or beside it.'),
  allowUnsolicitedResponses: flag('Accept logins that begin at the IdP.'),
  allowLegacyAlgorithms: z
    .array(z.enum(LEGACY_ALGORITHMS))
    .describe('Weak algorithms to accept from peers. RSA1_5 can be allowed only for a whole endpoint.'),
  blockedAlgorithms: z.array(z.enum(BLOCKABLE)).describe('Algorithms that are neither accepted, used nor published.'),
  responseBinding: z
    .enum(['POST', 'Artifact'])
    .describe(
      'The binding in which to ask for Responses. Default: POST. Artifact needs enableArtifact, and an IdP that supports it.',
    ),
  sendAllRefusals: flag(
    'Send the SP an error status whenever its ACS is known, even for errors that would otherwise show a page here.',
  ),
  asyncLogout: flag(
    'Send no LogoutResponse to an asynchronous LogoutRequest, and publish that in the metadata. Default: only an asynchronous request without a RelayState goes unanswered.',
  ),
  requestBinding: z
    .enum(['Redirect', 'POST'])
    .describe('The binding for requests that are sent through the browser, if the peer supports both.'),
};

export const overridesSchema = object({ ...settings, ...loginSettings }).partial();

const keystore = object({
  keystoreId: reference.describe('The key of the Keystore object.'),
  keystorePassword: secret
    .optional()
    .describe('The keystore’s password, or an HSM’s PIN. It may be omitted only for an unencrypted PEM key.'),
  signingKeyAlias: name.optional().describe('The key that signs. Default: the only key.'),
  signingKeyPassword: secret.optional().describe('The signing key’s password. Default: the keystore’s password.'),
  signingPublicKeyAliases: z
    .array(name)
    .optional()
    .describe('The certificates to publish for signing. Default: the signing key’s own.'),
  decryptionKeyAlias: name.optional().describe('The RSA or EC key that peers encrypt to.'),
  decryptionKeyPassword: secret
    .optional()
    .describe(
      'The decryption key’s password. Default: the keystore’s password. The next and previous keys may have either of the two.',
    ),
  nextDecryptionKeyAlias: name
    .optional()
    .describe(
      'The next decryption key, during a rollover. It already decrypts, and is published after the current key.',
    ),
  previousDecryptionKeyAliases: z
    .array(name)
    .default([])
    .describe('Keys that still decrypt, and are no longer published.'),
});

const contextPath = z
  .string()
  .regex(/^(\/(?!\.+(\/|$))[\w.~-]+)+\/?$/, 'a path such as "/saml-idp", of letters, digits, "-", "_" and "."')
  .describe('The path under which the endpoint’s routes are served.');

const commonProperties = {
  entityId: name.max(1024).optional().describe('The endpoint’s entity ID. Default: publicUrl followed by contextPath.'),
  peerSamlMetadataIds: z
    .array(reference)
    .default([])
    .describe('The SamlMetadata objects that describe the endpoint’s peers.'),
  keystore: keystore.optional().describe('The endpoint’s keys. Only an SP that signs nothing can omit this.'),
  signRequestMessages: settings.signRequestMessages.default(true),
  signResponseMessages: settings.signResponseMessages.default(true),
  imprintCertificates: settings.imprintCertificates.default(false),
  signatureAlgorithm: settings.signatureAlgorithm.optional(),
  certPathValidationEnabled: settings.certPathValidationEnabled.default(false),
  encryptNameIds: settings.encryptNameIds.default(false),
  keyEncryptionAlgorithm: settings.keyEncryptionAlgorithm.optional(),
  oaepDigest: settings.oaepDigest.optional(),
  oaepMask: settings.oaepMask.optional(),
  encryptionAlgorithm: settings.encryptionAlgorithm.optional(),
  keyPlacement: settings.keyPlacement.default('INLINE'),
  allowLegacyAlgorithms: settings.allowLegacyAlgorithms.default([]),
  blockedAlgorithms: settings.blockedAlgorithms.optional(),
  requestBinding: settings.requestBinding.default('Redirect'),
  asyncLogout: settings.asyncLogout.optional(),
  enableArtifact: flag('Serve and publish the Artifact binding for Responses.').default(false),
  enableEcp: flag('Serve and publish ECP, for clients other than browsers.').default(false),
  refuseUnsignedCbc: flag('Decrypt CBC content only if a verified signature covers the ciphertext.').default(false),
  clockSkewSeconds: z.int().min(0).max(1e9).default(120).describe('How far a peer’s clock may be off.'),
  maxMessageAgeSeconds: seconds
    .default(600)
    .describe('How old an IssueInstant may be. AuthnRequests are checked for neither age nor replay.'),
  sessionLifetimeSeconds: seconds
    .default(28_800)
    .describe('How long a login lasts. SessionNotOnOrAfter can shorten it.'),
};

const authorizationRule = object({
  resourcePrefix: z
    .string()
    .describe(
      'The rule covers each resource that starts with this text. URLs are compared after "." and ".." are resolved.',
    ),
  actions: z.array(name).min(1).optional().describe('The actions that the rule permits. Default: any.'),
  requireAttributes: requiredValues
    .default({})
    .describe('Maps attribute names to allowed values. The user must have one of the values for each attribute.'),
});

const secondFactor = object({
  required: z
    .enum(['always', 'whenEnrolled', 'whenAsked'])
    .default('whenEnrolled')
    .describe(
      'When a second factor is required: always, for each user who has enrolled one, or only for an SP that asks for one or has requireSecondFactor.',
    ),
  secret: secret.describe(
    'The secret that encrypts the stored factors. Keep a copy, because without it they cannot be read.',
  ),
  previousSecrets: z
    .array(secret)
    .default([])
    .describe('Earlier secrets, which still decrypt. A user’s record moves to the new one when it is next used.'),
  enrolment: z
    .enum(['selfService', 'link'])
    .default('selfService')
    .describe('What a user needs to enrol a first factor: the password alone, or also a link from signet user invite.'),
});

export const idpSchema = object({
  ...header,
  contextPath: contextPath.default('/saml-idp'),
  ...idpUrls,
  ...commonProperties,
  signatureValidationPolicy: settings.signatureValidationPolicy.default('optional'),
  wantRequestMessagesSigned: settings.wantRequestMessagesSigned.default(false),
  encryptAssertions: settings.encryptAssertions.default(false),
  encryptAttributeStatements: settings.encryptAttributeStatements.default(false),
  sendAllRefusals: settings.sendAllRefusals.optional(),
  publish: idpPublishSchema.optional(),
  ssoServiceSamlAssertionConstructionTemplateIds: z.array(reference).default([]).describe('The templates for logins.'),
  attributeServiceSamlAssertionConstructionTemplateIds: z
    .array(reference)
    .optional()
    .describe('The templates for attribute queries. Default: those for logins.'),
  userSourceId: reference
    .optional()
    .describe(
      'The IdP’s main user source, whose user IDs get no prefix. Default: the only source, or the first of userSourceIds that is not an OidcUserSource.',
    ),
  userSourceIds: z
    .array(reference)
    .min(1)
    .optional()
    .describe('Several user sources, in the order that they are offered and tried.'),
  secondFactor: secondFactor
    .optional()
    .describe(
      'Authenticator apps, passkeys and recovery codes, for users who log in with a password here. It needs Server.store.',
    ),
  persistentIdSecret: secret
    .optional()
    .describe(
      'The HMAC key for pairwise persistent NameIDs and generated identifiers. It is required when a template makes them, and changing it changes them all.',
    ),
  authorizationRules: z
    .array(authorizationRule)
    .default([])
    .describe('The AuthzService says Permit when one rule matches, and otherwise Deny.'),
  publishAuthzService: flag(
    'List the AuthzService in the metadata. SimpleSAMLphp 1.19 cannot load metadata that does.',
  ).default(true),
})
  .refine(({ artifactResolutionServiceUrl, enableArtifact }) => !artifactResolutionServiceUrl || enableArtifact, {
    error: 'absent, unless enableArtifact is true',
    path: ['artifactResolutionServiceUrl'],
  })
  .describe('An identity provider: it logs users in, and issues assertions about them to SPs.');

export const spSchema = object({
  ...header,
  contextPath: contextPath.default('/saml-sp'),
  ...spUrls,
  ...commonProperties,
  signatureValidationPolicy: settings.signatureValidationPolicy.default('required'),
  wantAssertionsSigned: settings.wantAssertionsSigned.default(true),
  wantResponsesSigned: settings.wantResponsesSigned.default(false),
  sendScoping: settings.sendScoping.default(true),
  sendNameIdPolicy: settings.sendNameIdPolicy.default(true),
  enforceAssertionEncryption: settings.enforceAssertionEncryption.default(false),
  allowUnsolicitedResponses: settings.allowUnsolicitedResponses.default(false),
  responseBinding: settings.responseBinding.optional(),
  publish: spPublishSchema.optional(),
  discoveryUrl: webUrl
    .optional()
    .describe('An external discovery service, to which users are sent instead of the built-in IdP chooser.'),
  standardNames: flag(
    'Rename the urn:oid attributes of eduPerson, SCHAC and LDAP’s person schemas to their short names, such as mail.',
  ).default(false),
  allowUnsignedLogins: flag('Allow settings that accept unsigned logins. Anyone can then log in as anyone.').default(
    false,
  ),
  requireAuthnStatement: flag('Refuse an assertion that has no AuthnStatement.').default(true),
  userIdAttribute: name.optional().describe('The single-valued attribute that gives userId. Default: the NameID.'),
  scopedAttributes: z
    .array(name)
    .default([])
    .describe(
      'Further attributes, such as mail, whose values must be within their IdP’s scopes. The standard scoped attributes are always checked.',
    ),
  qualifyUserIds: flag(
    'Make userId "ISSUER!ID", so that one IdP cannot name another’s users. It must be set, to true or false, if there are several IdPs or an aggregate.',
  ).optional(),
  ...loginSettings,
  defaultReturnTo: name
    .optional()
    .describe(
      'Where the user goes after a login that has no returnTo: a path, or a URL on an allowed origin. Default: this endpoint’s own page.',
    ),
  returnToOrigins: z
    .array(webUrl.refine((text) => URL.parse(text)?.pathname === '/', 'an origin, without a path'))
    .default([])
    .describe(
      'The origins to which returnTo may lead, besides the endpoint’s own. A page on one may also log the user out.',
    ),
  attributeHeaders: dictionary(z.string().regex(/^[A-Za-z][\w-]*$/, 'an HTTP header name'))
    .default({})
    .describe('Maps attribute names to the headers in which /auth returns them.'),
}).describe('A service provider: it accepts logins from IdPs, and serves the identity to applications.');
