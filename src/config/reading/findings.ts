import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';
import { memoize } from '../../util/memoize.js';

export interface Place {
  /**
   * The file. If an embedding application passed the configuration as a list of objects, this describes the object
   * instead, such as `SamlMetadata "acme"`.
   */
  readonly file?: string;
  readonly line?: number;
  readonly property?: string;
}

/**
 * An error or a warning about the configuration, with the file, line and property that it concerns.
 *
 * @example
 * const describe = ({ file, line, message }: Finding) => `${file}:${line}: ${message}`;
 * console.warn(signet.warnings.map(describe));
 */
export type Finding = Problem & Place;

const identityOf = memoize((finding: Finding) => JSON.stringify(finding));

/** Collects a configuration's errors and warnings, so that they can all be reported at once. */
export class Findings {
  /** Errors that prevent the configuration from loading. */
  readonly problems: Finding[] = [];
  /**
   * Errors that affect only one peer. The rest of the configuration still loads, so that no peer can prevent a start.
   */
  readonly peerErrors: Finding[] = [];
  readonly warnings: Finding[] = [];
  /**
   * The time from which the same configuration might give different findings, so that a cached result must be computed
   * again. Infinity means that the findings do not depend on the time.
   */
  staleAt = Infinity;
  private seen?: Set<string>;

  /**
   * Records an error that prevents loading. It returns undefined, so that a caller can report and give up in one
   * statement.
   */
  error(place: Place, problem: Problem): undefined {
    this.add(this.problems, { ...problem, ...place });
  }

  /** Records an error in `peerErrors`, which does not prevent loading. */
  nonFatalError(place: Place, problem: Problem): undefined {
    this.add(this.peerErrors, { ...problem, ...place });
  }

  warn(place: Place, problem: Problem): undefined {
    this.add(this.warnings, { ...problem, ...place });
  }

  /**
   * Lowers `staleAt` to the earliest of these times that has not passed. Each is a time at which the findings would
   * change, such as when a certificate expires.
   */
  markStaleAtNext(now: number, ...instants: readonly number[]): void {
    for (const instant of instants) if (instant >= now) this.staleAt = Math.min(this.staleAt, instant);
  }

  /** Runs a step. If it throws a SignetError, that becomes an error at this place, and the result is undefined. */
  async attempt<T>(place: () => Place, step: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await step();
    } catch (thrown) {
      return this.error(place(), signetErrorOrRethrow(thrown).problem);
    }
  }

  /** Adds the other collection's findings. Its `staleAt` is not copied. */
  merge({ problems, peerErrors, warnings }: Findings): this {
    for (const finding of peerErrors) this.add(this.peerErrors, finding);
    for (const finding of problems) this.add(this.problems, finding);
    for (const finding of warnings) this.add(this.warnings, finding);
    return this;
  }

  /** Duplicates are dropped, so that an object that several endpoints use is reported once. */
  private add(list: Finding[], finding: Finding): void {
    const identity = identityOf(finding);
    this.seen ??= new Set();
    if (!this.seen.has(identity)) list.push(finding);
    this.seen.add(identity);
  }
}

export function placeText({ file, line, property }: Place): string {
  return [file && (line ? `${file}:${line}` : file), property].filter(Boolean).join(': ');
}

export function logFindings(
  log: Logger,
  { problems, warnings }: Record<'problems' | 'warnings', readonly Finding[]>,
): void {
  const write = (level: 'error' | 'warn', { message, ...fields }: Finding): void => log[level](fields, message);
  for (const finding of problems) write('error', finding);
  for (const finding of warnings) write('warn', finding);
}
