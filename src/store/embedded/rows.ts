import type { Database, RootDatabase } from 'lmdb';
import type { Limits } from '../../util/limits.js';
import { budgetOf, exceedsReplayQuota, isOversized, poolFullError, sizeOf } from '../quotas.js';
import type { Pool } from '../store.js';

/** One entry in the store: a record, or one member that `addMember` added to a set. */
interface Row {
  /** The class of records whose budget (size limit) the row counts against. */
  readonly pool: Pool;
  /**
   * The quota owner: the user, peer or client network whose quota the row counts against. The name `holder` is stored
   * in every row, so it cannot change.
   */
  readonly holder: string;
  readonly value: string;
  readonly expiresAt: number;
}

interface IndexedRow extends Row {
  readonly bytes: number;
  /** The row's position among its quota owner's rows in the pool. The oldest row has the lowest number. */
  readonly sequence: number;
}

/**
 * An lmdb key can be an array. This character sorts after every number and string that Signet puts in one, so it marks
 * the upper end of a range.
 */
const MAX_KEY_PART = '\uffff';

/**
 * The embedded store's rows, with indexes for expiry and quotas. Every method that changes a row must run inside a
 * transaction. Such a method may remove expired rows and then throw, but it never throws after changing an unexpired
 * row.
 */
export class RowTable {
  private readonly rows: Database<IndexedRow, string>;
  private readonly byExpiry: Database<true, [expiresAt: number, id: string]>;
  private readonly byAge: Database<string, [pool: Pool, holder: string, sequence: number]>;
  private readonly bySize: Database<true, [pool: Pool, bytes: number, holder: string]>;
  /** The bytes that each pool uses, and that each quota owner uses in it. */
  private readonly usage: Database<number, [pool: Pool] | [pool: Pool, holder: string]>;

  constructor(
    root: RootDatabase,
    private readonly limits: Limits,
  ) {
    this.rows = root.openDB({ name: 'rows', encoding: 'json' });
    this.byExpiry = root.openDB({ name: 'by-expiry', encoding: 'json' });
    this.byAge = root.openDB({ name: 'by-age', encoding: 'json' });
    this.bySize = root.openDB({ name: 'by-size', encoding: 'json' });
    // 'sums' is the stored name of the usage totals, and cannot change.
    this.usage = root.openDB({ name: 'sums', encoding: 'json' });
  }

  get(id: string, now: number): Row | undefined {
    const row = this.rows.get(id);
    return row && row.expiresAt > now ? row : undefined;
  }

  /** Yields the unexpired rows whose IDs start with the prefix. */
  *withPrefix(prefix: string, now: number): Generator<[id: string, row: Row]> {
    for (const { key, value } of this.rows.getRange({ start: prefix, end: prefix + MAX_KEY_PART, snapshot: false }))
      if (value.expiresAt > now) yield [key, value];
  }

  /**
   * Writes a row. If the pool is full, expired rows are removed first. If that is not enough, the replay pool refuses
   * the write, because evicting a replay record would allow a replay. Any other pool evicts rows.
   */
  put(id: string, row: Row, now: number): void {
    const { pool, holder, expiresAt } = row;
    const bytes = sizeOf(id) + sizeOf(row.value);
    const budget = budgetOf(pool, this.limits);
    const isOverQuota = (): boolean =>
      pool === 'replay'
        ? exceedsReplayQuota(this.bytesUsed(pool, holder) + bytes, this.bytesUsed(pool) + bytes, budget)
        : this.bytesUsed(pool) + bytes > budget;
    if (isOversized(bytes, budget)) throw poolFullError(pool, budget);
    // Both `while` loops in this method have no body, because `sweep` and `evict` remove the rows.
    while (isOverQuota() && this.sweep(now, 100) > 0);
    if (pool === 'replay' && isOverQuota()) throw poolFullError(pool, budget);

    this.delete(id);
    const [newest] = this.byAge.getKeys({
      start: [pool, holder, MAX_KEY_PART],
      end: [pool, holder],
      reverse: true,
      limit: 1,
    });
    const sequence = (newest?.[2] ?? 0) + 1;
    this.rows.putSync(id, { ...row, bytes, sequence });
    this.byExpiry.putSync([expiresAt, id], true);
    this.byAge.putSync([pool, holder, sequence], id);
    this.updateUsage(row, bytes);
    while (pool !== 'replay' && this.bytesUsed(pool) > budget && this.evict(pool, id));
  }

  delete(id: string): void {
    const row = this.rows.get(id);
    if (!row) return;
    this.rows.removeSync(id);
    this.byExpiry.removeSync([row.expiresAt, id]);
    this.byAge.removeSync([row.pool, row.holder, row.sequence]);
    this.updateUsage(row, -row.bytes);
  }

  /** Removes up to `limit` expired rows, and returns how many it removed. */
  sweep(now: number, limit: number): number {
    const expired = [...this.byExpiry.getKeys({ end: [now, MAX_KEY_PART], limit })];
    for (const [, id] of expired) this.delete(id);
    return expired.length;
  }

  /**
   * Evicts the oldest row of the quota owner that uses the most space. If that row is `protectedId`, which was just
   * written, the second-largest owner loses a row instead. Returns false if no row was evicted.
   */
  private evict(pool: Pool, protectedId: string): boolean {
    for (const [, , holder] of [
      ...this.bySize.getKeys({ start: [pool, MAX_KEY_PART], end: [pool], reverse: true, limit: 2 }),
    ]) {
      const [oldest] = this.byAge.getRange({ start: [pool, holder], end: [pool, holder, MAX_KEY_PART], limit: 1 });
      if (!oldest || oldest.value === protectedId) continue;
      this.delete(oldest.value);
      return true;
    }
    return false;
  }

  private bytesUsed(...key: [pool: Pool] | [pool: Pool, holder: string]): number {
    return this.usage.get(key) ?? 0;
  }

  private updateUsage({ pool, holder }: Row, change: number): void {
    const before = this.bytesUsed(pool, holder);
    this.usage.putSync([pool], this.bytesUsed(pool) + change);
    this.bySize.removeSync([pool, before, holder]);
    if (before + change === 0) return void this.usage.removeSync([pool, holder]);
    this.usage.putSync([pool, holder], before + change);
    this.bySize.putSync([pool, before + change, holder], true);
  }
}
