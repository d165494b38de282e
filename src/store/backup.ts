import { z } from 'zod';
import { SignetError } from '../util/errors.js';
import { isStoreId } from './store-id.js';
import { type DurableStore, NEVER, POOLS, type Store, type StoredEntry } from './store.js';
import { StoredNames } from './stored-names.js';
import { poolOfKey } from './tables.js';

// A backup is in JSON Lines: a header, one line for each entry, and a count that shows that the file is complete.

const HEADER = { format: 'signet-store', version: 1 } as const;
const IMPORT_BATCH = 200;
const ENTRY_NAMES = new StoredNames({ quotaOwner: 'holder' });

const headerSchema = z.object({ format: z.literal(HEADER.format), version: z.literal(HEADER.version) });
const trailerSchema = z.object({ entries: z.int() });
const entrySchema = z
  .object({
    pool: z.enum(POOLS),
    name: z.string(),
    quotaOwner: z
      .string()
      .regex(/^[\w-]{0,64}$/)
      .optional(),
    value: z.string(),
    isMember: z.boolean(),
    expiresAt: z.number().max(NEVER),
  })
  .refine(({ pool, name }) => poolOfKey(name) === pool);

export async function* backupLines(store: DurableStore): AsyncGenerator<string> {
  yield `${JSON.stringify(HEADER)}\n`;
  let entries = 0;
  for await (const entry of store.entries('')) {
    yield `${JSON.stringify(ENTRY_NAMES.toStored(entry))}\n`;
    entries++;
  }
  yield `${JSON.stringify({ entries })}\n`;
}

function tryParseJson(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}

/** Reads the whole backup before anything is written, so that a damaged backup changes nothing. */
export async function readBackup(lines: AsyncIterable<string>): Promise<StoredEntry[]> {
  const entries: StoredEntry[] = [];
  let lineNumber = 0;
  let hasHeader = false;
  // The number of entries that the trailer (the last line) states, or -1 until the trailer has been read.
  let statedCount = -1;
  for await (const line of lines) {
    lineNumber++;
    if (line.trim() === '') continue;
    const json = tryParseJson(line.trim());
    const entry = entrySchema.safeParse(ENTRY_NAMES.fromStored(Object(json) as object)).data;
    const trailer = trailerSchema.safeParse(json).data;
    if (!hasHeader && headerSchema.safeParse(json).success) hasHeader = true;
    else if (!hasHeader)
      throw new SignetError('BACKUP_INVALID', 'The file does not begin with the header of a version 1 backup.', {
        expected: JSON.stringify(HEADER),
      });
    else if (entry && statedCount < 0) entries.push(entry);
    else if (trailer && statedCount < 0) statedCount = trailer.entries;
    else throw new SignetError('BACKUP_INVALID', `Line ${lineNumber} is not an entry of a backup.`);
  }
  if (statedCount === entries.length) return entries;
  throw new SignetError(
    'BACKUP_INVALID',
    statedCount < 0
      ? 'The backup is cut short: its last line is missing.'
      : `The backup should have ${statedCount} entries, but has ${entries.length}.`,
  );
}

/**
 * Adds the entries that have not expired, without replacing any, and returns how many were added. The entry that holds
 * the store's own ID is skipped, because the caller decides which ID the store gets.
 */
export async function restore(store: Store, entries: readonly StoredEntry[], now: number): Promise<number> {
  // Logout finds sessions through sets that index them. Set members are written last, so that a full store, which
  // evicts the oldest entries first, drops a session before its index entries.
  const unexpired = entries
    .filter((entry) => entry.expiresAt > now && !isStoreId(entry))
    .sort((a, b) => Number(a.isMember) - Number(b.isMember));
  const add = async ({ value, isMember, expiresAt, ...key }: StoredEntry): Promise<boolean> => {
    if (!isMember) return store.putIfAbsent(key, value, expiresAt);
    if (await store.hasMember(key, value)) return false;
    await store.addMember(key, value, expiresAt);
    return true;
  };
  let added = 0;
  for (let offset = 0; offset < unexpired.length; offset += IMPORT_BATCH)
    added += (await Promise.all(unexpired.slice(offset, offset + IMPORT_BATCH).map(add))).filter(Boolean).length;
  return added;
}

/**
 * Returns the backup's second-factor records that differ from those in the store. After `restore`, these are the
 * records that were skipped because the store already had a different record under the same key.
 */
export async function conflictingFactorRecords(store: Store, entries: readonly StoredEntry[]): Promise<StoredEntry[]> {
  const differing: StoredEntry[] = [];
  for (const entry of entries)
    if (entry.pool === 'factor' && !isStoreId(entry) && (await store.get(entry)) !== entry.value) differing.push(entry);
  return differing;
}
