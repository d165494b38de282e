import { formatInstant } from '../../base/text.js';
import { type ErrorCode, type Problem, problem, refusal } from '../../errors.js';
import { isCurrent, type Peer } from '../../peers/peer.js';
import { faultsInScopes } from '../../peers/scopes.js';
import type { Certificate, CertificateSummary } from '../../pki/certificate.js';
import { describeKey, isShortRsa } from '../../pki/keys.js';
import { validatePath } from '../../pki/path/search.js';
import { NO_CERTIFICATE_FIX } from '../../pki/trust.js';
import { browserService } from '../../saml/outbound/messages.js';
import { publishesOnlyCa, usableEncryptionKeys } from '../../saml/outbound/protection.js';
import { assertionDemand } from '../../saml/inbound/signature-policy.js';
import type { EndpointPlan, OwnSide } from '../endpoints.js';
import { EXPIRY_WARNING_MS } from '../peers/expiry.js';
import type { Findings } from '../reading/findings.js';

/** What is valid but probably wrong. The text is made only when it is shown, since there may be thousands. */
export type Doubt = readonly [code: ErrorCode, describe: () => Problem];

const OWN_KEY_FIX =
  'Roll the key over with signet keys rotate, or renew its certificate with signet keys csr and import.';

const doubt = (code: ErrorCode, detail: () => string, fix?: string): Doubt => [
  code,
  () => problem(code, detail(), { fix }),
];

function* expiryOf(
  { subject, notAfter }: CertificateSummary,
  owner: string,
  now: number,
  fix?: string,
): Generator<Doubt> {
  if (notAfter - now >= EXPIRY_WARNING_MS) return;
  const expired = notAfter < now;
  yield doubt(
    expired ? 'CERTIFICATE_EXPIRED' : 'CERTIFICATE_EXPIRING',
    () => `The certificate "${subject}" of ${owner} ${expired ? 'expired' : 'expires'} at ${formatInstant(notAfter)}.`,
    fix,
  );
}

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
    return refusal(thrown).problem;
  }
}

export function lintOwnKeys({ declared, own }: EndpointPlan, findings: Findings, now: number): void {
  const { signing, publishedSigning, publishedEncryption } = own.credentials;
  for (const { summary } of [...(signing?.chain ?? []), ...publishedSigning, ...publishedEncryption]) {
    for (const [, describe] of expiryOf(summary, `"${own.key}"`, now, OWN_KEY_FIX))
      findings.warn(declared.json.place(['keystore']), describe());
    if (isShortRsa(summary.key))
      declared.warn(
        findings,
        ['keystore'],
        'ALGORITHM_WEAK',
        `"${summary.subject}" has an ${describeKey(summary.key)} key, which is too short.`,
      );
  }
  if (!signing || !publishesOnlyCa(own)) return;
  const aliases = ['keystore', 'signingPublicKeyAliases'];
  const signer = `the signing certificate "${signing.certificate.summary.subject}"`;
  const failure = pathFailure(signing.certificate, publishedSigning, signing.chain, now);
  if (failure)
    return declared.warn(
      findings,
      aliases,
      'SIGNING_KEY_NOT_ANCHORED',
      `No published certificate anchors ${signer}. ${failure.message}`,
    );
  declared.warn(findings, aliases, 'ONLY_CA_PUBLISHED');
  if (!own.settings.imprintCertificates && pathFailure(signing.certificate, publishedSigning, [], now)) {
    declared.warn(
      findings,
      ['imprintCertificates'],
      'CHAIN_NOT_IMPRINTED',
      `Peers need the certificates between the published CA and ${signer}, but imprintCertificates is off.`,
    );
  }
}

function* unreachable(own: OwnSide, peer: Peer): Generator<Doubt> {
  const { loginServices, logoutServices } = peer.metadata;
  const routes = [
    ['AuthnRequest', own.role === 'sp' ? loginServices : []],
    ['LogoutRequest', logoutServices],
  ] as const;
  for (const [kind, services] of routes) {
    if (services.length === 0 || services.some(({ binding }) => binding !== 'Redirect') || !publishesOnlyCa(own))
      continue;
    try {
      browserService(kind, services, own, peer);
    } catch (thrown) {
      yield [refusal(thrown).code, () => refusal(thrown).problem];
    }
  }
}

