import type { Attributes } from '../base/attributes.js';
import type { Limits } from '../base/limits.js';
import type { Certificate } from '../pki/certificate.js';
import type { Crl } from '../pki/crl.js';
import type { LegacyAlgorithm } from '../pki/keys.js';
import type { KeyPair } from '../pki/keystore.js';
import type { DistinguishedName } from '../pki/names.js';
import type { Cipher, KeyTransport, SignatureAlgorithm } from '../xmlsec/algorithms.js';
import type { RoleMetadata } from './metadata/model.js';

export type Role = 'idp' | 'sp';

/** Paths under an endpoint's contextPath. */
export const ROUTES = {
  metadata: '/FederationMetadata/2007-06/FederationMetadata.xml',
  singleSignOn: '/SingleSignOnService',
  assertionConsumer: '/AssertionConsumerService',
  singleLogout: '/SingleLogoutService',
  singleLogoutSoap: '/SingleLogoutService/SOAP',
  attributeQuery: '/AttributeService',
  authnQuery: '/AuthnQueryService',
  authzQuery: '/AuthzService',
  login: '/login',
  finishLogin: '/login/finish',
  logout: '/logout',
  home: '/',
  session: '/session',
  auth: '/auth',
} as const;
export type RouteName = keyof typeof ROUTES;

/** What a peer's `overrides` may change. */
export interface Settings {
  readonly signRequestMessages: boolean;
  readonly signResponseMessages: boolean;
  /** Only as an override; otherwise the template decides. */
  readonly signSamlAssertion?: boolean;
  readonly imprintCertificates: boolean;
  readonly signatureAlgorithm: SignatureAlgorithm;
  readonly signatureValidationPolicy: 'required' | 'optional' | 'disabled';
  readonly certPathValidationEnabled: boolean;
  readonly wantRequestMessagesSigned: boolean;
  readonly wantAssertionsSigned: boolean;
  readonly encryptAssertions: boolean;
  readonly encryptAttributeStatements: boolean;
  readonly encryptNameIds: boolean;
  readonly enforceAssertionEncryption: boolean;
  readonly keyEncryptionAlgorithm: KeyTransport;
  readonly encryptionAlgorithm?: Cipher;
  readonly keyPlacement: 'INLINE' | 'PEER';
  readonly allowUnsolicitedResponses: boolean;
  readonly allowLegacyAlgorithms: readonly LegacyAlgorithm[];
  readonly requestBinding: 'Redirect' | 'POST';
}

export interface Credentials {
  readonly signing?: KeyPair;
  readonly publishedSigning: readonly Certificate[];
  /** The current key first. */
  readonly decryption: readonly KeyPair[];
  readonly publishedEncryption: readonly Certificate[];
}

/** What one SamlMetadata object says about each of its entities. */
export interface PeerRules {
  readonly sourceKey: string;
  readonly signerSubjects: readonly DistinguishedName[];
  readonly crls: readonly Crl[];
  readonly requireAttributes: Attributes;
  readonly allowQueriesForAnyUser: boolean;
  readonly allowUnsignedLogout: boolean;
  readonly ignoreNameIdPolicy: boolean;
}

export interface Peer {
  readonly entityId: string;
  readonly metadata: RoleMetadata;
  readonly settings: Settings;
  readonly rules: PeerRules;
}

/** An endpoint's own side: all that its metadata is made from. */
export interface Party {
  readonly role: Role;
  readonly key: string;
  /** Unique across both roles. Stored records name it. */
  readonly id: string;
  readonly entityId: string;
  readonly contextPath: string;
  readonly urls: Readonly<Record<RouteName, string>>;
  readonly credentials: Credentials;
  readonly settings: Settings;
  readonly nameIdFormats: readonly string[];
  readonly publishAuthzService?: boolean;
  readonly refuseUnsignedCbc: boolean;
  readonly clockSkewSeconds: number;
  readonly maxMessageAgeSeconds: number;
  readonly sessionLifetimeSeconds: number;
  readonly limits: Limits;
}

export interface Endpoint extends Party {
  readonly peers: ReadonlyMap<string, Peer>;
}
