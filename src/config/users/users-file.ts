import { type UserEntry, usersFileSchema } from '../../authn/sources/file/schema.js';
import type { FileUser } from '../../authn/sources/file/source.js';
import { collectAttributes } from '../../util/attributes.js';
import { problem } from '../../util/errors.js';
import { digestOf } from '../../util/tokens.js';
import { Findings, type Place } from '../reading/findings.js';
import { type JsonPath, parseJsonFile } from '../reading/json-file.js';
import { validate } from '../reading/validate.js';
import { reportHashFaults, warnOfManyCosts, warnOfStraySpace } from './users-file-checks.js';

interface UsersFile {
  readonly users: readonly FileUser[];
  /** The location of the demo user, whose password is public, if the file has such an entry. */
  readonly demoUser?: Place;
  readonly findings: Findings;
}

function fileUserOf({ name, id, passwordHash, attributes }: UserEntry): FileUser {
  const isUsable = 'key' in passwordHash;
  const salt = isUsable ? passwordHash.salt.toString('hex') : '';
  const key = isUsable ? passwordHash.key.toString('hex') : passwordHash.text;
  return {
    // Signet's user ID is the user name. The file's `id` is the immutable ID, which stays the same after a rename.
    id: name,
    // An entry without an id counts as the same person for as long as its name and password hash are unchanged.
    immutableId: id ?? digestOf(key, name.normalize()).slice(0, 32),
    hasOwnId: id !== undefined,
    passwordHash: isUsable ? passwordHash : undefined,
    // This value changes whenever the password hash does.
    passwordVersion: digestOf(salt, key).slice(0, 16),
    attributes: collectAttributes(Object.entries(attributes)),
  };
}

export function parseUsersFile(file: string, bytes: Buffer): UsersFile {
  const findings = new Findings();
  const json = parseJsonFile(file, bytes, findings);
  const listed = (json && validate(json, usersFileSchema, findings))?.users ?? [];
  const seenNames = new Set<string>();
  for (const [index, { name }] of listed.entries()) {
    if (seenNames.has(name.normalize())) {
      findings.error(
        json?.place(['users', index, 'name']) ?? {},
        problem('CONFIG_DUPLICATE_KEY', `The user "${name}" is listed twice.`, { fix: 'Remove one.' }),
      );
    }
    seenNames.add(name.normalize());
  }
  const users = listed.map(fileUserOf);
  const placeOf = (path: JsonPath): Place => json?.place(['users', ...path]) ?? {};
  reportHashFaults(listed, placeOf, findings);
  warnOfManyCosts(users, placeOf, findings);
  warnOfStraySpace(listed, placeOf, findings);
  const demoIndex = listed.findIndex(({ demo }) => demo);
  return { users, demoUser: demoIndex < 0 ? undefined : placeOf([demoIndex]), findings };
}
