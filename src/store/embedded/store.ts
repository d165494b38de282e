import { mkdirSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { open, type RootDatabase } from 'lmdb';
import { messageOf, SignetError } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import { digestOf } from '../../util/tokens.js';
import { type DurableStore, type Key, NEVER, type StoredEntry } from '../store.js';
import { poolOfKey } from '../tables.js';
import { requireIntact, requireNotEmptied } from './integrity.js';
import { requirePidLock } from './pid-lock.js';
import { RowTable } from './rows.js';

/** The version of the store's layout. Raise it only together with code that still opens every earlier version. */
const FORMAT_VERSION = 1;
const SWEEP_INTERVAL_MS = 10_000;
/** The batch is small, so that a sweep never holds the write lock or the event loop for long. */
const SWEEP_BATCH = 500;
/**
 * After a failed write, further writes are refused for this long without being tried, because lmdb prints an error for
 * every failed commit.
 */
const RETRY_MS = 1000;
/** A write times out if the disk has stalled, or if another process was suspended while it held the write lock. */
const WRITE_DEADLINE_MS = 3000;
const MIN_FREE_BYTES = 256 * 1024;
/** Each member of a set is its own row. In the row's ID, this separates the set's name from the member's digest. */
const MEMBER_SEPARATOR = '/';
/**
 * A row's `holder` is its quota owner: the user, peer or client network whose quota it counts against. A row without an
 * owner gets this placeholder, because the owner is part of an lmdb key, which cannot have an empty part.
 */
const NO_OWNER = '-';

interface Format {
  readonly version: number;
  readonly createdAt: number;
}

const memberId = ({ name }: Key, member: string): string => name + MEMBER_SEPARATOR + digestOf(member);

function unavailable(directory: string, cause: string): SignetError {
  return new SignetError('STORE_UNAVAILABLE', `The store in ${directory} is unavailable: ${cause}`, {
    fix: 'Check that Server.store.directory is on a local disk with free space, and that Signet’s user may write there.',
  });
}

function openRoot(directory: string): RootDatabase {
  try {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    requireNotEmptied(directory);
    // eventTurnBatching is off, because with it a failed commit causes an unhandled promise rejection.
    const options = { path: directory, noSubdir: false, eventTurnBatching: false, permissionsMode: 0o600 };
    return open(options);
  } catch (thrown) {
    throw thrown instanceof SignetError ? thrown : unavailable(directory, messageOf(thrown));
  }
}

function readOrCreateFormat(root: RootDatabase, directory: string, now: number): Format {
  const formats = root.openDB<Format, string>({ name: 'format', encoding: 'json' });
  // A new store has no replay records from before `createdAt`, so the SP refuses unsolicited Responses that were issued
  // earlier. The time is rounded down, because many IdPs write whole seconds and a Response from the same second must
  // be accepted.
  const newFormat = { version: FORMAT_VERSION, createdAt: Math.floor(now / 1000) * 1000 };
  const format = root.transactionSync(() => formats.get('format') ?? (formats.putSync('format', newFormat), newFormat));
  if (format.version === FORMAT_VERSION) return format;
  throw new SignetError('STORE_RECORD_UNREADABLE', `The store in ${directory} has an unknown format version.`, {
    expected: String(FORMAT_VERSION),
    received: String(format.version),
    fix: 'Run the release that wrote it, or a later one.',
  });
}

/**
 * The durable store for one machine, on lmdb. Several processes may have it open. A write resolves once it is
 * committed.
 */
export class EmbeddedStore implements DurableStore {
  /** The time when the store was created. */
  readonly recordsCompleteSince: number;
  private readonly root: RootDatabase;
  private readonly rows: RowTable;
  private readonly sweeper: NodeJS.Timeout;
  private failure?: { readonly error: SignetError; readonly until: number };

  constructor(
    private readonly directory: string,
    limits: Limits,
    private readonly clock: () => number,
  ) {
    this.root = openRoot(directory);
    try {
      requirePidLock(this.root, directory);
      requireIntact(this.root, directory);
      this.recordsCompleteSince = readOrCreateFormat(this.root, directory, clock()).createdAt;
      this.rows = new RowTable(this.root, limits);
    } catch (thrown) {
      void this.root.close();
      throw thrown instanceof SignetError ? thrown : unavailable(directory, messageOf(thrown));
    }
    // A failed sweep is ignored, because the next one does its work.
    this.sweeper = setInterval(() => void this.sweep().catch(() => undefined), SWEEP_INTERVAL_MS).unref();
  }

  get(key: Key): Promise<string | undefined> {
    return this.read((now) => this.rows.get(key.name, now)?.value);
  }

  put(key: Key, value: string, expiresAt: number): Promise<void> {
    return this.write((now) => this.set(key.name, key, value, expiresAt, now));
  }

  putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean> {
    return this.write((now) => {
      if (this.rows.get(key.name, now)) return false;
      this.set(key.name, key, value, expiresAt, now);
      return true;
    });
  }

  replace(key: Key, expected: string | undefined, value: string): Promise<boolean> {
    return this.write((now) => {
      if (this.rows.get(key.name, now)?.value !== expected) return false;
      this.set(key.name, key, value, NEVER, now);
      return true;
    });
  }

  take(key: Key): Promise<string | undefined> {
    return this.write((now) => {
      const value = this.rows.get(key.name, now)?.value;
      this.rows.delete(key.name);
      return value;
    });
  }

  delete(key: Key): Promise<void> {
    return this.write((now) => {
      for (const [id] of [...this.rows.withPrefix(key.name + MEMBER_SEPARATOR, now)]) this.rows.delete(id);
      this.rows.delete(key.name);
    });
  }

  increment(key: Key, amount: number, expiresAt: number): Promise<number> {
    return this.write((now) => {
      const row = this.rows.get(key.name, now);
      const count = Number(row?.value ?? 0) + amount;
      if (count <= 0) this.rows.delete(key.name);
      else this.set(key.name, key, String(count), row?.expiresAt ?? expiresAt, now);
      return count;
    });
  }

  addMember(key: Key, member: string, expiresAt: number): Promise<void> {
    return this.write((now) => this.set(memberId(key, member), key, member, expiresAt, now));
  }

  removeMember(key: Key, member: string): Promise<void> {
    return this.write(() => this.rows.delete(memberId(key, member)));
  }

  hasMember(key: Key, member: string): Promise<boolean> {
    return this.read((now) => this.rows.get(memberId(key, member), now) !== undefined);
  }

  members(key: Key): Promise<string[]> {
    return this.read((now) =>
      Array.from(this.rows.withPrefix(key.name + MEMBER_SEPARATOR, now), ([, { value }]) => value),
    );
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- the contract is asynchronous.
  async *entries(prefix: string): AsyncGenerator<StoredEntry> {
    for (const [id, { pool, holder: quotaOwner, value, expiresAt }] of this.rows.withPrefix(prefix, this.clock())) {
      const [name = '', member] = id.split(MEMBER_SEPARATOR);
      // `poolOfKey` recognises only the keys of the tables in store/tables.ts. Any other row, such as the one that
      // `ping` writes, is skipped.
      if (poolOfKey(name)) yield { pool, name, quotaOwner, value, expiresAt, isMember: member !== undefined };
    }
  }

  /**
   * Makes a test write and checks the free space, because a small write can succeed on a disk that is too full for a
   * login.
   */
  async ping(): Promise<void> {
    await this.put({ pool: 'throttle', name: 'ready' }, '1', this.clock() + 1000);
    const space = await statfs(this.directory).catch(() => undefined);
    // A file system that reports no blocks at all does not know its free space.
    if (space?.blocks && space.bavail * space.bsize < MIN_FREE_BYTES)
      throw unavailable(this.directory, 'the disk is full');
  }

  /**
   * Deletes expired rows. `readerCheck` first clears the reader locks of killed processes, which would keep lmdb from
   * reusing the pages of deleted rows.
   */
  async sweep(): Promise<void> {
    this.root.readerCheck();
    while ((await this.write((now) => this.rows.sweep(now, SWEEP_BATCH))) === SWEEP_BATCH);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    await this.root.close();
  }

  private set(id: string, { pool, quotaOwner }: Key, value: string, expiresAt: number, now: number): void {
    this.rows.put(id, { pool, holder: quotaOwner || NO_OWNER, value, expiresAt }, now);
  }

  private read<T>(operation: (now: number) => T): Promise<T> {
    try {
      return Promise.resolve(operation(this.clock()));
    } catch (thrown) {
      return Promise.reject(unavailable(this.directory, messageOf(thrown)));
    }
  }

  /**
   * Runs a change in a transaction. If the deadline passes before the transaction begins, the change is skipped,
   * because the caller has already been told that it failed.
   */
  private async write<T>(change: (now: number) => T): Promise<T> {
    if (this.failure && performance.now() < this.failure.until) throw SignetError.from(this.failure.error.problem);
    let [timer, isLate]: [NodeJS.Timeout | undefined, boolean] = [undefined, false];
    try {
      return await new Promise<T>((resolve, reject) => {
        timer = setTimeout(() => {
          isLate = true;
          reject(new Error(`a write did not finish within ${WRITE_DEADLINE_MS} ms`));
        }, WRITE_DEADLINE_MS);
        this.root.transaction(() => (isLate ? (undefined as T) : change(this.clock()))).then(resolve, reject);
      });
    } catch (thrown) {
      if (thrown instanceof SignetError) throw thrown;
      // lmdb gives the cause of a failed commit as a rejected promise in `commitError`.
      const { commitError } = thrown as { commitError?: Promise<never> };
      const error = unavailable(this.directory, (await commitError?.catch(messageOf)) ?? messageOf(thrown));
      this.failure = { error, until: performance.now() + RETRY_MS };
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }
}
