import { expect, test } from 'vitest';
import { MemoryStore } from '../../../src/store/memory/store.js';
import { Table } from '../../../src/store/tables.js';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';

test.each([
  ['session', { quotaOwner: 1, immutableId: 2 }, { holder: 1, lastingId: 2 }],
  ['half-login', { immutableId: 1 }, { lastingId: 1 }],
  ['name-id', { immutableId: 1 }, { lastingId: 1 }],
  ['response', { replayRecord: 1, otherReplayRecords: 2 }, { use: 1, moreUses: 2 }],
  ['logout', { logout: 1, awaitedParticipant: 2 }, { run: 1, asked: 2 }],
  ['login', { use: 1, logout: 2 }, { use: 1, logout: 2 }],
])('the fields of the table "%s" are stored under their names from release 0.1', async (name, fields, stored) => {
  const store = new MemoryStore(DEFAULT_LIMITS, Date.now);
  const table = new Table(name);
  // Attribute names come from peers, so nested names must never be mapped.
  const attributes = { use: ['a'], logout: ['b'], immutableId: ['c'] };
  const record = { ...fields, attributes };
  await table.put(store, ['id'], record, { expiresAt: Date.now() + 60_000, quotaOwner: undefined });
  expect(JSON.parse(await store.get(table.key(['id'])))).toEqual({ v: 1, data: { ...stored, attributes } });
  expect(await table.get(store, ['id'])).toEqual(record);
  await store.close();
});
