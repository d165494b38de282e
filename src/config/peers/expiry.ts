import { type MetadataDocument, withEachRole } from '../../federation/metadata/model.js';
import { expiryOf } from '../../federation/metadata/validity.js';
import type { Peer } from '../../federation/peers/peer.js';
import { type Problem, problem } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';

export const EXPIRY_WARNING_MS = 30 * 86_400_000;

/** Returns the time at which the advance warning of an expiry begins, and the time of the expiry itself. */
export const expiryThresholds = (expiresAt = Infinity): number[] => [expiresAt - EXPIRY_WARNING_MS, expiresAt];

const FIX_FOR_FILE =
  'Load it by url, so that it stays fresh. If the peer’s toolkit writes a short validUntil although its keys are long-lived, set ignoreValidUntil.';

export function withoutValidUntil(document: MetadataDocument): MetadataDocument {
  return { ...withEachRole(document, { validUntil: undefined }), validUntil: undefined };
}

/**
 * Returns a problem if a whole document has expired, or soon will. `isStatic` is true for the admin's own file or text.
 * Only such a document gets the advance warning, because a fetched document is refreshed before it expires.
 */
export function expiryProblem(document: MetadataDocument, isStatic: boolean, now: number): Problem | undefined {
  const expiry = expiryOf(document);
  const advice = { fix: isStatic ? FIX_FOR_FILE : undefined };
  const expiryText = (): string => `at ${formatInstant(expiry)}, its validUntil`;
  if (now >= expiry)
    return problem('METADATA_EXPIRED', `The metadata expired ${expiryText()}, so its peers are refused.`, advice);
  if (!isStatic || expiry - now >= EXPIRY_WARNING_MS) return undefined;
  return problem(
    'METADATA_EXPIRING',
    `The metadata expires ${expiryText()}. Its peers are refused from then on.`,
    advice,
  );
}

/** Like `expiryProblem`, for one entity in a file whose other entities expire later. */
export function memberExpiryProblem({ entityId, metadata }: Peer, now: number): Problem | undefined {
  const { validUntil = Infinity } = metadata;
  if (validUntil - now >= EXPIRY_WARNING_MS) return undefined;
  const [code, verb] =
    now >= validUntil ? (['METADATA_EXPIRED', 'expired'] as const) : (['METADATA_EXPIRING', 'expires'] as const);
  return problem(code, `The metadata of ${entityId} ${verb} at ${formatInstant(validUntil)}.`, { fix: FIX_FOR_FILE });
}
