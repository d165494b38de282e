import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, SignetError } from '../../util/errors.js';
import { Connection, type Send } from './connection.js';
import type { RedisAccess, RedisNode } from './options.js';
import { Replication } from './replication.js';
import type { SentinelView } from './sentinel.js';

interface PrimaryConnectionOptions {
  /** Returns the address of the current primary. */
  readonly locate: () => Promise<RedisNode>;
  readonly access: RedisAccess;
  /** Set only with Sentinel. The sentinels are polled, because they can replace a primary that still answers. */
  readonly askSentinels?: () => Promise<SentinelView>;
  /**
   * Set only for a Redis Cluster. It is called at intervals, because the cluster's members can change while the
   * connection lasts.
   */
  readonly refreshCluster?: (connection: Connection) => Promise<void>;
  /** If true, a write succeeds only once the replicas have it, so that it survives the loss of the primary. */
  readonly waitsForReplica: boolean;
  readonly onNoReplica: () => void;
  /** Called with the output of INFO for each new connection. */
  readonly onConnected: (info: string) => void;
}

const MAX_RETRY_MS = 1000;
const POLL_INTERVAL_MS = 1000;
/**
 * Matches the errors of a node that is no longer the primary for a key. A node that has left its cluster says
 * CLUSTERDOWN.
 */
const DEMOTION_ERRORS = /READONLY|^MOVED |^UNBLOCKED |^MASTERDOWN |^CLUSTERDOWN /;

/** A connection to whichever node is the primary. While no primary is connected, calls fail at once. */
export class PrimaryConnection {
  /** Resolves once the first attempt to connect has succeeded or failed. */
  readonly settled: Promise<void>;
  private connection?: Connection;
  private lastError = 'not connected yet';
  /** Makes each write wait for the replicas. It is undefined unless `waitsForReplica` is set. */
  private replication?: Replication;
  private readonly closing = new AbortController();

  constructor(private readonly options: PrimaryConnectionOptions) {
    this.settled = new Promise((resolve) => void this.stayConnected(resolve));
  }

  readonly read: Send = (...command) => this.use(({ send }) => send(...command));

  write<T>(...command: string[]): Promise<T> {
    return this.use(({ send }) => this.replication?.write<T>(command) ?? send<T>(...command));
  }

  close(): void {
    this.closing.abort();
    this.connection?.close();
  }

  private async use<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    const { connection } = this;
    try {
      if (!connection) throw new Error(this.lastError);
      return await work(connection);
    } catch (thrown) {
      const cause = messageOf(thrown);
      if (DEMOTION_ERRORS.test(cause)) connection?.close(cause);
      throw new SignetError('STORE_UNAVAILABLE', `Redis is unavailable: ${cause}`);
    }
  }

  /**
   * Connects to the primary, and reconnects with exponential backoff whenever the connection is lost, until `close`.
   */
  private async stayConnected(onSettled: () => void): Promise<void> {
    const { locate, access, askSentinels, waitsForReplica, onNoReplica, onConnected } = this.options;
    for (let failures = 0; !this.closing.signal.aborted; failures++) {
      try {
        const connection = await Connection.open(await locate(), access);
        // Some hosted services forbid INFO. Their maxmemory is then unknown, and no warnings are given.
        const info = await connection.send<string>('INFO').catch(() => '');
        onConnected(info);
        const replication = waitsForReplica ? new Replication(connection, askSentinels, onNoReplica) : undefined;
        replication?.observe(info);
        const connectedAt = performance.now();
        this.connection = connection;
        this.replication = replication;
        onSettled();
        // `close` may have been called while the connection was being opened.
        if (this.closing.signal.aborted) connection.close();
        if (askSentinels && replication) void this.followPrimary(connection, replication);
        if (this.options.refreshCluster) void this.followCluster(connection);
        this.lastError = await connection.whenLost;
        // A short-lived connection counts as a failure, so that a node that drops connections is not retried rapidly.
        if (performance.now() - connectedAt > MAX_RETRY_MS) failures = 0;
      } catch (thrown) {
        this.lastError = messageOf(thrown);
      }
      this.connection = undefined;
      onSettled();
      await this.pause(Math.min(50 * 2 ** failures, MAX_RETRY_MS));
    }
  }

  /** Polls the replicas and the sentinels while the connection lasts, so that a failover is noticed without a write. */
  private async followPrimary(connection: Connection, replication: Replication): Promise<void> {
    for (await this.pause(POLL_INTERVAL_MS); this.connection === connection; await this.pause(POLL_INTERVAL_MS)) {
      // Neither failure needs handling here: the next write meets it too, and reports it.
      await connection.send<string>('INFO', 'replication').then(
        (info) => replication.observe(info),
        () => undefined,
      );
      await replication.requireStillPrimary().catch(() => undefined);
    }
  }

  private async followCluster(connection: Connection): Promise<void> {
    for (await this.pause(POLL_INTERVAL_MS); this.connection === connection; await this.pause(POLL_INTERVAL_MS)) {
      if (this.closing.signal.aborted) return;
      // A failure needs no handling here: the next command meets it too, and reports it.
      await this.options.refreshCluster?.(connection).catch(() => undefined);
    }
  }

  private pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.closing.signal }).catch(() => undefined);
  }
}
