import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const scratch = mkdtempSync(join(tmpdir(), 'signet-bench-'));
// PHP's workers do not run as root, so the folder must be readable by other users.
chmodSync(scratch, 0o755);
const running = new Set<ChildProcess>();

process.on('SIGINT', () => process.exit(130));
process.on('exit', () => {
  for (const child of running) child.kill();
  rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
});

let folders = 0;

/** Writes files to a temporary folder and returns it. Content that is not a string or a Buffer is written as JSON. */
export function writeFiles(files: Record<string, unknown>, folder = join(scratch, String(folders++))): string {
  mkdirSync(folder, { recursive: true });
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(
      join(folder, name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return folder;
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

const isOpen = (port: number): Promise<boolean> =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1').on('error', () => resolve(false));
    socket.on('connect', () => resolve(Boolean(socket.destroy())));
  });

export interface Started {
  /** The current resident memory, in MB. */
  resident(): number;
  /** The peak resident memory, in MB. */
  peak(): number;
  /** The CPU time that it has used so far, in milliseconds, to the nearest ten. */
  cpu(): number;
  stop(): Promise<void>;
}

/** Starts a server, with its output going to a file, and waits until its port is open. */
export async function start(port: number, program: string, args: string[]): Promise<Started> {
  const logFile = join(writeFiles({}), 'log');
  const log = openSync(logFile, 'a');
  const child = spawn(program, args, {
    stdio: ['ignore', log, log],
    env: { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` },
  });
  await once(child, 'spawn');
  running.add(child);
  while (!(await isOpen(port))) {
    if (child.exitCode !== null) throw new Error(`${program} ended:\n${readFileSync(logFile, 'utf8')}`);
    await sleep(4);
  }
  const megabytes = (name: string): number =>
    (Number(new RegExp(`${name}:\\s*(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))?.[1]) * 1024) /
    1e6;
  return {
    resident: () => megabytes('VmRSS'),
    peak: () => megabytes('VmHWM'),
    cpu: () => {
      const [user = 0, system = 0] = readFileSync(`/proc/${child.pid}/stat`, 'utf8')
        .replace(/.*\) /, '')
        .split(' ')
        .slice(11, 13)
        .map(Number);
      return (user + system) * 10;
    },
    stop: async () => {
      child.kill();
      await once(child, 'close');
      running.delete(child);
      rmSync(logFile);
    },
  };
}

export const SIGNET = 'dist/cli/main.js';

export const serve = (port: number, config: string, nodeOptions: string[] = []): Promise<Started> =>
  start(port, process.execPath, [...nodeOptions, SIGNET, 'serve', '--config', config]);
