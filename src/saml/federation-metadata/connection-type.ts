/**
 * The values that a peer's setup form asks for. This is also the JSON that `signet connection` prints.
 *
 * @example
 * const { entityId, assertionConsumerUrl }: Connection = signet.connection('sp');
 */
export interface Connection {
  readonly entityId: string;
  readonly metadataUrl: string;
  readonly singleSignOnUrl?: string;
  readonly assertionConsumerUrl?: string;
  readonly singleLogoutUrl: string;
  /** The signing certificate, as PEM. It is null for an SP that signs nothing. */
  readonly certificate: string | null;
  /** The SHA-256 fingerprint of `certificate`, in hexadecimal with colons. */
  readonly sha256: string | null;
  /** The SHA-1 fingerprint of `certificate`, in the same form. */
  readonly sha1: string | null;
  readonly encryptionCertificate: string | null;
}
