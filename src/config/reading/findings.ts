import { memoize } from '../../base/memo.js';
import { type Problem, signetErrorOrRethrow } from '../../errors.js';

export interface Place {
  /** For a configuration that is a list, the object, such as `SamlMetadata "acme"`. */
  readonly file?: string;
  readonly line?: number;
  readonly property?: string;
}

/** A fault or a warning about the configuration, with where it stands. */
export type Finding = Problem & Place;

const identityOf = memoize((finding: Finding) => JSON.stringify(finding));

/** Collects what is wrong with a configuration, so that it can all be reported at once. */
export class Findings {
  readonly problems: Finding[] = [];
  /** Faults that cost only the peer concerned. The rest still loads, so that no peer can stop a start. */
  readonly peerErrors: Finding[] = [];
  readonly warnings: Finding[] = [];
  /** From then on, the same configuration may give others. */
  staleAt = Infinity;
  private seen?: Set<string>;

  error(place: Place, problem: Problem): undefined {
    this.add(this.problems, { ...problem, ...place });
  }

  peerError(place: Place, problem: Problem): undefined {
    this.add(this.peerErrors, { ...problem, ...place });
  }

  warn(place: Place, problem: Problem): undefined {
    this.add(this.warnings, { ...problem, ...place });
  }

  /** These findings would be others at each of the instants. */
  expireAt(now: number, ...instants: readonly number[]): void {
    for (const instant of instants) if (instant >= now) this.staleAt = Math.min(this.staleAt, instant);
  }

  /** A refusal becomes a fault at this place, and the result undefined. */
  async attempt<T>(place: () => Place, step: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await step();
    } catch (thrown) {
      return this.error(place(), signetErrorOrRethrow(thrown).problem);
    }
  }

  merge({ problems, peerErrors, warnings }: Findings): this {
    for (const finding of peerErrors) this.add(this.peerErrors, finding);
    for (const finding of problems) this.add(this.problems, finding);
    for (const finding of warnings) this.add(this.warnings, finding);
    return this;
  }

  /** An object that several endpoints use is reported once. */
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
