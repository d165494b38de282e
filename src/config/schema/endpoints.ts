import { z } from 'zod';
import { COMPARISONS } from '../../saml/parts/authn-context.js';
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
import { idpPublishSchema, spPublishSchema } from './publish.js';
import { nameIdFormat, signSamlAssertion } from './templates.js';

const oaepHash = z.enum(['sha1', 'sha256']);

/** Each setting that a peer may override, described once. The endpoints add the defaults. */
const settings = {
  signRequestMessages: flag('Sign outgoing AuthnRequests and LogoutRequests.'),
  signResponseMessages: flag('Sign outgoing Responses and LogoutResponses.'),
  signSamlAssertion,
  imprintCertificates: flag('Put the signer’s whole chain in KeyInfo, not its certificate alone.'),
  signatureAlgorithm: z
    .enum(namesOf(SIGNATURES))
    .describe(
      'For outgoing signatures. Default: RSA_SHA256, or the ECDSA that suits an EC key, unless the peer’s metadata lists only others.',
    ),
  signatureValidationPolicy: z
    .enum(['required', 'optional', 'disabled'])
    .describe('Whether incoming messages must be signed, are verified when they are, or are not verified.'),
  certPathValidationEnabled: flag('Accept a signer below a CA in the peer’s metadata, by RFC 5280 path validation.'),
  wantRequestMessagesSigned: flag(
    'Refuse unsigned AuthnRequests and LogoutRequests, and publish WantAuthnRequestsSigned.',
  ),
  wantAssertionsSigned: flag('The assertion must carry its own signature. Published as WantAssertionsSigned.'),
  wantResponsesSigned: flag(
    'The Response must carry its own signature, whatever its assertion has. SAML metadata has no way to publish this.',
  ),
  sendScoping: flag('For a broker: pass a request’s ProxyCount and IDPList upstream. AD FS and Entra ID refuse them.'),
  sendNameIdPolicy: flag('Put a NameIDPolicy in each AuthnRequest. Some IdPs refuse any.'),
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
  oaepDigest: oaepHash.describe('OAEP’s digest. Default: sha1 for RSA_OAEP, and sha256 for a stated RSA_OAEP_11.'),
  oaepMask: oaepHash.describe('The hash in RSA_OAEP_11’s MGF1. Default: sha256, where RSA_OAEP_11 is stated.'),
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
    .describe('The binding to ask for. Default: POST. Artifact needs enableArtifact, and an IdP that offers it.'),
  sendAllRefusals: flag(
    'Send the SP an error status whenever its ACS is known, even for errors that would otherwise show a page here.',
  ),
  asyncLogout: flag(
    'Leave an asynchronous LogoutRequest unanswered, and publish that. Default: only one without a RelayState.',
  ),
  requestBinding: z
    .enum(['Redirect', 'POST'])
    .describe('The binding for requests through the browser, where the peer offers both.'),
};

export const overridesSchema = object(settings).partial();

const keystore = object({
  keystoreId: reference.describe('The Keystore.'),
  keystorePassword: secret.optional().describe('Its password, or an HSM’s PIN. Only a key in PEM may have none.'),
  signingKeyAlias: name.optional().describe('The key that signs. Default: the only key.'),
  signingKeyPassword: secret.optional().describe('Default: the keystore’s password.'),
  signingPublicKeyAliases: z
    .array(name)
    .optional()
    .describe('The certificates to publish for signing. Default: the signing key’s own.'),
  decryptionKeyAlias: name.optional().describe('The RSA or EC key that peers encrypt to.'),
  decryptionKeyPassword: secret
    .optional()
    .describe('Default: the keystore’s password. Next and previous keys may have either.'),
  nextDecryptionKeyAlias: name
    .optional()
    .describe('During a rollover: a key that already decrypts, and is published second.'),
  previousDecryptionKeyAliases: z
    .array(name)
    .default([])
    .describe('Keys that still decrypt, and are no longer published.'),
});

const contextPath = z
  .string()
  .regex(/^(\/(?!\.+(\/|$))[\w.~-]+)+\/?$/, 'a path such as "/saml-idp", of letters, digits, "-", "_" and "."')
  .describe('The path under which its routes are served.');

const commonProperties = {
  entityId: name.max(1024).optional().describe('Default: publicUrl followed by contextPath.'),
  peerSamlMetadataIds: z.array(reference).default([]).describe('The SamlMetadata objects that describe its peers.'),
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
  refuseUnsignedCbc: flag('Decrypt CBC only under a verified signature.').default(false),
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
    .describe('The start of the resources that it covers. URLs are compared after "." and ".." are resolved.'),
  actions: z.array(name).min(1).optional().describe('The actions that it permits. Default: any.'),
  requireAttributes: requiredValues
    .default({})
    .describe('For each attribute name, the values of which the user needs one.'),
});

const secondFactor = object({
  required: z
    .enum(['always', 'whenEnrolled', 'whenAsked'])
    .default('whenEnrolled')
    .describe(
      'When a second factor is required: always, for each user who has enrolled one, or only for an SP that asks for one or has requireSecondFactor.',
    ),
  secret: secret.describe('Encrypts the stored factors. Keep a copy: without it they cannot be read.'),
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
      'Its main user source, whose users keep their plain names. Default: the only one, or the first of userSourceIds that is not OIDC.',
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
}).describe('An identity provider: it logs users in, and issues assertions about them to SPs.');

export const spSchema = object({
  ...header,
  contextPath: contextPath.default('/saml-sp'),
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
    'Give the attributes of eduPerson, SCHAC and LDAP’s person schemas their short names, in place of urn:oid ones.',
  ).default(false),
  allowUnsignedLogins: flag('Allow settings that accept unsigned logins. Anyone can then log in as anyone.').default(
    false,
  ),
  assertionConsumerServiceUrl: webUrl
    .optional()
    .describe('An ACS URL that IdPs already have on file, on any origin. It is published, checked and served.'),
  requireAuthnStatement: flag('Refuse an assertion that has no AuthnStatement.').default(true),
  userIdAttribute: name.optional().describe('The attribute, with one value, that gives userId. Default: the NameID.'),
  scopedAttributes: z
    .array(name)
    .default([])
    .describe('Attributes, such as mail, whose values must be in their IdP’s scopes, beside the standard scoped ones.'),
  qualifyUserIds: flag(
    'Make userId "ISSUER!ID", so that one IdP cannot name another’s users. It must be stated with several IdPs or an aggregate.',
  ).optional(),
  nameIdFormat: nameIdFormat.optional().describe('The NameID format to ask for. Default: none.'),
  requestedAuthnContext: object({
    classes: z.array(name).min(1).describe('AuthnContextClassRef URIs.'),
    comparison: z.enum(COMPARISONS).default('exact').describe('How the login must compare with them.'),
  })
    .optional()
    .describe('The RequestedAuthnContext to send, which each assertion must then satisfy. Default: none.'),
  defaultReturnTo: name
    .optional()
    .describe(
      'Where the user goes after a login that has no returnTo: a path, or a URL on an allowed origin. Default: this endpoint’s own page.',
    ),
  returnToOrigins: z
    .array(webUrl.refine((text) => URL.parse(text)?.pathname === '/', 'an origin, without a path'))
    .default([])
    .describe('The origins, beside its own, to which returnTo may lead.'),
  attributeHeaders: dictionary(z.string().regex(/^[A-Za-z][\w-]*$/, 'an HTTP header name'))
    .default({})
    .describe('For /auth: attribute name to header name.'),
}).describe('A service provider: it accepts logins from IdPs, and serves the identity to applications.');
