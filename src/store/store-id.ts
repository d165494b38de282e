import { SignetError } from '../util/errors.js';
import type { DurableStore, Key, Store, StoredEntry } from './store.js';
import { PermanentTable } from './tables.js';

/**
 * Holds the store's ID. The configuration has the same ID in Server.store.id, so that Signet can detect a store that
 * was emptied or replaced, and that has therefore lost the users' second factors. Like the second factors, the ID never
 * expires. In a Redis Cluster, the ID is on the same shard as the second factors, so both are lost together.
 */
const ids = new PermanentTable<string>('store-id');
// The table has only one record, so the record needs no identifier.
const ID_KEY = ids.key([]);

export const isStoreId = ({ name }: Key): boolean => name === ID_KEY.name;

/** Returns the store ID among the entries of a backup. */
export const storeIdIn = (entries: readonly StoredEntry[]): string | undefined =>
  ids.decodeValue(entries.find(isStoreId)?.value);

export const storeIdOf = async (store: Store): Promise<string | undefined> => ids.decodeValue(await store.get(ID_KEY));

/** Gives the store this ID unless it already has one, and returns the store's ID. */
export async function setStoreIdIfAbsent(store: DurableStore, id: string): Promise<string> {
  return (await ids.replace(store, [], undefined, id)) ? id : ((await storeIdOf(store)) ?? id);
}

export function storeLostError(expected: string, found: string | undefined): SignetError {
  const detail =
    found === undefined
      ? 'The store lacks the ID in Server.store.id, so it has been emptied, lost or only partly restored.'
      : 'The store has another ID than Server.store.id, so it is not the store of this configuration.';
  return new SignetError('STORE_LOST', detail, { expected, received: found ?? 'none' });
}

export async function requireStoreId(store: Store, expected: string): Promise<void> {
  const found = await storeIdOf(store);
  if (found !== expected) throw storeLostError(expected, found);
}

/**
 * Wraps a store so that its reads and writes fail while the store lacks the expected ID. Nothing is checked while
 * `expectedId` returns undefined. The ID is read after each operation has been sent. If the store was emptied before
 * the operation, the check therefore fails too, and a missing record is never taken to mean that a user has no second
 * factor.
 */
export function withIdCheck(store: DurableStore, expectedId: () => string | undefined): DurableStore {
  const checked = <T>(operation: Promise<T>): Promise<T> => {
    const expected = expectedId();
    if (expected === undefined) return operation;
    return Promise.all([operation, requireStoreId(store, expected)]).then(([result]) => result);
  };
  return {
    recordsCompleteSince: store.recordsCompleteSince,
    get: (key) => checked(store.get(key)),
    put: (key, value, expiresAt) => checked(store.put(key, value, expiresAt)),
    putIfAbsent: (key, value, expiresAt) => checked(store.putIfAbsent(key, value, expiresAt)),
    replace: (key, expectedValue, value) => checked(store.replace(key, expectedValue, value)),
    take: (key) => checked(store.take(key)),
    delete: (key) => checked(store.delete(key)),
    increment: (key, amount, expiresAt) => checked(store.increment(key, amount, expiresAt)),
    addMember: (key, member, expiresAt) => checked(store.addMember(key, member, expiresAt)),
    removeMember: (key, member) => checked(store.removeMember(key, member)),
    hasMember: (key, member) => checked(store.hasMember(key, member)),
    members: (key) => checked(store.members(key)),
    entries: (prefix) => store.entries(prefix),
    ping: () => checked(store.ping()),
    close: () => store.close(),
  };
}
