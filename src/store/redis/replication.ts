import type { Connection } from './connection.js';
import { isSameNode, type SentinelView } from './sentinel.js';

const REPLICA_WAIT_MS = 500;
/** Replicas report every second. A write does not wait for a replica that has been silent for longer than this. */
const MAX_LAG_SECONDS = 2;
/**
 * The time after which every sentinel is assumed to know of a failover. They announce a new primary every two seconds.
 */
const SENTINELS_AGREE_MS = 4000;

function replicasIn(info: string): { address: string; isLive: boolean }[] {
  return [...info.matchAll(/^slave\d+:(ip=[^,]*,port=\d+),state=(\w+),.*lag=(\d+)/gm)].map(
    ([, address = '', state, lag]) => ({
      address,
      isLive: state === 'online' && Number(lag) <= MAX_LAG_SECONDS,
    }),
  );
}

/**
 * Decides when a write on one connection is safe from a failover. In a planned failover, Sentinel promotes a replica
 * while the old primary still takes writes, and those writes are lost. The only sign at the old primary is that a
 * replica has disconnected. After a replica disconnects, no write is therefore acknowledged until the sentinels have
 * been asked whether that replica was promoted.
 */
export class Replication {
  /** The addresses of the replicas that the primary last reported. */
  private replicaAddresses = new Set<string>();
  /**
   * Set while a replica may have been promoted. It is set initially, because a new connection may have been opened in
   * the middle of a failover. `since` is when a replica disconnected. If no disconnection was seen, `since` is
   * -Infinity, so that `SENTINELS_AGREE_MS` counts as elapsed and a silent sentinel does not block writes.
   */
  private possibleFailover?: { readonly since: number } = { since: -Infinity };
  /** The query to the sentinels that is in progress, which concurrent writes share. */
  private sentinelQuery?: Promise<void>;

  /**
   * `askSentinels` is undefined for a Redis Cluster. A cluster needs no such check, because its planned failover pauses
   * writes at the primary and so loses none.
   */
  constructor(
    private readonly connection: Connection,
    private readonly askSentinels: (() => Promise<SentinelView>) | undefined,
    private readonly onNoReplica: () => void,
  ) {}

  /** Records the replicas in the output of INFO, and returns how many of them are online and up to date. */
  observe(info: string): number {
    const replicas = replicasIn(info);
    const replicaAddresses = new Set(replicas.map(({ address }) => address));
    if ([...this.replicaAddresses].some((address) => !replicaAddresses.has(address)))
      this.possibleFailover = { since: performance.now() };
    this.replicaAddresses = replicaAddresses;
    if (/^connected_slaves:0\b/m.test(info)) this.onNoReplica();
    return replicas.filter(({ isLive }) => isLive).length;
  }

  /** Runs a write, and resolves once every live replica has it and no failover can have begun. */
  async write<T>(command: readonly string[]): Promise<T> {
    const { send } = this.connection;
    const [answer, info] = await Promise.all([send<T>(...command), send<string>('INFO', 'replication')]);
    // Any replica may be the one that is promoted, so the write waits for them all.
    const liveReplicas = this.observe(info);
    const confirmations =
      liveReplicas > 0 ? await send<number>('WAIT', String(liveReplicas), String(REPLICA_WAIT_MS)) : 0;
    if (confirmations < liveReplicas)
      throw new Error(
        `${confirmations || 'no'} replica${confirmations > 1 ? 's' : ''} confirmed the write within ${REPLICA_WAIT_MS} ms, and ${liveReplicas} must`,
      );
    while (this.askSentinels && this.possibleFailover)
      await (this.sentinelQuery ??= this.requireStillPrimary().finally(() => (this.sentinelQuery = undefined)));
    return answer;
  }

  /**
   * Closes the connection and throws if the sentinels name another primary. It also throws, but keeps the connection,
   * while the sentinels cannot rule out that a replica was promoted.
   */
  async requireStillPrimary(): Promise<void> {
    const { possibleFailover, connection } = this;
    const askedAt = performance.now();
    // If no sentinel can be reached, `view` is undefined, and only the time limit below applies.
    const view = await this.askSentinels?.().catch(() => undefined);
    if (view && !isSameNode(view.primary, connection.node)) {
      const cause = `${view.primary.host}:${view.primary.port} is now the primary`;
      connection.close(cause);
      throw new Error(cause);
    }
    if (view?.isBeingReplaced) {
      this.possibleFailover ??= { since: -Infinity };
      throw new Error('Sentinel is replacing the primary');
    }
    if (possibleFailover && !view?.hasAllAnswers && askedAt - possibleFailover.since < SENTINELS_AGREE_MS)
      throw new Error('a replica has gone, and a sentinel that does not answer may have promoted it');
    // If another replica disconnected during the query, `this.possibleFailover` is new and needs another query.
    if (this.possibleFailover === possibleFailover) this.possibleFailover = undefined;
  }
}
