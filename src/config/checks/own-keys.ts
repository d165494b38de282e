import { publishesOnlyCa } from '../../saml/outbound/protection.js';
import { validatePath } from '../../security/cert-path/validate-path.js';
import type { Certificate } from '../../security/x509/certificate.js';
import { describeKey, isShortRsa } from '../../security/x509/keys.js';
import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import { expiryThresholds } from '../peers/expiry.js';
import type { Findings } from '../reading/findings.js';
import { certificateExpiryWarnings } from './warnings.js';

const OWN_KEY_FIX =
  'Roll the key over with signet keys rotate, or renew its certificate with signet keys csr and import.';

/**
 * Returns the reason why no valid certification path leads from the signer to an anchor, or undefined if one does.
 * `pool` has the certificates that can serve as intermediates. Legacy algorithms are allowed, because whether to accept
 * them is each peer's decision.
 */
function pathFailure(
  signer: Certificate,
  anchors: readonly Certificate[],
  pool: readonly Certificate[],
  now: number,
): Problem | undefined {
  try {
    validatePath(signer, { anchors, pool, crls: [], legacy: ['SHA1', 'RSA_1024'], now });
    return undefined;
  } catch (thrown) {
    return signetErrorOrRethrow(thrown).problem;
  }
}

/**
 * Warns about an endpoint's own certificates that expire soon or have short keys. If the endpoint's metadata
 * publishes a CA instead of the signing certificate, also checks that peers can build a certification path to that CA.
 */
export function lintOwnKeys({ declared, endpoint }: EndpointPlan, findings: Findings, now: number): void {
  const { signing, publishedSigning, publishedEncryption } = endpoint.credentials;
  for (const { summary } of [...(signing?.chain ?? []), ...publishedSigning, ...publishedEncryption]) {
    findings.markStaleAtNext(now, summary.notBefore, ...expiryThresholds(summary.notAfter));
    for (const [, describe] of certificateExpiryWarnings(summary, `"${endpoint.key}"`, now, OWN_KEY_FIX))
      findings.warn(declared.json.place(['keystore']), describe());
    if (isShortRsa(summary.key))
      declared.warn(
        findings,
        ['keystore'],
        'ALGORITHM_WEAK',
        `"${summary.subject}" has an ${describeKey(summary.key)} key, which is too short.`,
      );
  }
  if (!signing || !publishesOnlyCa(endpoint)) return;
  const aliasesPath = ['keystore', 'signingPublicKeyAliases'];
  const signer = `the signing certificate "${signing.certificate.summary.subject}"`;
  const failure = pathFailure(signing.certificate, publishedSigning, signing.chain, now);
  if (failure)
    return declared.warn(
      findings,
      aliasesPath,
      'SIGNING_KEY_NOT_ANCHORED',
      `No published certificate anchors ${signer}. ${failure.message}`,
    );
  declared.warn(findings, aliasesPath, 'ONLY_CA_PUBLISHED');
  // Without imprintCertificates, a signature carries only the signer's certificate, so peers have no intermediates.
  if (!endpoint.settings.imprintCertificates && pathFailure(signing.certificate, publishedSigning, [], now)) {
    declared.warn(
      findings,
      ['imprintCertificates'],
      'CHAIN_NOT_IMPRINTED',
      `Peers need the certificates between the published CA and ${signer}, but imprintCertificates is off.`,
    );
  }
}
