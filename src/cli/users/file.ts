import { existsSync } from 'node:fs';
import { hashPassword } from '../../authn/sources/file/password-hash.js';
import type { FileUser } from '../../authn/sources/file/source.js';
import { nearest } from '../../config/reading/suggest.js';
import { straySpaceIn } from '../../config/users/users-file-checks.js';
import { parseUsersFile } from '../../config/users/users-file.js';
import { type Attributes, collectAttributes } from '../../util/attributes.js';
import { SignetError } from '../../util/errors.js';
import { readBytes, writeAtomically } from '../../util/files.js';
import { decodeSecret, decodeText, escapeJsonControls, pluralize } from '../../util/text.js';
import { randomToken } from '../../util/tokens.js';
import { illegalCharacterIn } from '../../util/xml-characters.js';
import { withFileLock } from '../edit.js';
import { askTwice, readInput, withPrompt } from '../input.js';
import { jsonText, withoutValue, withValue } from '../json-edit.js';
import { ConfigErrorsFound, print, printJson, shellWord, UsageError } from '../output.js';

export interface UserOptions {
  readonly file?: string;
  readonly config?: string;
  readonly attribute?: readonly string[];
  readonly unset?: readonly string[];
  readonly json?: boolean;
}

/** The path at which `init` creates the users file. */
const DEFAULT_USERS_FILE = 'config/users/users.json';

function fileOf({ file }: UserOptions): string {
  if (file === undefined && !existsSync(DEFAULT_USERS_FILE))
    throw new UsageError(`There is no ${DEFAULT_USERS_FILE} here, so give --file.`);
  return file ?? DEFAULT_USERS_FILE;
}

function attributesOf({ attribute = [] }: UserOptions): Attributes {
  return collectAttributes(
    attribute.map((pair) => {
      const equalsIndex = pair.indexOf('=');
      if (equalsIndex < 1 || illegalCharacterIn(pair))
        throw new UsageError('Write each --attribute as NAME=VALUE, without control characters.');
      const name = pair.slice(0, equalsIndex);
      const value = pair.slice(equalsIndex + 1);
      for (const [part, text] of Object.entries({ name, value })) {
        const stray = straySpaceIn(text);
        if (stray)
          print(`Warning: the ${part} of the attribute "${name}" ${stray}, which Signet keeps.`, process.stderr);
      }
      return [name, [value]];
    }),
  );
}

async function readPasswordHash(): Promise<string> {
  const password = process.stdin.isTTY ? await askTwice('Password') : decodeSecret(await readInput('-'));
  if (password === '' || /[\r\n]/.test(password))
    throw new UsageError('The password must be one line, and not empty. Nothing was changed.');
  return hashPassword(password);
}

/**
 * Returns the text of the users file, and its users. In each parsed user, `id` is the entry's `name`, and `immutableId`
 * is the entry's `id`, which survives a rename. An empty file has no users. With `mayBeNew`, a missing file counts as
 * empty.
 */
async function readUsers(file: string, mayBeNew = false): Promise<{ text: string; users: readonly FileUser[] }> {
  const fileBytes = mayBeNew && !existsSync(file) ? Buffer.alloc(0) : await readBytes(file);
  const bytes = fileBytes.length > 0 ? fileBytes : Buffer.from(jsonText({ version: 1, users: [] }));
  const { users, findings } = parseUsersFile(file, bytes);
  if (findings.problems.length > 0) throw new ConfigErrorsFound(findings);
  return { text: decodeText(bytes), users };
}

const indexOf = (users: readonly FileUser[], name: string): number =>
  users.findIndex(({ id }) => id.normalize() === name.normalize());

/** Returns the file's text, the user, and the user's index in the file's list. Throws if there is no such user. */
async function findUser(file: string, name: string): Promise<{ text: string; index: number; user: FileUser }> {
  const { text, users } = await readUsers(file);
  const index = indexOf(users, name);
  if (users[index]) return { text, index, user: users[index] };
  const suggestion = nearest(
    name,
    users.map(({ id }) => id),
  );
  throw new SignetError('PRINCIPAL_UNKNOWN', `${file} has no user "${name}". Nothing was changed.`, {
    fix: suggestion?.isNear ? `Did you mean "${suggestion.name}"?` : 'See signet user list.',
  });
}

/** Edits one user. `edit` gets the file's text, and the JSON path of the user in it. */
async function editUser(
  file: string,
  name: string,
  edit: (text: string, path: [string, number], user: FileUser) => string,
): Promise<void> {
  // The user is also looked up before locking, because locking would create the folder of a mistyped path.
  await findUser(file, name);
  await withFileLock(file, async () => {
    const { text, index, user } = await findUser(file, name);
    await writeAtomically(file, edit(text, ['users', index], user));
  });
}

const attributeLines = (attributes: Attributes): string[] =>
  Object.entries(attributes).map(
    ([name, values]) => `  ${name}: ${values.map((value) => JSON.stringify(value)).join(', ')}`,
  );

async function endSessions(file: string, user: FileUser, { config }: UserOptions): Promise<void> {
  await (await import('./passwords.js')).endSessionsAfterNewPassword(file, user, config);
}

/**
 * On a terminal, asks before an existing user is replaced. Returns true if the command may replace the user, which a
 * command without a terminal always may.
 */
