import type { Findings } from '../../config/reading/findings.js';
import { hasCurrentMetadata } from '../../federation/peers/peer.js';
import { FIX_FOR_MISSING_CERTIFICATE } from '../../security/cert-path/trust-engine.js';
import { isShortRsa, isSupportedKey } from '../../security/x509/keys.js';
import type { SpEndpoint } from '../../sp/endpoint.js';
import { type Problem, problem } from '../../util/errors.js';

/** Returns the reason why no login at a tenant's SP could succeed, if there is one. */
function obstacleOf({ peers }: SpEndpoint, now: number): Problem | undefined {
  const invalid = (detail: string, fix: string): Problem => problem('METADATA_INVALID', detail, { fix });
  const [peer, secondPeer] = peers.all;
  if (!peer)
    return invalid(
      'The metadata describes no usable IdP.',
      'Give the metadata of the customer’s identity provider, not that of an application.',
    );
  if (secondPeer)
    return invalid(
      `The metadata describes ${peers.size} IdPs, but a tenant has one.`,
      `Name it in entityIds, such as ["${peer.entityId}"].`,
    );
  const { entityId, metadata, settings } = peer;
  if (!hasCurrentMetadata(peer, now)) return problem('METADATA_EXPIRED', `The metadata of ${entityId} has expired.`);
  const usableCertificates = metadata.signingCertificates.filter(
    ({ key }) => isSupportedKey(key) && (!isShortRsa(key) || settings.allowLegacyAlgorithms.includes('RSA_1024')),
  );
  if (usableCertificates.length === 0)
    return metadata.signingCertificates.length === 0
      ? invalid(
          `${entityId} has no signing certificate, so none of its logins could be verified.`,
          FIX_FOR_MISSING_CERTIFICATE,
        )
      : invalid(
          `Each signing key of ${entityId} is too short, or of an unsupported type.`,
          'Give the IdP an RSA key of at least 2048 bits.',
        );
  if (metadata.ssoServices.length === 0 && !settings.allowUnsolicitedResponses)
    return invalid(
      `${entityId} has no SingleSignOnService for HTTP-Redirect or HTTP-POST, so no login could begin.`,
      'Give metadata that has one.',
    );
  return undefined;
}

/** Reports as an error what the configuration of an ordinary endpoint only warns of, because a tenant has one IdP. */
export function requireWorkingIdp(sp: SpEndpoint, findings: Findings, now: number): void {
  const obstacle = obstacleOf(sp, now);
  if (obstacle) findings.error({ property: 'idp' }, obstacle);
}
