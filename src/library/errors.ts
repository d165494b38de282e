import { type Finding, placeText } from '../config/reading/findings.js';
import { SignetError } from '../util/errors.js';
import { escapeControls } from '../util/text.js';

const MAX_PROBLEMS_IN_MESSAGE = 10;

function formatFinding(finding: Finding): string {
  const { code, message, fix } = finding;
  return `${[placeText(finding), code].filter(Boolean).join(': ')}: ${message} ${fix}`;
}

/**
 * The error for a configuration that was rejected. Its own code and details are those of the first of its `problems`.
 *
 * @example
 * try {
 *   await signet.update('./config');
 * } catch (error) {
 *   if (!(error instanceof ConfigError)) throw error;
 *   for (const { message, fix } of error.problems) console.error(message, fix);
 * }
 */
export class ConfigError extends SignetError {
  override readonly name = 'ConfigError';

  constructor(
    /** Every error in the configuration, each with its location and its fix. */
    readonly problems: readonly Finding[],
    readonly warnings: readonly Finding[] = [],
  ) {
    super(problems[0]?.code ?? 'CONFIG_INVALID_VALUE', problems[0]?.message, problems[0]);
    const lines = problems.slice(0, MAX_PROBLEMS_IN_MESSAGE).map(formatFinding);
    this.message = [`The configuration has ${problems.length} ${problems.length === 1 ? 'fault' : 'faults'}:`, ...lines]
      .map(escapeControls)
      .join('\n');
  }
}
