import { hash } from 'node:crypto';
import type { LocalParty } from '../endpoint.js';
import type { Connection } from './connection-type.js';

export function connectionOf({ role, entityId, urls, credentials }: LocalParty): Connection {
  const signer = credentials.signing?.certificate;
  const fingerprint = (algorithm: string): string | null =>
    signer
      ? hash(algorithm, signer.der)
          .toUpperCase()
          .replace(/..(?!$)/g, '$&:')
      : null;
  return {
    entityId,
    metadataUrl: urls.metadata,
    ...(role === 'idp' ? { singleSignOnUrl: urls.singleSignOn } : { assertionConsumerUrl: urls.assertionConsumer }),
    singleLogoutUrl: urls.singleLogout,
    certificate: signer?.pem ?? null,
    sha256: fingerprint('sha256'),
    sha1: fingerprint('sha1'),
    encryptionCertificate: credentials.publishedEncryption[0]?.pem ?? null,
  };
}

/** Lists each value in every common format, under the labels that vendors' forms use. */
export function formFields(connection: Connection): [label: string, value: string][] {
  const { entityId, singleSignOnUrl, assertionConsumerUrl, certificate, sha256, sha1 } = connection;
  const withoutColons = (fingerprint: string | null): string | undefined =>
    fingerprint?.replaceAll(':', '').toLowerCase();
  // Only an IdP has a `singleSignOnUrl`, and only an SP has an `assertionConsumerUrl`, so they also tell the role.
  const fields = {
    [singleSignOnUrl ? 'Entity ID (issuer)' : 'Entity ID (audience)']: entityId,
    'Metadata URL': connection.metadataUrl,
    'Single sign-on URL': singleSignOnUrl,
    'ACS (reply) URL': assertionConsumerUrl,
    'Single logout URL': connection.singleLogoutUrl,
    'SHA-256 fingerprint': sha256,
    'SHA-256, no colons': withoutColons(sha256),
    'SHA-1 fingerprint': sha1,
    'SHA-1, no colons': withoutColons(sha1),
    'Certificate, PEM': certificate,
    'Certificate, one line': certificate?.replace(/-----.*-----|\s/g, ''),
    'Encryption certificate': assertionConsumerUrl && connection.encryptionCertificate,
  };
  return Object.entries(fields).flatMap(([label, value]) => (value ? [[label, value.trim()] as [string, string]] : []));
}
