import { Decoys } from '../../authn/sources/file/decoys.js';
import type { UserEntry } from '../../authn/sources/file/schema.js';
import type { FileUser } from '../../authn/sources/file/source.js';
import { problem } from '../../util/errors.js';
import type { Findings, Place } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';

/** Returns the place of a value, given its path within the file's list of users. */
type PlaceOf = (path: JsonPath) => Place;

/** A faulty export can affect every user, so only this many warnings about white space are listed. */
const MAX_LISTED_WARNINGS = 20;
/** The number of cost classes above which refusing a password is slow enough for a warning. */
const MAX_COST_CLASSES = 8;

/** Reports each imported hash that cannot be used. The file still loads, so that the other users can log in. */
export function reportHashFaults(entries: readonly UserEntry[], placeOf: PlaceOf, findings: Findings): void {
  for (const [index, { name, passwordHash }] of entries.entries()) {
    if (!('fault' in passwordHash)) continue;
    findings.nonFatalError(
      placeOf([index, 'passwordHash']),
      problem('CONFIG_INVALID_VALUE', `No password works for "${name}", because the hash ${passwordHash.fault}.`, {
        fix: 'Write the hash as docs/users.md describes, or set a new password with signet user password.',
      }),
    );
  }
}

export function warnOfManyCosts(users: readonly FileUser[], placeOf: PlaceOf, findings: Findings): void {
  const { classCount } = new Decoys(users.flatMap(({ passwordHash }) => passwordHash ?? []));
  if (classCount <= MAX_COST_CLASSES) return;
  findings.warn(
    placeOf([]),
    problem(
      'CONFIG_INVALID_VALUE',
      `The password hashes have ${classCount} different schemes or costs. Each wrong password is hashed with all of them, so that the time taken does not reveal who has an account.`,
      { fix: 'Set new passwords with signet user password for the users whose hashes are of a rare kind.' },
    ),
  );
}

/**
 * Says which white space or invisible character a text starts or ends with, if any. Such characters come from copying
 * and from spreadsheets, and an SP takes the text for another value.
 */
export function straySpaceIn(text: string): string | undefined {
  const match = /^[\s\p{Cc}\p{Cf}]|[\s\p{Cc}\p{Cf}]$/u.exec(text);
  if (!match) return undefined;
  const codePoint = match[0].codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0');
  const kind = /\s/.test(match[0]) ? 'white space' : 'an invisible character';
  return `${match.index === 0 ? 'starts' : 'ends'} with ${kind} (U+${codePoint})`;
}

/** Returns every text of an entry that can reach an SP, with its path in the entry and a description. */
function textsOf({ name, id = '', attributes }: UserEntry): { text: string; path: JsonPath; what: string }[] {
  return [
    { text: name, path: ['name'], what: 'The name' },
    { text: id, path: ['id'], what: 'The id' },
    ...Object.entries(attributes).flatMap(([attribute, values]) => {
      const path = ['attributes', attribute];
      return [
        { text: attribute, path, what: `The attribute name "${attribute}"` },
        ...values.map((text) => ({ text, path, what: `A value of the attribute "${attribute}"` })),
      ];
    }),
  ];
}

export function warnOfStraySpace(entries: readonly UserEntry[], placeOf: PlaceOf, findings: Findings): void {
  const fix = 'Remove that character, unless an SP already knows the user by this exact text.';
  const warn = (path: JsonPath, message: string): void =>
    findings.warn(placeOf(path), problem('CONFIG_INVALID_VALUE', message, { fix }));
  let count = 0;
  for (const [index, entry] of entries.entries()) {
    for (const { text, path, what } of textsOf(entry)) {
      const stray = straySpaceIn(text);
      if (stray && ++count <= MAX_LISTED_WARNINGS)
        warn([index, ...path], `${what} of the user "${entry.name}" ${stray}, which Signet keeps.`);
    }
  }
  if (count > MAX_LISTED_WARNINGS)
    warn([], `In all, ${count} values start or end with white space or an invisible character.`);
}
