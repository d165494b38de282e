import { hash } from 'node:crypto';
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type CachedDocument, cachePath, readCached, writeCached } from '../feeds/disk-cache.js';

/** One MDQ service's answers on disk, as a folder of cache files. When it is full, the oldest are deleted. */
export class MdqDiskCache {
  /** The number of files, or undefined until the folder has been listed. */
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

  /** Deletes a tenth more than needed, so that a full folder is not listed again at every write. */
  private async prune(): Promise<void> {
    const paths = (await readdir(this.folder))
      .filter((name) => name.endsWith('.cache'))
      .map((name) => join(this.folder, name));
    this.count = paths.length;
    if (paths.length <= this.capacity) return;
    this.count = Math.ceil(this.capacity * 0.9);
    const kept = this.count;
    const dated = [];
    for (const path of paths) dated.push({ path, time: (await stat(path).catch(() => undefined))?.mtimeMs ?? 0 });
    for (const { path } of dated.sort((a, b) => b.time - a.time).slice(kept)) await rm(path, { force: true });
  }
}
