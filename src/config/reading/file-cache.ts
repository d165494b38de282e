import { hash } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { readBytes } from '../../base/files.js';
import { withErrorCode } from '../../errors.js';

/** The `*.json` files directly in a folder. Editors' lock files and Kubernetes' `..data` start with a dot. */
export function configFilesIn(directory: string): string[] {
  const names = withErrorCode('FILE_UNREADABLE', `Cannot read the configuration folder ${directory}`, () =>
    readdirSync(directory),
  );
  return names
    .filter((name) => /^[^.].*\.json$/i.test(name))
    .sort()
    .map((name) => join(directory, name));
}

/** It follows links, so it changes when a file is edited, renamed over, or reached through a swapped link. */
function stampOf(path: string): string {
  try {
    const stats = statSync(path, { bigint: true });
    return stats.isDirectory()
      ? configFilesIn(path).join()
      : [stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].join();
  } catch {
    return 'unreadable';
  }
}

type UseCheck = (later: FileCache) => boolean;

// Made out here, since a closure in a method would keep its whole cache alive.
const hasStamp =
  (path: string, stamp: string): UseCheck =>
  (later) =>
    later.watch(path) === stamp;
const carryOver =
  (key: string, value: unknown): UseCheck =>
  (later) =>
    Boolean(later.parsed.set(key, value));

/** The files of one load. What was parsed from an unchanged file is taken over from the load before. */
export class FileCache {
  private readonly stamps = new Map<string, string>();
  readonly parsed = new Map<string, unknown>();
  private inherited: ReadonlyMap<string, unknown>;

  /** Told of each use, with a test of whether a later cache has the same. Passing it takes over what was parsed. */
  onUse?: (isSameIn: UseCheck) => void;

  constructor(previous?: FileCache) {
    this.inherited = new Map([...(previous?.inherited ?? []), ...(previous?.parsed ?? [])]);
  }

  watch(path: string): string {
    const stamp = this.stamps.get(path) ?? stampOf(path);
    this.stamps.set(path, stamp);
    this.onUse?.(hasStamp(path, stamp));
    return stamp;
  }

  read(path: string): Promise<Buffer> {
    this.watch(path);
    return readBytes(path);
  }

  /** `variant` holds whatever else the result depends on. */
  parse<T>(path: string, variant: unknown, parse: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    return this.cached(JSON.stringify([path, this.watch(path), variant]), async () => parse(await readBytes(path)));
  }

  /** The same, for content that stands in the configuration itself. */
  parseInline<T>(bytes: Buffer, variant: unknown, parse: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    return this.cached(JSON.stringify([hash('sha256', bytes), variant]), () => parse(bytes));
  }

  private async cached<T>(key: string, make: () => T | Promise<T>): Promise<T> {
    const value = this.parsed.get(key) ?? this.inherited.get(key) ?? (await make());
    this.parsed.set(key, value);
    this.onUse?.(carryOver(key, value));
    return value as T;
  }

  /** Call it when a load has succeeded, to let go of what only earlier ones used. */
  prune(): void {
    this.inherited = new Map();
  }

  /** The present state of the files that differ from when they were read. It is empty when none does. */
  changes(): string {
    return [...this.stamps]
      .flatMap(([path, stamp]) => [stampOf(path)].filter((now) => now !== stamp).map((now) => `${path} ${now}`))
      .join('\n');
  }
}
