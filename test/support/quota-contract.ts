import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS, type Limits } from '../../src/util/limits.js';
import type { Pool, Store } from '../../src/store/store.js';
import { atEnd } from './files.js';

const POOL_BYTES = 100_000;
const LIMITS = {
  ...DEFAULT_LIMITS,
  pendingLoginBytes: POOL_BYTES,
  sessionBytes: POOL_BYTES,
  nameIdBytes: POOL_BYTES,
  replayBytes: POOL_BYTES,
};

/** Defines the quota tests that every store must pass. `open` must return an empty store each time. */
export function quotaContract(name: string, open: (limits: Limits, clock: () => number) => Store | Promise<Store>) {
  describe(`pool quotas in ${name}`, () => {
    async function fresh() {
      const time = { offset: 0 };
      const clock = () => Date.now() + time.offset;
      const store = await open(LIMITS, clock);
      atEnd(() => store.close());
      /** Writes `count` records that each use about `bytes` of the quota, and returns their keys. */
      const fill = async (pool: Pool, quotaOwner: string, count: number, bytes = 1000) => {
        const keys = Array.from({ length: count }, () => ({ pool, quotaOwner, name: randomUUID() }));
        for (const key of keys) await store.putIfAbsent(key, 'x'.repeat(bytes - 300), clock() + 60_000);
        return keys;
      };
      const alive = async (keys) => Promise.all(keys.map(async (key) => (await store.get(key)) !== undefined));
      const count = async (keys) => (await alive(keys)).filter(Boolean).length;
      return { store, clock, time, fill, alive, count };
    }

    test.each(['pending', 'session', 'nameId'] as const)(
      'a full %s pool evicts the records of the largest quota owner, oldest first',
      async (pool) => {
        const { fill, alive, count } = await fresh();
        const before = await fill(pool, 'a', 10);
        const flood = await fill(pool, 'b', 30, 10_000);
        const after = await fill(pool, 'a', 10);
        expect(await count([...before, ...after])).toBe(20);
        const isPresent = await alive(flood);
        expect([
          isPresent.indexOf(true) >= 22,
          isPresent.lastIndexOf(false) < isPresent.indexOf(true),
          isPresent.at(-1),
        ]).toEqual([true, true, true]);
      },
    );

    test('a flood of records leaves another large quota owner half of the pool, and does not affect other pools', async () => {
      const { fill, count } = await fresh();
      const large = await fill('session', 'a', 90);
      const inOtherPool = await fill('pending', 'b', 90);
      await fill('session', 'b', 300);
      expect(await count(large)).toBeGreaterThan(45);
      expect(await count(large)).toBeLessThan(55);
      expect(await count(inOtherPool)).toBe(90);
    });

    test('with many small quota owners, the pool stays within its limit and accepts a new owner’s record', async () => {
      const { fill, count } = await fresh();
      const keys = [];
      for (let at = 0; at < 300; at++) keys.push(...(await fill('pending', `visitor ${at}`, 1)));
      expect(await count(keys)).toBeLessThan(105);
      expect(await count(keys)).toBeGreaterThan(90);
      expect(await count(await fill('pending', 'newcomer', 1, 3000))).toBe(1);
    });

    test('a record larger than half the pool is rejected, and evicts nothing', async () => {
      const { fill, count } = await fresh();
      const keys = await fill('session', 'a', 80);
      await expect(fill('session', 'b', 1, 60_000)).rejects.toMatchObject({ code: 'STORE_FULL' });
      expect(await count(keys)).toBe(80);
    });

    test('replaced, taken, deleted and expired records free their quota, and set members count against it', async () => {
      const { store, clock, time, fill, count } = await fresh();
      const set = { pool: 'session' as const, quotaOwner: 'a', name: 'set' };
      await fill('session', 'expiring', 40);
      time.offset += 120_000;
      const kept = await fill('session', 'a', 80);
      for (let round = 0; round < 20; round++) {
        const [one, two] = await fill('session', 'a', 2, 3000);
        await store.put(one, 'y'.repeat(3000), clock() + 60_000);
        await Promise.all([
          store.take({ ...one, quotaOwner: undefined }),
          store.delete({ ...two, quotaOwner: undefined }),
        ]);
        await store.addMember(set, 'm'.repeat(3000), clock() + 60_000);
        await store.addMember(set, 'm'.repeat(3000), clock() + 60_000);
        await store.removeMember(set, 'm'.repeat(3000));
      }
      expect(await count(kept)).toBe(80);
      for (let at = 0; at < 10; at++) await store.addMember(set, String(at).repeat(3000), clock() + 60_000);
      expect(await count(kept)).toBeLessThan(72);
    });

    test('replay records are never evicted: only the owner at its quota gets STORE_FULL, until its records expire', async () => {
      const { store, clock, time, fill, count } = await fresh();
      const first = await fill('replay', 'b', 70);
      await expect(fill('replay', 'b', 10)).rejects.toMatchObject({ code: 'STORE_FULL' });
      expect([await count(await fill('replay', 'a', 15)), await count(first)]).toEqual([15, 70]);
      expect(await store.putIfAbsent(first[0], 'again', clock() + 60_000)).toBe(false);
      time.offset += 120_000;
      expect(await count(await fill('replay', 'b', 70))).toBe(70);
    });
  });
}
