import type { Problem } from '../errors.js';
import type { Binding, Entity, MetadataDocument, Role, RoleMetadata, Scope } from '../metadata/model.js';
import type { Certificate } from '../pki/certificate.js';
import type { KeyProperties, LegacyAlgorithm } from '../pki/keys.js';
import type { LiveStatus } from '../pki/revocation/live-status.js';
import { type Claim, claimedAt, type MetadataHistory } from './history.js';
import type { PeerRules, PeerSettings } from './settings.js';
import type { Template } from './templates.js';

/** A metadata query service, and what it has answered. */
export interface MdqService {
  /** Asks it, if that is due. `network`: a stranger’s who named the entity, whose look-ups are limited. */
  load(entityId: string, network?: string): Promise<void>;
  /** The last good answer, which may have expired. */
  entity(entityId: string): Entity | undefined;
  /** It has said that there is no such entity. */
  isNotFound(entityId: string): boolean;
  /** Why the last look-up gave no answer, if it did not. */
  failure(entityId: string): Problem | undefined;
}

/** What fetches CRLs and OCSP answers. */
export interface RevocationService {
  viewFor(rules: PeerRules, certificates: readonly Certificate[], legacy: readonly LegacyAlgorithm[]): LiveStatus;
}

/** One SamlMetadata object, as one endpoint sees it. */
export interface PeerSource {
  readonly settings: PeerSettings;
  readonly rules: PeerRules;
  /** Undefined while a URL has not been fetched. */
  readonly document: MetadataDocument | undefined;
  readonly entityIds?: readonly string[];
  readonly template?: Template;
  readonly scopes?: readonly Scope[];
  /** The endpoint’s, unless the admin has stated a signatureAlgorithm. */
  readonly signingKey?: KeyProperties;
  /** The bindings on which an IdP can answer. Default: any. */
  readonly responseBindings?: readonly Binding[];
  /** For an `mdqUrl`, which has no document. */
  readonly service?: MdqService;
  /** Only where its rules need one. */
  readonly revocations?: RevocationService;
  /** Present when someone other than the admin decides what the document says. */
  readonly fetched?: { readonly url: string; readonly isSigned: boolean; readonly history?: MetadataHistory };
}

/** An entity that a source describes in the role that the endpoint needs. */
export interface CandidatePeer {
  readonly entityId: string;
  readonly role: Role;
  readonly metadata: RoleMetadata;
  readonly source: PeerSource;
}

/** Tells the admin about a source. A `clash` needs mending, and a `warning` only a look. */
export type Reporter = (severity: 'clash' | 'warning', source: PeerSource, problem: Problem) => void;

export const claimTimeOf = ({ source, entityId, role }: CandidatePeer, claim: Claim): number =>
  claimedAt(source.fetched?.history, entityId, role, claim);

export function candidateFrom(
  source: PeerSource,
  role: Role,
  { entityId, [role]: metadata }: Entity,
): CandidatePeer | undefined {
  const { responseBindings: bindings } = source;
  const isUnreachable =
    role === 'sp' && metadata?.allAcsServices?.every(({ binding }) => bindings?.includes(binding) === false);
  return metadata && !isUnreachable ? { entityId, role, metadata, source } : undefined;
}

export const candidatesFrom = (source: PeerSource, role: Role): CandidatePeer[] =>
  (source.document?.entities ?? []).flatMap((entity) => candidateFrom(source, role, entity) ?? []);

/** The admin, or a signer whom the admin chose, stands behind what it says about its entities. */
export const isTrustedSource = ({ fetched }: PeerSource): boolean => !fetched || fetched.isSigned;

/** Where the admin did not name the entities, the first copy decides, so that a publisher cannot change its rank. */
export function isAggregate({ document, entityIds, fetched, service }: PeerSource): boolean {
  if (service) return true;
  return fetched?.history && !entityIds ? !fetched.history.soleEntityId : (document?.isAggregate ?? false);
}

/** The entity IDs that are this source’s even while it has no usable document. */
export function reservedEntityIds({ entityIds, fetched, document }: PeerSource): readonly string[] {
  const sole = fetched?.history?.soleEntityId;
  return entityIds ?? (sole ? [sole] : (document?.entities.map(({ entityId }) => entityId) ?? []));
}
