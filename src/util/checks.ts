import { MAX_DETAIL_LENGTH, type Problem, type SignetError, signetErrorOrRethrow } from './errors.js';

/**
 * The result of one validation step. A failed step also has an error code, a cause and a fix.
 *
 * @example
 * const { checks } = await signet.inspect(await readFile('response.xml'), { endpoint: 'sp' });
 * const failed: Check | undefined = checks.find(({ verdict }) => verdict === 'failed');
 */
export interface Check extends Partial<Problem> {
  readonly name: string;
  readonly verdict: 'passed' | 'failed' | 'skipped';
  /** What the step found. It never contains an attribute value or a secret, because the console shows it. */
  readonly detail?: string;
}

/**
 * Records the validation steps of one request. A running endpoint and the diagnostic command `inspect` use the same
 * validation code, so both record the same steps.
 */
export class Checks {
  readonly entries: Check[] = [];
  readonly warnings: Problem[] = [];

  /** Runs a step and records whether it passed. A failure is thrown again. `describe` gives a passed step's detail. */
  run<T>(name: string, step: () => T, describe?: (result: T) => string | undefined): T {
    try {
      const result = step();
      this.pass(name, describe?.(result));
      return result;
    } catch (thrown) {
      throw this.fail(name, signetErrorOrRethrow(thrown));
    }
  }

  /** Like `run`, for an asynchronous step. */
  async runAsync<T>(name: string, step: Promise<T>, describe?: (result: T) => string | undefined): Promise<T> {
    try {
      const result = await step;
      this.pass(name, describe?.(result));
      return result;
    } catch (thrown) {
      throw this.fail(name, signetErrorOrRethrow(thrown));
    }
  }

  /**
   * Runs all of these independent checks even if some fail, so that an admin sees every failure at once, and then
   * throws the first failure. The keys are the checks' names, and a string that a check returns is its detail.
   */
  all(steps: Record<string, () => string | void>): void {
    let firstFailure: SignetError | undefined;
    for (const [name, step] of Object.entries(steps)) {
      try {
        this.pass(name, step() ?? undefined);
      } catch (thrown) {
        const error = this.fail(name, signetErrorOrRethrow(thrown));
        firstFailure ??= error;
      }
    }
    if (firstFailure) throw firstFailure;
  }

  pass(name: string, detail?: string): void {
    this.entries.push({ name, verdict: 'passed', detail: detail?.slice(0, MAX_DETAIL_LENGTH) });
  }

  fail(name: string, error: SignetError): SignetError {
    this.entries.push({ name, verdict: 'failed', ...error.problem });
    return error;
  }

  skip(name: string, reason: string): void {
    this.entries.push({ name, verdict: 'skipped', detail: reason });
  }
}
