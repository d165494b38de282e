import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, type Problem, problem, SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { Queue } from '../../util/queue.js';
import { digestOf } from '../../util/tokens.js';
import { openHsmTokens } from '../keystore/private-key.js';
import { HelperProcess } from './helper-process.js';
import type { Command, Results } from './messages.js';

export interface TokenAccess {
  readonly library: string;
  readonly tokenLabel: string;
  readonly pin: string;
}

/** The delay before the next connection attempt after one has failed. */
const RETRY_MS = 1000;
/**
 * A token that is idle for this long is closed, because a reload might have removed it from the configuration. It is
 * reopened on its next use.
 */
const IDLE_MS = 3_600_000;

/**
 * The helper process runs four operations at once. Anyone can trigger a decryption by sending a message, so decryptions
 * get only two of the four, and cannot starve signing.
 */
const DECRYPTIONS_AT_ONCE = 2;

/**
 * The tokens, by a digest of their library, label and PIN. They are kept for the life of the process, so that neither a
 * configuration reload nor a second IdP or SP retries a PIN that the token refused, which could lock the token.
 */
const tokens = new Map<string, Token>();

/**
 * A PKCS#11 token that is reached through the helper, a child process that loads the PKCS#11 library. The helper is
 * restarted whenever its PKCS#11 session with the token is lost.
 */
export class Token {
  private readonly decryptions = new Queue(200, 'decryptions in the HSM');
  private helper?: HelperProcess;
  private opening?: Promise<HelperProcess>;
  /** The latest failure. Until the time `until`, calls throw it again without contacting the token. */
  private failure?: { readonly problem: Problem; readonly until: number };
  private readonly idleTimer = setTimeout(() => void this.release(), IDLE_MS).unref();

  private constructor(
    private readonly access: TokenAccess,
    private timeoutSeconds: number,
  ) {}

  static forAccess(access: TokenAccess, timeoutSeconds: number): Token {
    const accessDigest = digestOf(access.library, access.tokenLabel, access.pin);
    const token = tokens.get(accessDigest) ?? new Token(access, timeoutSeconds);
    tokens.set(accessDigest, token);
    token.timeoutSeconds = timeoutSeconds;
    return token;
  }

  run<O extends Command>(command: O): Promise<Results[O['kind']]> {
    const isDecryption = command.kind === 'decrypt' || command.kind === 'agree';
    return isDecryption ? this.decryptions.run(DECRYPTIONS_AT_ONCE, () => this.send(command)) : this.send(command);
  }

  /** An operation that fails because the session was lost is retried once on a new session. */
  private async send<O extends Command>(command: O): Promise<Results[O['kind']]> {
    this.idleTimer.refresh();
    for (let isLastAttempt = false; ; isLastAttempt = true) {
      const helper = await this.connect();
      try {
        return await helper.send(command);
      } catch (thrown) {
        const error = signetErrorOrRethrow(thrown);
        if (error.code !== 'HSM_UNAVAILABLE') throw error;
        void helper.close(error.message);
        if (isLastAttempt) throw this.backOff(error);
      }
    }
  }

  /**
   * Runs a key's self-test, whose input comes from Signet and so cannot be influenced by an attacker. After a failure,
   * the token is reconnected and tested again. After a second failure, the token counts as unavailable.
   */
  async requirePassingTest(passes: () => Promise<boolean>): Promise<void> {
    for (let isLastAttempt = false; ; isLastAttempt = true) {
      const helper = await this.connect();
      if (await passes()) return;
      // 'lastRefusal' asks for the token's error for the most recent decryption that failed.
      const cause = await helper.send({ kind: 'lastRefusal' }).catch(messageOf);
      const error = new SignetError('HSM_UNAVAILABLE', `a key failed a test that it passed before: ${cause}`);
      void helper.close(error.message);
      if (isLastAttempt) throw this.backOff(error);
    }
  }

  /** Ends the helper, so that the next operation starts a new one. */
  async disconnect(): Promise<void> {
    await this.helper?.close('it was reconnected');
  }

  /** Closes the connection, at shutdown or when the token is idle. The next operation opens a new connection. */
  async release(): Promise<void> {
    await this.opening?.catch(signetErrorOrRethrow);
    // Wait up to a second for calls in progress, because another Signet instance in this process may be using the
    // token. A call that takes longer is interrupted, and `send` retries it.
    for (let waits = 0; this.helper?.isBusy && waits < 50; waits++) await sleep(20);
    openHsmTokens.delete(this);
    await this.helper?.close('it was closed');
  }

  private async connect(): Promise<HelperProcess> {
    if (this.failure && performance.now() < this.failure.until) throw SignetError.from(this.failure.problem);
    if (!this.opening && this.helper && !this.helper.hasEnded) return this.helper;
    return (this.opening ??= this.open().finally(() => (this.opening = undefined)));
  }

  private async open(): Promise<HelperProcess> {
    const helper = (this.helper = new HelperProcess(this.timeoutSeconds));
    openHsmTokens.add(this);
    try {
      await helper.send({ kind: 'open', ...this.access });
      return helper;
    } catch (thrown) {
      await helper.close('it could not be opened');
      throw this.backOff(signetErrorOrRethrow(thrown));
    }
  }

  /**
   * Records a failure, so that calls fail at once for `RETRY_MS`, and returns the error to throw. A refused PIN is
   * never retried, because further attempts could lock the token.
   */
  private backOff({ problem: { code, message, fix } }: SignetError): SignetError {
    const detail =
      code === 'HSM_UNAVAILABLE' ? `The token "${this.access.tokenLabel}" cannot be used: ${message}.` : message;
    this.failure = {
      problem: problem(code, detail, { fix }),
      until: code === 'HSM_PIN_REFUSED' ? Infinity : performance.now() + RETRY_MS,
    };
    return SignetError.from(this.failure.problem);
  }
}
