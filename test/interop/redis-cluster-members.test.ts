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
const assignAllSlots = (node) => node.text('CLUSTER', 'ADDSLOTSRANGE', '0', '16383');
const isUp = async (node) => (await node.text('CLUSTER', 'INFO')).includes('cluster_state:ok');

/** Starts one shard with a primary and two replicas, which is the smallest cluster that can fail over. */
async function startShard() {
  const more = (port) =>
    `repl-diskless-sync-delay 0\nappendonly no\ncluster-enabled yes\ncluster-port ${port + 1}\nrepl-ping-replica-period 1`;
  const nodes = [];
  while (nodes.length < 3) nodes.push(await startRedis({ more }));
  const [first, ...replicas] = nodes;
  await assignAllSlots(first);
  const id = await first.command('CLUSTER', 'MYID');
  for (const replica of replicas) {
    await replica.text('CLUSTER', 'MEET', '127.0.0.1', String(first.port), String(first.port + 1));
    await eventually(() => replica.text('CLUSTER', 'REPLICATE', id));
  }
  await eventually(() => isUp(first));
  // CLUSTER SLOTS lists a replica only once it has received something.
  await first.text('SET', 'filler', '1');
  for (const node of nodes) await eventually(async () => (await node.command('CLUSTER', 'SLOTS'))[0].length === 5);

  /** Fails over to a replica and removes the first node from the cluster. redis-cli also resets that node. */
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

/** Starts a site and has it accept one Response, so that only the original cluster has the replay record. */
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

const USES_ORIGINAL_CLUSTER = { replay: 'MESSAGE_REPLAYED', login: 200 };

test('an idle Signet follows the cluster when its primary and only seed is removed', async () => {
  const { first, replaceFirst } = await startShard();
  const { site, outcomes } = await siteOn([first]);
  // Signet is suspended so that it misses the period in which the old primary still answers with MOVED.
  site.process.child.kill('SIGSTOP');
  await replaceFirst().finally(() => site.process.child.kill('SIGCONT'));
  expect(await outcomes()).toEqual(USES_ORIGINAL_CLUSTER);
});

test('a seed node that has left for another cluster is not used, even though it has the latest epoch', async () => {
  const { first, replicas, replaceFirst } = await startShard();
  const { site, outcomes } = await siteOn([first, replicas[1]]);
  site.process.child.kill('SIGSTOP');
  await replaceFirst();
  await assignAllSlots(first);
  await first.text('CLUSTER', 'BUMPEPOCH');
  await eventually(() => isUp(first));
  site.process.child.kill('SIGCONT');
  // Signet refreshes the list of cluster members every second.
  await sleep(1500);
  expect(await outcomes()).toEqual(USES_ORIGINAL_CLUSTER);
  expect(await first.command('KEYS', '*')).toEqual([]);

  // A new process cannot know which of the two clusters is meant.
  const { stdout, stderr } = await site.command('session list');
  expect((stdout + stderr).replace(/\s+/g, ' ')).toMatch(/belong to different clusters\. Remove the node that left/);
});
