import type { Check } from '../../util/checks.js';
import type { Problem } from '../../util/errors.js';

/** What `inspect` found: the JSON of `signet inspect`. */
export interface Report {
  readonly kind: 'message' | 'metadata' | 'keystore' | 'certificates' | 'unknown';
  /** True only for what was checked and passed. What was merely decoded is neither accepted nor a problem. */
  readonly accepted: boolean;
  readonly checks: readonly Check[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The fields of its kind. */
  readonly [field: string]: unknown;
}
