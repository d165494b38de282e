/**
 * True if a stored record belongs to this person rather than an earlier user with the same name. An old record may have
 * no immutable ID.
 */
export const isSamePerson = (
  record: { readonly immutableId?: string },
  user: { readonly immutableId?: string },
): boolean => record.immutableId === undefined || record.immutableId === user.immutableId;
