import { hasCurrentMetadata, type Peer } from '../../federation/peers/peer.js';
import { scopeWarnings } from '../../federation/peers/scopes.js';
import { assertionSignatureRequirement } from '../../saml/inbound/signature-policy.js';
import { frontChannelService } from '../../saml/outbound/messages.js';
import { publishesOnlyCa, usableEncryptionKeys } from '../../saml/outbound/protection.js';
import { FIX_FOR_MISSING_CERTIFICATE } from '../../security/cert-path/trust-engine.js';
import type { CertificateSummary } from '../../security/x509/certificate.js';
import { describeKey, isShortRsa } from '../../security/x509/keys.js';
import { signetErrorOrRethrow } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { EndpointWithoutPeers } from '../endpoint-plan.js';
import { certificateExpiryWarnings, type LazyWarning, lazyWarning } from './warnings.js';

const mismatch = (entityId: string, detail: string, fix?: string): LazyWarning =>
  lazyWarning('PEER_MISMATCH', () => `${entityId} ${detail}.`, fix);

/**
 * Warns if a signed request cannot be sent. If the endpoint's metadata has only its CA, each signed message must carry
 * the signing certificate. HTTP-Redirect cannot carry a certificate, so the peer must accept another binding.
 */
function* bindingWarnings(endpoint: EndpointWithoutPeers, peer: Peer): Generator<LazyWarning> {
  const { ssoServices, logoutServices } = peer.metadata;
  const servicesByMessage = [
    ['AuthnRequest', endpoint.role === 'sp' ? ssoServices : []],
    ['LogoutRequest', logoutServices],
  ] as const;
  for (const [kind, services] of servicesByMessage) {
    if (services.length === 0 || services.some(({ binding }) => binding !== 'Redirect') || !publishesOnlyCa(endpoint))
      continue;
    try {
      // The function that chooses the binding for a real request is called only to see whether it throws.
      frontChannelService(kind, services, endpoint, peer);
    } catch (thrown) {
      yield [signetErrorOrRethrow(thrown).code, () => signetErrorOrRethrow(thrown).problem];
    }
  }
}

