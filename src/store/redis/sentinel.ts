import { Connection, type Send } from './connection.js';
import type { RedisAccess, RedisNode } from './options.js';

// node-redis has Sentinel and Cluster clients, but they queue commands during a failover and send them again
// afterwards. Signet needs each command to fail at once or run exactly once. It must also send WAIT, which waits for
// the replicas, on the same socket as the write. Signet therefore finds the primary itself.

interface SentinelAnswer {
  readonly primary: RedisNode;
  /** The configuration epoch, which rises with each failover. */
  readonly epoch: number;
}

/**
 * Asks every sentinel, because a sentinel that was down during a failover may still name the old primary. The answer
 * with the latest epoch comes first. The function throws only if no sentinel answers.
 */
async function askAll<T extends SentinelAnswer>(
  nodes: readonly RedisNode[],
  access: RedisAccess,
  ask: (send: Send, node: RedisNode) => Promise<T>,
): Promise<[T, ...T[]]> {
  const outcomes = await Promise.allSettled(
    nodes.map(async (node) => {
      const connection = await Connection.open(node, access);
      return ask(connection.send, node).finally(() => connection.close());
    }),
  );
  const replies = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  const [latest, ...others] = replies.sort((a, b) => b.epoch - a.epoch);
  if (latest) return [latest, ...others];
  throw new AggregateError(
    outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? (outcome.reason as Error) : [])),
  );
}

export const isSameNode = (a: RedisNode, b: RedisNode): boolean => a.host === b.host && a.port === b.port;

/** What the sentinels say, taken together. */
export interface SentinelView {
  readonly primary: RedisNode;
  /** True if a sentinel has begun to replace that primary, and may already have promoted a replica. */
  readonly isBeingReplaced: boolean;
  /** True if every sentinel answered. Otherwise a sentinel that did not answer may have begun a failover. */
  readonly hasAllAnswers: boolean;
}

/** Asks the sentinels at `nodes` about the primary that they know as `name`. */
export async function askSentinels(
  nodes: readonly RedisNode[],
  name: string,
  access: RedisAccess,
): Promise<SentinelView> {
  const replies = await askAll(nodes, access, async (send, { tls }) => {
    // The epoch is read first, so that the address is at least as new as the epoch.
    const fields = await send<string[]>('SENTINEL', 'MASTER', name);
    const [host = '', port] = await send<string[]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name);
    const field = (key: string): string => fields[fields.indexOf(key) + 1] ?? '';
    const isFailingOver = field('flags').split(',').includes('failover_in_progress');
    return {
      primary: { host, port: Number(port), tls },
      epoch: Number(field('config-epoch')),
      // `ip` and `port` name the old primary until the failover is over.
      replacing: isFailingOver ? { host: field('ip'), port: Number(field('port')), tls } : undefined,
      // The number of sentinels that this sentinel knows, including itself.
      sentinels: Number(field('num-other-sentinels')) + 1,
    };
  });
  const [{ primary }] = replies;
  return {
    primary,
    isBeingReplaced: replies.some(
      ({ replacing: primaryBeingReplaced }) => primaryBeingReplaced && isSameNode(primaryBeingReplaced, primary),
    ),
    hasAllAnswers: replies.every(({ sentinels: sentinelCount }) => sentinelCount <= replies.length),
  };
}
