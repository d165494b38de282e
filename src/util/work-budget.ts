import { SignetError } from './errors.js';
import { DEFAULT_LIMITS, type Limits } from './limits.js';

/**
 * The cost of each kind of step, in units of about one microsecond of CPU. After changing a cost, run the benchmark's
 * `limits` part, which checks that no hostile input costs more than twice the largest valid Response.
 */
export const COST = {
  parsedCharacter: 0.02,
  parsedNode: 3.5,
  parsedText: 2.4,
  parsedReference: 0.5,
  /** The parser compares each attribute with the others of its element. */
  attributePair: 0.01,
  canonicalNode: 2.5,
  /** Charged for each node, times the number of namespace declarations in scope at that node. */
  namespaceInScope: 0.02,
  canonicalCharacter: 0.012,
  /** xml-crypto calls a function for each character that it escapes. */
  escapedCharacter: 0.7,
  hashedCharacter: 0.005,
  /** The cost of setting up a cipher and a parser for one encrypted element. */
  encryptedElement: 120,
  /** The cost of reading one ephemeral public key that a sender supplies for key agreement. */
  ephemeralKey: 2500,
  /** The cost of reading one presented certificate, or of one step in a certificate path search. */
  certificate: 500,
  /** The cost of parsing one byte of a certificate's ASN.1 in JavaScript. */
  certificateByte: 4,
  nameConstraintPair: 2,
  subjectConfirmation: 100,
  /** Charged for each instruction of a pattern, times each character of the text. */
  patternStep: 0.02,
  /** The cost of one unit of `RuleBudget`, the separate budget that limits a rule (a CEL expression). */
  ruleUnit: 0.01,
  comparison: 0.3,
} as const;

/** The default budget is enough for a Response with 2 MiB of ordinary attributes that is encrypted and signed twice. */
const DEFAULT_BUDGET = 750_000;

/** An RSA private-key operation costs this many times as much as a verification with the same key. */
const PRIVATE_KEY_FACTOR = 25;

interface KeySize {
  readonly type: string;
  readonly bits: number;
}

/** Returns the cost of verifying one signature with this key, in the units of COST. */
export const verificationCost = ({ type, bits }: KeySize): number =>
  type === 'ec' ? (bits <= 256 ? 200 : bits * 5) : 30 + (bits / 256) ** 2;

export const privateKeyCost = (key: KeySize): number =>
  verificationCost(key) * (key.type === 'ec' ? 1 : PRIVATE_KEY_FACTOR);

/**
 * The CPU work that one request may cause. All steps share it, so that their separate limits cannot multiply. It counts
 * steps rather than time, so that a message gets the same result on a busy machine.
 */
export class WorkBudget {
  private remaining: number;

  /** `fraction` scales the budget down, for a request that handles several messages. */
  constructor(
    private readonly limits: Limits,
    fraction = 1,
  ) {
    // The budget grows in proportion if the admin has raised the limits on a message's size.
    const scale = Math.max(
      1,
      limits.messageBytes / DEFAULT_LIMITS.messageBytes,
      limits.messageNodes / DEFAULT_LIMITS.messageNodes,
    );
    this.remaining = (DEFAULT_BUDGET * fraction * scale * limits.requestWorkPercent) / 100;
  }

  get isExhausted(): boolean {
    return this.remaining < 0;
  }

  /**
   * Deducts `cost`. It throws when the budget is exhausted, and on every later call. Call it before the work if the
   * cost is known in advance. `step` completes the phrase "The request ran out of work while ...".
   */
  spend(cost: number, step: string): void {
    if ((this.remaining -= cost) >= 0) return;
    const note = `The limit on the work for one request is set by limits.requestWorkPercent (${this.limits.requestWorkPercent}).`;
    throw new SignetError('LIMIT_EXCEEDED', `The request ran out of work while ${step}. ${note}`, {
      fix: 'Have the peer send less, or raise Server.limits.requestWorkPercent.',
    }).telling(note);
  }
}
