import type { AuthnEndpoint } from '../endpoint.js';
import type { PasswordSource } from '../sources/source.js';
import { type FactorOwner, type FactorRecord, isEnrolled } from './records.js';

/**
 * How a factor record relates to a user who has the same immutable ID as the record's owner.
 * - `own`: the record is this user's.
 * - `shared`: the same person enrolled it through another user source. Its factors are required after the password.
 * - `foreign`: the record does not apply to this user.
 * - `unclear`: it may be either. The user is refused, because either guess could let the wrong person in.
 */
export type Ownership = 'own' | 'shared' | 'foreign' | 'unclear';

const UUID = /^[\da-f]{8}(-[\da-f]{4,8}){2,3}-[\da-f]{8,12}$/i;
const GUID_IN_BASE64 = /^[A-Za-z\d+/]{22}==$/;
/** Matches the IDs that `signet user add` writes, and the digests that replace a missing ID. */
const RANDOM_TOKEN = /^(?=.*[a-z])(?=.*[A-Z])([\w-]{32}|[\w-]{43})$/;

/** True for an ID that two sources cannot share by chance, as they can share "1". */
export const isGloballyUnique = (id: string): boolean =>
  [UUID, GUID_IN_BASE64, RANDOM_TOKEN].some((form) => form.test(id));

/** Returns the source with this key, if any IdP with second factors still lists it. */
export function sourceNamed(key: string, idps: readonly AuthnEndpoint[]): PasswordSource | undefined {
  return idps.flatMap(({ users }) => users.passwordSources).find((listed) => listed.key === key)?.source;
}

/** `idps` returns every IdP of this server that has second factors. It is called only for another source's record. */
export function ownershipOf(
  record: FactorRecord,
  user: FactorOwner,
  idp: AuthnEndpoint,
  idps: () => readonly AuthnEndpoint[],
): Ownership {
  const { owner, enrolledBy, provenAt = [] } = record;
  if (owner.source === user.source) {
    // If both the origin and the name changed, the key may now name other users. One change alone is a moved file or a
    // renamed user.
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
  // The source is the same, under a new key.
  if (!ownersSource && hasSameUsers) return 'own';
  // A record from release 0.1 has no origin, so the only sign of a new key is that the old key is gone.
  const looksRenamed = !ownersSource && origin === undefined && owner.id === user.id;
  if (record.replacedUnreadable && !hasSameUsers && !isGloballyUnique(user.immutableId)) return 'unclear';
  if (!isEnrolled(record)) return looksRenamed ? 'own' : 'foreign';
  // If this IdP lists both sources, it asserts their users as different people.
  if (sourceNamed(owner.source, [idp])) return 'unclear';
  if (provenAt.includes(user.source)) return 'shared';

  const isSamePerson = hasSameUsers || looksRenamed || isGloballyUnique(user.immutableId);
  const bypassesLink = enrolledBy === 'selfService' && idp.secondFactor?.enrolment === 'link';
  if (isSamePerson && !bypassesLink) return 'shared';
  // Release 0.1 required these factors of every user with this ID, and a source that is gone may have been renamed to
  // this one.
  return ownersSource && enrolledBy ? 'foreign' : 'unclear';
}
