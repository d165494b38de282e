import { setImmediate } from 'node:timers/promises';
import type { CertificateSummary } from '../../security/x509/certificate.js';
import { SignetError } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { digestOf } from '../../util/tokens.js';
import { normalizeUrl } from '../../util/urls.js';
import type { MetadataDocument, Role, RoleMetadata, Scope } from '../metadata/model.js';

/**
 * Something that a document states about its entity and that another entity's document could also state: the entity ID
 * itself, an ACS or logout URL, a CA anchor or a scope. The time of a claim helps to settle such conflicts.
 */
export type Claim = 'entity' | `${'acs' | 'logout' | 'anchor' | 'scope'} ${string}`;

/**
 * What a metadata URL has claimed over time. The first valid copy of the document that Signet fetched (the "first
 * copy") is trusted, because it is what the URL served when the admin configured it. If the publisher adds a claim
 * later, another entity that made the same claim earlier can take precedence.
 */
export interface MetadataHistory {
  /** The entity ID, if the first copy described only one entity. */
  readonly soleEntityId?: string;
  /**
   * For the digest of each claim in the latest copy, the time when it first appeared. Zero means that it was in the
   * first copy.
   */
  readonly claims: ReadonlyMap<string, number>;
}

/** The time that is recorded for a claim in the first copy. Zero is earlier than any real time. */
export const SINCE_FIRST_FETCH = 0;

export const urlClaim = (serviceKind: 'acs' | 'logout', url: string): Claim => `${serviceKind} ${normalizeUrl(url)}`;
export const anchorClaim = ({ keyFingerprint }: CertificateSummary): Claim => `anchor ${keyFingerprint}`;
/**
 * The prefix is "=" for a literal domain and "~" for a pattern. An IdP with no scope claims every domain, written "*".
 * Digests of the claims are stored on disk, so their format cannot change.
 */
export const scopeClaim = (scope?: Scope): Claim =>
  `scope ${scope ? `${scope.isPattern ? '~' : '='}${scope.text}` : '*'}`;

function claimsOf(role: Role, metadata: RoleMetadata | undefined): Claim[] {
  if (!metadata) return [];
  const { ssoServices, logoutServices, signingCertificates, scopes } = metadata;
  return [
    'entity',
    ...logoutServices.map(({ location }) => urlClaim('logout', location)),
    ...signingCertificates.filter(({ isCa }) => isCa).map(anchorClaim),
    ...(role === 'sp' ? ssoServices.map(({ location }) => urlClaim('acs', location)) : []),
    ...(role === 'idp' ? (scopes.length > 0 ? scopes : [undefined]).map(scopeClaim) : []),
  ];
}

const digestOfClaim = (entityId: string, role: Role, claim: Claim): string =>
  digestOf(entityId, role, claim).slice(0, 20);

/** True if the latest copy has any claim that was added after the first copy. */
export const hasAdditions = memoize(({ claims }: MetadataHistory): boolean =>
  [...claims.values()].some((time) => time > 0),
);

/**
 * Returns when the claim first appeared. Zero means that it was in the first copy, or that there is no history because
 * the metadata does not come from a URL.
 */
export const claimedAt = (history: MetadataHistory | undefined, entityId: string, role: Role, claim: Claim): number =>
  (history && hasAdditions(history) && history.claims.get(digestOfClaim(entityId, role, claim))) || 0;

/** The event loop runs after this many entities, so that a large federation does not stall logins. */
const ENTITIES_PER_TURN = 250;

/** Throws if the document describes any entity other than the single one that the first copy described. */
function requireSoleEntity({ entities }: MetadataDocument, soleEntityId: string): void {
  const otherEntity = entities.find(({ entityId }) => entityId !== soleEntityId);
  if (!otherEntity) return;
  throw new SignetError('ENTITY_ID_CHANGED', 'The metadata names another entity than its first good copy did.', {
    expected: soleEntityId,
    received: otherEntity.entityId,
  });
}

/**
 * Returns the history, updated with a new valid copy. If the first copy described one entity, it throws when the new
 * copy describes a different one. That check is skipped if the admin has listed the acceptable entities in the setting
 * `entityIds`.
 */
export async function extendHistory(
  history: MetadataHistory | undefined,
  copy: MetadataDocument,
  adminListedEntityIds: boolean,
  now: number,
): Promise<MetadataHistory> {
  if (history?.soleEntityId && !adminListedEntityIds) requireSoleEntity(copy, history.soleEntityId);
  const claims = new Map<string, number>();
  for (const [index, entity] of copy.entities.entries()) {
    if (index % ENTITIES_PER_TURN === ENTITIES_PER_TURN - 1) await setImmediate();
    for (const role of ['idp', 'sp'] as const) {
      for (const claim of claimsOf(role, entity[role])) {
        const digest = digestOfClaim(entity.entityId, role, claim);
        claims.set(digest, history ? (history.claims.get(digest) ?? now) : 0);
      }
    }
  }
  const isSingleEntity = history ? history.soleEntityId !== undefined : !copy.isAggregate;
  return { soleEntityId: isSingleEntity ? copy.entities[0]?.entityId : undefined, claims };
}
