import type { SignetError } from '../errors.js';

/** What the user must still do after a right password or factor. */
export type RemainingStep = 'nothing' | 'second factor' | 'consent';

/** Something that has happened during a request. It gets a log line of its own, whatever happens afterwards. */
export interface AuditEvent {
  readonly event: 'authentication' | 'login' | 'logout' | 'account';
  /** The endpoint’s key, if it may differ from that of the request’s route, as it does in a broker. */
  readonly endpoint?: string;
  readonly user: string | undefined;
  readonly peer?: string;
  /** For `login`: the second factor that the session rests on. */
  readonly factor?: string;
  /** For `account`: what was changed. */
  readonly change?: string;
  /** For `authentication`: the password, or the kind of factor. */
  readonly method?: string;
  /** For `authentication`. It stays unset if the request fails before the policy has been applied. */
  stillRequired?: RemainingStep;
}

/** What a flow learns about its request, for the log and the console. */
export interface Audit {
  events?: AuditEvent[];
  /** The line to write if the request is not refused and has no event of that name. */
  event?: 'logout' | 'query';
  message?: string;
  peer?: string;
  user?: string;
  /** A signature covers all that was read. */
  isSigned?: boolean;
  /** A refusal that was answered in kind, with a SAML status or a form, instead of being thrown. */
  refusal?: SignetError;
  /** The peers whose logout was not confirmed. */
  unconfirmed?: readonly string[];
}

/** Call it only after the event has happened. */
export function recordEvent({ audit }: { readonly audit: Audit }, event: AuditEvent): void {
  (audit.events ??= []).push(event);
}

/** Completes this request’s `authentication` event, if it has one. */
export function recordRemainingStep({ audit }: { readonly audit: Audit }, remaining: RemainingStep): void {
  const authentication = audit.events?.find(({ event }) => event === 'authentication');
  if (authentication) authentication.stillRequired = remaining;
}
