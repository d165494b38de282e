/**
 * Each pair is the name of a record's top-level field in the code, and then its name in stored data. The stored names
 * cannot change, because existing stores and backups contain them. The map applies to every table, so the code must not
 * give any field one of the stored names: that field would be renamed when it is read.
 */
const STORED_NAMES = new Map([
  ['quotaOwner', 'holder'],
  ['immutableId', 'lastingId'],
  ['replayRecord', 'use'],
  ['otherReplayRecords', 'moreUses'],
  ['logout', 'run'],
  ['awaitedParticipant', 'asked'],
]);
const CODE_NAMES = new Map([...STORED_NAMES].map(([code, stored]) => [stored, code]));

function renameFields(record: object, names: ReadonlyMap<string, string>): object {
  const renamed: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(record)) renamed[names.get(name) ?? name] = value;
  return renamed;
}

/** Renames the top-level fields of a record for storage. The order of the fields is preserved. */
export const toStoredFieldNames = (record: object): object => renameFields(record, STORED_NAMES);

/** Reverses {@link toStoredFieldNames}. */
export const fromStoredFieldNames = <T extends object>(stored: object): T => renameFields(stored, CODE_NAMES) as T;
