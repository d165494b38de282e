import type { Check } from '../../util/checks.js';
import type { Problem } from '../../util/errors.js';

/**
 * The result of `inspect`. It is also the JSON that `signet inspect` prints.
 *
 * @example
 * const report: Report = await signet.inspect(await readFile('login.har'), { endpoint: 'sp' });
 * if (!report.accepted) console.log(report.problems);
 */
export interface Report {
  readonly kind: 'message' | 'metadata' | 'keystore' | 'certificates' | 'unknown';
  /**
   * True only if the input was checked and passed. For input that was only decoded, it is false even without problems.
   */
  readonly accepted: boolean;
  readonly checks: readonly Check[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The other fields depend on `kind`. */
  readonly [field: string]: unknown;
}
