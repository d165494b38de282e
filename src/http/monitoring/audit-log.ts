import type { AuditEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import type { Check } from '../../util/checks.js';
import type { ErrorCode, Problem, SignetError } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';

type EventName = AuditEvent['event'] | 'query' | 'refusal';
type AuditLine = Omit<AuditEvent, 'event'> & { readonly event: EventName; readonly problem?: Problem };

/**
 * One login, logout, query or refused request, as the admin console shows it. It names no user. The console must show
 * neither attribute values nor passwords, but a user ID is often an attribute value, and people sometimes type their
 * password as the user name.
 */
export interface ConsoleEntry {
  /** The ID of the request, as shown on its error page and in the log. */
  readonly reference: string;
  readonly time: number;
  readonly event: EventName;
  readonly endpoint?: string;
  readonly route: string;
  readonly address: string;
  /** The type of the SAML message, such as "Response". */
  readonly message?: string;
  readonly peer?: string;
  readonly problem?: Problem;
  /** The peers that did not confirm a logout. */
  readonly unconfirmed?: readonly string[];
  readonly checks: readonly Check[];
  readonly warnings: readonly Problem[];
}

/** How many of the latest entries the console keeps. The console calls an entry an exchange. */
export const KEPT_EXCHANGES = 200;
const MAX_KEPT_CHECKS = 100;
const MAX_USER_LENGTH = 300;

const SUMMARIES = {
  authentication: 'Authenticated',
  login: 'Logged in',
  logout: 'Logged out',
  query: 'Query answered',
  account: 'Account changed',
  refusal: 'Refused',
};

/**
 * The codes of the warnings that get their own log line, each with the `event` value of that line. A warning does not
 * stop the request.
 */
const LOGGED_WARNINGS: Partial<Record<ErrorCode, string>> = {
  SCOPE_MISMATCH: 'scope',
  LOGOUT_SUBJECT_MISMATCH: 'mismatch',
  NAME_ID_WHITE_SPACE: 'white-space',
};

/** Returns a request's log lines, in the order that the events happened. */
function linesOf({ audit }: RequestContext, thrown: SignetError | undefined): AuditLine[] {
  const { event, user, peer } = audit;
  // After a server error, the browser gets neither the assertion nor the session cookie, so no login is logged.
  const isServerError = thrown !== undefined && thrown.httpStatus >= 500;
  const lines: AuditLine[] = (audit.events ?? []).filter(
    (auditEvent) => !isServerError || auditEvent.event !== 'login',
  );
  // `audit.refusal` is an error that was answered with a SAML status or a form instead of being thrown.
  const problem = (thrown ?? audit.refusal)?.problem;
  if (problem) lines.push({ event: 'refusal', user, peer, problem });
  // A successful logout or query gets a line, unless `audit.events` already has one.
  else if (event && !lines.some((line) => line.event === event)) lines.push({ event, user, peer });
  return lines;
}

/** Writes the audit lines of each request, and keeps the latest for the console. */
export class AuditLog {
  /**
   * Entries are kept as JSON text, which copies their strings. In V8 a substring can refer to the string that it was
   * cut from, so a check's text could otherwise keep a whole SAML message in memory.
   */
  private readonly entries: string[] = [];
  /**
   * Receives each entry and its request's duration, for the metrics. It is set only if the admin console is enabled, so
   * its absence also means that no entries need to be kept.
   */
  observer?: (entry: ConsoleEntry, seconds: number) => void;

  constructor(private readonly log: Logger) {}

  /** The kept entries, newest first. */
  get latest(): ConsoleEntry[] {
    return this.entries.map((json) => JSON.parse(json) as ConsoleEntry).reverse();
  }

  /** Logs a request's events. An intermediate step, such as showing the login form, has none. */
  record(context: RequestContext, routeEndpoint: string | undefined, route: string, thrown?: SignetError): void {
    const { reference, now: time, checks, browser, audit } = context;
    for (const [code, event] of checks.warnings.length > 0 ? Object.entries(LOGGED_WARNINGS) : []) {
      const warning = checks.warnings.find((candidate) => candidate.code === code);
      if (!warning) continue;
      const { message: cause, ...fieldsOfProblem } = warning;
      this.log.warn({ event, reference, endpoint: routeEndpoint, peer: audit.peer, ...fieldsOfProblem }, cause);
    }
    const lines = linesOf(context, thrown);
    for (const line of lines) {
      const { event, endpoint = routeEndpoint, peer, user, problem, ...details } = line;
      const isLast = line === lines.at(-1);
      const unconfirmed = event === 'logout' || problem ? audit.unconfirmed : undefined;
      const sharedFields = {
        event,
        reference,
        endpoint,
        route,
        address: browser.address,
        message: audit.message,
        peer,
        unconfirmed,
      };
      const fields = {
        ...sharedFields,
        user: user?.slice(0, MAX_USER_LENGTH),
        ...details,
        failedChecks: isLast ? otherFailures(checks.entries, problem) : undefined,
      };
      if (problem) {
        const { message: cause, ...fieldsOfProblem } = problem;
        this.log[(thrown?.httpStatus ?? 400) >= 500 ? 'error' : 'warn']({ ...fields, ...fieldsOfProblem }, cause);
      } else this.log.info(fields, SUMMARIES[event]);

      if (!this.observer) continue;
      const entry = {
        ...sharedFields,
        time,
        problem,
        checks: checks.entries.slice(0, MAX_KEPT_CHECKS),
        warnings: checks.warnings,
      };
      // An `authentication` event (a correct password or second factor) is usually followed by a `login` event in the
      // same request. The console keeps it only if nothing followed, so that one login is not listed twice.
      if ((isLast || event !== 'authentication') && this.entries.push(JSON.stringify(entry)) > KEPT_EXCHANGES)
        this.entries.shift();
      this.observer(entry, (context.clock() - time) / 1000);
    }
  }
}

/**
 * Returns the failed checks other than the one that caused the refusal, such as each peer that a logout did not reach.
 */
function otherFailures(checks: readonly Check[], refusalProblem: Problem | undefined): object[] | undefined {
  const failed = checks.filter(({ verdict, message }) => verdict === 'failed' && message !== refusalProblem?.message);
  return failed.length > 0 ? failed.map(({ name, code, message }) => ({ name, code, cause: message })) : undefined;
}
