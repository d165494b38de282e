import type { AuthnEndpoint } from '../endpoint.js';
import type { PasswordSource } from '../sources/source.js';
import { type FactorOwner, type FactorRecord, isEnrolled } from './records.js';

/**
 * How a record of second factors relates to a user who has the same immutable ID as the record's owner. That ID is
 * unique only within one user source (such as a file or a directory), so the two can be different people.
 * - `own`: the record is this user's.
 * - `shared`: the same person enrolled it through another user source. Its factors apply to this user too.
 * - `foreign`: the record does not apply to this user.
 * - `unclear`: Signet cannot tell whose the record is. The user is refused, because either guess could let the wrong
 *   person in.
 */
export type Ownership = 'own' | 'shared' | 'foreign' | 'unclear';

const UUID = /^[\da-f]{8}(-[\da-f]{4,8}){2,3}-[\da-f]{8,12}$/i;
const GUID_IN_BASE64 = /^[A-Za-z\d+/]{22}==$/;
/** Matches the IDs that `signet user add` writes, and the digests that Signet derives for users who have no ID. */
const RANDOM_TOKEN = /^(?=.*[a-z])(?=.*[A-Z])([\w-]{32}|[\w-]{43})$/;

/** True for an ID that two sources cannot both assign by chance, unlike a serial number such as "1". */
export const isGloballyUnique = (id: string): boolean =>
  [UUID, GUID_IN_BASE64, RANDOM_TOKEN].some((pattern) => pattern.test(id));

/** Returns the password source with this key, or undefined if none of `idps` lists that source. */
export function passwordSourceByKey(key: string, idps: readonly AuthnEndpoint[]): PasswordSource | undefined {
  return idps.flatMap(({ users }) => users.passwordSources).find((configured) => configured.key === key)?.source;
}

/**
 * Decides how a record relates to a user who has the same immutable ID as its owner. `idps` returns every IdP of this
 * server that has second factors, and is called only if the owner is from another source than the user.
 */
export function ownershipOf(
  record: FactorRecord,
  user: FactorOwner,
  idp: AuthnEndpoint,
  idps: () => readonly AuthnEndpoint[],
): Ownership {
  const { owner, enrolledBy, provenAt = [] } = record;
  if (owner.source === user.source) {
    // If both the source's origin (its file or directory) and the user's name have changed, the source's key may now
    // refer to a different set of users. One change alone means that the file was moved or the user was renamed.
    const mayBeAnotherUser =
      owner.origin !== undefined &&
      owner.origin !== user.origin &&
      owner.id !== user.id &&
      !isGloballyUnique(user.immutableId);
    return !mayBeAnotherUser ? 'own' : isEnrolled(record) ? 'unclear' : 'foreign';
  }
  const ownersSource = passwordSourceByKey(owner.source, idps());
  // The source's current origin is preferred, because the stored origin is out of date once its file has moved.
  const origin = ownersSource?.origin ?? owner.origin;
  const hasSameUsers = origin !== undefined && origin === user.origin;
  // The owner's source key is no longer in use and the origins match, so the owner's source has been renamed to the
  // user's.
  if (!ownersSource && hasSameUsers) return 'own';
  // A record from release 0.1 has no origin. Its source is assumed to have been renamed if the old key is no longer in
  // use and the user name matches.
  const looksRenamed = !ownersSource && origin === undefined && owner.id === user.id;
  // A reset wrote this record over an unreadable one, which may have held this user's factors.
  if (record.replacedUnreadable && !hasSameUsers && !isGloballyUnique(user.immutableId)) return 'unclear';
  if (!isEnrolled(record)) return looksRenamed ? 'own' : 'foreign';
  // If this IdP lists both sources, it asserts their users as different people, who must not share factors. The equal
  // IDs still suggest one person, so the record cannot be ignored either.
  if (passwordSourceByKey(owner.source, [idp])) return 'unclear';
  // `provenAt` lists the sources whose user has entered their password and then used one of this record's factors.
  if (provenAt.includes(user.source)) return 'shared';

  const isSamePerson = hasSameUsers || looksRenamed || isGloballyUnique(user.immutableId);
  // An IdP that requires an invitation link must not accept factors that were enrolled elsewhere without one.
  const bypassesLink = enrolledBy === 'selfService' && idp.secondFactor?.enrolment === 'link';
  if (isSamePerson && !bypassesLink) return 'shared';
  // The record is foreign only if its source still exists and it has `enrolledBy`. A source that is gone may have been
  // renamed to the user's source. A record without `enrolledBy` is from release 0.1, where a record applied to every
  // user with this ID.
  return ownersSource && enrolledBy ? 'foreign' : 'unclear';
}
