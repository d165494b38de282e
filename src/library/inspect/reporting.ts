import type { CertificateSummary } from '../../security/x509/certificate.js';
import { describeKey } from '../../security/x509/keys.js';
import type { Checks } from '../../util/checks.js';
import { signetErrorOrRethrow } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { Report } from './report.js';

/**
 * Calls `inspect`, and builds the report from the `checks` and `fields` that it has filled in. If `inspect` throws a
 * SignetError, the report has the results up to that point, and the error as a failed check.
 */
export async function reportOn(
  kind: Report['kind'],
  checks: Checks,
  fields: Record<string, unknown>,
  inspect: () => unknown,
): Promise<Report> {
  try {
    await inspect();
  } catch (thrown) {
    const error = signetErrorOrRethrow(thrown);
    // An error that was thrown inside a named check is already recorded, and must not be listed twice.
    if (!checks.entries.some(({ code, message }) => code === error.code && message === error.message))
      checks.fail('Content', error);
  }
  // Only a failed check has an error code.
  const problems = checks.entries.flatMap(({ code, message = '', fix = '', expected, received }) =>
    code ? [{ code, message, fix, expected, received }] : [],
  );
  return {
    kind,
    // `verified` is false if the input was only decoded or failed verification. Metadata and keystores have no such
    // field.
    accepted: problems.length === 0 && fields.verified !== false,
    ...fields,
    checks: checks.entries,
    problems,
    warnings: checks.warnings,
  };
}

export function certificateView({ subject, fingerprint, key, notBefore, notAfter, isCa }: CertificateSummary): object {
  return {
    subject,
    sha256: fingerprint,
    key: describeKey(key),
    notBefore: formatInstant(notBefore),
    notAfter: formatInstant(notAfter),
    isCa,
  };
}
