import { rm } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { backupLines, conflictingFactorRecords, readBackup, restore } from '../store/backup.js';
import { dataFileIn, hasEmptyDataFile } from '../store/embedded/integrity.js';
import { setStoreIdIfAbsent, requireStoreId, storeIdIn, storeIdOf } from '../store/store-id.js';
import { messageOf, SignetError } from '../util/errors.js';
import { readBytes, writeAtomically } from '../util/files.js';
import { inSlices } from '../util/slices.js';
import { decodeText, detectEncoding, pluralize } from '../util/text.js';
import { randomToken } from '../util/tokens.js';
import { applyChanges, withConfigLock } from './edit.js';
import { readInput } from './input.js';
import { withValue } from './json-edit.js';
import { loadEndpointsOnly } from './load.js';
import { print, UsageError } from './output.js';
import { storeSettingsOf, withStore } from './with-store.js';

/**
 * Gives the store a random ID, and records it in the setting Server.store.id. Signet can then detect a lost (wiped or
 * replaced) store by the missing ID. The ID is written to the store first, so that the configuration never names an ID
 * that the store lacks.
 */
export async function initStore(directory: string): Promise<void> {
  await withConfigLock(directory, async () => {
    const { deployment, parsed } = await loadEndpointsOnly(directory);
    const { storeId: configuredId } = deployment.server;
    const id = await withStore(deployment, { mayCreate: configuredId === undefined }, (store) =>
      configuredId === undefined
        ? setStoreIdIfAbsent(store, randomToken())
        : requireStoreId(store, configuredId).then(() => configuredId),
    );
    const [server] = parsed.loader.catalog.all('Server');
    if (!server || configuredId !== undefined) return print(`The store already has the ID ${id}. Nothing was changed.`);
    const { file, path } = server.json;
    const content = withValue(decodeText(await readBytes(file)), [...path, 'store', 'id'], id);
    await applyChanges([{ file, content }], () => loadEndpointsOnly(directory));
    print(`The store has the ID ${id}. Give every node this Server.store.id, and make a new backup.`);
  });
}

export async function exportStore(file: string, directory: string): Promise<void> {
  const { deployment } = await loadEndpointsOnly(directory);
  await withStore(deployment, {}, async (store) => {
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
  const { deployment } = await loadEndpointsOnly(directory);
  if (file === '-' && process.stdin.isTTY)
    throw new UsageError('Name the backup’s file, or give it on standard input.');
  const bytes = await readInput(file);
  // A backup in plain UTF-8 is decoded in slices, because it might be too large for one string.
  const input = Readable.from(detectEncoding(bytes) ? [decodeText(bytes)] : inSlices(bytes));
  const entries = await readBackup(createInterface({ input, crlfDelay: Infinity }));
  const idInBackup = storeIdIn(entries);
  const { storeId: configuredId } = deployment.server;
  const settings = storeSettingsOf(deployment);
  // An embedded store, which has a `directory`, refuses to open an empty data file. That file holds no records, so it
  // is deleted, and a new one is created below.
  if ('directory' in settings && hasEmptyDataFile(settings.directory)) await rm(dataFileIn(settings.directory));
  await withStore(deployment, { mayCreate: true }, async (store) => {
    const idInStore = await storeIdOf(store);
    if (
      configuredId !== undefined &&
      idInStore === undefined &&
      idInBackup !== undefined &&
      idInBackup !== configuredId
    )
      throw new SignetError(
        'BACKUP_INVALID',
        'The backup is of another store than Server.store.id names. Nothing was imported.',
        {
          expected: configuredId,
          received: idInBackup,
          fix: 'Import this store’s own backup, or set Server.store.id to the backup’s ID.',
        },
      );
    let importedCount = await restore(store, entries, Date.now());
    // `restore` never overwrites a record, so it has skipped the second factors of any user who has different ones in
    // the store. They are overwritten only with --replace-factors.
    const conflictingFactors = await conflictingFactorRecords(store, entries);
    for (const entry of replaceFactors ? conflictingFactors : []) await store.put(entry, entry.value, entry.expiresAt);
    // The ID is written last, so that after an interrupted import the server still treats the store as lost.
    if (
      idInBackup !== undefined &&
      idInStore === undefined &&
      (await setStoreIdIfAbsent(store, idInBackup)) === idInBackup
    )
      importedCount++;
    print(
      `Imported ${importedCount} of ${entries.length} entries.${importedCount < entries.length ? ' The others have expired, or were there already.' : ''}`,
    );
    const factorsText = `the second factors of ${pluralize(conflictingFactors.length, 'user')}`;
    if (conflictingFactors.length > 0)
      print(
        replaceFactors
          ? `Replaced ${factorsText} with those of the backup.`
          : `The store keeps its own record of ${factorsText}. If it was lost, and has run empty since, import again with --replace-factors.`,
      );
    if (configuredId !== undefined && (idInStore ?? idInBackup) !== configuredId)
      throw new SignetError(
        'STORE_LOST',
        'The records were imported, but the store still lacks the ID in Server.store.id.',
        {
          fix: 'The backup may be from before signet store init. If it is the latest, remove Server.store.id and run signet store init.',
        },
      );
  });
}
