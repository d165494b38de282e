import type { CertificateSummary } from '../../security/x509/certificate.js';
import { describeKey } from '../../security/x509/keys.js';
import type { Checks } from '../../util/checks.js';
import { signetErrorOrRethrow } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { Report } from './report.js';

/** Runs `inspect`, which fills in `checks` and `fields` as far as it gets, and builds the report. */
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
    if (!checks.entries.some(({ code, message }) => code === error.code && message === error.message))
      checks.fail('Content', error);
  }
  const problems = checks.entries.flatMap(({ code, message = '', fix = '', expected, received }) =>
    code ? [{ code, message, fix, expected, received }] : [],
  );
  return {
    kind,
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
