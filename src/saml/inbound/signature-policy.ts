import type { Binding } from '../../metadata/model.js';
import type { Peer } from '../../peers/peer.js';

export const QUERY_KINDS = ['AttributeQuery', 'AuthnQuery', 'AuthzDecisionQuery'] as const;
export type QueryKind = (typeof QUERY_KINDS)[number];
export type MessageKind =
  'AuthnRequest' | 'Response' | 'LogoutRequest' | 'LogoutResponse' | 'ArtifactResolve' | 'ArtifactResponse' | QueryKind;

interface SignatureRequirement {
  /** Whether a signature that is present is verified. */
  readonly verify: boolean;
  /** Why one must be present, if it must. */
  readonly requiredBecause?: string;
}

/** What the policy asks of a message's own signature. */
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
      // Otherwise its assertion's signature may stand in. See `assertionDemand`.
      return { verify, requiredBecause: settings.wantResponsesSigned ? 'wantResponsesSigned is on' : undefined };
    case 'ArtifactResponse':
      // The Response in it must meet the policy.
      return { verify };
    case 'LogoutResponse':
      return { verify, requiredBecause: policyReason };
    case 'AuthnRequest': {
      const requiredBecause =
        requestReason ?? (metadata.signsRequests ? 'the SP’s metadata says AuthnRequestsSigned' : undefined);
      // With no key to try, a signature that is not needed counts as none.
      return { verify: verify && (requiredBecause !== undefined || !metadata.keysUnknown), requiredBecause };
    }
    default:
      if (binding === 'SOAP' || kind !== 'LogoutRequest')
        return { verify: true, requiredBecause: 'every SOAP request must be signed' };
      return {
        verify: true,
        requiredBecause:
          requestReason ?? (rules.allowUnsignedLogout ? undefined : 'the peer lacks allowUnsignedLogout'),
      };
  }
}

/** Which signature a login needs. The configuration allows `none` only with allowUnsignedLogins. */
export function assertionSignatureRequirement({ settings }: Pick<Peer, 'settings'>): 'assertion' | 'either' | 'none' {
  if (settings.wantAssertionsSigned) return 'assertion';
  return settings.signatureValidationPolicy === 'required' || settings.wantResponsesSigned ? 'either' : 'none';
}
