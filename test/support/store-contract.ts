import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Key, type Pool, POOLS, type Store } from '../../src/store/store.js';
import { eventually } from './net.js';

const HOUR = 3_600_000;

/** What every store must do. Records expire in real time, because Redis does that by its own clock. */
export function storeContract(name: string, open: (clock: () => number) => Store | Promise<Store>) {
  describe(`the store contract on ${name}`, () => {
    let store: Store;
    let offset = 0;
    const clock = () => Date.now() + offset;
    const soon = () => clock() + 300;
    const later = () => clock() + HOUR;
    const fresh = (pool: Pool = 'session'): Key => ({ pool, name: randomUUID() });
    const twenty = <T>(act: (at: number) => Promise<T>) => Promise.all(Array.from({ length: 20 }, (_, at) => act(at)));
    const expectExpiry = async (key: Key) => {
      await eventually(async () => (await store.get(key)) === undefined);
      expect(await store.take(key)).toBeUndefined();
    };

    beforeAll(async () => {
      store = await open(clock);
    });
    afterAll(() => store.close());

    test('answers a ping, and claims no memory of the future', async () => {
      await expect(store.ping()).resolves.toBeUndefined();
      expect(store.remembersSince).toBeLessThanOrEqual(clock());
    });

    test.each(POOLS)('puts, replaces and deletes in the pool %s', async (pool) => {
      const key = fresh(pool);
      const other = fresh(pool);
      expect(await store.get(key)).toBeUndefined();
      await store.put(other, 'other', later());
      await store.put(key, 'first', later());
      await store.put(key, 'second', later());
      expect(await store.get(key)).toBe('second');
      await store.delete(key);
      await store.delete(key);
      expect([await store.get(key), await store.get(other)]).toEqual([undefined, 'other']);
    });

    test.each([
      ['an empty value', ''],
      ['any text', ' é 😀 \r\n\0 "'],
      ['a large value', 'x'.repeat(2 ** 20)],
    ])('keeps %s as it is', async (_, value) => {
      const key = fresh();
      await store.put(key, value, later());
      expect(await store.putIfAbsent(key, 'other', later())).toBe(false);
      expect([await store.get(key), await store.take(key)]).toEqual([value, value]);
    });

    test('putIfAbsent lets exactly one caller in, and keeps its value', async () => {
      const key = fresh('replay');
      const won = await twenty((at) => store.putIfAbsent(key, String(at), later()));
      expect(won.filter(Boolean)).toHaveLength(1);
      expect(await store.get(key)).toBe(String(won.indexOf(true)));
    });

    test('take gives the value to exactly one caller', async () => {
      const key = fresh();
      await store.put(key, 'prize', later());
      expect((await twenty(() => store.take(key))).filter((value) => value !== undefined)).toEqual(['prize']);
      expect(await store.get(key)).toBeUndefined();
    });

    test.each(['put', 'putIfAbsent'] as const)('what %s wrote expires, and frees its key', async (write) => {
      const key = fresh('replay');
      await store[write](key, 'brief', soon());
      await eventually(() => store.putIfAbsent(key, 'next', later()));
      expect(await store.get(key)).toBe('next');
    });

    test('put replaces the expiry, either way', async () => {
      const prolonged = fresh();
      const shortened = fresh();
      await store.put(prolonged, 'brief', soon());
      await store.put(prolonged, 'lasting', later());
      await store.put(shortened, 'lasting', later());
      await store.put(shortened, 'brief', soon());
      await expectExpiry(shortened);
      expect(await store.get(prolonged)).toBe('lasting');
    });

    test.each([-HOUR, 0.5])('an expiry %d ms from now is no error, and is not for ever', async (lifetime) => {
      const key = fresh();
      await store.put(key, 'stale', clock() + lifetime);
      await expectExpiry(key);
    });

    test('increment loses no count, and counts down too', async () => {
      const key = fresh('throttle');
      const counts = await twenty(() => store.increment(key, 1, later()));
      expect(counts.toSorted((a, b) => a - b)).toEqual(Array.from({ length: 20 }, (_, at) => at + 1));
      expect(await store.increment(key, -5, later())).toBe(15);
    });

    test('a counter that falls to nothing is gone', async () => {
      const key = fresh('throttle');
      await store.increment(key, 1, later());
      for (let times = 0; times < 2; times++) await store.increment(key, -1, later());
      expect([await store.get(key), await store.increment(key, 1, later())]).toEqual([undefined, 1]);
    });

    test('further increments do not prolong a counter', async () => {
      const key = fresh('throttle');
      await store.increment(key, 1, soon());
      await expect(eventually(async () => (await store.increment(key, 1, soon())) === 1)).resolves.toBe(true);
    });

    test('a set holds each member once', async () => {
      const key = fresh();
      expect([await store.members(key), await store.hasMember(key, '0')]).toEqual([[], false]);
      await twenty((at) => store.addMember(key, String(at % 3), later()));
      await store.removeMember(key, '1');
      await store.removeMember(key, 'stranger');
      expect((await store.members(key)).toSorted()).toEqual(['0', '2']);
      expect([await store.hasMember(key, '0'), await store.hasMember(key, '1')]).toEqual([true, false]);
      await store.delete(key);
      expect(await store.members(key)).toEqual([]);
    });

    test('each member expires by itself, and adding it again renews it', async () => {
      const key = fresh();
      for (const member of ['brief', 'renewed']) await store.addMember(key, member, later());
      await store.addMember(key, 'renewed', later() + 2 * HOUR);
      offset += 2 * HOUR;
      expect(await store.members(key)).toEqual(['renewed']);
      expect([await store.hasMember(key, 'brief'), await store.hasMember(key, 'renewed')]).toEqual([false, true]);
    });

    test('a set lasts as long as its longest-lived member', async () => {
      const key = fresh();
      const witness = fresh();
      await store.addMember(key, 'before', soon());
      await store.addMember(key, 'lasting', later());
      await store.addMember(key, 'after', soon());
      await store.put(witness, 'brief', soon() + 50);
      await expectExpiry(witness);
      expect(await store.members(key)).toEqual(['lasting']);
    });
  });
}
