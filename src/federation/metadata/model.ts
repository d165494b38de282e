import type { KeyTransport, SignatureAlgorithm } from '../../security/algorithms.js';
import type { Hash } from '../../security/keystore/private-key.js';
import type { CertificateSummary } from '../../security/x509/certificate.js';
import type { Attributes } from '../../util/attributes.js';
import type { Problem } from '../../util/errors.js';
import type { RequestedAttribute } from './requested-attribute-type.js';

export type { RequestedAttribute };

export const BINDINGS = {
  Redirect: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect',
  POST: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST',
  SOAP: 'urn:oasis:names:tc:SAML:2.0:bindings:SOAP',
  Artifact: 'urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Artifact',
  PAOS: 'urn:oasis:names:tc:SAML:2.0:bindings:PAOS',
} as const;
export type Binding = keyof typeof BINDINGS;

/** One URL of a role with its binding, such as an AssertionConsumerService. SAML metadata calls it an endpoint. */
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
  /** The digest and mask function of each RSA-OAEP EncryptionMethod that specifies them. */
  readonly oaep?: Partial<Record<KeyTransport, { readonly digest?: Hash; readonly mask?: Hash }>>;
}

/**
 * The algorithms that a peer declares and Signet supports, in the peer's order of preference. A list is absent if the
 * peer declares none.
 */
export interface DeclaredAlgorithms {
  readonly digests?: readonly Hash[];
  /** `bits` is the range of key sizes from MinKeySize to MaxKeySize, if the peer gives either. */
  readonly signatures?: readonly { readonly name: SignatureAlgorithm; readonly bits?: readonly [number, number] }[];
}

/** An AttributeConsumingService: one set of attributes that an SP can request by its index. */
export interface AttributeService {
  readonly index?: number;
  readonly attributes: readonly RequestedAttribute[];
}

/** A shibmd:Scope: a domain for which an IdP is authoritative, or a regular expression for several. */
export interface Scope {
  readonly text: string;
  readonly isPattern: boolean;
}

/** The names, logo and search terms under which users see a peer. */
export interface UiInfo {
  readonly displayName?: string;
  /** Display names by lower-case language tag. Present only if there are several. */
  readonly names?: Readonly<Record<string, string>>;
  /** An https or data URL. */
  readonly logo?: string;
  readonly privacyUrl?: string;
  /** An IdP’s keywords and domain hints. */
  readonly searchWords?: string;
}

/** One IDPSSODescriptor or SPSSODescriptor, as plain data. */
export interface RoleMetadata extends UiInfo {
  /** The earliest validUntil on the role or any of its ancestors. */
  readonly validUntil?: number;
  readonly signingCertificates: readonly CertificateSummary[];
  readonly encryptionKeys: readonly EncryptionKey[];
  /** An IdP's SingleSignOnServices, or an SP's HTTP-POST AssertionConsumerServices with the default one first. */
  readonly ssoServices: readonly Service[];
  /** An SP's AssertionConsumerServices on all bindings, default first. Present only if some are not HTTP-POST. */
  readonly allAcsServices?: readonly Service[];
  readonly logoutServices: readonly Service[];
  readonly artifactServices?: readonly Service[];
  /** The location of an IdP's SingleSignOnService for the SOAP binding. */
  readonly ecpLocation?: string;
  /** The locations of an SP’s DiscoveryResponses, default first. */
  readonly discoveryResponses?: readonly string[];
  /** An SP's AttributeConsumingServices, default first. */
  readonly attributeServices?: readonly AttributeService[];
  /** The attributes on the entity and on its enclosing EntitiesDescriptors. */
  readonly entityAttributes?: Attributes;
  readonly algorithms?: DeclaredAlgorithms;
  /** An IdP’s shibmd:Scopes, on the role and on the entity. */
  readonly scopes: readonly Scope[];
  /** The attribute AuthnRequestsSigned. The next two are WantAuthnRequestsSigned and WantAssertionsSigned. */
  readonly signsRequests: boolean;
  readonly wantsSignedRequests: boolean;
  readonly wantsSignedAssertions: boolean;
  /**
   * True if the admin described the peer in the configuration, instead of giving its metadata, and gave no certificate.
   * The empty key lists then do not mean that the peer has no keys.
   */
  readonly keysUnknown?: boolean;
}

export interface Entity {
  readonly entityId: string;
  readonly idp?: RoleMetadata;
  readonly sp?: RoleMetadata;
}

export interface MetadataDocument {
  readonly entities: readonly Entity[];
  /** True if the document describes more than one entity, including unusable ones. */
  readonly isAggregate: boolean;
  readonly validUntil?: number;
  /** The root element's cacheDuration, in seconds. */
  readonly cacheSeconds?: number;
  /**
   * A description of the document's signature. It is present only if the admin configured a signer certificate and the
   * signature was verified with it.
   */
  readonly signature?: string;
  /** The parts of the document that were skipped, and why. */
  readonly warnings: readonly Problem[];
}

export type Role = 'idp' | 'sp';

/** Returns an SP's AssertionConsumerServices on all bindings. */
export const acsServicesOf = ({ allAcsServices, ssoServices }: RoleMetadata): readonly Service[] =>
  allAcsServices ?? ssoServices;

/** Returns a copy of the document in which `changes` are applied to every role of every entity. */
export function withEachRole(document: MetadataDocument, changes: Partial<RoleMetadata>): MetadataDocument {
  const changed = (role: RoleMetadata | undefined): RoleMetadata | undefined => role && { ...role, ...changes };
  return {
    ...document,
    entities: document.entities.map(({ entityId, idp, sp }) => ({ entityId, idp: changed(idp), sp: changed(sp) })),
  };
}
