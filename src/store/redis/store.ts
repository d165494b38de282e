import { messageOf, type Problem } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import { budgetOf, poolFullError } from '../quotas.js';
import { type DurableStore, type Key, NEVER, type Pool, POOLS, type StoredEntry } from '../store.js';
import { poolOfKey } from '../tables.js';
import { ClusterLocator } from './cluster.js';
import type { RedisNode, RedisOptions } from './options.js';
import { PrimaryConnection } from './primary-connection.js';
import { askSentinels, type SentinelView } from './sentinel.js';
import { maxMemoryIn, NO_REPLICA, settingWarnings, SHARDED } from './warnings.js';
import {
  NO_QUOTA_SCRIPT,
  PERMANENT_SCRIPT,
  POOL_FULL,
  QUOTA_INDEX_KEYS,
  WRITE_SCRIPT,
  type WriteOperation,
} from './write-script.js';

/**
 * A pool is a class of records with its own budget in bytes. A pool that unauthenticated requests can write to may use
 * at most this fraction of Redis's maxmemory.
 */
const ANONYMOUS_POOL_FRACTION = 1 / 16;
/**
 * The ways to give the write script the Redis keys of the quota index, which records how much space each user, peer or
 * client network uses. The keys are declared to EVAL as keys, or passed undeclared as arguments, or not passed at all,
 * which turns the quotas off.
 *
 * The modes are tried in this order, because a Redis that is configured as a single server (Server.store.url) may
 * really be a cluster. Such a cluster refuses declared keys from different hash slots. With one shard it still lets a
 * script use undeclared keys, and with several shards it does not.
 */
const KEY_MODES = ['declared', 'undeclared', 'none'] as const;
const SCAN_BATCH = '1000';

/** The store for several nodes. It needs Redis 6.2 or later. A set is stored as a sorted set, scored by expiry. */
export class RedisStore implements DurableStore {
  /**
   * Replay records from before this time may have been lost. Zero means that none are assumed lost, because Redis keeps
   * its records when Signet restarts.
   */
  readonly recordsCompleteSince = 0;
  /**
   * In a cluster, all keys of a pool are in one hash slot, and different pools may be on different nodes, so each pool
   * has its own connection. Otherwise all pools share one connection.
   */
  private readonly connections: Readonly<Record<Pool, PrimaryConnection>>;
  private cluster?: ClusterLocator;
  private maxMemory = Infinity;
  /** The position of the current mode in `KEY_MODES`. It only ever increases. */
  private keyModeIndex = 0;

  constructor(
    private readonly options: RedisOptions,
    private readonly limits: Limits,
    private readonly clock: () => number,
    private readonly warn: (warning: Problem) => void = () => undefined,
  ) {
    // Outside a cluster, the pool has no effect on the connection, so any pool can be named here.
    const sharedConnection = options.topology.mode === 'cluster' ? undefined : this.connect('session');
    this.connections = Object.fromEntries(
      POOLS.map((pool) => [pool, sharedConnection ?? this.connect(pool)]),
    ) as Record<Pool, PrimaryConnection>;
  }

  /** Resolves once the first attempt to connect has succeeded or failed. */
  async settled(): Promise<void> {
    await Promise.all(POOLS.map((pool) => this.connections[pool].settled));
  }

  async get(key: Key): Promise<string | undefined> {
    return (await this.read<string | null>('GET', key)) ?? undefined;
  }

  async put(key: Key, value: string, expiresAt: number): Promise<void> {
    await this.write('put', key, value, expiresAt);
  }

  async putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean> {
    return (await this.write('putIfAbsent', key, value, expiresAt)) === 1;
  }

  async replace(key: Key, expected: string | undefined, value: string): Promise<boolean> {
    return (await this.writePermanent('replace', key, value, expected)) === 1;
  }

  async take(key: Key): Promise<string | undefined> {
    return (await this.write<string | null>('take', key)) ?? undefined;
  }

  async delete(key: Key): Promise<void> {
    await this.write('delete', key);
  }

  increment(key: Key, amount: number, expiresAt: number): Promise<number> {
    return this.write('increment', key, String(amount), expiresAt);
  }

  async addMember(key: Key, member: string, expiresAt: number): Promise<void> {
    await this.write('addMember', key, member, expiresAt);
  }

  async removeMember(key: Key, member: string): Promise<void> {
    await this.write('removeMember', key, member);
  }

