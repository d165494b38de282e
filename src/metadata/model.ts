import type { Attributes } from '../base/attributes.js';
import type { Problem } from '../errors.js';
import type { CertificateSummary } from '../pki/certificate.js';
import type { Hash } from '../pki/private-key.js';
import type { KeyTransport, SignatureAlgorithm } from '../xmlsec/algorithms.js';

export const BINDINGS = {
  Redirect: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect',
  POST: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST',
  SOAP: 'urn:oasis:names:tc:SAML:2.0:bindings:SOAP',
  Artifact: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Artifact',
  PAOS: 'urn:oasis:names:tc:SAML:2.0:bindings:PAOS',
} as const;
export type Binding = keyof typeof BINDINGS;

export interface Service {
  readonly binding: Binding;
  readonly location: string;
  readonly responseLocation?: string;
  readonly index?: number;
}

export interface EncryptionKey {
  readonly certificate: CertificateSummary;
  /** The URIs of its EncryptionMethods. */
  readonly methods: readonly string[];
  /** The parameters of each RSA-OAEP among them that states any. */
  readonly oaep?: Partial<Record<KeyTransport, { readonly digest?: Hash; readonly mask?: Hash }>>;
}

/** What a peer says that it can verify, of what Signet knows, best first. A list is absent if it says nothing. */
export interface DeclaredAlgorithms {
  readonly digests?: readonly Hash[];
  readonly signatures?: readonly { readonly name: SignatureAlgorithm; readonly bits?: readonly [number, number] }[];
}

export interface RequestedAttribute {
  readonly name: string;
  readonly nameFormat?: string;
  readonly friendlyName?: string;
  readonly isRequired?: boolean;
  /** It asks for no others. */
  readonly values?: readonly string[];
}

export interface AttributeService {
  readonly index?: number;
  readonly attributes: readonly RequestedAttribute[];
}

/** A domain that an IdP speaks for, or a regular expression for several. */
export interface Scope {
  readonly text: string;
  readonly isPattern: boolean;
}

/** What users see of a peer, and find it by. */
export interface UiInfo {
  readonly displayName?: string;
  /** By language, in lower case. Only where there are several. */
  readonly names?: Readonly<Record<string, string>>;
  /** An https or data URL. */
  readonly logo?: string;
  readonly privacyUrl?: string;
  /** An IdP’s keywords and domain hints. */
  readonly searchWords?: string;
}

/** One IDPSSODescriptor or SPSSODescriptor, as plain data. */
export interface RoleMetadata extends UiInfo {
  /** The earliest on the role or on anything around it. */
  readonly validUntil?: number;
  readonly signingCertificates: readonly CertificateSummary[];
  readonly encryptionKeys: readonly EncryptionKey[];
  /** An IdP's SingleSignOnServices, or an SP's HTTP-POST AssertionConsumerServices with the default one first. */
  readonly ssoServices: readonly Service[];
  /** An SP’s AssertionConsumerServices on every binding, default first. Only where some are not HTTP-POST. */
  readonly allAcsServices?: readonly Service[];
  readonly logoutServices: readonly Service[];
  readonly artifactServices?: readonly Service[];
  /** An IdP’s SingleSignOnService for SOAP. */
  readonly ecpLocation?: string;
  /** The locations of an SP’s DiscoveryResponses, default first. */
  readonly discoveryResponses?: readonly string[];
  /** Default first. */
  readonly attributeServices?: readonly AttributeService[];
  /** On the entity, and on the groups around it. */
  readonly entityAttributes?: Attributes;
  readonly algorithms?: DeclaredAlgorithms;
  /** An IdP’s shibmd:Scopes, on the role and on the entity. */
  readonly scopes: readonly Scope[];
  readonly signsRequests: boolean;
  readonly wantsSignedRequests: boolean;
  readonly wantsSignedAssertions: boolean;
  /** The admin described it without metadata or a certificate, so it may well have keys. */
  readonly keysUnknown?: boolean;
}

export interface Entity {
  readonly entityId: string;
  readonly idp?: RoleMetadata;
  readonly sp?: RoleMetadata;
}

export interface MetadataDocument {
  readonly entities: readonly Entity[];
  /** It describes more than one entity, usable or not. */
  readonly isAggregate: boolean;
  readonly validUntil?: number;
  readonly cacheSeconds?: number;
  /** How it was verified, if a signer was given. */
  readonly signature?: string;
  /** What was passed over, and why. */
  readonly warnings: readonly Problem[];
}

export type Role = 'idp' | 'sp';

export const acsServicesOf = ({ allAcsServices, ssoServices }: RoleMetadata): readonly Service[] =>
  allAcsServices ?? ssoServices;

export function withEachRole(document: MetadataDocument, changes: Partial<RoleMetadata>): MetadataDocument {
  const changed = (role: RoleMetadata | undefined): RoleMetadata | undefined => role && { ...role, ...changes };
  return {
    ...document,
    entities: document.entities.map(({ entityId, idp, sp }) => ({ entityId, idp: changed(idp), sp: changed(sp) })),
  };
}
