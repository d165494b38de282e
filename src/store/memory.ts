/* eslint-disable @typescript-eslint/require-await -- the contract is asynchronous, and a throw must reject. */
import type { Limits } from '../base/limits.js';
import { SignetError } from '../errors.js';
import type { Key, Pool, Store } from './store.js';

interface Entry {
  /** A record, or a set as member to expiry. */
  readonly value: string | Map<string, number>;
  readonly expiresAt: number;
  readonly bytes: number;
}

/** Roughly what V8 spends around each string that it keeps in a map. */
const OVERHEAD_BYTES = 128;
const THROTTLE_BYTES = 32 * 1024 * 1024;
const SWEEP_INTERVAL_MS = 10_000;

const sizeOf = (text: string): number => Buffer.byteLength(text) + OVERHEAD_BYTES;

/** Entries in the order that they were last written, within a budget. */
class Shelf {
  private readonly entries = new Map<string, Entry>();
  private bytes = 0;

  constructor(
    private readonly budget: number,
    private readonly mayEvict: boolean,
  ) {}

  get(name: string, now: number): Entry | undefined {
    const entry = this.entries.get(name);
    return entry && entry.expiresAt > now ? entry : undefined;
  }

  set(name: string, entry: Entry, now: number): void {
    this.delete(name);
    if (this.bytes + entry.bytes > this.budget) this.makeRoom(entry.bytes, now);
    this.entries.set(name, entry);
    this.bytes += entry.bytes;
  }

  delete(name: string): void {
    this.bytes -= this.entries.get(name)?.bytes ?? 0;
    this.entries.delete(name);
  }

  sweep(now: number): void {
    for (const [name, entry] of this.entries) {
      if (entry.expiresAt <= now) this.delete(name);
      else if (typeof entry.value !== 'string') {
        for (const [member, expiresAt] of entry.value) {
          if (expiresAt > now) continue;
          entry.value.delete(member);
          this.resize(name, -sizeOf(member));
        }
      }
    }
  }

  resize(name: string, change: number): void {
    const entry = this.entries.get(name);
    if (!entry) return;
    this.entries.set(name, { ...entry, bytes: entry.bytes + change });
    this.bytes += change;
  }

  private makeRoom(needed: number, now: number): void {
    if (!this.mayEvict) {
      this.sweep(now);
      if (this.bytes + needed <= this.budget) return;
      throw new SignetError('STORE_FULL', `Live replay records fill limits.replayBytes (${this.budget}).`);
    }
    // Finding a Map's first entry after many deletions is slow, so free a little more than is needed.
    for (const name of this.entries.keys()) {
      if (this.bytes + needed <= this.budget * 0.98) return;
      this.delete(name);
    }
  }
}

/** The default store, for one node. A flood of one kind of record cannot push out another kind. */
export class MemoryStore implements Store {
  readonly remembersSince: number;
  private readonly shelves: Record<Pool, Shelf>;
  private readonly sweeper: NodeJS.Timeout;

  constructor(
    limits: Limits,
    private readonly clock: () => number,
  ) {
    // Many IdPs write whole seconds, so an assertion from the second of the start must pass.
    this.remembersSince = Math.floor(clock() / 1000) * 1000;
    this.shelves = {
      pending: new Shelf(limits.pendingLoginBytes, true),
      session: new Shelf(limits.sessionBytes, true),
      nameId: new Shelf(limits.nameIdBytes, true),
      throttle: new Shelf(THROTTLE_BYTES, true),
      replay: new Shelf(limits.replayBytes, false),
    };
    this.sweeper = setInterval(() => {
      for (const shelf of Object.values(this.shelves)) shelf.sweep(clock());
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
    this.shelves[key.pool].delete(key.name);
    return value;
  }

  async delete(key: Key): Promise<void> {
    this.shelves[key.pool].delete(key.name);
  }

  async increment(key: Key, amount: number, expiresAt: number): Promise<number> {
    const count = Number(this.record(key) ?? 0) + amount;
    this.write(key, String(count), this.entry(key)?.expiresAt ?? expiresAt);
    return count;
  }

  async addMember(key: Key, member: string, expiresAt: number): Promise<void> {
    const entry = this.entry(key);
    const members = this.set(key) ?? new Map<string, number>();
    const bytes = (entry?.bytes ?? sizeOf(key.name) + OVERHEAD_BYTES) + (members.has(member) ? 0 : sizeOf(member));
    members.set(member, expiresAt);
    const grown = { value: members, bytes, expiresAt: Math.max(expiresAt, entry?.expiresAt ?? 0) };
    this.shelves[key.pool].set(key.name, grown, this.clock());
  }

  async removeMember(key: Key, member: string): Promise<void> {
    const members = this.set(key);
    if (!members?.delete(member)) return;
    if (members.size === 0) this.shelves[key.pool].delete(key.name);
    else this.shelves[key.pool].resize(key.name, -sizeOf(member));
  }

  async hasMember(key: Key, member: string): Promise<boolean> {
    return (this.set(key)?.get(member) ?? 0) > this.clock();
  }

  async members(key: Key): Promise<string[]> {
    const now = this.clock();
    return [...(this.set(key) ?? [])].filter(([, expiresAt]) => expiresAt > now).map(([member]) => member);
  }

  async ping(): Promise<void> {}

  async close(): Promise<void> {
    clearInterval(this.sweeper);
  }

  private entry(key: Key): Entry | undefined {
    return this.shelves[key.pool].get(key.name, this.clock());
  }

  private record(key: Key): string | undefined {
    const value = this.entry(key)?.value;
    return typeof value === 'string' ? value : undefined;
  }

  private set(key: Key): Map<string, number> | undefined {
    const value = this.entry(key)?.value;
    return typeof value === 'string' ? undefined : value;
  }

  private write(key: Key, value: string, expiresAt: number): void {
    const bytes = sizeOf(key.name) + sizeOf(value);
    this.shelves[key.pool].set(key.name, { value, expiresAt, bytes }, this.clock());
  }
}
