import { type ChildProcess, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { atEnd, Folder } from './files.js';
import { eventually, freePort } from './net.js';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = `${PROJECT}dist/cli/main.js`;

/** Runs a program until it exits, and returns its status and output. Throws if the program does not exist. */
export async function run(
  program: string,
  args: string[],
  { input = '' as string | Buffer, env = {}, cwd = undefined as string | undefined } = {},
) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, cwd });
  child.stdin.on('error', () => {}).end(input);
  const [stdout, stderr, [status]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  return { status, stdout, stderr, json: () => JSON.parse(stdout) };
}

function requireSuccess(result, commandLine: string[]) {
  if (result.status !== 0)
    throw new Error(`${commandLine.join(' ')} exited with ${result.status}:\n${result.stdout}${result.stderr}`);
  return result;
}

/** Like `run`, but throws if the exit status is not 0. */
export const mustRun = async (program: string, args: string[], options = {}) =>
  requireSuccess(await run(program, args, options), [program, ...args]);

const idleHosts: ChildProcess[] = [];

async function runInReusedProcess(job) {
  const host =
    idleHosts.pop() ?? fork(`${PROJECT}test/support/command-host.js`, { execArgv: [], serialization: 'advanced' });
  const result = await new Promise<Record<string, string>>((resolve, reject) => {
    host.removeAllListeners('exit').once('exit', () => reject(new Error(`signet ${job.args[0]} ended its host.`)));
    host.once('message', resolve).send(job);
  });
  idleHosts.push(host);
  return { ...result, json: () => JSON.parse(result.stdout) };
}

/**
 * Runs the built `signet` command. When REUSE_PROCESSES is set, as in `npm test`, it reuses a process that has already
 * loaded the code. `serve` and NODE_* variables, which Node reads only at startup, still get a new process.
 */
export function signet(args: string[], { input = '' as string | Buffer, env = {}, cwd = process.cwd() } = {}) {
  const needsNewProcess = args[0] === 'serve' || Object.keys(env).some((name) => name.startsWith('NODE_'));
  return process.env.REUSE_PROCESSES === 'yes' && !needsNewProcess
    ? runInReusedProcess({ args, input, env, cwd })
    : run(process.execPath, [MAIN, ...args], { input, env, cwd });
}

/** Like `signet`, but throws if the exit status is not 0. */
export const mustSignet = async (args: string[], options = {}) =>
  requireSuccess(await signet(args, options), ['signet', ...args]);

/** Starts `signet serve` in a child process, and waits until it is ready. */
export async function serve(config: string, { env = {}, command = [process.execPath, MAIN] } = {}) {
  const child = spawn(command[0], [...command.slice(1), 'serve', '--config', config], {
    env: { ...process.env, ...env },
  });
  const logs = [];
  createInterface({ input: child.stdout }).on('line', (line) => logs.push(JSON.parse(line)));
  const stderr = text(child.stderr);
  const exited = once(child, 'close').then(([status]) => status);
  const stop = (signal: NodeJS.Signals = 'SIGTERM') => (child.kill(signal), exited);
  atEnd(() => stop('SIGKILL'));
  await eventually(() => child.exitCode !== null || logs.some(({ event }) => event === 'ready'));
  if (child.exitCode !== null) throw new Error(`signet serve ended:\n${await stderr}`);
  return { child, logs, stop, exited };
}

/** Creates a new demo folder with `signet init`. */
export async function demoFolder() {
  const folder = new Folder();
  const port = await freePort();
  await mustSignet(['init', folder.root, '--port', String(port)]);
  return {
    folder,
    port,
    config: folder.path('config'),
    url: `http://localhost:${port}`,
    adminUrl: `http://127.0.0.1:${port + 1}`,
  };
}
