import { existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, SignetError } from '../util/errors.js';
import { readBytes, writeAtomically } from '../util/files.js';
import { print } from './output.js';

const LOCK_ATTEMPTS = 100;
/** The mode of a file that holds no secret, so that every account on the machine may read it. */
export const PUBLIC_FILE_MODE = 0o644;

/**
 * Holds a lock file during an edit, because two commands that edit one file at once would undo each other's changes.
 */
export async function withFileLock<T>(path: string, edit: () => Promise<T>): Promise<T> {
  const lock = `${path}.lock`;
  for (let attempt = 1; ; attempt++) {
    try {
      await mkdir(dirname(path), { recursive: true });
      await (await open(lock, 'wx')).close();
      break;
    } catch (thrown) {
      const isHeld = (thrown as { code?: string }).code === 'EEXIST';
      const fix = isHeld ? `If no other signet command is running, delete ${lock}.` : undefined;
      if (!isHeld || attempt === LOCK_ATTEMPTS)
        throw new SignetError('FILE_UNWRITABLE', `Cannot lock ${path}: ${messageOf(thrown)}`, { fix });
      await sleep(100);
    }
  }
  try {
    return await edit();
  } finally {
    await rm(lock, { force: true });
  }
}

/** Locks a configuration folder while a command edits its JSON. The lock file is `.edit.lock` in that folder. */
export const withConfigLock = <T>(directory: string, edit: () => Promise<T>): Promise<T> =>
  withFileLock(join(directory, '.edit'), edit);

/** Returns a timestamped path for a backup, in the file's own folder. The configuration loader ignores such names. */
const backupOf = (path: string): string => `${path}.${new Date().toISOString().replace(/[-:.]/g, '')}.bak`;

/** Replaces a file, keeps the old content beside it, and returns the backup's path. */
export async function replaceWithBackup(
  path: string,
  oldContent: Buffer,
  newContent: string | Buffer,
): Promise<string> {
  const backup = backupOf(path);
  await writeAtomically(backup, oldContent);
  await writeAtomically(path, newContent);
  return backup;
}

export interface FileChange {
  readonly file: string;
  /** If there is no content, the file is removed. */
  readonly content?: string | Buffer;
  /** The mode of a new file. By default only its owner can read it. */
  readonly mode?: number;
}

/** Writes or removes one file. Returns a line that reports the change, and a function that undoes the change. */
async function applyChange({
  file,
  content,
  mode,
}: FileChange): Promise<{ report: string; undo: () => Promise<void> }> {
  if (content === undefined) {
    const backup = backupOf(file);
    await rename(file, backup).catch((thrown: unknown) => {
      throw new SignetError('FILE_UNWRITABLE', `Cannot remove ${file}: ${messageOf(thrown)}`);
    });
    return { report: `Removed ${file}, and kept it as ${backup}`, undo: () => rename(backup, file) };
  }
  if (!existsSync(file)) {
    // `mkdir` returns the topmost folder that it created, if any, which `undo` then removes with the file. A failure is
    // ignored here, because the write below then fails too and reports it.
    const newFolder = await mkdir(dirname(file), { recursive: true }).catch(() => undefined);
    await writeAtomically(file, content, mode);
    return { report: `Wrote ${file}`, undo: () => rm(newFolder ?? file, { recursive: true }) };
  }
  const oldContent = await readBytes(file);
  const backup = await replaceWithBackup(file, oldContent, content);
  return {
    report: `Wrote ${file}, and kept the old one as ${backup}`,
    undo: () => writeAtomically(file, oldContent).then(() => rm(backup)),
  };
}

/** Applies the changes in order, each atomically. If one fails, or `verify` fails afterwards, all are undone. */
export async function applyChanges<T>(changes: readonly FileChange[], verify: () => Promise<T>): Promise<T> {
  const applied: Awaited<ReturnType<typeof applyChange>>[] = [];
  try {
    for (const change of changes) applied.push(await applyChange(change));
    const result = await verify();
    print(applied.map(({ report }) => report));
    return result;
  } catch (thrown) {
    for (const { undo } of applied.toReversed()) await undo();
    print('The step failed, so every file is back as it was.', process.stderr);
    throw thrown;
  }
}