function* certificateWarnings({ entityId, metadata, settings, rules }: Peer, now: number): Generator<LazyWarning> {
  const { signingCertificates: certificates } = metadata;
  for (const certificate of certificates) {
    yield* certificateExpiryWarnings(certificate, entityId, now);
    if (isShortRsa(certificate.key) && !settings.allowLegacyAlgorithms.includes('RSA_1024')) {
      yield lazyWarning(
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
    yield lazyWarning(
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
      entityId,
      'publishes only a CA, but certPathValidationEnabled is off',
      'Set certPathValidationEnabled to true.',
    );
  }
  const isLeafWithoutListedCa = ({ isCa, isSelfIssued, issuer }: CertificateSummary): boolean =>
    !isCa && (isSelfIssued || !certificates.some(({ subject }) => subject === issuer));
  // A revocation check needs the certificate's issuer, so this warning applies only if revocation is configured.
  for (const { subject, isSelfIssued } of rules.revocation ? certificates.filter(isLeafWithoutListedCa) : []) {
    const outcome = isSelfIssued
      ? 'nobody can revoke that certificate'
      : 'signatures with that certificate are refused';
    yield mismatch(
      entityId,
      `lists "${subject}" without a CA above it, so ${outcome}`,
      'List its CA too, and set signerSubjects.',
    );
  }
}

function* settingWarnings(
  endpoint: EndpointWithoutPeers,
  { entityId, metadata, settings, rules }: Peer,
): Generator<LazyWarning> {
  const peerMustSign =
    endpoint.role === 'sp'
      ? assertionSignatureRequirement({ settings }) !== 'none'
      : metadata.signsRequests ||
        settings.wantRequestMessagesSigned ||
        settings.signatureValidationPolicy === 'required';
  if (peerMustSign && metadata.signingCertificates.length === 0)
    yield mismatch(
      entityId,
      'must sign, but has no signing certificate, so every login will be refused',
      FIX_FOR_MISSING_CERTIFICATE,
    );
  else if (
    metadata.logoutServices.length > 0 &&
    metadata.signingCertificates.length === 0 &&
    !rules.allowUnsignedLogout
  )
    yield mismatch(
      entityId,
      'has a logout URL but no signing certificate, so every LogoutRequest from it will be refused',
      'Name its certificate in certificateFiles, as peer add --certificate does. If it does not sign its LogoutRequests, set allowUnsignedLogout.',
    );
  if (metadata.signsRequests && settings.signatureValidationPolicy === 'disabled')
    yield mismatch(entityId, 'signs its requests, but signatureValidationPolicy "disabled" does not verify them');
  const peerAlgorithms = metadata.algorithms?.signatures;
  if (
    peerAlgorithms &&
    !peerAlgorithms.some(({ name }) => name === settings.signatureAlgorithm) &&
    endpoint.credentials.signing
  )
    yield mismatch(
      entityId,
      `does not list ${settings.signatureAlgorithm} among the signature algorithms that it accepts`,
      'If the peer refuses these signatures, set signatureAlgorithm in its overrides.',
    );
  if (endpoint.role === 'sp' && settings.responseBinding === 'Artifact' && !metadata.artifactServices)
    yield mismatch(entityId, 'has no ArtifactResolutionService, so it is asked for HTTP-POST');
  if (metadata.wantsSignedRequests && !settings.signRequestMessages)
    yield mismatch(entityId, 'wants signed AuthnRequests, but signRequestMessages is off');
}

/**
 * Yields warnings about a peer whose metadata or settings would make exchanges with this endpoint fail or be unsafe.
 */
export function* peerWarnings(endpoint: EndpointWithoutPeers, peer: Peer, now: number): Generator<LazyWarning> {
  const { entityId, metadata, settings } = peer;
  if (!hasCurrentMetadata(peer, now)) {
    yield lazyWarning(
      'METADATA_EXPIRED',
      () => `The metadata of ${entityId} expired at ${formatInstant(metadata.validUntil ?? 0)}, so it is refused.`,
    );
    return;
  }
  yield* certificateWarnings(peer, now);
  yield* settingWarnings(endpoint, peer);
  yield* bindingWarnings(endpoint, peer);
  for (const warning of peer.scopes?.isSetByAdmin ? [] : scopeWarnings(metadata.scopes))
    yield lazyWarning('METADATA_ENTITY_UNUSABLE', () => `${entityId}: ${warning}`, 'Set scopes on its SamlMetadata.');
  // A scope is contested if another IdP listed it first. A scope added after the first fetch is also contested if
  // the endpoint gets IdPs from a metadata query (MDQ) service, because their scopes cannot be listed.
  for (const domain of peer.scopes?.contested ?? [])
    yield lazyWarning(
      'SCOPE_MISMATCH',
      () =>
        `${entityId} has added the scope ${domain}, which another IdP had first or may have, so the scope is ignored.`,
      'Set scopes on the SamlMetadata of both IdPs.',
    );
  let encryptsToPeer = settings.encryptNameIds && metadata.logoutServices.length > 0;
  if (endpoint.role === 'idp') {
    const { login, query, byAcsUrl: templatesByAcsUrl } = peer.templates ?? {};
    if (!login && !templatesByAcsUrl)
      yield lazyWarning(
        'TEMPLATE_MISSING',
        () => `No template of "${endpoint.key}" serves ${entityId}, so its logins are refused.`,
      );
    const templates = [login, query, ...(templatesByAcsUrl?.values() ?? [])];
    encryptsToPeer ||=
      settings.encryptAssertions ||
      settings.encryptAttributeStatements ||
      templates.some((template) => template?.attributes.some(({ encrypt }) => encrypt));
  }
  if (!encryptsToPeer) return;
  const keys = usableEncryptionKeys(peer);
  if (keys.length === 0)
    yield lazyWarning(
      'ENCRYPTION_KEY_MISSING',
      () =>
        `"${endpoint.key}" must encrypt to ${entityId}, which has no usable encryption key, so those exchanges are refused.`,
    );
  for (const { certificate } of keys) yield* certificateExpiryWarnings(certificate, entityId, now);
}
