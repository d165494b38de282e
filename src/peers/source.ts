import type { Problem } from '../errors.js';
import type { Binding, Entity, MetadataDocument, Role, RoleMetadata, Scope } from '../metadata/model.js';
import type { Certificate } from '../pki/certificate.js';
import type { KeyFacts, LegacyAlgorithm } from '../pki/keys.js';
import type { LiveStatus } from '../pki/revocation/live-status.js';
import { type Claim, claimedAt, type History } from './history.js';
import type { PeerRules, Settings } from './settings.js';
import type { Template } from './templates.js';

/** A metadata query service, and what it has answered. */
export interface QueryService {
  /** Asks it, if that is due. `network`: a stranger’s who named the entity, whose look-ups are limited. */
  load(entityId: string, network?: string): Promise<void>;
  /** The last good answer, which may have expired. */
  entity(entityId: string): Entity | undefined;
  /** It has said that there is no such entity. */
  denies(entityId: string): boolean;
  /** Why the last look-up gave no answer, if it did not. */
  failure(entityId: string): Problem | undefined;
}

/** What fetches CRLs and OCSP answers. */
export interface RevocationService {
  viewFor(rules: PeerRules, certificates: readonly Certificate[], legacy: readonly LegacyAlgorithm[]): LiveStatus;
}

/** One SamlMetadata object, as one endpoint sees it. */
export interface PeerSource {
  readonly settings: Settings;
  readonly rules: PeerRules;
  /** Undefined while a URL has not been fetched. */
  readonly document: MetadataDocument | undefined;
  readonly entityIds?: readonly string[];
  readonly template?: Template;
  readonly scopes?: readonly Scope[];
  /** The endpoint’s, unless the admin has stated a signatureAlgorithm. */
  readonly signingKey?: KeyFacts;
  /** The bindings on which an IdP can answer. Default: any. */
  readonly responseBindings?: readonly Binding[];
  /** For an `mdqUrl`, which has no document. */
  readonly service?: QueryService;
  /** Only where its rules need one. */
  readonly revocations?: RevocationService;
  /** Present when someone other than the admin decides what the document says. */
  readonly fetched?: { readonly url: string; readonly isSigned: boolean; readonly history?: History };
}

/** An entity that a source describes in the role that the endpoint needs. */
export interface Offer {
  readonly entityId: string;
  readonly role: Role;
  readonly metadata: RoleMetadata;
  readonly source: PeerSource;
}

/** Tells the admin about a source. A `clash` needs mending, and a `warning` only a look. */
export type Reporter = (severity: 'clash' | 'warning', source: PeerSource, problem: Problem) => void;

export const since = ({ source, entityId, role }: Offer, claim: Claim): number =>
  claimedAt(source.fetched?.history, entityId, role, claim);

export function offerOf(source: PeerSource, role: Role, { entityId, [role]: metadata }: Entity): Offer | undefined {
  const { responseBindings: bindings } = source;
  const isUnreachable =
    role === 'sp' && metadata?.allConsumers?.every(({ binding }) => bindings?.includes(binding) === false);
  return metadata && !isUnreachable ? { entityId, role, metadata, source } : undefined;
}

export const offersOf = (source: PeerSource, role: Role): Offer[] =>
  (source.document?.entities ?? []).flatMap((entity) => offerOf(source, role, entity) ?? []);

/** The admin, or a signer whom the admin chose, stands behind what it says about its entities. */
export const isVouchedFor = ({ fetched }: PeerSource): boolean => !fetched || fetched.isSigned;

/** Where the admin did not name the entities, the first copy decides, so that a publisher cannot change its rank. */
export function isAggregate({ document, entityIds, fetched, service }: PeerSource): boolean {
  if (service) return true;
  return fetched?.history && !entityIds ? !fetched.history.soleEntityId : (document?.isAggregate ?? false);
}

/** The entity IDs that are this source’s even while it has no usable document. */
export function reservedBy({ entityIds, fetched, document }: PeerSource): readonly string[] {
  const sole = fetched?.history?.soleEntityId;
  return entityIds ?? (sole ? [sole] : (document?.entities.map(({ entityId }) => entityId) ?? []));
}
