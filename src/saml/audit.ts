import type { SignetError } from '../util/errors.js';

/** What the user must still do after a correct password or second factor. */
export type RemainingStep = 'nothing' | 'second factor' | 'consent';

/**
 * Something that happened during a request. It gets its own log line, even if the request later fails. `authentication`
 * is an accepted credential, `login` a completed login, and `account` a change to a user's account.
 */
export interface AuditEvent {
  readonly event: 'authentication' | 'login' | 'logout' | 'account';
  /**
   * The configured name of the endpoint where the event happened. It is needed if that is not the endpoint that
   * received the request, as when an SP endpoint's ACS completes a proxied login at an IdP endpoint.
   */
  readonly endpoint?: string;
  readonly user: string | undefined;
  readonly peer?: string;
  /** For `login`: the second factor that the session was authenticated with. */
  readonly factor?: string;
  /** For `account`: what was changed. */
  readonly change?: string;
  /** For `authentication`: "password", or the kind of second factor. */
  readonly method?: string;
  /** For `authentication`: what the user must do next. It stays unset if the request fails before that is known. */
  stillRequired?: RemainingStep;
}

/** What a flow records about its request, for the log and the console. */
export interface Audit {
  events?: AuditEvent[];
  /** The kind of log line to write if the request succeeds, unless `events` already has an event of that kind. */
  event?: 'logout' | 'query';
  /** The kind of SAML message that was received, such as "AuthnRequest". */
  message?: string;
  peer?: string;
  user?: string;
  /** True if a signature covers everything that was read from the message. */
  isSigned?: boolean;
  /** An error that was answered with a SAML status or a form, instead of being thrown. */
  refusal?: SignetError;
  /** The peers that did not confirm that they logged the user out. */
  unconfirmed?: readonly string[];
}

/** Records an event for the log. Call it only after the event has happened. */
export function recordEvent({ audit }: { readonly audit: Audit }, event: AuditEvent): void {
  (audit.events ??= []).push(event);
}

/** Sets `stillRequired` on this request's `authentication` event, if there is one. */
export function recordRemainingStep({ audit }: { readonly audit: Audit }, remaining: RemainingStep): void {
  const authentication = audit.events?.find(({ event }) => event === 'authentication');
  if (authentication) authentication.stillRequired = remaining;
}