  async hasMember(key: Key, member: string): Promise<boolean> {
    return Number(await this.read('ZSCORE', key, member)) > this.clock();
  }

  members(key: Key): Promise<string[]> {
    return this.read('ZRANGEBYSCORE', key, `(${this.clock()}`, '+inf');
  }

  async *entries(prefix: string): AsyncGenerator<StoredEntry> {
    for (const pool of POOLS) {
      const poolPrefix = this.prefixOf(pool);
      // SCAN may return a key more than once.
      const seen = new Set<string>();
      const pattern = `${(poolPrefix + prefix).replace(/[*?[\]\\]/g, '\\$&')}*`;
      let cursor = '0';
      do {
        const [next, found] = await this.connections[pool].read<[string, string[]]>(
          'SCAN',
          cursor,
          'MATCH',
          pattern,
          'COUNT',
          SCAN_BATCH,
        );
        const names = found
          .map((name) => name.slice(poolPrefix.length))
          .filter((name) => poolOfKey(name) === pool && !seen.has(name));
        for (const name of names) seen.add(name);
        yield* (await Promise.all(names.map((name) => this.entriesAt({ pool, name })))).flat();
        cursor = next;
      } while (cursor !== '0');
    }
  }

  /** Runs the operations that a login needs, because a full, read-only or restricted Redis still answers PING. */
  async ping(): Promise<void> {
    const soon = this.clock() + 1000;
    const probe = (pool: Pool): Key => ({ pool, name: `ready:${pool}` });
    const record = probe('pending');
    const counter = probe('throttle');
    const set = probe('session');
    await Promise.all([
      this.put(record, '1', soon),
      this.take(record),
      this.increment(counter, 1, soon),
      this.addMember(set, '1', soon),
      this.members(set),
      this.removeMember(set, '1'),
      this.get(probe('nameId')),
      this.get(probe('replay')),
      this.get(probe('factor')),
    ]);
  }

  close(): Promise<void> {
    for (const pool of POOLS) this.connections[pool].close();
    return Promise.resolve();
  }

  private connect(pool: Pool): PrimaryConnection {
    const { topology, access } = this.options;
    const querySentinels =
      topology.mode === 'sentinel'
        ? (): Promise<SentinelView> => askSentinels(topology.nodes, topology.name, topology.access)
        : undefined;
    // The prefix contains the pool's hash tag, so it has the same slot as every key of the pool.
    const slotKey = this.prefixOf(pool);
    const cluster = topology.mode === 'cluster' ? this.clusterAt(topology.nodes) : undefined;
    const locate = async (): Promise<RedisNode> => {
      if (topology.mode === 'single') return topology.node;
      return querySentinels ? (await querySentinels()).primary : this.clusterAt(topology.nodes).primaryOf(slotKey);
    };
    const onConnected = (info: string): void => {
      this.maxMemory = maxMemoryIn(info);
      // The `factor` pool (second factors and the store's ID) is left out, because its budget is infinite.
      const totalBudget = POOLS.reduce(
        (sum, countedPool) => sum + (countedPool === 'factor' ? 0 : this.budgetOf(countedPool)),
        0,
      );
      for (const warning of settingWarnings(info, totalBudget)) this.warn(warning);
    };
    const { mode } = topology;
    return new PrimaryConnection({
      locate,
      access,
      onConnected,
      onNoReplica: () => this.warn(NO_REPLICA),
      askSentinels: querySentinels,
      refreshCluster: cluster && ((connection): Promise<void> => cluster.refresh(connection, slotKey)),
      waitsForReplica: mode !== 'single',
    });
  }

  /** The connections share one locator, so that the cluster's nodes are asked once for all of them. */
  private clusterAt(seeds: readonly RedisNode[]): ClusterLocator {
    const slotKeys = POOLS.map((pool) => this.prefixOf(pool));
    return (this.cluster ??= new ClusterLocator(seeds, slotKeys, this.options.access));
  }

  private budgetOf(pool: Pool): number {
    const isAnonymouslyWritable = pool === 'pending' || pool === 'throttle';
    return Math.min(
      budgetOf(pool, this.limits),
      isAnonymouslyWritable ? Math.floor(this.maxMemory * ANONYMOUS_POOL_FRACTION) : Infinity,
    );
  }

  /**
   * Returns the prefix of a pool's keys. In a cluster it has a hash tag, which puts all of the pool's keys in one slot.
   */
  private prefixOf(pool: Pool): string {
    const { prefix, topology } = this.options;
    return topology.mode === 'cluster' ? `${prefix}{${pool}}` : prefix;
  }

