import { Connection, type Send } from './connection.js';
import type { RedisAccess, RedisNode } from './options.js';

// node-redis has Sentinel and Cluster clients, but they hold commands back during a failover and send them again
// after it. Signet needs each refused at once or run once, and WAIT on the socket that wrote, so it finds the primary.

interface SentinelAnswer {
  readonly primary: RedisNode;
  /** It rises with each failover. */
  readonly epoch: number;
}

/** A node that was away may still name the old primary, so all are asked. The latest opinion comes first. */
async function askAll<T extends SentinelAnswer>(
  nodes: readonly RedisNode[],
  access: RedisAccess,
  ask: (send: Send, node: RedisNode) => Promise<T>,
): Promise<[T, ...T[]]> {
  const answers = await Promise.allSettled(
    nodes.map(async (node) => {
      const connection = await Connection.open(node, access);
      return ask(connection.send, node).finally(() => connection.close());
    }),
  );
  const replies = answers.flatMap((answer) => (answer.status === 'fulfilled' ? [answer.value] : []));
  const [latest, ...others] = replies.sort((a, b) => b.epoch - a.epoch);
  if (latest) return [latest, ...others];
  throw new AggregateError(answers.flatMap((answer) => (answer.status === 'rejected' ? (answer.reason as Error) : [])));
}

export const isSameNode = (a: RedisNode, b: RedisNode): boolean => a.host === b.host && a.port === b.port;

/** What the sentinels say, taken together. */
export interface SentinelView {
  readonly primary: RedisNode;
  /** A sentinel has begun to replace that primary, and may already have promoted a replica. */
  readonly isBeingReplaced: boolean;
  /** Every sentinel answered, so none can have begun a failover unseen. */
  readonly isComplete: boolean;
}

export async function askSentinels(
  nodes: readonly RedisNode[],
  name: string,
  access: RedisAccess,
): Promise<SentinelView> {
  const replies = await askAll(nodes, access, async (send, { tls }) => {
    // In this order, so that the address is at least as new as the epoch.
    const fields = await send<string[]>('SENTINEL', 'MASTER', name);
    const [host = '', port] = await send<string[]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name);
    const field = (key: string): string => fields[fields.indexOf(key) + 1] ?? '';
    const isFailingOver = field('flags').split(',').includes('failover_in_progress');
    return {
      primary: { host, port: Number(port), tls },
      epoch: Number(field('config-epoch')),
      // These fields name the old primary until the failover is over.
      replacing: isFailingOver ? { host: field('ip'), port: Number(field('port')), tls } : undefined,
      sentinels: Number(field('num-other-sentinels')) + 1,
    };
  });
  const [{ primary }] = replies;
  return {
    primary,
    isBeingReplaced: replies.some(({ replacing }) => replacing && isSameNode(replacing, primary)),
    isComplete: replies.every(({ sentinels }) => sentinels <= replies.length),
  };
}
