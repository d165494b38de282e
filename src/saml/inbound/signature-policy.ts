import type { Binding } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';

export const QUERY_KINDS = ['AttributeQuery', 'AuthnQuery', 'AuthzDecisionQuery'] as const;
export type QueryKind = (typeof QUERY_KINDS)[number];
export type MessageKind =
  'AuthnRequest' | 'Response' | 'LogoutRequest' | 'LogoutResponse' | 'ArtifactResolve' | 'ArtifactResponse' | QueryKind;

interface SignatureRequirement {
  /** Whether a signature that is present is verified. */
  readonly verify: boolean;
  /** The reason why a signature is required, or undefined if it is optional. */
  readonly requiredBecause?: string;
}

/** Returns what the peer's settings require of the signature on the message itself. */
export function messageSignatureRequirement(
  kind: MessageKind,
  binding: Binding,
  { settings, metadata, rules }: Peer,
): SignatureRequirement {
  const verify = settings.signatureValidationPolicy !== 'disabled';
  const policyReason =
    settings.signatureValidationPolicy === 'required' ? 'signatureValidationPolicy is "required"' : undefined;
  const requestReason = settings.wantRequestMessagesSigned ? 'wantRequestMessagesSigned is on' : policyReason;
  switch (kind) {
    case 'Response':
      // Without wantResponsesSigned, a signature on the assertion is enough. See `assertionSignatureRequirement`.
      return { verify, requiredBecause: settings.wantResponsesSigned ? 'wantResponsesSigned is on' : undefined };
    case 'ArtifactResponse':
      // The signature is optional here, because the Response inside must meet the policy itself.
      return { verify };
    case 'LogoutResponse':
      return { verify, requiredBecause: policyReason };
    case 'AuthnRequest': {
      const requiredBecause =
        requestReason ?? (metadata.signsRequests ? 'the SP’s metadata says AuthnRequestsSigned' : undefined);
      // `keysUnknown` is true for a peer that is configured without metadata or certificates. Its signature cannot be
      // verified, so an optional signature is ignored.
      return { verify: verify && (requiredBecause !== undefined || !metadata.keysUnknown), requiredBecause };
    }
    default:
      // The remaining kinds are LogoutRequest, and the queries and ArtifactResolve, which arrive only over SOAP. Their
      // signatures are verified even if signatureValidationPolicy is "disabled".
      if (binding === 'SOAP' || kind !== 'LogoutRequest')
        return { verify: true, requiredBecause: 'every SOAP request must be signed' };
      return {
        verify: true,
        requiredBecause:
          requestReason ?? (rules.allowUnsignedLogout ? undefined : 'the peer lacks allowUnsignedLogout'),
      };
  }
}

/**
 * Returns what must be signed in a login. `assertion` means the assertion itself, `either` means the assertion or the
 * Response, and `none` means nothing. Settings that give `none` are valid only together with allowUnsignedLogins.
 */
export function assertionSignatureRequirement({ settings }: Pick<Peer, 'settings'>): 'assertion' | 'either' | 'none' {
  if (settings.wantAssertionsSigned) return 'assertion';
  return settings.signatureValidationPolicy === 'required' || settings.wantResponsesSigned ? 'either' : 'none';
}
