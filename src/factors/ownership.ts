import type { IdpEndpoint } from '../config/model.js';
import type { PasswordSource } from '../users/source.js';
import { type FactorRecord, isEnrolled, type FactorOwner } from './records.js';

/**
 * How a record relates to a user who has the same immutable ID as its owner.
 *
 * - `own`: it is this user’s.
 * - `shared`: it is the same person’s, enrolled through another user source. Its factors are asked for after the password.
 * - `foreign`: it does not apply to this user.
 * - `unclear`: it may be either. The user is refused, because both guesses could let the wrong person in.
 */
export type Ownership = 'own' | 'shared' | 'foreign' | 'unclear';

const UUID = /^[\da-f]{8}(-[\da-f]{4,8}){2,3}-[\da-f]{8,12}$/i;
const GUID_IN_BASE64 = /^[A-Za-z\d+/]{22}==$/;
/** What `signet user add` writes, and the digests that stand in for a missing ID. */
const RANDOM_TOKEN = /^(?=.*[a-z])(?=.*[A-Z])([\w-]{32}|[\w-]{43})$/;

/** Two sources cannot have such an ID by chance, as they can have "1". */
export const isGloballyUnique = (id: string): boolean =>
  [UUID, GUID_IN_BASE64, RANDOM_TOKEN].some((form) => form.test(id));

/** The source with this key, if any IdP that keeps factors still lists it. */
export function sourceNamed(key: string, idps: readonly IdpEndpoint[]): PasswordSource | undefined {
  return idps.flatMap(({ users }) => users.passwordSources).find((listed) => listed.key === key)?.source;
}

/** `idps` gives every IdP of this server that keeps factors. It is called only for another source’s record. */
export function ownershipOf(
  record: FactorRecord,
  user: FactorOwner,
  idp: IdpEndpoint,
  idps: () => readonly IdpEndpoint[],
): Ownership {
  const { owner, enrolledBy, provenAt = [] } = record;
  if (owner.source === user.source) {
    // The key may now name other users. Either change alone is a moved file or a renamed user.
    const mayBeAnotherUser =
      owner.origin !== undefined &&
      owner.origin !== user.origin &&
      owner.id !== user.id &&
      !isGloballyUnique(user.immutableId);
    return !mayBeAnotherUser ? 'own' : isEnrolled(record) ? 'unclear' : 'foreign';
  }
  const ownersSource = sourceNamed(owner.source, idps());
  // The stored origin is out of date once the source’s file has moved.
  const origin = ownersSource?.origin ?? owner.origin;
  const hasSameUsers = origin !== undefined && origin === user.origin;
  // The source has only been given another key.
  if (!ownersSource && hasSameUsers) return 'own';
  // A record from release 0.1 has no origin, so a new key shows only in that the old key is gone.
  const looksRenamed = !ownersSource && origin === undefined && owner.id === user.id;
  if (record.replacedUnreadable && !hasSameUsers && !isGloballyUnique(user.immutableId)) return 'unclear';
  if (!isEnrolled(record)) return looksRenamed ? 'own' : 'foreign';
  // One IdP asserts the users of its sources as different people.
  if (sourceNamed(owner.source, [idp])) return 'unclear';
  if (provenAt.includes(user.source)) return 'shared';

  const isSamePerson = hasSameUsers || looksRenamed || isGloballyUnique(user.immutableId);
  const bypassesLink = enrolledBy === 'selfService' && idp.secondFactor?.enrolment === 'link';
  if (isSamePerson && !bypassesLink) return 'shared';
  // Release 0.1 asked every user with this ID for these factors, and a source that is gone may have become this one.
  return ownersSource && enrolledBy ? 'foreign' : 'unclear';
}
