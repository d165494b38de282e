import { isAbsolute, join } from 'node:path';
import { type ErrorCode, type Particulars, problem } from '../../util/errors.js';
import { sameItems } from '../../util/memoize.js';
import type { Reference } from '../../util/schema.js';
import { type Kind, KINDS, type ValueOf } from '../schema/kinds.js';
import { configFilesIn, type FileCache } from './file-cache.js';
import { Findings, placeText } from './findings.js';
import { type JsonPath, parseJsonFile, type RawObject } from './json-file.js';
import { nearest } from './suggest.js';
import { validate, valueAt } from './validate.js';

/**
 * One validated configuration object, with the place where it was written. `key` is the name by which other objects
 * refer to it. `value` has the defaults applied, and `json` is the object as it was written.
 */
export class Declared<K extends Kind> {
  constructor(
    readonly kind: K,
    readonly key: string,
    readonly value: ValueOf<K>,
    readonly json: RawObject,
  ) {}

  /** Resolves a file path that this object contains, relative to the folder of the object's own file. */
  resolve(path: string): string {
    return isAbsolute(path) ? path : join(this.json.directory, path);
  }

  /** True if the property was written, even if it was invalid and is therefore missing from `value`. */
  has(path: JsonPath): boolean {
    return valueAt(this.json.read(), path) !== undefined;
  }

  error(findings: Findings, path: JsonPath, code: ErrorCode, detail?: string, details?: Particulars): undefined {
    return findings.error(this.json.place(path), problem(code, detail, details));
  }

  warn(findings: Findings, path: JsonPath, code: ErrorCode, detail?: string, details?: Particulars): undefined {
    return findings.warn(this.json.place(path), problem(code, detail, details));
  }
}

/** A union type, so that testing `kind` narrows `value`. */
export type DeclaredAs<K extends Kind> = K extends Kind ? Declared<K> : never;

