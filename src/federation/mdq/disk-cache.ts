import { hash } from 'node:crypto';
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type CachedDocument, cachePath, readCached, writeCached } from '../feeds/disk-cache.js';

/**
 * The answers of one metadata query (MDQ) service on disk, as a folder with one file for each entity. When the folder
 * has more than `capacity` files, the oldest are deleted.
 */
export class MdqDiskCache {
  /**
   * An upper bound on the number of files, because overwriting a file also increments it. It is undefined until `prune`
   * has listed the folder.
   */
  private count?: number;
  private readonly folder: string;

  constructor(
    cacheDirectory: string,
    serviceUrl: string,
    private readonly capacity: number,
  ) {
    this.folder = join(cacheDirectory, `${hash('sha256', serviceUrl)}.mdq`);
  }

  read(entityId: string): Promise<CachedDocument | undefined> {
    return readCached(this.folder, entityId);
  }

  remove(entityId: string): Promise<void> {
    return rm(cachePath(this.folder, entityId), { force: true });
  }

  async write(entityId: string, copy: CachedDocument): Promise<void> {
    await writeCached(this.folder, entityId, copy);
    if (this.count === undefined || ++this.count > this.capacity) await this.prune();
  }

  /**
   * Recounts the files. If there are too many, it deletes the oldest until the folder is 90% full, so that the folder
   * is not listed again at every write.
   */
  private async prune(): Promise<void> {
    const paths = (await readdir(this.folder))
      .filter((name) => name.endsWith('.cache'))
      .map((name) => join(this.folder, name));
    this.count = paths.length;
    if (paths.length <= this.capacity) return;
    this.count = Math.ceil(this.capacity * 0.9);
    const keepCount = this.count;
    const files = [];
    for (const path of paths) files.push({ path, time: (await stat(path).catch(() => undefined))?.mtimeMs ?? 0 });
    for (const { path } of files.sort((a, b) => b.time - a.time).slice(keepCount)) await rm(path, { force: true });
  }
}
