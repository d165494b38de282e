import { expect, test } from 'vitest';
import { MemoryStore } from '../../../src/store/memory/store.js';
import { Table } from '../../../src/store/tables.js';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';

test('fields that have other names in the code are stored under their names from release 0.1', async () => {
  const store = new MemoryStore(DEFAULT_LIMITS, Date.now);
  const table = new Table('response');
  // Attribute names come from peers, so nested names must never be mapped.
  const attributes = { use: ['a'], logout: ['b'] };
  const record = {
    quotaOwner: 1,
    immutableId: 2,
    replayRecord: 3,
    otherReplayRecords: 4,
    logout: 5,
    awaitedParticipant: 6,
    attributes,
  };
  await table.put(store, ['id'], record, { expiresAt: Date.now() + 60_000, quotaOwner: undefined });
  expect(JSON.parse(await store.get(table.key(['id'])))).toEqual({
    v: 1,
    data: { holder: 1, lastingId: 2, use: 3, moreUses: 4, run: 5, asked: 6, attributes },
  });
  expect(await table.get(store, ['id'])).toEqual(record);
  await store.close();
});
