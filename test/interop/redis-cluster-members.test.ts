import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { postResponse } from '../support/flows.js';
import { MockIdp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { filePeer, Site, sp } from '../support/site.js';
import { startRedis } from './tools/redis.js';

const peer = new MockIdp('idp');
const addressOf = ({ port }) => `127.0.0.1:${port}`;
const takeEverySlot = (node) => node.text('CLUSTER', 'ADDSLOTSRANGE', '0', '16383');
const isUp = async (node) => (await node.text('CLUSTER', 'INFO')).includes('cluster_state:ok');

/** One shard, which is the cheapest cluster that can fail over: a primary and two replicas. */
async function startShard() {
  const more = (port) =>
    `repl-diskless-sync-delay 0\nappendonly no\ncluster-enabled yes\ncluster-port ${port + 1}\nrepl-ping-replica-period 1`;
  const nodes = [];
  while (nodes.length < 3) nodes.push(await startRedis({ more }));
  const [first, ...replicas] = nodes;
  await takeEverySlot(first);
  const id = await first.command('CLUSTER', 'MYID');
  for (const replica of replicas) {
    await replica.text('CLUSTER', 'MEET', '127.0.0.1', String(first.port), String(first.port + 1));
    await eventually(() => replica.text('CLUSTER', 'REPLICATE', id));
  }
  await eventually(() => isUp(first));
  // CLUSTER SLOTS lists a replica only once it has received something.
  await first.text('SET', 'filler', '1');
  for (const node of nodes) await eventually(async () => (await node.command('CLUSTER', 'SLOTS'))[0].length === 5);

  /** Hands the slots to a replica, and removes the first node, which redis-cli also resets. */
  async function replaceFirst() {
    const [next] = replicas;
    await next.text('CLUSTER', 'FAILOVER');
    for (const node of nodes)
      await eventually(async () => (await node.command('CLUSTER', 'SLOTS'))[0][2][1] === next.port);
    await eventually(async () => !(await replicas[1].text('CLUSTER', 'NODES')).includes(`slave ${id}`));
    await mustRun('redis-cli', ['--cluster', 'del-node', addressOf(next), id]);
  }
  return { first, replicas, replaceFirst };
}

/** A site that has accepted one Response. Only the right cluster knows that it was used. */
async function siteOn(seeds) {
  const objects = [sp({ peerSamlMetadataIds: ['idp'], allowUnsolicitedResponses: true }), filePeer('idp')];
  const store = { cluster: { nodes: seeds.map(addressOf) } };
  const site = await (await Site.create(objects, { files: peer.files(), server: { store } })).spawn();
  const post = (xml: string) =>
    eventually(async () => {
      const page = await postResponse(site, site.agent(), xml);
      return page.status !== 503 && page;
    }, 10);
  const used = peer.login({ sp: site.sp });
  expect((await post(used)).status).toBe(200);
  const outcomes = async () => ({
    replay: (await post(used)).code,
    login: (await post(peer.login({ sp: site.sp }))).status,
  });
  return { site, outcomes };
}

const FOLLOWED = { replay: 'MESSAGE_REPLAYED', login: 200 };

test('an idle Signet follows the cluster when its primary and only seed is removed', async () => {
  const { first, replaceFirst } = await startShard();
  const { site, outcomes } = await siteOn([first]);
  // Stopped, it cannot see the moment in which the old primary still answers with MOVED.
  site.process.child.kill('SIGSTOP');
  await replaceFirst().finally(() => site.process.child.kill('SIGCONT'));
  expect(await outcomes()).toEqual(FOLLOWED);
});

test('a seed that left and serves another cluster, with the latest epoch, is not used', async () => {
  const { first, replicas, replaceFirst } = await startShard();
  const { site, outcomes } = await siteOn([first, replicas[1]]);
  site.process.child.kill('SIGSTOP');
  await replaceFirst();
  await takeEverySlot(first);
  await first.text('CLUSTER', 'BUMPEPOCH');
  await eventually(() => isUp(first));
  site.process.child.kill('SIGCONT');
  // The members are read again each second.
  await sleep(1500);
  expect(await outcomes()).toEqual(FOLLOWED);
  expect(await first.command('KEYS', '*')).toEqual([]);

  // A new process cannot know which of the two clusters is meant.
  const { stdout, stderr } = await site.command('session list');
  expect((stdout + stderr).replace(/\s+/g, ' ')).toMatch(/belong to different clusters\. Remove the node that left/);
});
