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
   * True only if the input was checked and passed. It is false, even without problems, for a message that was inspected
   * without an endpoint, and for certificates without trust anchors, because such input is only decoded.
   */
  readonly accepted: boolean;
  readonly checks: readonly Check[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The other fields depend on `kind`. */
  readonly [field: string]: unknown;
}
