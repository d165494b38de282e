import type { CertificateSummary } from '../../security/x509/certificate.js';
import { type ErrorCode, type Problem, problem } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { EXPIRY_WARNING_MS } from '../peers/expiry.js';

/**
 * A warning about something that is valid but probably wrong. Its text is built only if it is shown, because a
 * federation's metadata can cause thousands of warnings.
 */
export type LazyWarning = readonly [code: ErrorCode, describe: () => Problem];

export const lazyWarning = (code: ErrorCode, detail: () => string, fix?: string): LazyWarning => [
  code,
  () => problem(code, detail(), { fix }),
];

/** Yields a warning if the certificate has expired or soon will. `owner` names its endpoint or peer in the message. */
export function* certificateExpiryWarnings(
  { subject, notAfter }: CertificateSummary,
  owner: string,
  now: number,
  fix?: string,
): Generator<LazyWarning> {
  if (notAfter - now >= EXPIRY_WARNING_MS) return;
  const expired = notAfter < now;
  yield lazyWarning(
    expired ? 'CERTIFICATE_EXPIRED' : 'CERTIFICATE_EXPIRING',
    () => `The certificate "${subject}" of ${owner} ${expired ? 'expired' : 'expires'} at ${formatInstant(notAfter)}.`,
    fix,
  );
}
