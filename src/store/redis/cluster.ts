import { messageOf } from '../../util/errors.js';
import { Connection, type Send } from './connection.js';
import type { RedisAccess, RedisNode } from './options.js';
import { isSameNode } from './sentinel.js';

/**
 * A view is what one node says about its cluster. Signet asks at most this many of the nodes that a view lists, so that
 * a large cluster needs a bounded number of sockets.
 */
const MAX_LISTED_NODES = 24;
/** A survey asks the known nodes, then the nodes that they list, and then the nodes that those list. */
const SURVEY_ROUNDS = 3;
/**
 * A view is recognised as describing Signet's cluster if it lists this many node IDs that Signet already knows. A
 * single ID is not enough, because a node keeps its ID through a soft reset and can carry it into another cluster.
 */
const IDS_TO_RECOGNISE = 2;

type SlotNode = [host: string | null, port: number, id: string];
type SlotRange = [first: number, last: number, primary: SlotNode, ...replicas: SlotNode[]];

interface Member extends RedisNode {
  readonly id: string;
}

/** What one node says about its cluster. */
interface ClusterView {
  readonly node: RedisNode;
  /** The node's currentEpoch, which rises with each failover. */
  readonly epoch: number;
  /** False when the node reports `cluster_state:fail`, as it does when it is cut off from the others. */
  readonly isUp: boolean;
  /**
   * The primary for each of the locator's `keys`, which has one Redis key for each hash slot that Signet uses. A key is
   * missing if no node serves its slot.
   */
  readonly primaries: ReadonlyMap<string, Member>;
  /**
   * The primaries and replicas, with those of Signet's slots first. The list is empty if the node is new or was reset.
   */
  readonly members: readonly Member[];
}

/** The result of asking the cluster's nodes for their views. */
interface Survey {
  readonly answers: readonly ClusterView[];
  /** The answers that describe Signet's cluster, with the latest epoch first. */
  readonly views: readonly ClusterView[];
  readonly failures: readonly string[];
}

const addressOf = ({ host, port }: RedisNode): string => `${host}:${port}`;

const countSharedIds = (members: readonly Member[], others: readonly Member[]): number =>
  members.filter(({ id }) => others.some((other) => other.id === id)).length;

async function readView(send: Send, node: RedisNode, keys: readonly string[]): Promise<ClusterView> {
  // INFO, which gives the epoch, is sent before SLOTS, so that the slots are at least as new as the epoch.
  const [info, ranges, slots] = await Promise.all([
    send<string>('CLUSTER', 'INFO'),
    send<SlotRange[]>('CLUSTER', 'SLOTS'),
    Promise.all(keys.map((key) => send<number>('CLUSTER', 'KEYSLOT', key))),
  ]);
  // CLUSTER SLOTS leaves the host empty to mean the host at which the node was asked.
  const memberOf = ([host, port, id]: SlotNode): Member => ({ host: host || node.host, port, tls: node.tls, id });
  const ownRanges = slots.map((slot) => ranges.find(([first, last]) => first <= slot && slot <= last));
  const primaries = new Map<string, Member>();
  for (const [index, key] of keys.entries()) {
    const range = ownRanges[index];
    if (range) primaries.set(key, memberOf(range[2]));
  }
  const listed = [...ownRanges, ...ranges].flatMap((range) => (range?.slice(2) ?? []) as SlotNode[]).map(memberOf);
  return {
    node,
    epoch: Number(/cluster_current_epoch:(\d+)/.exec(info)?.[1]),
    isUp: info.includes('cluster_state:ok'),
    primaries,
    members: [...new Map([...primaries.values(), ...listed].map((member) => [member.id, member])).values()],
  };
}

/**
 * Finds the primaries of a Redis Cluster. It remembers the cluster's members, because the configured seed nodes may
 * all leave, and because a seed that has left may still answer, with an old view or for another cluster.
 */
export class ClusterLocator {
  private members: readonly Member[] = [];
  private surveying?: Promise<Survey>;

  /** `keys` has one key for each slot that Signet uses. */
  constructor(
    private readonly seeds: readonly RedisNode[],
    private readonly keys: readonly string[],
    private readonly access: RedisAccess,
  ) {}

