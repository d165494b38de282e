import { SignetError } from '../util/errors.js';
import type { DurableStore, Key, Store, StoredEntry } from './store.js';
import { PermanentTable } from './tables.js';

/**
 * Holds the store's ID, which is also in Server.store.id, so that Signet can detect a store that was emptied or
 * replaced. The ID is in the same pool as the second factors, so it never expires, and a Redis Cluster loses it
 * whenever it loses them.
 */
const ids = new PermanentTable<string>('store-id');
const ID_KEY = ids.key([]);

export const isStoreId = ({ name }: Key): boolean => name === ID_KEY.name;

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
 * Wraps a store so that every operation fails while the store lacks the expected ID. The ID is read after each
 * operation has been sent, so an answer from a store that was just emptied is never taken to mean that a user has no
 * second factor.
 */
export function withIdCheck(store: DurableStore, expectedId: () => string | undefined): DurableStore {
  const checked = <T>(operation: Promise<T>): Promise<T> => {
    const expected = expectedId();
    if (expected === undefined) return operation;
    return Promise.all([operation, requireStoreId(store, expected)]).then(([result]) => result);
  };
  return {
    hasRecordsSince: store.hasRecordsSince,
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
