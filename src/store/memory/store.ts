/* eslint-disable @typescript-eslint/require-await -- the contract is asynchronous, and a throw must reject. */
import type { Limits } from '../../util/limits.js';
import { budgetOf, sizeOf } from '../quotas.js';
import type { Key, Pool, Store } from '../store.js';
import { MemoryPool, type StoredValue } from './pool.js';

const SWEEP_INTERVAL_MS = 10_000;

/**
 * The default store, which keeps its records in the memory of one process. Each pool (class of records) has its own
 * space, so a flood of one kind of record cannot evict another kind.
 */
export class MemoryStore implements Store {
  readonly recordsCompleteSince: number;
  private readonly pools: Record<Pool, MemoryPool>;
  private readonly sweeper: NodeJS.Timeout;

  constructor(
    limits: Limits,
    private readonly clock: () => number,
  ) {
    // Replay records from before this start are lost, so the SP refuses unsolicited Responses that were issued earlier.
    // The time is rounded down, because many IdPs write whole seconds and a Response from the same second must be
    // accepted.
    this.recordsCompleteSince = Math.floor(clock() / 1000) * 1000;
    const memoryPool = (pool: Pool): MemoryPool => new MemoryPool(budgetOf(pool, limits));
    this.pools = {
      pending: memoryPool('pending'),
      session: memoryPool('session'),
      nameId: memoryPool('nameId'),
      throttle: memoryPool('throttle'),
      replay: memoryPool('replay'),
      factor: memoryPool('factor'),
    };
    this.sweeper = setInterval(() => {
      for (const poolToSweep of Object.values(this.pools)) poolToSweep.sweep(clock());
    }, SWEEP_INTERVAL_MS).unref();
  }

  async get(key: Key): Promise<string | undefined> {
    return this.record(key);
  }

  async put(key: Key, value: string, expiresAt: number): Promise<void> {
    this.write(key, value, expiresAt);
  }

  async putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean> {
    if (this.entry(key)) return false;
    this.write(key, value, expiresAt);
    return true;
  }

  async take(key: Key): Promise<string | undefined> {
    const value = this.record(key);
    this.pools[key.pool].delete(key.name);
    return value;
  }

  async delete(key: Key): Promise<void> {
    this.pools[key.pool].delete(key.name);
  }

  async increment(key: Key, amount: number, expiresAt: number): Promise<number> {
    const count = Number(this.record(key) ?? 0) + amount;
    if (count <= 0) this.pools[key.pool].delete(key.name);
    else this.write(key, String(count), this.entry(key)?.expiresAt ?? expiresAt);
    return count;
  }

  async addMember(key: Key, member: string, expiresAt: number): Promise<void> {
    const entry = this.entry(key);
    const members = this.membersAt(key) ?? new Map<string, number>();
    // A new set starts with the size of a record that has an empty value.
    const bytes = (entry?.bytes ?? sizeOf(key.name) + sizeOf('')) + (members.has(member) ? 0 : sizeOf(member));
    const grownSet = { value: members, bytes, expiresAt: Math.max(expiresAt, entry?.expiresAt ?? 0) };
    this.pools[key.pool].set(key, grownSet, this.clock());
    // The member is added last, so that the set is unchanged if the pool refuses the write.
    members.set(member, expiresAt);
  }

  async removeMember(key: Key, member: string): Promise<void> {
    const members = this.membersAt(key);
    if (!members?.delete(member)) return;
    if (members.size === 0) this.pools[key.pool].delete(key.name);
    else this.pools[key.pool].addBytes(key.name, -sizeOf(member));
  }

  async hasMember(key: Key, member: string): Promise<boolean> {
    return (this.membersAt(key)?.get(member) ?? 0) > this.clock();
  }

  async members(key: Key): Promise<string[]> {
    const now = this.clock();
    return [...(this.membersAt(key) ?? [])].filter(([, expiresAt]) => expiresAt > now).map(([member]) => member);
  }

  async ping(): Promise<void> {}

  async close(): Promise<void> {
    clearInterval(this.sweeper);
  }

  private entry(key: Key): StoredValue | undefined {
    return this.pools[key.pool].get(key.name, this.clock());
  }

  private record(key: Key): string | undefined {
    const value = this.entry(key)?.value;
    return typeof value === 'string' ? value : undefined;
  }

  private membersAt(key: Key): Map<string, number> | undefined {
    const value = this.entry(key)?.value;
    return typeof value === 'string' ? undefined : value;
  }

  private write(key: Key, value: string, expiresAt: number): void {
    const bytes = sizeOf(key.name) + sizeOf(value);
    this.pools[key.pool].set(key, { value, expiresAt, bytes }, this.clock());
  }
}