  private quotaIndexKey(pool: Pool, part: (typeof QUOTA_INDEX_KEYS)[number]): string {
    // `ledger` is the stored name of the quota index. It cannot change, because existing stores contain these keys.
    return `${this.prefixOf(pool)}ledger:${pool}:${part}`;
  }

  private read<T>(command: string, { pool, name }: Key, ...rest: string[]): Promise<T> {
    return this.connections[pool].read(command, this.prefixOf(pool) + name, ...rest);
  }

  /**
   * Writes a record that never expires. An empty `expected` means that the record must not exist yet. Only `replace`
   * and `putIfAbsent` compare it with the stored value.
   */
  private writePermanent<T>(operation: string, { pool, name }: Key, value: string, expected = ''): Promise<T> {
    return this.connections[pool].write(
      'EVAL',
      PERMANENT_SCRIPT,
      '1',
      this.prefixOf(pool) + name,
      operation,
      value,
      expected,
    );
  }

  private async write<T>(operation: WriteOperation, key: Key, value = '', expiresAt = 0): Promise<T> {
    // The `factor` pool holds second factors and the store's ID, which have neither an expiry nor a quota.
    if (key.pool === 'factor') return this.writePermanent(operation, key, value);
    // All records without a quota owner share the owner ''.
    const { pool, name, quotaOwner = '' } = key;
    const now = this.clock();
    const budget = this.budgetOf(pool);
    const keys = [this.prefixOf(pool) + name, ...QUOTA_INDEX_KEYS.map((part) => this.quotaIndexKey(pool, part))];
    // The lifetime is relative, so that Redis's own clock does not matter.
    const timesAndBudget = [now, expiresAt, Math.max(1, Math.ceil(expiresAt - now)), budget].map(String);
    const { keyModeIndex } = this;
    // `splice` moves the index's keys out of `keys`, which leaves only the record's own key declared.
    const undeclaredKeys = KEY_MODES[keyModeIndex] === 'declared' ? [] : keys.splice(1);
    const script = KEY_MODES[keyModeIndex] === 'none' ? NO_QUOTA_SCRIPT : WRITE_SCRIPT;
    const values = [operation, value, quotaOwner, ...timesAndBudget, pool, ...undeclaredKeys];
    try {
      return await this.connections[pool].write('EVAL', script, String(keys.length), ...keys, ...values);
    } catch (thrown) {
      const cause = messageOf(thrown);
      if (cause.includes(POOL_FULL)) throw poolFullError(pool, budget);
      // If Redis rejects the keys of the quota index, the write is repeated in the next key mode.
      const keysRefused = this.options.topology.mode === 'single' && /CROSSSLOT|non local key|same slot/i.test(cause);
      if (!keysRefused || KEY_MODES[keyModeIndex] === 'none') throw thrown;
      // Concurrent writes may fail in the same mode, and only the first of them advances it.
      if (this.keyModeIndex === keyModeIndex && KEY_MODES[++this.keyModeIndex] === 'none') this.warn(SHARDED);
      return this.write(operation, key, value, expiresAt);
    }
  }

  private async entriesAt(key: Key): Promise<StoredEntry[]> {
    const { pool, name } = key;
    const [type, lifetime, indexEntry] = await Promise.all([
      this.read<string>('TYPE', key),
      this.read<number>('PTTL', key),
      this.connections[pool].read<string | null>(
        'HGET',
        this.quotaIndexKey(pool, 'entries'),
        this.prefixOf(pool) + name,
      ),
    ]);
    // An index entry has three lines: the record's size, its quota owner and its sequence number.
    const common = { pool, name, quotaOwner: indexEntry?.split('\n')[1] };
    const now = this.clock();
    if (type !== 'zset') {
      const value = await this.get(key);
      const expiresAt = pool === 'factor' ? NEVER : now + lifetime;
      return value === undefined ? [] : [{ ...common, value, isMember: false, expiresAt }];
    }
    const membersAndScores = await this.read<string[]>('ZRANGEBYSCORE', key, `(${now}`, '+inf', 'WITHSCORES');
    return membersAndScores.flatMap((value, index) =>
      index % 2 ? [] : { ...common, value, isMember: true, expiresAt: Number(membersAndScores[index + 1]) },
    );
  }
}
