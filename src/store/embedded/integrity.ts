import { spawnSync, type SpawnSyncReturns } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import type { RootDatabase } from 'lmdb';
import { SignetError } from '../../util/errors.js';
import { installedPath, KEEP_OUT_OF_BUNDLE } from '../../util/installed.js';

/** How long to wait for another process that is creating the store to write its first pages. */
const CREATION_WAIT_MS = 200;

/** Returns the path of the lmdb package, or throws if it cannot be loaded from here. */
export function requireLmdb(): string {
  const path = installedPath('lmdb');
  if (path) return path;
  throw new SignetError(
    'STORE_UNAVAILABLE',
    'The embedded store needs the native module lmdb, which is missing, as it is in a bundle.',
    {
      fix: `${KEEP_OUT_OF_BUNDLE} Or use Redis as Server.store.`,
    },
  );
}

export const dataFileIn = (directory: string): string => join(directory, 'data.mdb');

export const hasEmptyDataFile = (directory: string): boolean =>
  statSync(dataFileIn(directory), { throwIfNoEntry: false })?.size === 0;

/**
 * Throws if the data file exists but is empty. lmdb would treat the file as a new store, so users who had enrolled a
 * second factor could log in without it.
 */
export function requireNotEmptied(directory: string): void {
  if (!hasEmptyDataFile(directory)) return;
  // This is a synchronous sleep.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, CREATION_WAIT_MS);
  if (hasEmptyDataFile(directory))
    throw new SignetError('STORE_LOST', `${dataFileIn(directory)} is empty, as after a copy that failed.`, {
      fix: 'Copy it again, or restore a backup with signet store import. To start afresh without anyone’s second factors, delete it and remove any Server.store.id.',
    });
}

/** A script that reads every record, and then makes one write, because only a write reads lmdb's list of free pages. */
const READ_ALL_SCRIPT = `
const root = require(process.argv[1]).open({ path: process.argv[2], noSubdir: false });
for (const name of [...root.getKeys()])
  for (const entry of root.openDB({ name, encoding: 'binary', keyEncoding: 'binary' }).getRange());
const formats = root.openDB({ name: 'format', encoding: 'json' });
root.transactionSync(() => formats.putSync('format', formats.get('format')));`;

/**
 * Throws if the data file is truncated. lmdb maps the file into memory, so reading past its end kills the process with
 * no message. The size alone does not prove truncation, because a healthy file is also short if its last pages were
 * never used. A short file is therefore read by a child process, which can safely be killed.
 */
export function requireIntact(root: RootDatabase, directory: string): void {
  const { lastPageNumber, pageSize } = root.getStats() as { lastPageNumber: number; pageSize: number };
  const file = dataFileIn(directory);
  const expected = (lastPageNumber + 1) * pageSize;
  const { size } = statSync(file);
  if (size >= expected) return;
  const library = requireLmdb();
  const readAll = (): SpawnSyncReturns<Buffer> =>
    spawnSync(process.execPath, ['-e', READ_ALL_SCRIPT, library, directory], { stdio: 'ignore' });
  const firstRun = readAll();
  // Only a child that is killed by a signal shows that the file is truncated. A child that exits with an error is
  // retried once, because lmdb locks by process ID, and a process in another container can have the child's ID.
  if (!(firstRun.status ? readAll() : firstRun).signal) return;
  throw new SignetError('STORE_UNAVAILABLE', `${file} is cut off, as by a copy that did not finish.`, {
    expected: `${expected} bytes`,
    received: `${size} bytes`,
    fix: 'Copy it again, or move the folder away and fill a new one with signet store import.',
  });
}
