import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, lchownSync, openSync, readdirSync } from 'node:fs';
import { Agent } from '../../support/agent.js';
import { run } from '../../support/command.js';
import { atEnd, Folder } from '../../support/files.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { eventually } from '../../support/net.js';

/** Apache will not serve as root. Under root every peer runs as nobody, as it would under an ordinary user. */
const ACCOUNT = process.getuid!() === 0 ? { uid: 65534, gid: 65534 } : undefined;

/** A scratch folder with a peer's key in `key.pem` and its certificate in `certificate.pem`. */
export const peerFolder = (name: string, files = {}) =>
  new Folder({ 'key.pem': keyPem(key(name)), 'certificate.pem': pems(key(name)), ...files });

function chownToPeerAccount(folder: Folder) {
  if (!ACCOUNT) return;
  for (const name of ['.', ...readdirSync(folder.root)]) lchownSync(folder.path(name), ACCOUNT.uid, ACCOUNT.gid);
}

/** Fails with the command that installs a peer's Debian packages, if any of them is missing. */
export async function requirePackages(peer: string, packages: string[]) {
  const format = '${Package} ${db:Status-Status}\n';
  const { stdout } = await run('dpkg-query', ['-W', '-f', format, ...packages]).catch(() => ({ stdout: '' }));
  const missing = packages.filter((name) => !stdout.split('\n').includes(`${name} installed`));
  if (missing.length > 0)
    throw new Error(
      `${peer} is not installed. Run .ci/run, or: apt-get install --no-install-recommends ${missing.join(' ')}`,
    );
}

/**
 * Runs a server until the test file ends, and waits for `isReady`. Its output goes to `peer.log`. `asCurrentUser` is
 * for a server that is installed in the project's folder, which the user nobody may be unable to read.
 */
export async function startDaemon(
  folder: Folder,
  [program, ...args]: string[],
  isReady: () => unknown,
  env = {},
  { asCurrentUser = false } = {},
) {
  const log = openSync(folder.path('peer.log'), 'a');
  if (!asCurrentUser) chownToPeerAccount(folder);
  // The server gets its own process group, because these servers fork, and Apache signals its group when it stops.
  const child = spawn(program, args, {
    ...(!asCurrentUser && ACCOUNT),
    cwd: folder.root,
    detached: true,
    env: { PATH: '/usr/sbin:/usr/bin', ...env },
    stdio: ['ignore', log, log],
  });
  closeSync(log);
  await once(child, 'spawn');
  const exited = once(child, 'exit');
  const hasEnded = () => child.exitCode !== null || child.signalCode !== null;
  const stop = async () => hasEnded() || (process.kill(-child.pid!, 'SIGTERM'), exited);
  atEnd(stop);
  await eventually(() => hasEnded() || isReady());
  if (hasEnded()) throw new Error(`${program} ended:\n${folder.read('peer.log')}`);
  return { stop };
}

export const answers = (url: string) => () => new Agent().get(url);

export async function fetchMetadata(url: string, log: () => string) {
  const { status, body } = await new Agent().get(url);
  if (status !== 200 || !body.includes('EntityDescriptor')) throw new Error(`${url} gave ${status}:\n${log()}`);
  return body;
}
