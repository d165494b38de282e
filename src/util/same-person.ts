/**
 * True if a stored record belongs to this person rather than an earlier user with the same name. The immutable ID
 * decides, because it is never given to someone else. A record without an immutable ID matches any user.
 */
export const isSamePerson = (
  record: { readonly immutableId?: string },
  user: { readonly immutableId?: string },
): boolean => record.immutableId === undefined || record.immutableId === user.immutableId;
