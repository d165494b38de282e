import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { atEnd } from '../../support/files.js';
import { eventually, freePort } from '../../support/net.js';
import { startRedis } from './redis.js';

/** Returns the offset at which the RESP2 value that begins at `at` ends, or -1 if the value is incomplete. */
function endOf(bytes, at = 0) {
  const line = bytes.indexOf('\r\n', at);
  if (line < 0) return -1;
  const type = String.fromCharCode(bytes[at]);
  const size = Number(bytes.toString('latin1', at + 1, line));
  let end = line + 2;
  if (type === '$' && size >= 0) end += size + 2;
  for (let left = type === '*' ? size : 0; left > 0 && end >= 0; left--) end = endOf(bytes, end);
  return end <= bytes.length ? end : -1;
}

async function* valuesFrom(socket) {
  let bytes = Buffer.alloc(0);
  for await (const chunk of socket) {
    bytes = Buffer.concat([bytes, chunk]);
    for (let end = endOf(bytes); end > 0; end = endOf(bytes)) {
      yield bytes.subarray(0, end);
      bytes = bytes.subarray(end);
    }
  }
}

async function route(client, ports) {
  const shards = ports.map((port) => connect(port, '127.0.0.1').setNoDelay());
  const answers = shards.map(valuesFrom);
  try {
    for await (const command of valuesFrom(client)) {
      const ask = async (at) => (shards[at].write(command), (await answers[at].next()).value);
      const answer = await ask(0);
      client.write(answer.toString().startsWith('-MOVED') ? await ask(1) : answer);
    }
  } finally {
    for (const shard of shards) shard.destroy();
  }
}

/** Starts a real cluster of two shards behind one address, as hosted Redis services provide it. */
export async function startShardedRedis() {
  const buses = [await freePort(), await freePort()];
  const shards = await Promise.all(
    buses.map((bus) => startRedis({ more: () => `cluster-enabled yes\ncluster-port ${bus}` })),
  );
  const ports = shards.map(({ url }) => Number(new URL(url).port));
  await shards[0].text('CLUSTER', 'ADDSLOTSRANGE', '0', '8191');
  await shards[1].text('CLUSTER', 'ADDSLOTSRANGE', '8192', '16383');
  await shards[0].text('CLUSTER', 'MEET', '127.0.0.1', String(ports[1]), String(buses[1]));
  for (const shard of shards)
    await eventually(async () => (await shard.text('CLUSTER', 'INFO')).includes('cluster_state:ok'));
  const router = createServer({ noDelay: true }, (client) => route(client, ports).catch(() => client.destroy()));
  await once(router.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => void router.close());
  return { url: `redis://127.0.0.1:${router.address().port}`, shards };
}
