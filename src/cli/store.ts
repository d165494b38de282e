import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { writeAtomically } from '../base/files.js';
import { inSlices } from '../base/slices.js';
import { decodeText, markedEncoding } from '../base/text.js';
import type { Deployment } from '../config/model.js';
import { messageOf, SignetError } from '../errors.js';
import { openDurableStore } from '../runtime/open-store.js';
import { backupLines, factorsLeftOut, readBackup, restore } from '../store/backup.js';
import type { DurableStore } from '../store/store.js';
import { readInput } from './input.js';
import { loadOrFail } from './load.js';
import { count, print, UsageError } from './output.js';

/** Opens the store that the server uses, beside it. */
export async function withStore<T>(
  { server }: Deployment,
  { mayCreate = false },
  work: (store: DurableStore) => Promise<T>,
): Promise<T> {
  const { store: settings, limits } = server;
  if (!settings) {
    throw new SignetError(
      'CONFIG_CONFLICT',
      'This configuration keeps its state in the server’s memory, where no command can reach it.',
      {
        fix: 'Set Server.store.directory, or use Redis.',
      },
    );
  }
  // Created here, perhaps by root, its files could be closed to the server.
  if ('directory' in settings && !mayCreate && !existsSync(join(settings.directory, 'data.mdb'))) {
    throw new SignetError(
      'STORE_UNAVAILABLE',
      `There is no store in ${settings.directory}, or this user cannot see it.`,
      {
        fix: 'Start the server once, and run this command as its user.',
      },
    );
  }
  const store = await openDurableStore(settings, limits, () => Date.now());
  return work(store).finally(() => store.close());
}

/** Neither needs peers or users, which may be the very thing that is broken. */
const ownSide = async (directory: string): Promise<Deployment> =>
  (await loadOrFail(directory, { ownSideOnly: true })).deployment;

export async function exportStore(file: string, directory: string): Promise<void> {
  await withStore(await ownSide(directory), {}, async (store) => {
    if (file !== '-') return writeAtomically(file, backupLines(store));
    await pipeline(Readable.from(backupLines(store)), process.stdout, { end: false }).catch((thrown: unknown) => {
      throw thrown instanceof SignetError
        ? thrown
        : new SignetError('FILE_UNWRITABLE', `Cannot write the backup: ${messageOf(thrown)}`);
    });
  });
  if (file !== '-') print(`Wrote ${file}. It holds names and attributes in the clear.`);
}

export async function importStore(file: string, directory: string, replaceFactors = false): Promise<void> {
  const deployment = await ownSide(directory);
  if (file === '-' && process.stdin.isTTY)
    throw new UsageError('Name the backup’s file, or give it on standard input.');
  const bytes = await readInput(file);
  const input = Readable.from(markedEncoding(bytes) ? [decodeText(bytes)] : inSlices(bytes));
  const entries = await readBackup(createInterface({ input, crlfDelay: Infinity }));
  await withStore(deployment, { mayCreate: true }, async (store) => {
    const added = await restore(store, entries, Date.now());
    print(
      `Imported ${added} of ${entries.length} entries.${added < entries.length ? ' The others have expired, or were there already.' : ''}`,
    );
    const leftOut = await factorsLeftOut(store, entries);
    if (leftOut.length === 0) return;
    for (const entry of replaceFactors ? leftOut : []) await store.put(entry, entry.value, entry.expiresAt);
    const whose = `the second factors of ${count(leftOut.length, 'user')}`;
    print(
      replaceFactors
        ? `Replaced ${whose} with those of the backup.`
        : `The store keeps its own record of ${whose}. If it was lost, and has run empty since, import again with --replace-factors.`,
    );
  });
}
