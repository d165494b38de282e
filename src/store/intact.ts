import { spawnSync, type SpawnSyncReturns } from 'node:child_process';
import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { RootDatabase } from 'lmdb';
import { SignetError } from '../errors.js';

/** Another process that is creating the store has written its first pages after this long. */
const CREATION_MS = 200;

export const dataFileIn = (directory: string): string => join(directory, 'data.mdb');

export const hasEmptyDataFile = (directory: string): boolean =>
  statSync(dataFileIn(directory), { throwIfNoEntry: false })?.size === 0;

/** lmdb would take an empty file for a new store, in which no user has a second factor. */
export function requireNotEmptied(directory: string): void {
  if (!hasEmptyDataFile(directory)) return;
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, CREATION_MS);
  if (hasEmptyDataFile(directory))
    throw new SignetError('STORE_LOST', `${dataFileIn(directory)} is empty, as after a copy that failed.`, {
      fix: 'Copy it again, or restore a backup with signet store import. To start afresh without anyone’s second factors, delete it and remove any Server.store.id.',
    });
}

/** Reads every record, and makes one write, which reads the list of free pages. */
const READ_ALL = `
const root = require(process.argv[1]).open({ path: process.argv[2], noSubdir: false });
for (const name of [...root.getKeys()])
  for (const entry of root.openDB({ name, encoding: 'binary', keyEncoding: 'binary' }).getRange());
const formats = root.openDB({ name: 'format', encoding: 'json' });
root.transactionSync(() => formats.putSync('format', formats.get('format')));`;

/**
 * lmdb maps its file, so reading past the end of one that was cut off kills the process without a word. A sound file
 * may end early too, in pages that were never used, so another process tries it.
 */
export function requireIntact(root: RootDatabase, directory: string): void {
  const { lastPageNumber, pageSize } = root.getStats() as { lastPageNumber: number; pageSize: number };
  const [file, expected] = [dataFileIn(directory), (lastPageNumber + 1) * pageSize];
  const { size } = statSync(file);
  if (size >= expected) return;
  const library = createRequire(import.meta.url).resolve('lmdb');
  const readAll = (): SpawnSyncReturns<Buffer> =>
    spawnSync(process.execPath, ['-e', READ_ALL, library, directory], { stdio: 'ignore' });
  const first = readAll();
  // A child reads nothing if a process in another container holds the lock for its process ID. The next has another ID.
  if (!(first.status ? readAll() : first).signal) return;
  throw new SignetError('STORE_UNAVAILABLE', `${file} is cut off, as by a copy that did not finish.`, {
    expected: `${expected} bytes`,
    received: `${size} bytes`,
    fix: 'Copy it again, or move the folder away and fill a new one with signet store import.',
  });
}
