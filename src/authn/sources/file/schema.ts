import { z } from 'zod';
import { dictionary, file, header, name, object, xmlText } from '../../../util/schema.js';
import { isImportedHash, parseImportedHash, parseScrypt } from './hash-formats.js';

export const fileUsersSchema = object({
  ...header,
  file: file.describe('A users file, as signet user add writes it.'),
}).describe('Users in a JSON file.');

const attributeValues = z.union([xmlText.transform((value) => [value]), z.array(xmlText)], {
  error: 'a string or a list of strings, without control characters',
});

const EXPECTED_HASH = 'a scrypt hash, as signet user add writes it, or a bcrypt, Argon2id, PBKDF2 or SSHA hash';

export const usersFileSchema = object({
  version: z.literal(1).default(1),
  users: z.array(
    object({
      name: name.refine((text) => text === text.trim(), 'a name with no white space around it'),
      // The user's immutable ID, which stays the same when the user is renamed.
      id: name.optional(),
      passwordHash: z.string().transform((text, { issues }) => {
        // An imported hash that cannot be used passes with its fault, because it must lock out only its own user.
        const hash = isImportedHash(text) ? parseImportedHash(text) : parseScrypt(text);
        if (!hash) issues.push({ code: 'custom', input: text, message: EXPECTED_HASH });
        return typeof hash === 'string' ? { fault: hash, text } : (hash ?? z.NEVER);
      }),
      attributes: dictionary(attributeValues).default({}),
      // Marks the demo user, whose password is public, and who is therefore allowed only on loopback.
      demo: z.boolean().default(false),
    }),
  ),
});

export type UserEntry = z.output<typeof usersFileSchema>['users'][number];