  /**
   * Returns the primary for the key's slot. The views are tried from the latest epoch down, and a node is returned only
   * if its own view also says that it serves the slot.
   */
  async primaryOf(key: string): Promise<RedisNode> {
    this.surveying ??= this.survey().finally(() => (this.surveying = undefined));
    const { answers, views, failures } = await this.surveying;
    for (const view of views) {
      const primary = view.primaries.get(key);
      if (!primary) continue;
      const primaryView = answers.find(({ node }) => isSameNode(node, primary));
      // If a view other than the latest names the primary, the primary's own view must also describe Signet's cluster,
      // because that node may since have joined another cluster under the same ID.
      if (primaryView?.primaries.get(key)?.id === primary.id && (view === views[0] || views.includes(primaryView))) {
        this.members = primaryView.members;
        return primary;
      }
      // If a working cluster names a primary that Signet cannot reach, the search ends, because an older view could
      // only name that primary's predecessor.
      if (!primaryView && view.isUp) break;
    }
    const viewsWithoutMembers = answers.filter(({ members }) => members.length === 0);
    const causes = [
      ...failures,
      ...viewsWithoutMembers.map(({ node }) => `${addressOf(node)} has left the cluster or is new`),
    ];
    throw new Error([`no node that answers serves the slot of ${key}`, ...causes].join('; '));
  }

  /** Learns the current members from a primary in use, and closes its connection if another node now serves the key. */
  async refresh(connection: Connection, key: string): Promise<void> {
    const { node, send } = connection;
    const { primaries, members } = await readView(send, node, this.keys);
    const namedPrimary = primaries.get(key);
    // Fewer IDs must match if Signet knows fewer than `IDS_TO_RECOGNISE` members.
    const isRecognised = countSharedIds(members, this.members) >= Math.min(IDS_TO_RECOGNISE, this.members.length);
    if (namedPrimary && isSameNode(namedPrimary, node) && isRecognised) {
      this.members = members;
      return;
    }
    const primary = await this.primaryOf(key).catch((thrown: unknown) => connection.close(messageOf(thrown)));
    if (primary && !isSameNode(primary, node)) connection.close(`${addressOf(primary)} is now the primary`);
  }

  private async survey(): Promise<Survey> {
    const asked = new Set<string>();
    const answers: ClusterView[] = [];
    const failures: string[] = [];
    let views: ClusterView[] = [];
    let nodes: readonly RedisNode[] = [...this.seeds, ...this.members.slice(0, MAX_LISTED_NODES)];
    for (let round = 0; round < SURVEY_ROUNDS; round++) {
      const unasked = nodes.filter((node) => !asked.has(addressOf(node)) && asked.add(addressOf(node)));
      for (const answer of await Promise.allSettled(unasked.map((node) => this.ask(node)))) {
        if (answer.status === 'fulfilled') answers.push(answer.value);
        else failures.push(messageOf(answer.reason));
      }
      views = this.viewsOfOwnCluster(answers);
      nodes = views.flatMap(({ members }) => members.slice(0, MAX_LISTED_NODES));
    }
    return { answers, views, failures };
  }

  private async ask(node: RedisNode): Promise<ClusterView> {
    const connection = await Connection.open(node, this.access);
    return readView(connection.send, node, this.keys).finally(() => connection.close());
  }

  /**
   * Returns the answers that describe Signet's cluster, with the latest epoch first. The others are dropped, because
   * epochs of different clusters cannot be compared, and the wrong cluster would have no replay records.
   */
  private viewsOfOwnCluster(answers: readonly ClusterView[]): ClusterView[] {
    const matchScoreOf = ({ members }: ClusterView): number =>
      Math.min(IDS_TO_RECOGNISE, countSharedIds(members, this.members));
    // The views that best match the known members are kept. At the first survey no member is known, so all match
    // equally.
    const bestMatchScore = Math.max(...answers.map(matchScoreOf));
    const views = answers
      .filter((view) => view.members.length > 0 && matchScoreOf(view) === bestMatchScore)
      .sort((a, b) => b.epoch - a.epoch);
    const [latest] = views;
    const foreignView = latest && views.find(({ members }) => countSharedIds(members, latest.members) === 0);
    if (foreignView)
      throw new Error(
        `${addressOf(latest.node)} and ${addressOf(foreignView.node)} belong to different clusters. ` +
          'Remove the node that left from Server.store.cluster.nodes, and restart Signet.',
      );
    return views;
  }
}
