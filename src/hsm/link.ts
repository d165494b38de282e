import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { messageOf, SignetError } from '../errors.js';
import type { Numbered, Order, Outcome, Results } from './messages.js';

const MAX_WAITING = 2000;

interface Waiter {
  resolve(result: Results[Order['kind']]): void;
  reject(error: SignetError): void;
}

/** One run of the helper process. Once it has ended, for whatever reason, every call fails. */
export class Link {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, Waiter>();
  private readonly exited: Promise<unknown>;
  private count = 0;
  private watchdog?: NodeJS.Timeout;
  private ending?: string;

  constructor(private readonly silenceSeconds: number) {
    const path = createRequire(import.meta.url).resolve('#hsm-helper');
    this.child = fork(path, { execArgv: [], serialization: 'advanced', stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.exited = once(this.child, 'exit').then(
      ([code, signal]) => this.end(`its library ended the process, with ${signal ?? code}`),
      (thrown: unknown) => this.end(messageOf(thrown)),
    );
    this.child.on('error', () => undefined).on('message', (outcome: Outcome) => this.hear(outcome));
  }

  get hasEnded(): boolean {
    return this.ending !== undefined;
  }

  get isBusy(): boolean {
    return this.waiting.size > 0;
  }

  ask<O extends Order>(order: O): Promise<Results[O['kind']]> {
    return new Promise((resolve, reject) => {
      if (this.ending) throw new SignetError('HSM_UNAVAILABLE', this.ending);
      if (this.waiting.size >= MAX_WAITING)
        throw new SignetError('SERVER_BUSY', `${MAX_WAITING} operations are already waiting for the HSM.`, {
          fix: 'Check how quickly it answers.',
        });
      this.waiting.set(++this.count, { resolve: resolve as Waiter['resolve'], reject });
      if (this.waiting.size === 1) this.watch();
      this.child.send({ number: this.count, order } satisfies Numbered, (error) => error && this.end(error.message));
    });
  }

  /** Resolves when the process is gone. */
  async close(why: string): Promise<void> {
    this.child.ref();
    this.end(why);
    await this.exited;
  }

  private hear(outcome: Outcome): void {
    const waiter = this.waiting.get(outcome.number);
    const wasOldest = this.waiting.keys().next().value === outcome.number;
    this.waiting.delete(outcome.number);
    // Answers to later calls must not hide one that hangs.
    if (wasOldest) this.watch();
    if ('problem' in outcome) waiter?.reject(SignetError.from(outcome.problem));
    else waiter?.resolve(outcome.result);
  }

  /** Only the timer keeps Signet’s process alive, and only while an answer is due. */
  private watch(): void {
    clearTimeout(this.watchdog);
    if (this.ending) return;
    this.child.unref();
    this.child.channel?.unref();
    const { silenceSeconds: seconds } = this;
    if (this.isBusy)
      this.watchdog = setTimeout(
        () => this.end(`it gave no answer within limits.hsmSeconds (${seconds})`),
        seconds * 1000,
      );
  }

  private end(why: string): void {
    this.ending ??= why;
    clearTimeout(this.watchdog);
    this.child.kill('SIGKILL');
    for (const waiter of this.waiting.values()) waiter.reject(new SignetError('HSM_UNAVAILABLE', this.ending));
    this.waiting.clear();
  }
}
