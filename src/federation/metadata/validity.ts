import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import type { MetadataDocument, RoleMetadata } from './model.js';
import type { ReadOptions } from './reader.js';

const rolesIn = ({ entities }: MetadataDocument): RoleMetadata[] =>
  entities.flatMap(({ idp, sp }) => [idp, sp]).filter((role) => role !== undefined);

/** Returns the time at which the last of the document's roles expires. */
export function expiryOf(document: MetadataDocument): number {
  const roles = rolesIn(document);
  return roles.length === 0
    ? (document.validUntil ?? Infinity)
    : roles.reduce((latest, role) => Math.max(latest, role.validUntil ?? Infinity), -Infinity);
}

export function requireUnexpired(document: MetadataDocument, now: number): void {
  const expiry = expiryOf(document);
  if (now >= expiry)
    throw new SignetError('METADATA_EXPIRED', `The metadata expired at ${formatInstant(expiry)}, its validUntil.`);
}

/**
 * True if a document with no usable IdP or SP is a withdrawal: a signed document whose publisher may have removed
 * the peers on purpose. A withdrawal must replace the previous document, whose keys would otherwise stay trusted.
 */
export function isWithdrawal(document: MetadataDocument, { entityIds }: ReadOptions): boolean {
  const { signature, isAggregate, entities, warnings } = document;
  if (signature === undefined) return false;
  // Either the members that the admin selects with `entityIds` may have left the aggregate, or the entities were read
  // without warnings, so that no error explains the missing roles.
  return (isAggregate && entityIds !== undefined) || (entities.length > 0 && warnings.length === 0);
}

/** Rejects a document that has expired or has no usable role, so that it never replaces a valid earlier document. */
export function requireUsable(document: MetadataDocument, now: number): void {
  requireUnexpired(document, now);
  if (rolesIn(document).length > 0) return;
  const reasons = document.warnings.slice(0, 5).map(({ message }) => ` ${message}`);
  const explanation =
    reasons.join('') ||
    ` It has no IDPSSODescriptor or SPSSODescriptor whose protocolSupportEnumeration lists ${NAMESPACES.samlp}.`;
  throw new SignetError('METADATA_INVALID', `The metadata describes no usable SAML 2.0 IdP or SP.${explanation}`, {
    fix: document.warnings[0]?.fix ?? 'Ask the peer for its SAML 2.0 metadata.',
  });
}

/**
 * Throws if maxValidityDays is set and the root's validUntil is missing or later than it allows. An attacker could
 * otherwise replay a signed document long after a key in it was withdrawn.
 */
export function requireShortLived({ validUntil }: MetadataDocument, options: ReadOptions, now: number): void {
  const { maxValidityDays: days, skewSeconds = 0 } = options;
  if (days === undefined) return;
  const latestAllowed = now + (days * 86_400 + skewSeconds) * 1000;
  if (validUntil !== undefined && validUntil <= latestAllowed) return;
  const reason = validUntil === undefined ? 'has no validUntil on its root' : 'has a validUntil that is too far off';
  throw new SignetError('METADATA_VALIDITY_TOO_LONG', `The metadata ${reason}, and maxValidityDays is ${days}.`, {
    expected: `${formatInstant(latestAllowed)} or earlier`,
    received: validUntil === undefined ? 'none' : formatInstant(validUntil),
  });
}
