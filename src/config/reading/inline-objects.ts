import { SignetError } from '../../util/errors.js';
import type { Place } from './findings.js';
import { type JsonPath, placeOf, type RawObject } from './json-file.js';

/** No real configuration is this deep, so a deeper object must contain a cycle. */
const MAX_DEPTH = 20;

type Fields = Readonly<Record<string, unknown>>;

const hasFields = (value: unknown): value is Fields => typeof value === 'object' && value !== null;

/**
 * Copies a value deeply, and omits undefined properties as JSON does. Other values that JSON would silently drop, such
 * as functions, are kept, so that validation can reject them.
 */
function copyOf(value: unknown, copyBytes: (original: Uint8Array) => unknown, depth = 0): unknown {
  if (!hasFields(value)) return value;
  if (value instanceof Uint8Array) return copyBytes(value);
  if (depth > MAX_DEPTH)
    throw new SignetError('CONFIG_INVALID_VALUE', 'An object of the configuration contains itself.');
  if (Array.isArray(value)) return Array.from(value, (item) => copyOf(item, copyBytes, depth + 1));
  const copy = Object.create(null) as Record<string, unknown>;
  for (const [name, part] of Object.entries(value))
    if (part !== undefined) copy[name] = copyOf(part, copyBytes, depth + 1);
  return copy;
}

/**
 * True if a value that the embedding application passes equals the copy from its previous update. It compares the two
 * directly, without copying the new value, because it runs on every object at every update.
 */
function isSame(incoming: unknown, stored: unknown): boolean {
  if (!hasFields(incoming) || !hasFields(stored)) return incoming === stored;
  if (incoming instanceof Uint8Array || stored instanceof Buffer)
    return incoming instanceof Uint8Array && stored instanceof Buffer && stored.equals(incoming);
  if (Array.isArray(incoming) || Array.isArray(stored))
    return (
      Array.isArray(incoming) &&
      Array.isArray(stored) &&
      incoming.length === stored.length &&
      stored.every((item, index) => isSame(incoming[index], item))
    );
  const names = Object.keys(incoming).filter((name) => incoming[name] !== undefined);
  return names.length === Object.keys(stored).length && names.every((name) => isSame(incoming[name], stored[name]));
}

/**
 * A configuration object that an embedding application passed in code. It is a copy, so that changing the original has
 * no effect until the next update. It has no file, so `file` holds a name for messages, and `path` (the position in a
 * file) is empty.
 */
class InlineObject implements RawObject {
  readonly path = [];
  readonly value: unknown;

  constructor(
    readonly file: string,
    readonly directory: string,
    original: unknown,
  ) {
    this.value = copyOf(original, (bytes) => Buffer.from(bytes));
  }

  read(): unknown {
    // The schemas accept binary content only in its JSON form, `{ base64 }`.
    return copyOf(this.value, (bytes) => ({ base64: Buffer.from(bytes).toString('base64') }));
  }

  place(path: JsonPath = []): Place {
    return placeOf(this.file, path);
  }
}

/** Returns the name under which errors and warnings refer to an object that has no file. */
function nameOf(original: unknown, index: number): string {
  const { type, key } = hasFields(original) ? original : ({} as Fields);
  return typeof type === 'string' && typeof key === 'string'
    ? `${type} "${key}"`
    : type === 'Server'
      ? type
      : `config[${index}]`;
}

/**
 * A configuration that is a list of objects. If an object is unchanged since the previous list, the previous instance
 * is kept, so that the results that are cached for that instance can be reused.
 */
export class InlineObjects {
  readonly all: readonly RawObject[];
  private readonly byName = new Map<string, InlineObject>();

  constructor(
    objects: readonly unknown[],
    readonly directory: string,
    previous?: InlineObjects,
  ) {
    this.all = Array.from(objects, (original, index) => {
      const name = nameOf(original, index);
      const previousObject = previous?.byName.get(name);
      const object =
        previousObject && isSame(original, previousObject.value)
          ? previousObject
          : new InlineObject(name, directory, original);
      this.byName.set(name, object);
      return object;
    });
  }
}