function* signingDoubts(own: OwnSide, { entityId, metadata, settings, rules }: Peer, now: number): Generator<Doubt> {
  const { signingCertificates: certificates } = metadata;
  const mismatch = (detail: string, fix?: string): Doubt => doubt('PEER_MISMATCH', () => `${entityId} ${detail}.`, fix);
  for (const certificate of certificates) {
    yield* expiryOf(certificate, entityId, now);
    if (isShortRsa(certificate.key) && !settings.allowLegacyAlgorithms.includes('RSA_1024')) {
      yield doubt(
        'ALGORITHM_LEGACY',
        () =>
          `${entityId} has an ${describeKey(certificate.key)} key, which needs "RSA_1024" in allowLegacyAlgorithms.`,
      );
    }
  }
  if (
    settings.certPathValidationEnabled &&
    rules.signerSubjects.length === 0 &&
    certificates.some(({ isCa }) => isCa)
  ) {
    yield doubt(
      'ANCHOR_UNPINNED',
      () => `${entityId} has a CA as anchor and no signerSubjects, so any certificate under that CA can sign for it.`,
    );
  }
  if (
    !settings.certPathValidationEnabled &&
    certificates.length > 0 &&
    certificates.every(({ isCa, isSelfIssued }) => isCa && !isSelfIssued)
  ) {
    yield mismatch(
      'publishes only a CA, but certPathValidationEnabled is off',
      'Set certPathValidationEnabled to true.',
    );
  }
  const isWithoutCa = ({ isCa, isSelfIssued, issuer }: CertificateSummary): boolean =>
    !isCa && (isSelfIssued || !certificates.some(({ subject }) => subject === issuer));
  for (const { subject, isSelfIssued } of rules.revocation ? certificates.filter(isWithoutCa) : []) {
    const outcome = isSelfIssued ? 'nobody can revoke it' : 'what it signs is refused';
    yield mismatch(
      `lists "${subject}" without a CA above it, so ${outcome}`,
      'List its CA too, and set signerSubjects.',
    );
  }
  const mustSign =
    own.role === 'sp'
      ? assertionDemand({ settings }) !== 'none'
      : metadata.signsRequests ||
        settings.wantRequestMessagesSigned ||
        settings.signatureValidationPolicy === 'required';
  if (mustSign && certificates.length === 0)
    yield mismatch('must sign, but has no signing certificate, so every login will be refused', NO_CERTIFICATE_FIX);
  if (metadata.signsRequests && settings.signatureValidationPolicy === 'disabled')
    yield mismatch('signs its requests, but signatureValidationPolicy "disabled" does not verify them');
  const declared = metadata.algorithms?.signatures;
  if (declared && !declared.some(({ name }) => name === settings.signatureAlgorithm) && own.credentials.signing)
    yield mismatch(
      `does not list ${settings.signatureAlgorithm} among the signatures that it takes`,
      'If it refuses them, set signatureAlgorithm in its overrides.',
    );
  if (own.role === 'sp' && settings.responseBinding === 'Artifact' && !metadata.artifactServices)
    yield mismatch('has no ArtifactResolutionService, so it is asked for HTTP-POST');
  if (metadata.wantsSignedRequests && !settings.signRequestMessages)
    yield mismatch('wants signed AuthnRequests, but signRequestMessages is off');
}

export function* doubtsAbout(own: OwnSide, peer: Peer, now: number): Generator<Doubt> {
  const { entityId, metadata, settings } = peer;
  if (!isCurrent(peer, now)) {
    yield doubt(
      'METADATA_EXPIRED',
      () => `The metadata of ${entityId} expired at ${formatInstant(metadata.validUntil ?? 0)}, so it is refused.`,
    );
    return;
  }
  yield* signingDoubts(own, peer, now);
  yield* unreachable(own, peer);
  for (const fault of peer.scopes?.isAdmins ? [] : faultsInScopes(metadata.scopes))
    yield doubt('METADATA_ENTITY_UNUSABLE', () => `${entityId}: ${fault}`, 'Set scopes on its SamlMetadata.');
  for (const domain of peer.scopes?.contested ?? [])
    yield doubt(
      'SCOPE_MISMATCH',
      () => `${entityId} has added the scope ${domain}, which another IdP had first or may have, so it does not count.`,
      'Set scopes on the SamlMetadata of both.',
    );
  let encrypts = settings.encryptNameIds && metadata.logoutServices.length > 0;
  if (own.role === 'idp') {
    const { login, query, onlyAt } = peer.templates ?? {};
    if (!login && !onlyAt)
      yield doubt(
        'TEMPLATE_MISSING',
        () => `No template of "${own.key}" serves ${entityId}, so its logins are refused.`,
      );
    const templates = [login, query, ...(onlyAt?.values() ?? [])];
    encrypts ||=
      settings.encryptAssertions ||
      settings.encryptAttributeStatements ||
      templates.some((one) => one?.attributes.some(({ encrypt }) => encrypt));
  }
  if (!encrypts) return;
  const keys = usableEncryptionKeys(peer);
  if (keys.length === 0)
    yield doubt(
      'ENCRYPTION_KEY_MISSING',
      () =>
        `"${own.key}" must encrypt to ${entityId}, which has no usable encryption key, so those exchanges are refused.`,
    );
  for (const { certificate } of keys) yield* expiryOf(certificate, entityId, now);
}
