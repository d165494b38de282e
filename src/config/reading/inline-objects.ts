import { SignetError } from '../../util/errors.js';
import type { Place } from './findings.js';
import { type JsonPath, placeOf, type RawObject } from './json-file.js';

/** No real configuration is this deep, so a deeper object must contain a cycle. */
const MAX_DEPTH = 20;

type Fields = Readonly<Record<string, unknown>>;

const hasFields = (value: unknown): value is Fields => typeof value === 'object' && value !== null;

/** Copies a value as JSON would, but keeps values that JSON would silently drop, so that validation can reject them. */
function copyOf(value: unknown, bytes: (given: Uint8Array) => unknown, depth = 0): unknown {
  if (!hasFields(value)) return value;
  if (value instanceof Uint8Array) return bytes(value);
  if (depth > MAX_DEPTH)
    throw new SignetError('CONFIG_INVALID_VALUE', 'An object of the configuration contains itself.');
  if (Array.isArray(value)) return Array.from(value, (item) => copyOf(item, bytes, depth + 1));
  const copy = Object.create(null) as Record<string, unknown>;
  for (const [name, part] of Object.entries(value)) if (part !== undefined) copy[name] = copyOf(part, bytes, depth + 1);
  return copy;
}

/** Compares without copying, because it runs over every object at every update. */
function isSame(given: unknown, kept: unknown): boolean {
  if (!hasFields(given) || !hasFields(kept)) return given === kept;
  if (given instanceof Uint8Array || kept instanceof Buffer)
    return given instanceof Uint8Array && kept instanceof Buffer && kept.equals(given);
  if (Array.isArray(given) || Array.isArray(kept))
    return (
      Array.isArray(given) &&
      Array.isArray(kept) &&
      given.length === kept.length &&
      kept.every((item, at) => isSame(given[at], item))
    );
  const names = Object.keys(given).filter((name) => given[name] !== undefined);
  return names.length === Object.keys(kept).length && names.every((name) => isSame(given[name], kept[name]));
}

/**
 * A configuration object from an application. It is a copy, so that changing the original has no effect until the next
 * update.
 */
class InlineObject implements RawObject {
  readonly path = [];
  readonly value: unknown;

  constructor(
    readonly file: string,
    readonly directory: string,
    given: unknown,
  ) {
    this.value = copyOf(given, (bytes) => Buffer.from(bytes));
  }

  read(): unknown {
    return copyOf(this.value, (bytes) => ({ base64: Buffer.from(bytes).toString('base64') }));
  }

  place(path: JsonPath = []): Place {
    return placeOf(this.file, path);
  }
}

function nameOf(given: unknown, at: number): string {
  const { type, key } = hasFields(given) ? given : ({} as Fields);
  return typeof type === 'string' && typeof key === 'string'
    ? `${type} "${key}"`
    : type === 'Server'
      ? type
      : `config[${at}]`;
}

/**
 * A configuration that is a list of objects. An object that equals one in the previous list is replaced by that one, so
 * that its results can be reused.
 */
export class InlineObjects {
  readonly all: readonly RawObject[];
  private readonly byName = new Map<string, InlineObject>();

  constructor(
    objects: readonly unknown[],
    readonly directory: string,
    previous?: InlineObjects,
  ) {
    this.all = Array.from(objects, (given, at) => {
      const name = nameOf(given, at);
      const known = previous?.byName.get(name);
      const object = known && isSame(given, known.value) ? known : new InlineObject(name, directory, given);
      this.byName.set(name, object);
      return object;
    });
  }
}
