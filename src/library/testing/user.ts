import { z } from 'zod';
import { illegalCharacterIn } from '../../util/xml-characters.js';
import type { TestUser } from './types.js';

export interface AssertedUser extends Pick<TestUser, 'nameIdFormat' | 'contextClass'> {
  readonly id: string;
  readonly attributes: { name: string; value: string[] }[];
}

const text = z.string().refine((value) => !illegalCharacterIn(value), 'XML cannot contain one of its characters');
const name = text.regex(/\S/, 'It is empty');
const userSchema = z.strictObject({
  id: name.optional(),
  nameId: name.optional(),
  nameIdFormat: name.optional(),
  contextClass: name.optional(),
  attributes: z
    .record(name, z.union([text, z.array(text)], 'It is not a string or a list of strings').nullish())
    .default({}),
});

const userError = (cause: string): TypeError =>
  new TypeError(
    `logIn cannot use this user. ${cause}. Write it as { id: 'alice', attributes: { mail: 'alice@example.org' } }.`,
  );

/** Checks the user that a test gave, so that a misplaced attribute is reported rather than silently left out. */
export function readUser(user: string | TestUser): AssertedUser {
  const { data, error } = userSchema.safeParse(typeof user === 'string' ? { id: user } : user);
  if (!data)
    throw userError(error.issues.map(({ path, message }) => `${['user', ...path].join('.')}: ${message}`).join('. '));
  const id = data.nameId ?? data.id;
  if (id === undefined || id !== (data.id ?? id)) throw userError('It needs either id or nameId');
  const attributes = Object.entries(data.attributes).flatMap(([attributeName, values]) =>
    values === null || values === undefined ? [] : { name: attributeName, value: [values].flat() },
  );
  return { ...data, id, attributes };
}