/** Returns a type name without its namespace, which is everything up to the last "." or "#". */
const lastPart = (dotted: string): string => dotted.split(/[.#]/).at(-1) ?? '';

/**
 * Tests whether a lookup would give the same result in the catalog of a later load. A cached result that depends on the
 * lookup can then be reused.
 */
type LookupCheck = (otherCatalog: Catalog) => boolean;

// These closures are created outside the class, because they outlive the load, and a closure in a method would keep the
// whole catalog in memory.
const sameObjectsCheck =
  (kinds: Kind[], found: unknown[]): LookupCheck =>
  (otherCatalog) =>
    sameItems(otherCatalog.all(...kinds), found);
const sameKeysCheck =
  (kinds: Kind[], keys: string[]): LookupCheck =>
  (otherCatalog) =>
    sameItems(otherCatalog.keysOf(...kinds), keys);
const sameObjectCheck =
  (kind: Kind, key: string, written?: RawObject): LookupCheck =>
  (otherCatalog) =>
    otherCatalog.writtenAs(kind, key) === written;

/**
 * Lets a reload skip validating an unchanged configuration object. That works only for configuration passed in code,
 * where an unchanged object keeps its RawObject. Files are parsed afresh at each load.
 */
const validated = new WeakMap<RawObject, { declared: Declared<Kind>; warnings: Findings }>();

/** Every object of the configuration, by kind and key. */
export class Catalog {
  /** An invalid object is still listed, without `declared`, so that references to it do not cause a second error. */
  private readonly objects = new Map<Kind, Map<string, { json: RawObject; declared?: Declared<Kind> }>>();
  /**
   * True if a file or object could not be read at all. References to unknown keys are then not reported, because the
   * missing object might be the unreadable one.
   */
  private hasUnreadableObjects = false;

  /** Called for each lookup, with a function that tests whether another catalog would give the same result. */
  onLookUp?: (isSameIn: LookupCheck) => void;

  private constructor(private readonly findings: Findings) {}

  static of(objects: readonly RawObject[], findings: Findings): Catalog {
    const catalog = new Catalog(findings);
    for (const object of objects) catalog.add(object);
    return catalog;
  }

  static async read(directory: string, files: FileCache, findings: Findings): Promise<Catalog> {
    const catalog = new Catalog(findings);
    files.watch(directory);
    const paths = await findings.attempt(
      () => ({ file: directory }),
      () => configFilesIn(directory),
    );
    if (paths?.length === 0) {
      findings.error(
        { file: directory },
        problem('FILE_UNREADABLE', 'The folder has no *.json file.', {
          fix: 'Run signet init, or name another folder with --config.',
        }),
      );
    }
    for (const file of paths ?? []) {
      const json = await findings.attempt(
        () => ({ file }),
        async () => parseJsonFile(file, await files.read(file), findings),
      );
      catalog.hasUnreadableObjects ||= !json;
      for (const item of json?.items() ?? []) catalog.add(item);
    }
    return catalog;
  }

  all<K extends Kind>(...kinds: K[]): DeclaredAs<K>[] {
    const found = kinds.flatMap((kind) =>
      [...(this.objects.get(kind)?.values() ?? [])].flatMap(({ declared }) => declared ?? []),
    );
    this.onLookUp?.(sameObjectsCheck(kinds, found));
    return found as DeclaredAs<K>[];
  }

  keysOf(...kinds: Kind[]): string[] {
    const keys = kinds.flatMap((kind) => [...(this.objects.get(kind)?.keys() ?? [])]);
    this.onLookUp?.(sameKeysCheck(kinds, keys));
    return keys;
  }

  /** Returns the object with this kind and key as it was written, whether or not it is valid. */
  writtenAs(kind: Kind, key: string): RawObject | undefined {
    return this.objects.get(kind)?.get(key)?.json;
  }

  /**
   * Returns the valid objects that a reference names, and reports an unknown reference at `path` in `referrer`. Keys
   * are unique only within a kind, so the result can have one object of each of the `kinds`.
   */
  find<K extends Kind>(referrer: Declared<Kind>, path: JsonPath, reference: Reference, ...kinds: K[]): DeclaredAs<K>[] {
    const { key, type } = typeof reference === 'string' ? { key: reference, type: undefined } : reference;
    const allowedKinds = kinds.filter((kind) => type === undefined || kind === lastPart(type));
    const found = allowedKinds.flatMap((kind) => this.objects.get(kind)?.get(key) ?? []);
    for (const kind of allowedKinds) this.onLookUp?.(sameObjectCheck(kind, key, this.writtenAs(kind, key)));
    if (allowedKinds.length === 0) {
      referrer.error(
        this.findings,
        path,
        'CONFIG_REFERENCE_UNKNOWN',
        `The reference must be to a ${kinds.join(' or ')}, but its type is "${type}".`,
      );
    } else if (found.length === 0 && !this.hasUnreadableObjects) {
      const suggestion = nearest(key, this.keysOf(...allowedKinds));
      const fix = suggestion
        ? `Add that object, or use an existing key, such as "${suggestion.name}".`
        : 'Add that object.';
      referrer.error(
        this.findings,
        path,
        'CONFIG_REFERENCE_UNKNOWN',
        `There is no ${allowedKinds.join(' or ')} with the key "${key}".`,
        { fix },
      );
    }
    return found.flatMap(({ declared }) => declared ?? []) as DeclaredAs<K>[];
  }

  private add(json: RawObject): void {
    const cached = validated.get(json);
    if (cached) {
      this.findings.merge(cached.warnings);
      return this.register(cached.declared.kind, cached.declared.key, json, cached.declared);
    }
    const written = json.read();
    const raw = (typeof written === 'object' && written && !Array.isArray(written) ? written : {}) as Record<
      string,
      unknown
    >;
    const kind = this.kindOf(json, raw);
    this.hasUnreadableObjects ||= !kind;
    if (!kind) return;
    const objectFindings = new Findings();
    // An object with `@odata.type` is taken to come from another product, so an unknown property is only a
    // warning, unless the property looks like a typing error or a security setting.
    const value = validate(json, KINDS[kind], objectFindings, '@odata.type' in raw);
    this.findings.merge(objectFindings);
    // The Server always gets the empty key, so that a second Server is reported as a duplicate.
    const key = kind === 'Server' ? '' : raw.key;
    if (typeof key !== 'string') return;
    const declared = value && new Declared(kind, key, value, json);
    if (declared && objectFindings.problems.length === 0) validated.set(json, { declared, warnings: objectFindings });
    this.register(kind, key, json, declared);
  }

  private register(kind: Kind, key: string, json: RawObject, declared: Declared<Kind> | undefined): void {
    const ofKind = this.objects.get(kind) ?? new Map<string, { json: RawObject; declared?: Declared<Kind> }>();
    this.objects.set(kind, ofKind);
    const firstPlace = ofKind.get(key)?.json.place();
    if (!firstPlace) ofKind.set(key, { json, declared });
    else {
      const detail =
        kind === 'Server'
          ? 'There may be only one Server, and there is another'
          : `Another ${kind} has the key "${key}"`;
      const fix = kind === 'Server' ? 'Merge the two.' : undefined;
      this.findings.error(
        json.place(key ? ['key'] : []),
        problem('CONFIG_DUPLICATE_KEY', firstPlace.line ? `${detail} at ${placeText(firstPlace)}.` : `${detail}.`, {
          fix,
        }),
      );
    }
  }

  /**
   * Returns the kind named in `type`, and reports a missing or unknown kind. DirX Access writes the kind as
   * `@odata.type` or `dp`, so those are accepted too.
   */
  private kindOf(json: RawObject, raw: Record<string, unknown>): Kind | undefined {
    const properties = ['type', '@odata.type', 'dp'].filter((property) => typeof raw[property] === 'string');
    const [declaredKind, secondKind] = new Set(properties.map((property) => lastPart(raw[property] as string)));
    const place = json.place(properties.slice(0, 1));
    const written = properties.map((property) => raw[property] as string);
    const anyKind = `Use one of: ${Object.keys(KINDS).join(', ')}.`;
    if (declaredKind === undefined && raw.type !== undefined) {
      const found = typeof raw.type === 'object' && raw.type ? 'a list or an object' : JSON.stringify(raw.type);
      return this.findings.error(
        json.place(['type']),
        problem('CONFIG_UNKNOWN_KIND', `The type must be a string, but is ${found}.`, { fix: anyKind }),
      );
    }
    if (declaredKind === undefined) {
      const fix =
        'users' in raw
          ? 'This looks like a users file. Move it into a subfolder, and name it in a FileUserSource.'
          : undefined;
      return this.findings.error(
        place,
        problem('CONFIG_UNKNOWN_KIND', 'This is not an object with a "type".', { fix }),
      );
    }
    if (secondKind !== undefined)
      return this.findings.error(
        place,
        problem(
          'CONFIG_UNKNOWN_KIND',
          `The object’s type is given as both ${[...new Set(written)].map((text) => JSON.stringify(text)).join(' and ')}.`,
        ),
      );
    if (Object.hasOwn(KINDS, declaredKind)) return declaredKind as Kind;
    // A stray "." or "#" can put the intended kind into any part of the name.
    const suggestion = written[0]
      ?.split(/[.#]/)
      .map((part) => nearest(part, Object.keys(KINDS)))
      .findLast((candidate) => candidate?.isNear);
    const fix = suggestion ? `Did you mean "${suggestion.name}"?` : anyKind;
    return this.findings.error(
      place,
      problem('CONFIG_UNKNOWN_KIND', `${JSON.stringify(written[0])} is not a known kind.`, { fix }),
    );
  }
}
