import type { SecureContext } from 'node:tls';
import type { LiveStatus } from '../../security/revocation/live-status.js';
import type { Certificate } from '../../security/x509/certificate.js';
import type { KeyProperties, LegacyAlgorithm } from '../../security/x509/keys.js';
import type { Problem } from '../../util/errors.js';
import type { Binding, Entity, MetadataDocument, Role, RoleMetadata, Scope } from '../metadata/model.js';
import { type Claim, claimedAt, type MetadataHistory } from './history.js';
import type { PeerRules, PeerSettings } from './settings.js';
import type { Template } from './template.js';

/** A metadata query (MDQ) service, with its cached answers. */
export interface MdqService {
  /**
   * Queries the service unless a fresh answer is cached. If an unauthenticated client named the entity, `network` is
   * that client's network, whose lookups are rate-limited.
   */
  load(entityId: string, network?: string): Promise<void>;
  /** Returns the last valid answer, which may have expired. */
  entity(entityId: string): Entity | undefined;
  /** True if the service has answered that there is no such entity. */
  isNotFound(entityId: string): boolean;
  /** Returns the error if the last lookup failed. */
  failure(entityId: string): Problem | undefined;
}

/** The service that fetches CRLs and OCSP answers. */
export interface RevocationService {
  /** Returns access to the CRLs and OCSP answers for a peer with these rules and signing certificates. */
  viewFor(rules: PeerRules, certificates: readonly Certificate[], legacy: readonly LegacyAlgorithm[]): LiveStatus;
}

/** A source of peers: one SamlMetadata configuration object, as one local IdP or SP endpoint uses it. */
export interface PeerSource {
  readonly settings: PeerSettings;
  readonly rules: PeerRules;
  /** Undefined if the source's URL has not given a valid document yet, and for an MDQ source. */
  readonly document: MetadataDocument | undefined;
  /** The entity IDs that the admin listed. The source supplies only these entities. */
  readonly entityIds?: readonly string[];
  /** The assertion template that the admin set for this source's SPs. It overrides the endpoint's template lists. */
  readonly template?: Template;
  /** The scopes that the admin set for this source's IdPs. They replace the scopes in the metadata. */
  readonly scopes?: readonly Scope[];
  /**
   * The type and size of the endpoint's signing key, for choosing an algorithm that the peer declares. It is absent if
   * the admin has set `signatureAlgorithm`, which turns that choice off.
   */
  readonly signingKey?: KeyProperties;
  /** The bindings on which the IdP endpoint can send a Response. By default, all of them. */
  readonly responseBindings?: readonly Binding[];
  /** Set for an `mdqUrl` source, which has no document. */
  readonly mdqService?: MdqService;
  /** Set only if the source's rules need live revocation checks. */
  readonly revocations?: RevocationService;
  /** The client certificate and the CAs for SOAP calls to this source's peers. */
  readonly soapTls?: SecureContext;
  /** Set if the document is fetched from a URL, which means that someone other than the admin controls its content. */
  readonly fetched?: { readonly url: string; readonly isSigned: boolean; readonly history?: MetadataHistory };
}

/**
 * An entity that a source describes in the role that the endpoint needs. A candidate does not become a peer if another
 * source takes precedence for its entity ID, or if `resolveSharedAnchors` removes all of its signing certificates.
 */
export interface CandidatePeer {
  readonly entityId: string;
  readonly role: Role;
  readonly metadata: RoleMetadata;
  readonly source: PeerSource;
}

/**
 * Reports a problem with a source to the admin. A `clash` is a conflict between peers that must be fixed, and a
 * `warning` should be reviewed.
 */
export type Reporter = (severity: 'clash' | 'warning', source: PeerSource, problem: Problem) => void;

/**
 * Returns when the candidate's metadata first listed this entity ID, URL, anchor or scope. Zero means that it was in
 * the first valid copy that Signet fetched, or that the source is not a metadata URL.
 */
export const claimTimeOf = ({ source, entityId, role }: CandidatePeer, claim: Claim): number =>
  claimedAt(source.fetched?.history, entityId, role, claim);

/** Returns undefined if the entity lacks the role, or is an SP that has no ACS on a binding that the IdP can use. */
export function candidateFrom(
  source: PeerSource,
  role: Role,
  { entityId, [role]: metadata }: Entity,
): CandidatePeer | undefined {
  const { responseBindings: bindings } = source;
  // `allAcsServices` is absent if every ACS uses HTTP-POST, which an IdP can always use.
  const isUnreachable =
    role === 'sp' && metadata?.allAcsServices?.every(({ binding }) => bindings?.includes(binding) === false);
  return metadata && !isUnreachable ? { entityId, role, metadata, source } : undefined;
}

export const candidatesFrom = (source: PeerSource, role: Role): CandidatePeer[] =>
  (source.document?.entities ?? []).flatMap((entity) => candidateFrom(source, role, entity) ?? []);

/** True if the document comes from the admin, or from a signer that the admin chose. */
export const isTrustedSource = ({ fetched }: PeerSource): boolean => !fetched || fetched.isSigned;

/**
 * True if the source describes several entities. A URL without `entityIds` is judged by the first valid document that
 * Signet fetched, so that its publisher cannot gain a signed aggregate's higher precedence by adding entities later.
 */
export function isAggregate({ document, entityIds, fetched, mdqService }: PeerSource): boolean {
  if (mdqService) return true;
  return fetched?.history && !entityIds ? !fetched.history.soleEntityId : (document?.isAggregate ?? false);
}

/**
 * Returns the entity IDs that belong to this source, and that less trusted sources may not supply. The IDs from
 * `entityIds` or from the URL's history are known even while the source has no usable document.
 */
export function reservedEntityIds({ entityIds, fetched, document }: PeerSource): readonly string[] {
  const soleEntityId = fetched?.history?.soleEntityId;
  return entityIds ?? (soleEntityId ? [soleEntityId] : (document?.entities.map(({ entityId }) => entityId) ?? []));
}
