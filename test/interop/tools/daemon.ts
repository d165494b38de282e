import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { atEnd } from '../../support/files.js';
import { eventually } from '../../support/net.js';

/** A server that stays in the foreground as one process, so that it can be stopped, frozen and started again. */
export class Daemon {
  private child: ChildProcess;
  private ended: Promise<unknown>;

  /** The server is up once it prints `ready`. An open port is not enough, because another process could own it. */
  constructor(
    private readonly program: string,
    private readonly args: string[],
    private readonly ready: string,
  ) {
    atEnd(() => this.stop());
  }

  async start() {
    const child = (this.child = spawn(this.program, this.args, { env: { ...process.env, LDAPNOINIT: '1' } }));
    this.ended = new Promise((resolve) => child.once('close', resolve));
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    await once(child, 'spawn');
    await eventually(() => child.exitCode !== null || output.includes(this.ready));
    if (child.exitCode !== null) throw new Error(`${this.program} ended:\n${output}`);
    return this;
  }

  async stop(signal: NodeJS.Signals = 'SIGKILL') {
    this.child.kill(signal);
    await this.ended;
  }

  async whileDown<T>(work: () => Promise<T>) {
    await this.stop('SIGTERM');
    return work().finally(() => this.start());
  }

  /** Suspends the process during `work`, so that connections stay open but get no response. */
  async whileFrozen<T>(work: () => Promise<T>) {
    this.child.kill('SIGSTOP');
    return work().finally(() => this.child.kill('SIGCONT'));
  }
}
