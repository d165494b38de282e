import { loadOnce } from '../../../src/config/runtime/load-once.js';
import { openDurableStore } from '../../../src/config/runtime/open-store.js';
import { mustRun } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { eventually, freePort } from '../../support/net.js';
import { newId } from '../../support/xml.js';
import { Daemon } from './daemon.js';
import type { PemPair } from './openssl.js';

/**
 * Starts a Redis that keeps its data across a restart. With `tls`, it accepts only TLS connections. `more` adds lines
 * to its configuration.
 */
export async function startRedis({
  tls = undefined as PemPair | undefined,
  password = '',
  more = (() => '') as (port: number) => string,
} = {}) {
  const folder = new Folder();
  const port = await freePort();
  const listener = tls
    ? `port 0\ntls-port ${port}\ntls-cert-file ${tls.certificate}\ntls-key-file ${tls.key}\ntls-auth-clients no`
    : `port ${port}`;
  const config = folder.write(
    'redis.conf',
    `bind 127.0.0.1\n${listener}\ndir ${folder.root}\nrequirepass "${password}"\nsave ""\nappendonly yes\n${more(port)}\n`,
  );
  const daemon = await new Daemon('redis-server', [config], 'Ready to accept connections').start();
  return { daemon, port, url: `${tls ? 'rediss' : 'redis'}://127.0.0.1:${port}`, ...clientOf(port, password) };
}

function clientOf(port: number, password: string) {
  const run = (args: string[]) =>
    mustRun('redis-cli', ['-h', '127.0.0.1', '-p', String(port), '-e', ...args], {
      env: password ? { REDISCLI_AUTH: password } : {},
    });
  return {
    command: async (...words: string[]) => (await run(['--json', ...words])).json(),
    text: async (...words: string[]) => (await run(words)).stdout,
  };
}

const QUICK_SYNC = 'repl-diskless-sync-delay 0\nappendonly no';
const isInSync = async (node) => /master_link_status:up/.test(await node.text('INFO', 'replication'));

/** Starts a primary, its replicas and three sentinels. `store` is Signet’s setting for them. */
export async function startSentinels({ replicas: count = 1 } = {}) {
  const password = 'data-password';
  const sentinelPassword = 'sentinel-password';
  const shared = `${QUICK_SYNC}\nmasterauth ${password}`;
  const primary = await startRedis({ password, more: () => shared });
  const replicas = [];
  while (replicas.length < count)
    replicas.push(await startRedis({ password, more: () => `${shared}\nreplicaof 127.0.0.1 ${primary.port}` }));
  for (const replica of replicas) await eventually(() => isInSync(replica));
  const sentinels = [];
  while (sentinels.length < 3) {
    const folder = new Folder();
    const port = await freePort();
    const settings = [
      `monitor main 127.0.0.1 ${primary.port} 2`,
      `auth-pass main ${password}`,
      'down-after-milliseconds main 1000',
      'failover-timeout main 3000',
    ];
    const lines = [
      'bind 127.0.0.1',
      `port ${port}`,
      `dir ${folder.root}`,
      `requirepass ${sentinelPassword}`,
      ...settings.map((line) => `sentinel ${line}`),
    ];
    const daemon = await new Daemon(
      'redis-server',
      [folder.write('sentinel.conf', lines.join('\n')), '--sentinel'],
      '+slave',
    ).start();
    sentinels.push({ daemon, port, ...clientOf(port, sentinelPassword) });
  }
  for (const sentinel of sentinels)
    await eventually(async () => (await sentinel.text('INFO', 'sentinel')).includes(`slaves=${count},sentinels=3`));
  const nodes = sentinels.map(({ port }) => `127.0.0.1:${port}`);
  return {
    primary,
    replica: replicas[0],
    replicas,
    sentinels,
    store: { password, sentinel: { name: 'main', nodes, password: sentinelPassword } },
  };
}

/** Starts three primaries with a replica each. `primary` is the one that stores the replay records. */
export async function startRedisCluster() {
  const more = (port) =>
    `${QUICK_SYNC}\ncluster-enabled yes\ncluster-port ${port + 1}\ncluster-node-timeout 1000\nrepl-ping-replica-period 1`;
  const all = [];
  while (all.length < 6) all.push(await startRedis({ more }));
  const nodes = all.map(({ port }) => `127.0.0.1:${port}`);
  await mustRun('redis-cli', ['--cluster', 'create', ...nodes, '--cluster-replicas', '1', '--cluster-yes']);
  for (const node of all) await eventually(async () => /cluster_state:ok/.test(await node.text('CLUSTER', 'INFO')));
  for (const node of all.slice(3)) await eventually(() => isInSync(node));
  const slot = await all[0].command('CLUSTER', 'KEYSLOT', 'replay');
  const [primary, replica] = await eventually(async () => {
    const [, , ...owners] = (await all[0].command('CLUSTER', 'SLOTS')).find(
      ([first, last]) => first <= slot && slot <= last,
    );
    return owners.length === 2 && owners.map(([, port]) => all.find((node) => node.port === port));
  });
  return { primary, replica, store: { cluster: { nodes } } };
}

/** Opens, in the test process, the store that a Server’s `store` setting describes. */
export async function openRedisStore(setting: object, limits, clock: () => number) {
  const folder = new Folder({ 'server.json': { type: 'Server', store: { prefix: `${newId()}:`, ...setting } } });
  const { deployment } = await loadOnce({ directory: folder.root, environment: {}, now: Date.now() });
  return openDurableStore(deployment.server.store, limits, clock);
}
