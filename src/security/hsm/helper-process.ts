import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { messageOf, SignetError } from '../../util/errors.js';
import { installedPath, KEEP_OUT_OF_BUNDLE } from '../../util/installed.js';
import type { Command, NumberedCommand, Reply, Results } from './messages.js';

/** The limit on the commands that have been sent to the helper and have no reply yet. */
const MAX_WAITING = 2000;

interface Waiter {
  resolve(result: Results[Command['kind']]): void;
  reject(error: SignetError): void;
}

/**
 * One run of the helper, the child process that loads the PKCS#11 library. After the process has ended, for any reason,
 * every call fails.
 */
export class HelperProcess {
  private readonly child: ChildProcess;
  private readonly waiters = new Map<number, Waiter>();
  private readonly exited: Promise<unknown>;
  private lastCommandNumber = 0;
  private watchdog?: NodeJS.Timeout;
  /**
   * Why the helper ended, or undefined while the helper runs. The text follows "The token … cannot be used:" in an
   * error message.
   */
  private endReason?: string;

  constructor(private readonly timeoutSeconds: number) {
    const path = installedPath('#hsm-helper');
    if (!path)
      throw new SignetError(
        'HSM_MODULE_MISSING',
        'A pkcs11 keystore needs a helper process and the native module pkcs11js. The helper’s file is missing, as it is in a bundle.',
        { fix: KEEP_OUT_OF_BUNDLE },
      );
    this.child = fork(path, { execArgv: [], serialization: 'advanced', stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.exited = once(this.child, 'exit').then(
      ([code, signal]) => this.end(`its library ended the process, with ${signal ?? code}`),
      (thrown: unknown) => this.end(messageOf(thrown)),
    );
    // The empty listener keeps an 'error' event from crashing Signet. `exited` and the callback in `send` handle
    // failures.
    this.child.on('error', () => undefined).on('message', (reply: Reply) => this.onReply(reply));
  }

  get hasEnded(): boolean {
    return this.endReason !== undefined;
  }

  get isBusy(): boolean {
    return this.waiters.size > 0;
  }

  send<O extends Command>(command: O): Promise<Results[O['kind']]> {
    return new Promise((resolve, reject) => {
      if (this.endReason) throw new SignetError('HSM_UNAVAILABLE', this.endReason);
      if (this.waiters.size >= MAX_WAITING)
        throw new SignetError('SERVER_BUSY', `${MAX_WAITING} operations are already waiting for the HSM.`, {
          fix: 'Check how quickly the HSM answers.',
        });
      this.waiters.set(++this.lastCommandNumber, { resolve: resolve as Waiter['resolve'], reject });
      // If other commands are waiting, the timer is already running for the oldest of them.
      if (this.waiters.size === 1) this.resetWatchdog();
      this.child.send(
        { number: this.lastCommandNumber, command } satisfies NumberedCommand,
        (error) => error && this.end(error.message),
      );
    });
  }

  /** Kills the helper, and resolves when it has exited. */
  async close(reason: string): Promise<void> {
    // This undoes the `unref` in `resetWatchdog`, so that Node keeps running until the child has exited.
    this.child.ref();
    this.end(reason);
    await this.exited;
  }

  private onReply(reply: Reply): void {
    const waiter = this.waiters.get(reply.number);
    const wasOldest = this.waiters.keys().next().value === reply.number;
    this.waiters.delete(reply.number);
    // Only a reply to the oldest call resets the timeout, so that replies to later calls cannot hide one that hangs.
    if (wasOldest) this.resetWatchdog();
    if ('problem' in reply) waiter?.reject(SignetError.from(reply.problem));
    else waiter?.resolve(reply.result);
  }

  /**
   * Restarts the timer that kills the helper if it does not reply. The child is unreferenced, so only this timer keeps
   * Signet's process alive, and only while a reply is outstanding.
   */
  private resetWatchdog(): void {
    clearTimeout(this.watchdog);
    if (this.endReason) return;
    this.child.unref();
    this.child.channel?.unref();
    const { timeoutSeconds } = this;
    if (this.isBusy)
      this.watchdog = setTimeout(
        () => this.end(`it gave no answer within limits.hsmSeconds (${timeoutSeconds})`),
        timeoutSeconds * 1000,
      );
  }

  private end(reason: string): void {
    this.endReason ??= reason;
    clearTimeout(this.watchdog);
    this.child.kill('SIGKILL');
    for (const waiter of this.waiters.values()) waiter.reject(new SignetError('HSM_UNAVAILABLE', this.endReason));
    this.waiters.clear();
  }
}
