import { mkdir, open, readFile, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf, SignetError } from './errors.js';
import { decodeText } from './text.js';
import { randomReference } from './tokens.js';

export async function readBytes(path: string): Promise<Buffer> {
  try {
    return await readFile(path);
  } catch (thrown) {
    throw new SignetError('FILE_UNREADABLE', `Cannot read ${path}: ${messageOf(thrown)}`);
  }
}

export const readText = async (path: string): Promise<string> => decodeText(await readBytes(path));

/**
 * Replaces a file so that a reader sees either the old content or the new. An existing file keeps its mode and owner,
 * so that the server can still read a file that root rewrote. A symbolic link keeps pointing at the file.
 */
export async function writeAtomically(
  path: string,
  content: string | Buffer | readonly Buffer[] | AsyncIterable<string>,
  newFileMode = 0o600,
): Promise<void> {
  const target = await realpath(path).catch(() => path);
  const existing = await stat(target).catch(() => undefined);
  const temporary = `${target}.${randomReference()}.tmp`;
  try {
    await mkdir(dirname(target), { recursive: true });
    const file = await open(temporary, 'wx', existing ? 0o600 : newFileMode);
    try {
      await writeFile(file, content);
      if (existing && process.getuid?.() === 0) await file.chown(existing.uid, existing.gid);
      if (existing) await file.chmod(existing.mode);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(temporary, target);
  } catch (thrown) {
    await rm(temporary, { force: true }).catch(() => undefined);
    if (thrown instanceof SignetError) throw thrown;
    throw new SignetError('FILE_UNWRITABLE', `Cannot write ${path}: ${messageOf(thrown)}`);
  }
}
