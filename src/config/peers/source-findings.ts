import type { ErrorCode } from '../../util/error-codes.js';
import type { Problem } from '../../util/errors.js';
import type { LazyWarning } from '../checks/warnings.js';
import type { Findings } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';
import type { DeclaredSource } from './sources.js';

/** The most warnings with one error code that are shown for one metadata source. */
export const WARNINGS_SHOWN = 5;

/**
 * Collects the findings about one metadata source. An aggregate could cause thousands of warnings with one code, so
 * those beyond `WARNINGS_SHOWN` are only counted.
 */
export class SourceFindings {
  private readonly counts = new Map<ErrorCode, number>();

  constructor(
    private readonly source: DeclaredSource,
    private readonly findings: Findings,
  ) {}

  /**
   * Reports an error. If the source is a metadata URL (`remote`), the error is not fatal, because a publisher must not
   * be able to prevent a start.
   */
  error(path: JsonPath, error: Problem): void {
    this.findings[this.source.remote ? 'nonFatalError' : 'error'](this.source.declared.json.place(path), error);
  }

  warn([code, describe]: LazyWarning): void {
    const count = (this.counts.get(code) ?? 0) + 1;
    this.counts.set(code, count);
    if (count <= WARNINGS_SHOWN)
      this.findings.warn(this.source.declared.json.place([this.source.sourceProperty]), describe());
  }

  /** Reports how many warnings of each code were not shown. */
  reportHiddenCounts(): void {
    const { declared, sourceProperty } = this.source;
    for (const [code, count] of this.counts) {
      if (count > WARNINGS_SHOWN)
        declared.warn(
          this.findings,
          [sourceProperty],
          code,
          `There are ${count - WARNINGS_SHOWN} more of these in "${declared.key}".`,
        );
    }
  }
}
