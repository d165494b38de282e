import { SignetError } from '../errors.js';

/** What one evaluation may spend. A unit is about 10 ns; a plain filter over 10,000 groups takes a tenth of them. */
const BUDGET = 10_000_000;
const PER_VALUE = 12;
/** The library makes each error with a stack, and with a quotation for which it scans the whole source. */
const [PER_ERROR, PER_ERROR_AND_CHARACTER] = [5000, 4];

/** Counts steps, not time, so that a rule gives the same result on a busy machine. Evaluation is synchronous. */
export class RuleBudget {
  private remaining = 0;
  private errorUnits = 0;
  /** Made once, since a loop that passes over errors may meet it many times. */
  private readonly exhausted = new SignetError('RULE_FAILED', 'it needs more work than a rule may take', {
    fix: 'Filter a long list before looping over it, and put no loop over it inside another.',
  });

  begin(sourceLength: number): void {
    this.remaining = BUDGET;
    this.errorUnits = PER_ERROR + sourceLength * PER_ERROR_AND_CHARACTER;
  }

  /** In the latest evaluation. */
  get spent(): number {
    return BUDGET - this.remaining;
  }

  spend(units: number): void {
    this.remaining -= units;
    if (this.remaining < 0) throw this.exhausted;
  }

  /** Pays ahead for an error that may then be passed over. */
  deposit(): void {
    this.spend(this.errorUnits);
  }

  /** There was no error. A budget that is gone stays gone. */
  refund(): void {
    if (this.remaining >= 0) this.remaining += this.errorUnits;
  }

  /** Pays for reading a value once, whole. */
  chargeForValue(value: unknown, perCharacter = 0.5): void {
    const isText = typeof value === 'string' || value instanceof Uint8Array;
    this.spend(PER_VALUE + (isText ? value.length * perCharacter : 0));
    if (isText || typeof value !== 'object' || value === null) return;
    const parts: Iterable<unknown> = Array.isArray(value) || value instanceof Map ? value : Object.entries(value);
    for (const part of parts) this.chargeForValue(part, perCharacter);
  }
}
