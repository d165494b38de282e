import { setTimeout as sleep } from 'node:timers/promises';
import { Queue } from '../base/queue.js';
import { digestOf } from '../base/tokens.js';
import { messageOf, type Problem, problem, refusal, SignetError } from '../errors.js';
import { openDevices } from '../pki/private-key.js';
import { Link } from './link.js';
import type { Order, Results } from './messages.js';

export interface TokenAccess {
  readonly library: string;
  readonly tokenLabel: string;
  readonly pin: string;
}

/** After a failure to connect, so long passes before the next try. */
const RETRY_MS = 1000;
/** Only to let go of a token that no configuration uses any more. */
const IDLE_MS = 3_600_000;

/** Anyone can ask for a decryption, so they get only half of the helper’s sessions, and signing keeps the rest. */
const DECRYPTIONS_AT_ONCE = 2;

/** For as long as the process lives, so that neither a reload nor a second endpoint tries a refused PIN again. */
const tokens = new Map<string, Token>();

/** A token behind a helper process, which is started afresh whenever its session is lost. */
export class Token {
  private readonly decryptions = new Queue(200, 'decryptions in the HSM');
  private link?: Link;
  private opening?: Promise<Link>;
  private failure?: { readonly problem: Problem; readonly until: number };
  private readonly idle = setTimeout(() => void this.release(), IDLE_MS).unref();

  private constructor(
    private readonly access: TokenAccess,
    private silenceSeconds: number,
  ) {}

  static at(access: TokenAccess, silenceSeconds: number): Token {
    const name = digestOf(access.library, access.tokenLabel, access.pin);
    const token = tokens.get(name) ?? new Token(access, silenceSeconds);
    tokens.set(name, token);
    token.silenceSeconds = silenceSeconds;
    return token;
  }

  ask<O extends Order>(order: O): Promise<Results[O['kind']]> {
    const isDecryption = order.kind === 'decrypt' || order.kind === 'agree';
    return isDecryption ? this.decryptions.run(DECRYPTIONS_AT_ONCE, () => this.send(order)) : this.send(order);
  }

  /** An operation that meets a lost session is tried once more, on a new one. */
  private async send<O extends Order>(order: O): Promise<Results[O['kind']]> {
    this.idle.refresh();
    for (let isLast = false; ; isLast = true) {
      const link = await this.connected();
      try {
        return await link.ask(order);
      } catch (thrown) {
        const error = refusal(thrown);
        if (error.code !== 'HSM_UNAVAILABLE') throw error;
        void link.close(error.message);
        if (isLast) throw this.pause(error);
      }
    }
  }

  /**
   * Runs a test whose input is Signet’s own, so that no sender can make it fail. If it fails, the token is connected to
   * afresh, and if it fails again, the token counts as unavailable.
   */
  async require(passes: () => Promise<boolean>): Promise<void> {
    for (let isLast = false; ; isLast = true) {
      const link = await this.connected();
      if (await passes()) return;
      const cause = await link.ask({ kind: 'lastRefusal' }).catch(messageOf);
      const error = new SignetError('HSM_UNAVAILABLE', `a key failed a test that it passed before: ${cause}`);
      void link.close(error.message);
      if (isLast) throw this.pause(error);
    }
  }

  /** Ends the helper, so that the next operation starts a new one. */
  async disconnect(): Promise<void> {
    await this.link?.close('it was connected to afresh');
  }

  async release(): Promise<void> {
    await this.opening?.catch(refusal);
    // Another instance in this process may be using it. At worst its call is tried again.
    for (let turns = 0; this.link?.isBusy && turns < 50; turns++) await sleep(20);
    openDevices.delete(this);
    await this.link?.close('it was closed');
  }

  private async connected(): Promise<Link> {
    if (this.failure && performance.now() < this.failure.until) throw SignetError.from(this.failure.problem);
    if (!this.opening && this.link && !this.link.hasEnded) return this.link;
    return (this.opening ??= this.open().finally(() => (this.opening = undefined)));
  }

  private async open(): Promise<Link> {
    const link = (this.link = new Link(this.silenceSeconds));
    openDevices.add(this);
    try {
      await link.ask({ kind: 'open', ...this.access });
      return link;
    } catch (thrown) {
      await link.close('it could not be opened');
      throw this.pause(refusal(thrown));
    }
  }

  private pause({ problem: { code, message, fix } }: SignetError): SignetError {
    const detail =
      code === 'HSM_UNAVAILABLE' ? `The token "${this.access.tokenLabel}" cannot be used: ${message}.` : message;
    this.failure = {
      problem: problem(code, detail, { fix }),
      until: code === 'HSM_PIN_REFUSED' ? Infinity : performance.now() + RETRY_MS,
    };
    return SignetError.from(this.failure.problem);
  }
}
