import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Key, type Pool, POOLS, type Store } from '../../src/store/store.js';
import { eventually } from './net.js';

const HOUR = 3_600_000;

/** Defines the tests that every store must pass. Records expire in real time, because Redis uses its own clock. */
export function storeContract(name: string, open: (clock: () => number) => Store | Promise<Store>) {
  describe(`the store contract on ${name}`, () => {
    let store: Store;
    let offset = 0;
    const clock = () => Date.now() + offset;
    const soon = () => clock() + 300;
    const later = () => clock() + HOUR;
    const newKey = (pool: Pool = 'session'): Key => ({ pool, name: randomUUID() });
    const twentyConcurrently = <T>(act: (at: number) => Promise<T>) =>
      Promise.all(Array.from({ length: 20 }, (_, at) => act(at)));
    const expectExpiry = async (key: Key) => {
      await eventually(async () => (await store.get(key)) === undefined);
      expect(await store.take(key)).toBeUndefined();
    };

    beforeAll(async () => {
      store = await open(clock);
    });
    afterAll(() => store.close());

    test('answers a ping, and recordsCompleteSince is not in the future', async () => {
      await expect(store.ping()).resolves.toBeUndefined();
      expect(store.recordsCompleteSince).toBeLessThanOrEqual(clock());
    });

    test.each(POOLS)('puts, replaces and deletes in the pool %s', async (pool) => {
      const key = newKey(pool);
      const other = newKey(pool);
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
    ])('stores %s unchanged', async (_, value) => {
      const key = newKey();
      await store.put(key, value, later());
      expect(await store.putIfAbsent(key, 'other', later())).toBe(false);
      expect([await store.get(key), await store.take(key)]).toEqual([value, value]);
    });

    test('putIfAbsent succeeds for exactly one concurrent caller, and stores that caller’s value', async () => {
      const key = newKey('replay');
      const wasStored = await twentyConcurrently((at) => store.putIfAbsent(key, String(at), later()));
      expect(wasStored.filter(Boolean)).toHaveLength(1);
      expect(await store.get(key)).toBe(String(wasStored.indexOf(true)));
    });

    test('take returns the value to exactly one concurrent caller', async () => {
      const key = newKey();
      await store.put(key, 'prize', later());
      expect((await twentyConcurrently(() => store.take(key))).filter((value) => value !== undefined)).toEqual([
        'prize',
      ]);
      expect(await store.get(key)).toBeUndefined();
    });

    test.each(['put', 'putIfAbsent'] as const)(
      'a record written by %s expires, and its key can be used again',
      async (write) => {
        const key = newKey('replay');
        await store[write](key, 'brief', soon());
        await eventually(() => store.putIfAbsent(key, 'next', later()));
        expect(await store.get(key)).toBe('next');
      },
    );

    test('put can both extend and shorten the expiry of a record', async () => {
      const prolonged = newKey();
      const shortened = newKey();
      await store.put(prolonged, 'brief', soon());
      await store.put(prolonged, 'lasting', later());
      await store.put(shortened, 'lasting', later());
      await store.put(shortened, 'brief', soon());
      await expectExpiry(shortened);
      expect(await store.get(prolonged)).toBe('lasting');
    });

    test.each([-HOUR, 0.5])('a record with an expiry %d ms from now is accepted, and expires', async (lifetime) => {
      const key = newKey();
      await store.put(key, 'stale', clock() + lifetime);
      await expectExpiry(key);
    });

    test('concurrent increments are all counted, and a negative increment subtracts', async () => {
      const key = newKey('throttle');
      const counts = await twentyConcurrently(() => store.increment(key, 1, later()));
      expect(counts.toSorted((a, b) => a - b)).toEqual(Array.from({ length: 20 }, (_, at) => at + 1));
      expect(await store.increment(key, -5, later())).toBe(15);
    });

    test('a counter that falls to zero is deleted', async () => {
      const key = newKey('throttle');
      await store.increment(key, 1, later());
      for (let times = 0; times < 2; times++) await store.increment(key, -1, later());
      expect([await store.get(key), await store.increment(key, 1, later())]).toEqual([undefined, 1]);
    });

    test('further increments do not extend the expiry of a counter', async () => {
      const key = newKey('throttle');
      await store.increment(key, 1, soon());
      await expect(eventually(async () => (await store.increment(key, 1, soon())) === 1)).resolves.toBe(true);
    });

    test('a set holds each member once', async () => {
      const key = newKey();
      expect([await store.members(key), await store.hasMember(key, '0')]).toEqual([[], false]);
      await twentyConcurrently((at) => store.addMember(key, String(at % 3), later()));
      await store.removeMember(key, '1');
      await store.removeMember(key, 'stranger');
      expect((await store.members(key)).toSorted()).toEqual(['0', '2']);
      expect([await store.hasMember(key, '0'), await store.hasMember(key, '1')]).toEqual([true, false]);
      await store.delete(key);
      expect(await store.members(key)).toEqual([]);
    });

    test('each set member expires independently, and adding it again renews it', async () => {
      const key = newKey();
      for (const member of ['brief', 'renewed']) await store.addMember(key, member, later());
      await store.addMember(key, 'renewed', later() + 2 * HOUR);
      offset += 2 * HOUR;
      expect(await store.members(key)).toEqual(['renewed']);
      expect([await store.hasMember(key, 'brief'), await store.hasMember(key, 'renewed')]).toEqual([false, true]);
    });

    test('a set does not expire before its longest-lived member', async () => {
      const key = newKey();
      const expiryProbe = newKey();
      await store.addMember(key, 'before', soon());
      await store.addMember(key, 'lasting', later());
      await store.addMember(key, 'after', soon());
      await store.put(expiryProbe, 'brief', soon() + 50);
      await expectExpiry(expiryProbe);
      expect(await store.members(key)).toEqual(['lasting']);
    });
  });
}
