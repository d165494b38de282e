import { SignetError } from '../../util/errors.js';

/**
 * The units of work that one evaluation of a rule (a CEL expression) may use. A unit is about 10 ns, and a simple
 * filter over 10,000 groups uses a tenth of the budget.
 */
const BUDGET = 10_000_000;
/** The units for reading one value, in addition to those for its characters. */
const PER_VALUE = 12;
/**
 * An error costs PER_ERROR units, plus PER_ERROR_SOURCE_CHARACTER for each character of the rule, because the CEL
 * library captures a stack trace and scans the rule's whole source to quote from it.
 */
const PER_ERROR = 5000;
const PER_ERROR_SOURCE_CHARACTER = 4;

/**
 * The budget of the rule being evaluated. It counts steps rather than time, so that a rule gives the same result on a
 * busy machine. Evaluation is synchronous, so one instance serves all rules.
 */
export class RuleBudget {
  private remaining = 0;
  private errorUnits = 0;
  /**
   * The error for an exhausted budget. It is created once, because a loop that ignores errors may throw it many times.
   */
  private readonly exhausted = new SignetError('RULE_FAILED', 'it needs more work than a rule may take', {
    fix: 'Filter a long list before looping over it, and put no loop over it inside another.',
  });

  begin(sourceLength: number): void {
    this.remaining = BUDGET;
    this.errorUnits = PER_ERROR + sourceLength * PER_ERROR_SOURCE_CHARACTER;
  }

  /** The units that the latest evaluation used. */
  get spent(): number {
    return BUDGET - this.remaining;
  }

  spend(units: number): void {
    this.remaining -= units;
    if (this.remaining < 0) throw this.exhausted;
  }

  /**
   * Charges the cost of one error before an operand of "||", "&&", "all" or "exists" runs. Those operators can ignore
   * an error and continue, so there is no opportunity to charge for it afterwards.
   */
  deposit(): void {
    this.spend(this.errorUnits);
  }

  /** Adds the deposit back to the budget when no error occurred. An exhausted budget stays exhausted. */
  refund(): void {
    if (this.remaining >= 0) this.remaining += this.errorUnits;
  }

  /** Charges for reading a whole value once. */
  chargeForValue(value: unknown, perCharacter = 0.5): void {
    const isText = typeof value === 'string' || value instanceof Uint8Array;
    this.spend(PER_VALUE + (isText ? value.length * perCharacter : 0));
    if (isText || typeof value !== 'object' || value === null) return;
    const parts: Iterable<unknown> = Array.isArray(value) || value instanceof Map ? value : Object.entries(value);
    for (const part of parts) this.chargeForValue(part, perCharacter);
  }
}
