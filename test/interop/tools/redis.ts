import { mustRun } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';
import { Daemon } from './daemon.js';
import type { PemPair } from './openssl.js';

/** It keeps its data across a restart. With `tls`, it speaks nothing else. */
export async function startRedis({ tls = undefined as PemPair | undefined, password = '' } = {}) {
  const [folder, port] = [new Folder(), await freePort()];
  const listener = tls
    ? `port 0\ntls-port ${port}\ntls-cert-file ${tls.certificate}\ntls-key-file ${tls.key}\ntls-auth-clients no`
    : `port ${port}`;
  const config = folder.write(
    'redis.conf',
    `bind 127.0.0.1\n${listener}\ndir ${folder.root}\nrequirepass "${password}"\nsave ""\nappendonly yes\n`,
  );
  const daemon = await new Daemon('redis-server', [config], 'Ready to accept connections').start();
  return {
    daemon,
    url: `${tls ? 'rediss' : 'redis'}://127.0.0.1:${port}`,
    command: async (...words: string[]) =>
      (await mustRun('redis-cli', ['-h', '127.0.0.1', '-p', String(port), '-e', '--json', ...words])).json(),
  };
}
