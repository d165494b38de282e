import type { ExistingIds, IdInput } from '../../federation/peers/template.js';
import { SignetError } from '../../util/errors.js';

export interface ChosenId {
  readonly value: string;
  /** Where the value came from, for an admin. */
  readonly origin: string;
}

interface Choice extends IdInput {
  /** Only a user of the IdP's main source can have a row. */
  readonly isMainUser: boolean;
  /** Returns the value that the user would get without a scheme or a table. */
  readonly ownValue: () => string;
  /** The scope of a subject-id or pairwise-id. A row may have the value with or without it. */
  readonly scope?: string;
}

/**
 * Returns the user's row of the table, or else the computed value. It throws if the table has that value for another
 * user or as deactivated, because the SP would then open an account that is not, or is no longer, this user's.
 */
export function chooseId({ scheme, table }: ExistingIds, choice: Choice): ChosenId {
  const { idp, sp, user, isMainUser, ownValue, scope } = choice;
  const rows = table?.rowsFor(idp, sp);
  const ownRow = isMainUser ? rows?.byUser.get(user) : undefined;
  const found = ownRow?.value ?? scheme?.compute(choice) ?? ownValue();
  const value = scope === undefined || found.includes('@') ? found : `${found}@${scope}`;
  const spellings =
    scope !== undefined && value.endsWith(`@${scope}`) ? [value, value.slice(0, -scope.length - 1)] : [value];
  const otherRow = spellings.map((spelling) => rows?.byValue.get(spelling)).find((row) => row && row !== ownRow);
  if (otherRow)
    throw new SignetError(
      'USER_ID_CLASH',
      `Line ${otherRow.line} of the tableFile has this user’s identifier for ${sp} ${otherRow.isActive ? 'for another user' : 'as deactivated'}.`,
      { fix: 'Give this user a row for that SP with a new random value.' },
    );
  if (ownRow) return { value, origin: `line ${ownRow.line} of the table` };
  const computation = scheme ? `the scheme ${scheme.name}` : 'Signet’s own rule';
  const reason = !isMainUser ? ', from a qualified value' : table ? ', because the table has no row' : '';
  return { value, origin: computation + reason };
}
