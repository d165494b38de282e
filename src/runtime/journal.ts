import type { Check } from '../base/checks.js';
import { clip, type Problem, type SignetError } from '../errors.js';
import type { Exchange } from '../saml/exchange.js';
import type { Logger } from './log.js';

/**
 * One login, logout, query or refusal, for the console. It names no user: an ID is often an attribute value, and a
 * typed name is sometimes a password.
 */
export interface Entry {
  readonly reference: string;
  readonly time: number;
  readonly event: 'login' | 'logout' | 'query' | 'refusal';
  readonly endpoint?: string;
  readonly route: string;
  readonly address: string;
  readonly message?: string;
  readonly peer?: string;
  readonly problem?: Problem;
  readonly unconfirmed?: readonly string[];
  readonly checks: readonly Check[];
  readonly warnings: readonly Problem[];
}

export const KEPT_EXCHANGES = 200;
const MAX_KEPT_CHECKS = 100;

const SUMMARIES = { login: 'Logged in', logout: 'Logged out', query: 'Query answered' };

/** Writes the audit line of each exchange, and keeps the latest for the console. */
export class Journal {
  private readonly entries: Entry[] = [];
  /** Set by the metrics, when there is an admin listener. */
  observer?: (entry: Entry) => void;

  constructor(private readonly log: Logger) {}

  /** Newest first. */
  get latest(): Entry[] {
    return this.entries.toReversed();
  }

  /** A step on the way, such as showing the login form, is not recorded. */
  record(exchange: Exchange, endpoint: string | undefined, route: string, thrown?: SignetError): void {
    const { reference, now, checks, browser, audit } = exchange;
    const problem = (thrown ?? audit.refusal)?.problem;
    const event: Entry['event'] | undefined = problem ? 'refusal' : audit.event;
    if (!event) return;
    const { message, peer, unconfirmed } = audit;
    const line = {
      event,
      reference,
      endpoint,
      route,
      address: browser.address,
      message,
      peer,
      unconfirmed,
    };
    const user = audit.user && clip(audit.user, 300);
    const failed = checks.entries.filter(
      ({ verdict, message: said }) => verdict === 'failed' && said !== problem?.message,
    );
    const others =
      failed.length > 0
        ? { failedChecks: failed.map(({ name, code, message: cause }) => ({ name, code, cause })) }
        : undefined;
    if (problem) {
      const { message: cause, ...particulars } = problem;
      this.log[(thrown?.httpStatus ?? 400) >= 500 ? 'error' : 'warn'](
        { ...line, user, ...particulars, ...others },
        cause,
      );
    } else if (audit.event) this.log.info({ ...line, user, ...others }, SUMMARIES[audit.event]);

    const entry = {
      ...line,
      time: now,
      problem,
      checks: checks.entries.slice(0, MAX_KEPT_CHECKS),
      warnings: checks.warnings,
    };
    if (this.entries.push(entry) > KEPT_EXCHANGES) this.entries.shift();
    this.observer?.(entry);
  }
}
