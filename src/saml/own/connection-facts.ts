/** What the other side’s form asks for. The JSON of `signet connection`. */
export interface Connection {
  readonly entityId: string;
  readonly metadataUrl: string;
  readonly singleSignOnUrl?: string;
  readonly assertionConsumerUrl?: string;
  readonly singleLogoutUrl: string;
  /** The signer’s own, as PEM. Null for an SP that signs nothing. */
  readonly certificate: string | null;
  readonly sha256: string | null;
  readonly sha1: string | null;
  readonly encryptionCertificate: string | null;
}
