import { z } from 'zod';
import { parseWebUrl } from './urls.js';
import { illegalCharacterIn } from './xml-characters.js';

/**
 * Builds a strict object schema. Its error message for an unknown property is the comma-separated list of the known
 * properties, so that the code that reports the error can suggest a similar name.
 */
export function object<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: ({ code }) => (code === 'unrecognized_keys' ? Object.keys(shape).join() : undefined),
  });
}

/** The name that the key `__proto__` has while zod parses a record. */
const PROTO_STAND_IN = '\0proto';

const withKeyRenamed = <T>(record: Record<string, T>, oldKey: string, newKey: string): Record<string, T> =>
  Object.fromEntries(Object.entries(record).map(([name, value]) => [name === oldKey ? newKey : name, value]));

/**
 * A record schema that keeps the key `__proto__`, which `z.record` drops. Some records map attribute names to the
 * values that a user must have, and dropping a key would silently remove that requirement.
 */
export function dictionary<Value extends z.ZodType>(
  value: Value,
): z.ZodType<Record<string, z.output<Value>>, Record<string, z.input<Value>>> {
  const hideProtoKey = (input: unknown): unknown =>
    input && typeof input === 'object' && !Array.isArray(input)
      ? withKeyRenamed(input as Record<string, unknown>, '__proto__', PROTO_STAND_IN)
      : input;
  return z
    .preprocess(hideProtoKey, z.record(z.string(), value))
    .transform((record) => withKeyRenamed(record, PROTO_STAND_IN, '__proto__')) as z.ZodType<
    Record<string, z.output<Value>>,
    Record<string, z.input<Value>>
  >;
}

export const xmlText = z.string().refine((value) => !illegalCharacterIn(value), 'text without control characters');
export const name = xmlText.min(1);
export const path = z.string().min(1);
export const seconds = z.int().min(1).max(1e11);
export const port = z.int().min(1).max(65_535);
export const flag = (description: string): z.ZodBoolean => z.boolean().describe(description);

export const webUrl = name.refine(
  (text) => /^https?:\/\/\S+$/i.test(text) && parseWebUrl(text),
  'an http or https URL',
);

export const secret = z
  .union([z.string(), object({ env: z.string().min(1) }), object({ file: path })], {
    error: 'a string, {"env": "NAME"} or {"file": "path"}',
  })
  .meta({ title: 'secret' });
export type Secret = z.output<typeof secret>;

export type FileOrContent = string | { readonly text: string } | { readonly base64: string };

/**
 * A file's path, or its content. An application that embeds Signet may also pass a Uint8Array, which is converted to
 * the `base64` form before this schema sees it.
 */
export const file: z.ZodType<FileOrContent, FileOrContent | Uint8Array> = z
  .union([path, object({ text: z.string() }), object({ base64: z.string().regex(/^[\w+/=\s-]*$/) })], {
    error: 'a path, {"text": "..."} or {"base64": "..."}',
  })
  .meta({ title: 'file' });

export const reference = z
  .union([name, object({ key: name, type: z.string().optional() })], { error: 'a key, or {"key": ..., "type": ...}' })
  .meta({ title: 'reference' });
export type Reference = z.output<typeof reference>;

/** Returns the `key`, which is the name, of the configuration object that a reference points to. */
export const keyOf = (objectReference: Reference): string =>
  typeof objectReference === 'string' ? objectReference : objectReference.key;

/** Maps attribute names to lists of values. A user must have at least one listed value of each attribute. */
export const requiredValues = dictionary(z.array(z.string()).min(1));

/** The properties that every top-level object may have. */
export const header = {
  $schema: z.string().optional().describe('The JSON Schema that gives an editor completion and help.'),
  type: z.string().optional().describe('The kind of this object.'),
  '@odata.type': z
    .string()
    .optional()
    .describe('The kind of this object, as DirX Access writes it. Only the part after the last dot is used.'),
  dp: z
    .string()
    .optional()
    .describe('The kind of this object, as DirX Access writes it. Only the part after the last dot is used.'),
  key: name.describe('The name by which other objects refer to this one. It is unique within its kind.'),
};
