import { ERROR_CODES, type ErrorCode } from './error-codes.js';

export type { ErrorCode };

/** A fault or a warning as admins see it: in the log, the console, `check` and `inspect`. */
export interface Problem {
  readonly code: ErrorCode;
  readonly message: string;
  readonly fix: string;
  readonly expected?: string;
  readonly received?: string;
}

export interface Particulars {
  readonly expected?: string;
  readonly received?: string;
  /** Replaces the code's general fix. */
  readonly fix?: string;
}

export const MAX_DETAIL_LENGTH = 1500;

/** Details quote what a sender chose, so their length is bounded. Copying frees the message they were cut from. */
export function truncate(text: string, length = MAX_DETAIL_LENGTH): string {
  return Buffer.from(text.length > length ? `${text.slice(0, length)}…` : text).toString();
}

export function problem(code: ErrorCode, detail?: string, { expected, received, fix }: Particulars = {}): Problem {
  return {
    code,
    message: truncate(detail ?? ERROR_CODES[code].message),
    fix: fix ?? ERROR_CODES[code].fix,
    ...(expected === undefined ? {} : { expected: truncate(expected) }),
    ...(received === undefined ? {} : { received: truncate(received) }),
  };
}

/** The one error type. `code`, `message` and `problem` are for admins; show the sender only `publicCode` and `publicMessage`. */
export class SignetError extends Error {
  override readonly name: string = 'SignetError';
  readonly code: ErrorCode;
  readonly problem: Problem;
  publicCode: ErrorCode;
  publicMessage: string;

  constructor(code: ErrorCode, detail?: string, particulars: Particulars = {}) {
    const described = problem(code, detail, particulars);
    super(described.message);
    this.code = this.publicCode = code;
    this.problem = described;
    this.publicMessage = ERROR_CODES[code].message;
  }

  static from({ code, message, ...particulars }: Problem): SignetError {
    return new SignetError(code, message, particulars);
  }

  get expected(): string | undefined {
    return this.problem.expected;
  }

  get received(): string | undefined {
    return this.problem.received;
  }

  get fix(): string {
    return this.problem.fix;
  }

  /** The name under which Express looks for `httpStatus`. */
  get statusCode(): number {
    return this.httpStatus;
  }

  get httpStatus(): number {
    return ERROR_CODES[this.publicCode].httpStatus;
  }

  /** Tells the sender a little more. The note must hold nothing secret and nothing that the sender chose. */
  telling(note: string): this {
    this.publicMessage += ` ${note}`;
    return this;
  }

  /** Makes this failure look like another to the sender, while the log keeps the cause. */
  disguisedAs(code: ErrorCode): this {
    this.publicCode = code;
    this.publicMessage = ERROR_CODES[code].message;
    return this;
  }
}

export function messageOf(thrown: unknown): string {
  if (thrown instanceof AggregateError) return thrown.errors.map(messageOf).join('; ');
  return thrown instanceof Error ? thrown.message : String(thrown);
}

/** For a `catch` that handles refusals: anything else is a fault in Signet, and travels on. */
export function signetErrorOrRethrow(thrown: unknown): SignetError {
  if (thrown instanceof SignetError) return thrown;
  throw thrown;
}

/** Runs library code that throws its own errors on bad input, and names the failure. */
export function withErrorCode<T>(code: ErrorCode, subject: string, step: () => T): T {
  try {
    return step();
  } catch (thrown) {
    throw thrown instanceof SignetError ? thrown : new SignetError(code, `${subject}: ${messageOf(thrown)}`);
  }
}