function confirmReplacement(file: string, name: string): Promise<boolean> {
  return withPrompt(async (ask) => {
    if (!ask) return true;
    if (indexOf((await readUsers(file, true)).users, name) < 0) return false;
    if (/^y/i.test(await ask(`${name} already exists. Replace the password and all attributes? (y/n)`))) return true;
    throw new UsageError('Nothing was changed. To change one thing, use signet user password or signet user set.');
  });
}

export async function addUser(name: string, options: UserOptions): Promise<void> {
  if (name === '' || name !== name.trim() || /\p{Cc}/u.test(name) || illegalCharacterIn(name)) {
    throw new UsageError('A user name must not be empty, hold control characters, or begin or end with white space.');
  }
  const file = fileOf(options);
  const attributes = attributesOf(options);
  const mayReplace = await confirmReplacement(file, name);
  const passwordHash = await readPasswordHash();
  const replacedUser = await withFileLock(file, async () => {
    const { text, users } = await readUsers(file, true);
    const index = indexOf(users, name);
    const existingUser = users[index];
    if (existingUser && !mayReplace)
      throw new UsageError(`Another command has just added ${name}. Nothing was changed.`);
    // A replaced user keeps the stored name and the immutable ID, because persistent NameIDs are derived from those
    // values. The stored name may differ from `name` in its Unicode normalisation.
    const entry = {
      name: existingUser?.id ?? name,
      id: existingUser?.immutableId ?? randomToken(),
      passwordHash,
      attributes,
    };
    // For a new user the index is -1, which jsonc-parser takes to mean the end of the list.
    await writeAtomically(file, withValue(text, ['users', index], entry));
    print(`${existingUser ? 'Replaced' : 'Added'} ${name} in ${file}`);
    if (!existingUser) return undefined;
    const lines = attributeLines(existingUser.attributes);
    print([
      lines.length > 0
        ? 'That replaced the password, and these attributes:'
        : 'That replaced the password. There were no attributes.',
      ...lines,
      'To change one thing and keep the rest, use signet user password or signet user set.',
    ]);
    return existingUser;
  });
  if (replacedUser) await endSessions(file, replacedUser, options);
}

export async function listUsers(options: UserOptions): Promise<void> {
  const { users } = await readUsers(fileOf(options));
  if (options.json) printJson({ users: users.map(({ id, attributes }) => ({ name: id, attributes })) });
  else
    print(
      users.length > 0
        ? users.flatMap(({ id, attributes }) => [id, ...attributeLines(attributes)])
        : 'There is no user.',
    );
}

/**
 * Writes an `id` for each user who has none. Without an `id`, Signet derives the user's immutable ID from the name and
 * the password hash. That derived value is written, so that every user keeps the same identity.
 */
export async function addIds(options: UserOptions): Promise<void> {
  const file = fileOf(options);
  // The file is also read before locking, because locking would create the folder of a mistyped path.
  await readUsers(file);
  await withFileLock(file, async () => {
    const { text, users } = await readUsers(file);
    const usersWithoutId = [...users.entries()].filter(([, { hasOwnId }]) => !hasOwnId);
    if (usersWithoutId.length > 0)
      await writeAtomically(
        file,
        usersWithoutId.reduce(
          (edited, [index, { immutableId }]) => withValue(edited, ['users', index, 'id'], immutableId),
          text,
        ),
      );
    print(`Gave ${pluralize(usersWithoutId.length, 'user')} an id in ${file}.`);
  });
}

export async function removeUser(name: string, options: UserOptions): Promise<void> {
  const file = fileOf(options);
  await editUser(file, name, (text, path) => withoutValue(text, path));
  print(
    `Removed ${name} from ${file}. To log them out of applications too: signet session end --user ${shellWord(name)}`,
  );
}

export async function setPassword(name: string, options: UserOptions): Promise<void> {
  const file = fileOf(options);
  const { user } = await findUser(file, name);
  const passwordHash = await readPasswordHash();
  await editUser(file, name, (text, path, { immutableId }) => {
    // The immutable ID is saved as `id`, because in an entry without `id` it is derived from the password hash, and
    // would change with it. The `demo` flag is removed, because it marks a user who has the demo's public password.
    const textWithId = withValue(withoutValue(text, [...path, 'demo']), [...path, 'id'], immutableId);
    return withValue(textWithId, [...path, 'passwordHash'], passwordHash);
  });
  print(`Changed the password of ${name}.`);
  await endSessions(file, user, options);
}

export async function setAttributes(name: string, options: UserOptions): Promise<void> {
  const file = fileOf(options);
  const attributes = attributesOf(options);
  const { unset = [] } = options;
  if (unset.length + Object.keys(attributes).length === 0)
    throw new UsageError('Give --attribute NAME=VALUE, or --unset NAME.');
  await editUser(file, name, (text, path, user) => {
    const unknownAttribute = unset.find((attribute) => !(attribute in user.attributes));
    if (unknownAttribute !== undefined)
      throw new UsageError(
        `The user has no attribute ${escapeJsonControls(JSON.stringify(unknownAttribute))}. Nothing was changed.`,
      );
    const textAfterUnset = unset.reduce(
      (edited, attribute) => withoutValue(edited, [...path, 'attributes', attribute]),
      text,
    );
    return Object.entries(attributes).reduce(
      (edited, [attribute, values]) => withValue(edited, [...path, 'attributes', attribute], values),
      textAfterUnset,
    );
  });
  print([`${name} now has:`, ...attributeLines((await findUser(file, name)).user.attributes)]);
}
