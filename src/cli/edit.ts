import { mkdir, open, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { applyEdits, type JSONPath, modify } from 'jsonc-parser';
import { writeAtomically } from '../base/files.js';
import { messageOf, SignetError } from '../errors.js';

const LOCK_ATTEMPTS = 100;

/** Two commands that edit one file at once would each undo the other. */
export async function whileLocked<T>(path: string, edit: () => Promise<T>): Promise<T> {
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

/** Keeps the old content beside the file, under a name that the loader ignores. Returns that name. */
export async function replaceWithBackup(path: string, before: Buffer, after: string | Buffer): Promise<string> {
  const backup = `${path}.${new Date().toISOString().replace(/[-:.]/g, '')}.bak`;
  await writeAtomically(backup, before);
  await writeAtomically(path, after);
  return backup;
}

/** Sets one value, and leaves comments and everything else in place. */
export function withValue(text: string, path: JSONPath, value: unknown): string {
  const indent = /^[ \t]+(?=["{])/m.exec(text)?.[0] ?? '  ';
  const formattingOptions = {
    insertSpaces: !indent.includes('\t'),
    tabSize: indent.length,
    eol: text.includes('\r\n') ? '\r\n' : '\n',
  };
  // A new property goes first, because after the last it would take over that one's comment.
  return applyEdits(text, modify(text, path, value, { formattingOptions, getInsertionIndex: () => 0 }));
}
