import { ERROR_CODES, type ErrorCode } from './error-codes.js';

export type { ErrorCode };

/**
 * An error or a warning as admins see it in the log, the console, `check` and `inspect`.
 *
 * @example
 * const describe = ({ code, message, fix }: Problem) => `${code}: ${message} ${fix}`;
 */
export interface Problem {
  readonly code: ErrorCode;
  readonly message: string;
  readonly fix: string;
  readonly expected?: string;
  readonly received?: string;
}

/** The optional details of one occurrence of an error. */
export interface Particulars {
  readonly expected?: string;
  readonly received?: string;
  /** Advice that replaces the general advice for the error code. */
  readonly fix?: string;
}

export const MAX_DETAIL_LENGTH = 1500;

/**
 * Shortens text that the sender of a request chose. The result is always a copy, even if the text is short, because V8
 * may store a substring as a slice that keeps the whole original message in memory.
 */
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

/**
 * The type of every error that Signet reports. `code`, `message` and `problem` are for admins. Show the sender only
 * `publicCode` and `publicMessage`.
 *
 * @example
 * const textForUser = (error: unknown) => (error instanceof SignetError ? error.publicMessage : 'The login failed.');
 */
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

  /** The same value as `httpStatus`, under the name that Express's error handler reads. */
  get statusCode(): number {
    return this.httpStatus;
  }

  get httpStatus(): number {
    return ERROR_CODES[this.publicCode].httpStatus;
  }

  /**
   * Appends a note to the message that the sender sees. The note must contain no secret and no text that the sender
   * chose.
   */
  telling(note: string): this {
    this.publicMessage += ` ${note}`;
    return this;
  }

  /** Reports this error to the sender under another code, while the log keeps the real cause. */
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

/**
 * For use in a `catch`: returns a SignetError, and rethrows anything else, because any other exception is a bug in
 * Signet.
 */
export function signetErrorOrRethrow(thrown: unknown): SignetError {
  if (thrown instanceof SignetError) return thrown;
  throw thrown;
}

/**
 * Runs library code that throws its own errors on bad input, and converts them to a SignetError with the given code.
 */
export function withErrorCode<T>(code: ErrorCode, subject: string, step: () => T): T {
  try {
    return step();
  } catch (thrown) {
    throw thrown instanceof SignetError ? thrown : new SignetError(code, `${subject}: ${messageOf(thrown)}`);
  }
}
