import { exceedsReplayQuota, isOversized, poolFullError, sizeOf } from '../quotas.js';
import type { Key } from '../store.js';

export interface StoredValue {
  /** A record's text, or a set as a map from each member to its expiry. */
  readonly value: string | Map<string, number>;
  readonly expiresAt: number;
  bytes: number;
}

/**
 * The entries of one quota owner (the user, peer or client network that they count against), as a linked list in the
 * order that they were last written. Entries without an owner share the owner ''.
 */
interface OwnerUsage {
  readonly quotaOwner: string;
  bytes: number;
  oldest?: Entry;
  newest?: Entry;
}

interface Entry extends StoredValue {
  readonly name: string;
  readonly usage: OwnerUsage;
  older?: Entry;
  newer?: Entry;
}

/** Eviction brings the pool down to this fraction of its limit, so that its costly sort does not run on every write. */
const FILL_AFTER_EVICTION = 0.98;
const MIN_SWEEP_GAP_MS = 1000;

/**
 * Returns a byte limit per owner, chosen so that evicting everything above the limit frees `excess` bytes. `sizes` has
 * the bytes that each owner uses, in descending order.
 */
function evictionLevel(sizes: readonly number[], excess: number): number {
  let sum = 0;
  for (const [index, size] of sizes.entries()) {
    const level = ((sum += size) - excess) / (index + 1);
    if (level >= (sizes[index + 1] ?? 0)) return level;
  }
  return 0;
}

/**
 * One pool (a class of records with its own size limit, `budget`) in memory. When it is full, the oldest entries of the
 * quota owners that use the most space are evicted. The replay pool refuses the write instead, because evicting a
 * replay record would allow a replay.
 */
export class MemoryPool {
  private readonly entries = new Map<string, Entry>();
  private readonly usageByOwner = new Map<string, OwnerUsage>();
  private bytes = 0;
  private sweptAt = -Infinity;

  constructor(private readonly budget: number) {}

  get(name: string, now: number): StoredValue | undefined {
    const entry = this.entries.get(name);
    return entry && entry.expiresAt > now ? entry : undefined;
  }

  set(key: Key, { value, expiresAt, bytes }: StoredValue, now: number): void {
    const { name, quotaOwner = '' } = key;
    if (key.pool === 'replay') this.enforceReplayQuota(key, bytes, now);
    else if (isOversized(bytes, this.budget)) throw poolFullError(key.pool, this.budget);
    this.delete(name);
    if (key.pool !== 'replay' && this.bytes + bytes > this.budget) this.makeRoom(quotaOwner, bytes, now);

    const usage = this.usageByOwner.get(quotaOwner) ?? { quotaOwner, bytes: 0, oldest: undefined, newest: undefined };
    // The entry starts at zero bytes, because `addBytes` below adds its size to the entry, the owner and the pool.
    const entry: Entry = { value, expiresAt, bytes: 0, name, usage, older: usage.newest, newer: undefined };
    if (usage.newest) usage.newest.newer = entry;
    else this.usageByOwner.set(quotaOwner, usage);
    usage.oldest ??= entry;
    this.entries.set(name, (usage.newest = entry));
    this.addBytes(name, bytes);
  }

  delete(name: string): void {
    const entry = this.entries.get(name);
    if (!entry) return;
    const { usage, older, newer } = entry;
    this.addBytes(name, -entry.bytes);
    this.entries.delete(name);
    if (older) older.newer = newer;
    else usage.oldest = newer;
    if (newer) newer.older = older;
    else usage.newest = older;
    if (!usage.oldest) this.usageByOwner.delete(usage.quotaOwner);
  }

  addBytes(name: string, change: number): void {
    const entry = this.entries.get(name);
    if (!entry) return;
    entry.bytes += change;
    entry.usage.bytes += change;
    this.bytes += change;
  }

  /**
   * Removes expired entries. It runs at most once a second, so that an owner at its quota cannot make every write cost
   * a full sweep.
   */
  sweep(now: number): void {
    // The absolute value keeps sweeps running after the clock has been set back.
    if (Math.abs(now - this.sweptAt) < MIN_SWEEP_GAP_MS) return;
    this.sweptAt = now;
    for (const [name, { value, expiresAt }] of this.entries) {
      if (expiresAt <= now) this.delete(name);
      else if (typeof value !== 'string') {
        for (const [member, memberExpiresAt] of value) {
          if (memberExpiresAt > now) continue;
          value.delete(member);
          this.addBytes(name, -sizeOf(member));
        }
      }
    }
  }

  private enforceReplayQuota(key: Key, bytes: number, now: number): void {
    const exceeds = (): boolean =>
      exceedsReplayQuota(
        (this.usageByOwner.get(key.quotaOwner ?? '')?.bytes ?? 0) + bytes,
        this.bytes + bytes,
        this.budget,
      );
    if (exceeds()) this.sweep(now);
    if (exceeds()) throw poolFullError(key.pool, this.budget);
  }

  /** Evicts entries until `neededBytes` more bytes fit. `writer` is the quota owner of the new entry. */
  private makeRoom(writer: string, neededBytes: number, now: number): void {
    this.sweep(now);
    const excess = (): number => this.bytes + neededBytes - this.budget * FILL_AFTER_EVICTION;
    const weightOf = ({ quotaOwner, bytes }: OwnerUsage): number => bytes + (quotaOwner === writer ? neededBytes : 0);
    // The writer's weight includes the new entry, which cannot be evicted, so one round may free too little. The next
    // round then takes more from the other owners.
    while (this.bytes + neededBytes > this.budget) {
      const ownersBySize = [...this.usageByOwner.values()].sort((a, b) => weightOf(b) - weightOf(a));
      const level = evictionLevel(ownersBySize.map(weightOf), excess());
      for (const usage of ownersBySize) {
        while (usage.oldest && weightOf(usage) > level && excess() > 0) this.delete(usage.oldest.name);
      }
    }
  }
}
