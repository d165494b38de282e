import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { WorkBudget } from '../../util/work-budget.js';
import type { Certificate } from '../x509/certificate.js';
import { type LegacyAlgorithm, requireAcceptableKey } from '../x509/keys.js';
import { isSignedBy } from '../x509/signed-data.js';
import { x509 } from '../x509/structures.js';
import { checkNameConstraints } from './name-constraints.js';

/** extKeyUsage is recognised but not enforced, because no extended key usage is defined for SAML. */
const recognizedExtensions = (): string[] => [
  x509().id_ce_basicConstraints,
  x509().id_ce_keyUsage,
  x509().id_ce_subjectAltName,
  x509().id_ce_nameConstraints,
  x509().id_ce_certificatePolicies,
  x509().id_ce_policyMappings,
  x509().id_ce_policyConstraints,
  x509().id_ce_inhibitAnyPolicy,
  x509().id_ce_cRLDistributionPoints,
  x509().id_ce_extKeyUsage,
];

export function checkDates({ label, summary: { notBefore, notAfter } }: Certificate, now: number): void {
  if (now >= notBefore && now <= notAfter) return;
  const times = { expected: `${formatInstant(notBefore)} to ${formatInstant(notAfter)}`, received: formatInstant(now) };
  throw now < notBefore
    ? new SignetError('CERTIFICATE_NOT_YET_VALID', `${label} is not valid before ${formatInstant(notBefore)}.`, times)
    : new SignetError('CERTIFICATE_EXPIRED', `${label} expired at ${formatInstant(notAfter)}.`, times);
}

export function checkExtensions({ label, details }: Certificate): void {
  const unknownExtension = details.extensions.find(
    ({ extnID, critical }) => critical && !recognizedExtensions().includes(extnID),
  );
  if (unknownExtension)
    throw new SignetError(
      'CERTIFICATE_EXTENSION_UNKNOWN',
      `${label} has the unknown critical extension ${unknownExtension.extnID}.`,
    );
}

/** True if the subject and the issuer are the same name, as in a root or in a CA's key rollover certificate. */
const isSelfIssued = ({ details }: Certificate): boolean => details.subject.id === details.issuer.id;

/** Throws unless `issuer` is a CA that may have `certificatesBelow` under it. The signer is first in that list. */
function checkMayIssue(issuer: Certificate, certificatesBelow: readonly Certificate[]): void {
  const constraints = issuer.details.extension(x509().id_ce_basicConstraints, x509().BasicConstraints);
  if (!constraints?.cA) {
    throw new SignetError(
      'CERTIFICATE_NOT_CA',
      `${issuer.label} issued another certificate, but its basicConstraints does not say cA.`,
    );
  }
  if (!issuer.details.allowsUsage('keyCertSign')) {
    throw new SignetError(
      'CERTIFICATE_KEY_USAGE',
      `${issuer.label} issued another certificate, but its key usage lacks keyCertSign.`,
    );
  }
  // pathLenConstraint counts neither the signer's certificate nor self-issued certificates.
  const intermediateCount = certificatesBelow.slice(1).filter((certificate) => !isSelfIssued(certificate)).length;
  if (intermediateCount > Number(constraints.pathLenConstraint ?? Infinity)) {
    const constraintText = `allows ${constraints.pathLenConstraint} CAs below it by its path length constraint`;
    throw new SignetError(
      'CERTIFICATE_PATH_LENGTH',
      `${issuer.label} ${constraintText}, but the path has ${intermediateCount}.`,
    );
  }
}

/**
 * Verifies the signatures in a path that is ordered from the signer to the trust anchor. It starts at the anchor, so
 * that no certificate's extensions are used before a trusted key has verified it.
 */
export function checkSignatures(path: readonly Certificate[], legacy: readonly LegacyAlgorithm[]): void {
  path.toReversed().reduce((issuer, certificate) => {
    requireAcceptableKey(issuer.summary.key, legacy, issuer.label);
    if (isSignedBy(certificate.details.signedData, issuer.publicKey, legacy, certificate.label)) return certificate;
    const issuerKeyText = `the key of "${issuer.summary.subject}"`;
    throw new SignetError(
      'CERTIFICATE_SIGNATURE_INVALID',
      `${certificate.label} has a signature that ${issuerKeyText} does not verify.`,
    );
  });
}

/**
 * Applies RFC 5280 section 6.1 to a path from the signer to the anchor. The anchor's own dates and constraints apply
 * too (RFC 5937), because the anchor is often an intermediate CA.
 */
export function checkRules(path: readonly Certificate[], now: number, budget?: WorkBudget): void {
  for (const [depth, certificate] of [...path.entries()].reverse()) {
    checkDates(certificate, now);
    checkExtensions(certificate);
    // Depth 0 is the signer, and every other certificate must be a CA.
    if (depth > 0) checkMayIssue(certificate, path.slice(0, depth));
    // Name constraints do not apply to a self-issued CA certificate (RFC 5280 section 6.1.3 b).
    if (depth > 0 && isSelfIssued(certificate)) continue;
    for (const authority of path.slice(depth + 1)) checkNameConstraints(certificate, authority, budget);
  }
}
