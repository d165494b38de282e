import type { PolicyInputs } from '../../security/cert-path/policies.js';
import { TrustEngine } from '../../security/cert-path/trust-engine.js';
import { type Crl, crlWarnings } from '../../security/revocation/crl.js';
import { buildChain, Certificate } from '../../security/x509/certificate.js';
import type { LegacyAlgorithm } from '../../security/x509/keys.js';
import { Checks } from '../../util/checks.js';
import { problem, SignetError } from '../../util/errors.js';
import { pluralize } from '../../util/text.js';
import type { Report } from './report.js';
import { certificateView, reportOn } from './reporting.js';

export interface ChainOptions {
  readonly anchors: readonly Certificate[];
  readonly crls: readonly Crl[];
  /** The weak algorithms that are accepted, although they are refused by default. */
  readonly legacy: readonly LegacyAlgorithm[];
  readonly now: number;
  /** The requirements on certificate policies (RFC 5280, section 6.1.1). */
  readonly policy?: PolicyInputs;
}

/**
 * Validates a certificate chain in the same way as an endpoint validates the certification path of a message's signer.
 * The input must start with the signer's certificate, and the other certificates can be in any order.
 */
export function inspectCertificates(
  input: Buffer,
  { anchors, crls, legacy, now, policy }: ChainOptions,
): Promise<Report> {
  const checks = new Checks();
  const fields = { verified: false, path: [] as string[], certificates: [] as object[] };
  const subjects = (path: readonly Certificate[]): string[] => path.map(({ summary }) => summary.subject);
  return reportOn('certificates', checks, fields, () => {
    // A PEM file with only a private key was probably meant as a keystore, so the error explains the keystore format.
    if (!input.includes('BEGIN CERTIFICATE-') && input.includes('PRIVATE KEY-'))
      throw new SignetError('KEYSTORE_IS_PEM');
    const [signer, ...otherCertificates] = checks.run(
      'Decode',
      () => Certificate.parseFile(input),
      ({ length }) => pluralize(length, 'certificate'),
    );
    if (!signer) return;
    fields.certificates = [signer, ...otherCertificates].map(({ summary }) => certificateView(summary));
    if (input.includes('PRIVATE KEY-'))
      checks.warnings.push(
        problem('KEYSTORE_IS_PEM', 'The file holds a private key too. As a keystore, it must be PKCS#12.'),
      );
    if (anchors.length === 0) {
      fields.path = subjects(buildChain(signer, otherCertificates));
      checks.skip('Path validation', 'unverified, because no --anchor was given');
      checks.warnings.push(problem('UNVERIFIED'));
      return;
    }
    checks.warnings.push(...crlWarnings(crls, now));
    const trustEngine = new TrustEngine({
      certificates: anchors,
      validatePaths: true,
      // An empty list puts no restriction on the signer's subject.
      signerSubjects: [],
      crls,
      legacy,
      policy,
    });
    const { path, policies } = checks.run(
      'Path validation',
      () => trustEngine.accept(signer, otherCertificates, now),
      ({ basis }) => `trusted by ${basis}`,
    );
    if (crls.length === 0) checks.skip('Revocation', 'no --crl was given');
    Object.assign(fields, { verified: true, path: subjects(path), policies });
    // `policy.policies` are the policies that the user asked for, and `policies` are those that are valid for the path.
    // RFC 5280 accepts a path without a valid policy unless an explicit policy is required, so this is only a warning.
    if (policy?.policies && policies?.length === 0)
      checks.warnings.push(
        problem('CERTIFICATE_POLICY_UNMET', 'None of the policies holds, but no explicit policy is required.', {
          fix: 'Add --require-explicit-policy to insist on one.',
        }),
      );
  });
}
