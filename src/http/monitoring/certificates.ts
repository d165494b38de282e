import type { Deployment } from '../../config/model.js';
import { isBareKey } from '../../security/x509/bare-key.js';
import type { CertificateSummary } from '../../security/x509/certificate.js';

interface CertificateInUse {
  readonly certificate: CertificateSummary;
  /** The configured name (`key`) of the endpoint, or of the SamlMetadata object, that has the certificate. */
  readonly owner: string;
  readonly use: 'signing' | 'decryption' | 'peer signing' | 'peer encryption';
}

/** Returns every certificate that an endpoint or a peer relies on, sorted by expiry. */
export function certificatesInUse({ endpoints, sources }: Deployment): CertificateInUse[] {
  // A source supplies peer metadata. A local source describes one of this server's own endpoints.
  const localSourceKeys = new Set(sources.filter(({ isLocal }) => isLocal).map(({ key }) => key));
  const found = new Map<string, CertificateInUse>();
  const add = (owner: string, use: CertificateInUse['use'], certificates: readonly CertificateSummary[]): void => {
    // A bare public key is held in a placeholder certificate that never expires, so it is not listed.
    for (const certificate of certificates.filter((candidate) => !isBareKey(candidate)))
      found.set(`${owner} ${use} ${certificate.fingerprint}`, { owner, use, certificate });
  };
  for (const { key, credentials, peers } of endpoints.values()) {
    add(
      key,
      'signing',
      [...(credentials.signing?.chain ?? []), ...credentials.publishedSigning].map(({ summary }) => summary),
    );
    add(
      key,
      'decryption',
      credentials.publishedEncryption.map(({ summary }) => summary),
    );
    for (const { metadata, rules } of peers.all) {
      // This peer is one of the server's own endpoints, whose certificates the outer loop adds.
      if (localSourceKeys.has(rules.sourceKey)) continue;
      add(rules.sourceKey, 'peer signing', metadata.signingCertificates);
      add(
        rules.sourceKey,
        'peer encryption',
        metadata.encryptionKeys.map(({ certificate }) => certificate),
      );
    }
  }
  return [...found.values()].sort((a, b) => a.certificate.notAfter - b.certificate.notAfter);
}
