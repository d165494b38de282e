import { isUnspecified, type NameId } from '../../saml/parts/name-id.js';
import { type Attributes, collectAttributes, valuesOf } from '../../util/attributes.js';
import { SignetError } from '../../util/errors.js';

/** Serialises a NameID for comparison, treating an absent Format and `unspecified` as the same. */
const comparableForm = (nameId: NameId | undefined): string =>
  JSON.stringify(nameId ? { ...nameId, format: isUnspecified(nameId.format) ? undefined : nameId.format } : null);

/**
 * Requires all assertions to have the same NameID, because an attacker can put two signed assertions into one unsigned
 * Response. The NameID may be absent only if the Response's own signature ties the assertions together.
 */
export function requireOneSubject([first, ...rest]: readonly (NameId | undefined)[], isResponseSigned: boolean): void {
  if (rest.some((nameId) => comparableForm(nameId) !== comparableForm(first)))
    throw new SignetError('ASSERTION_SUBJECTS_DIFFER', 'The assertions do not all have the same NameID.');
  if (rest.length > 0 && !isResponseSigned && !first?.value.trim())
    throw new SignetError(
      'ASSERTION_SUBJECTS_DIFFER',
      'The assertions have no NameID, and the Response is not signed.',
    );
}

/** Merges the attributes of two assertions, without repeating a value that the earlier one has. */
export function mergeAttributes(merged: Attributes, next: Attributes): Attributes {
  const added = Object.entries(next).map(([name, values]) => {
    const existingValues = new Set(valuesOf(merged, name));
    return [name, values.filter((value) => !existingValues.has(value))] as const;
  });
  return collectAttributes([...Object.entries(merged), ...added]);
}
