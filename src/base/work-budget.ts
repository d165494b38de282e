import { SignetError } from '../errors.js';
import { DEFAULT_LIMITS, type Limits } from './limits.js';

/**
 * The price of each kind of step, in about a microsecond of CPU. The benchmark’s `limits` part holds the worst input for
 * each to twice the cost of the largest valid Response, so run it after changing one.
 */
export const COST = {
  parsedCharacter: 0.02,
  parsedNode: 3.5,
  parsedText: 2.4,
  parsedReference: 0.5,
  /** The parser compares each attribute with the others of its element. */
  attributePair: 0.01,
  canonicalNode: 0.8,
  canonicalNodeByLibrary: 2.5,
  /** For each node, and each namespace declaration in scope there. */
  namespaceInScope: 0.02,
  canonicalCharacter: 0.012,
  hashedCharacter: 0.005,
  /** Setting up a cipher and a parser for one encrypted element. */
  encryptedElement: 120,
  ephemeralKey: 2500,
  certificate: 500,
  /** Reading a certificate’s ASN.1 in JavaScript. */
  certificateByte: 4,
  nameConstraintPair: 2,
  subjectConfirmation: 100,
  /** For each instruction of a pattern, and each character of the text. */
  patternStep: 0.02,
  /** One unit of rules/work.ts. */
  ruleUnit: 0.01,
  comparison: 0.3,
} as const;

/** It is enough for a Response with 2 MiB of usual attributes, encrypted and signed twice. */
const DEFAULT_BUDGET = 750_000;

/** Every key is priced as a verification. A private-key operation costs `PRIVATE_KEY_FACTOR` times that with RSA. */
const PRIVATE_KEY_FACTOR = 25;

interface KeySize {
  readonly type: string;
  readonly bits: number;
}

export const verificationCost = ({ type, bits }: KeySize): number =>
  type === 'ec' ? (bits <= 256 ? 200 : bits * 5) : 30 + (bits / 256) ** 2;

export const privateKeyCost = (key: KeySize): number =>
  verificationCost(key) * (key.type === 'ec' ? 1 : PRIVATE_KEY_FACTOR);

/**
 * The work that one request may cause, shared by all of its steps, so that their separate limits cannot multiply. It
 * counts steps, not time, so that a message gets the same verdict on a busy machine.
 */
export class WorkBudget {
  private remaining: number;

  /** `share` is the part of a whole request’s budget that this one gets. */
  constructor(
    private readonly limits: Limits,
    fraction = 1,
  ) {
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

  /** Call it before the step wherever the cost is known by then. A budget that is gone stays gone. */
  spend(cost: number, step: string): void {
    if ((this.remaining -= cost) >= 0) return;
    const note = `The limit on the work for one request is set by limits.requestWorkPercent (${this.limits.requestWorkPercent}).`;
    throw new SignetError('LIMIT_EXCEEDED', `The request ran out of work while ${step}. ${note}`, {
      fix: 'Have the peer send less, or raise Server.limits.requestWorkPercent.',
    }).telling(note);
  }
}
