/**
 * True if a record that was found under this user's name belongs to this person, and not to an earlier user who had the
 * same name. The immutable ID decides, because unlike a name it is never given to someone else. A record without an
 * immutable ID cannot be checked, and is assumed to match.
 */
export const isSamePerson = (
  record: { readonly immutableId?: string },
  user: { readonly immutableId?: string },
): boolean => record.immutableId === undefined || record.immutableId === user.immutableId;
