import type { Cipher, KeyEncryption, SignatureAlgorithm } from '../../security/algorithms.js';
import type { Hash } from '../../security/keystore/private-key.js';
import type { Crl } from '../../security/revocation/crl.js';
import type { LegacyAlgorithm } from '../../security/x509/keys.js';
import type { DistinguishedName } from '../../security/x509/names.js';
import type { Attributes } from '../../util/attributes.js';
import type { Content } from '../../xml/build.js';
import type { Expression } from '../rules/expression.js';
import type { ValueRule } from '../rules/values.js';

/** The optional parts of an SP's AuthnRequests. */
export interface AuthnRequestSettings {
  readonly forceAuthn?: boolean;
  /** Null leaves the attribute out, and undefined means true. */
  readonly allowCreate?: boolean | null;
  readonly providerName?: string;
  readonly issuerFormat?: string;
  readonly issuerNameQualifier?: string;
  readonly attributeConsumingServiceIndex?: number;
  readonly assertionConsumerServiceIndex?: number;
  readonly sendAssertionConsumerServiceUrl?: boolean;
  readonly extensions?: { readonly content: Content };
}

/**
 * The settings in effect for one peer: those of the local IdP or SP endpoint, with any changes from the `overrides` in
 * the peer's configuration.
 */
export interface PeerSettings {
  readonly signRequestMessages: boolean;
  readonly signResponseMessages: boolean;
  /** Set only by `overrides`. If unset, the template that defines the assertions for this SP decides. */
  readonly signSamlAssertion?: boolean;
  /** True if a signature's KeyInfo includes the signing certificate's chain, and not only that certificate. */
  readonly imprintCertificates: boolean;
  readonly signatureAlgorithm: SignatureAlgorithm;
  /** Set only if the peer's metadata rules out the signature algorithm's own hash. */
  readonly digestAlgorithm?: Hash;
  readonly signatureValidationPolicy: 'required' | 'optional' | 'disabled';
  readonly certPathValidationEnabled: boolean;
  readonly wantRequestMessagesSigned: boolean;
  readonly wantAssertionsSigned: boolean;
  readonly wantResponsesSigned: boolean;
  readonly sendScoping: boolean;
  readonly sendNameIdPolicy: boolean;
  readonly encryptAssertions: boolean;
  readonly encryptAttributeStatements: boolean;
  readonly encryptNameIds: boolean;
  readonly enforceAssertionEncryption: boolean;
  readonly keyEncryptionAlgorithm?: KeyEncryption;
  readonly oaepDigest?: Hash;
  readonly oaepMask?: Hash;
  readonly encryptionAlgorithm?: Cipher;
  /**
   * Where the EncryptedKey goes: inside the EncryptedData's KeyInfo (`INLINE`), or next to the EncryptedData (`PEER`).
   */
  readonly keyPlacement: 'INLINE' | 'PEER';
  readonly allowUnsolicitedResponses: boolean;
  readonly allowLegacyAlgorithms: readonly LegacyAlgorithm[];
  readonly blockedAlgorithms?: readonly string[];
  readonly requestBinding: 'Redirect' | 'POST';
  readonly responseBinding?: 'POST' | 'Artifact';
  readonly sendAllRefusals?: boolean;
  readonly asyncLogout?: boolean;
  readonly nameIdFormat?: string;
  readonly requestedAuthnContext?: {
    readonly comparison: 'exact' | 'minimum' | 'maximum' | 'better';
    readonly classes: readonly string[];
  };
  /** AuthnContext classes, from weakest to strongest. */
  readonly authnContextOrder?: readonly string[];
  readonly authnRequest?: AuthnRequestSettings;
  readonly strictResponses?: boolean;
}

/** The rules that one SamlMetadata configuration object applies to each entity in its metadata. */
export interface PeerRules {
  /** The name (`key`) of that SamlMetadata object. */
  readonly sourceKey: string;
  readonly signerSubjects: readonly DistinguishedName[];
  readonly crls: readonly Crl[];
  readonly revocation?: {
    readonly crlUrls: readonly string[];
    readonly method?: 'ocsp' | 'crl';
    readonly refreshSeconds: number;
  };
  readonly certificatePolicies?: readonly string[];
  readonly displayName?: string;
  readonly logo?: string;
  readonly relayState?: string;
  readonly loginUrl?: string;
  readonly requireSecondFactor?: boolean;
  /** The mail domains, in lower case, whose users the IdP chooser sends to this IdP. */
  readonly domains?: readonly string[];
  /** The rules that transform the attributes that an IdP sends. */
  readonly attributes: readonly ValueRule[];
  /** True if white space around an IdP's NameIDs and attribute values is removed. */
  readonly trimValues?: boolean;
  readonly requireAttributes: Attributes;
  readonly accessRule?: Expression<boolean>;
  readonly allowQueriesForAnyUser: boolean;
  readonly allowUnsignedLogout: boolean;
  readonly allowVaryingAcsQuery: boolean;
  readonly ignoreNameIdPolicy: boolean | 'always';
}
