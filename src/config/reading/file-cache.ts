import { hash } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { withErrorCode } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';

/**
 * Lists the `*.json` files directly in a folder. Names that start with a dot are skipped, such as editors' lock files
 * and Kubernetes' `..data`.
 */
export function configFilesIn(directory: string): string[] {
  const names = withErrorCode('FILE_UNREADABLE', `Cannot read the configuration folder ${directory}`, () =>
    readdirSync(directory),
  );
  return names
    .filter((name) => /^[^.].*\.json$/i.test(name))
    .sort()
    .map((name) => join(directory, name));
}

/**
 * Returns a file's stamp: a value that changes when the file is edited, replaced by a rename, or reached through a
 * swapped symbolic link. A folder's stamp is its list of configuration files.
 */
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

/**
 * Repeats one use of a file on the cache of a later load. `hasStamp` returns false if the file has changed, and
 * `carryOver` copies the parsed contents, so that they survive `prune`, and always returns true.
 */
type UseReplay = (laterCache: FileCache) => boolean;

// `hasStamp` and `carryOver` are outside the class, because their closures outlive the load, and a closure that is
// created in a method would keep the whole cache in memory.
const hasStamp =
  (path: string, stamp: string): UseReplay =>
  (laterCache) =>
    laterCache.watch(path) === stamp;
const carryOver =
  (key: string, value: unknown): UseReplay =>
  (laterCache) =>
    Boolean(laterCache.parsed.set(key, value));

/**
 * The files that one load of the configuration reads. The parsed contents of an unchanged file are reused from earlier
 * loads.
 */
export class FileCache {
  private readonly stamps = new Map<string, string>();
  readonly parsed = new Map<string, unknown>();
  /** The parsed contents from earlier loads. */
  private inherited: ReadonlyMap<string, unknown>;

  /**
   * Called each time a file is used, so that a caller that caches its own result can record what the result depends on.
   * Before reusing the result, a later load runs each `replay` on its own cache, and all must return true.
   */
  onUse?: (replay: UseReplay) => void;

  constructor(previous?: FileCache) {
    this.inherited = new Map([...(previous?.inherited ?? []), ...(previous?.parsed ?? [])]);
  }

  /** Adds a path to those that `changes` checks, and returns its stamp from when this load first saw it. */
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

  /**
   * Parses a file, or returns the cached result. `variant` is part of the cache key, and must contain everything
   * besides the file that the result depends on, such as the parser's options.
   */
  parse<T>(path: string, variant: unknown, parse: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    return this.cached(JSON.stringify([path, this.watch(path), variant]), async () => parse(await readBytes(path)));
  }

  /** Like `parse`, for content that is written in the configuration itself. */
  parseInline<T>(bytes: Buffer, variant: unknown, parse: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    return this.cached(JSON.stringify([hash('sha256', bytes), variant]), () => parse(bytes));
  }

  private async cached<T>(key: string, compute: () => T | Promise<T>): Promise<T> {
    const value = this.parsed.get(key) ?? this.inherited.get(key) ?? (await compute());
    this.parsed.set(key, value);
    this.onUse?.(carryOver(key, value));
    return value as T;
  }

  /** Call it after a successful load, to release what only earlier loads used. */
  prune(): void {
    this.inherited = new Map();
  }

  /**
   * Returns the paths and current stamps of the files that have changed since they were read. An empty string means
   * that none has changed.
   */
  changes(): string {
    return [...this.stamps]
      .flatMap(([path, stamp]) =>
        [stampOf(path)]
          .filter((currentStamp) => currentStamp !== stamp)
          .map((currentStamp) => `${path} ${currentStamp}`),
      )
      .join('\n');
  }
}
