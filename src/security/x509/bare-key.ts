import type { KeyObject } from 'node:crypto';
import { Certificate, type CertificateSummary } from './certificate.js';
import { nameWith, signatureAlgorithmFor } from './generate.js';
import { asnConvert, x509 } from './structures.js';

const PLACEHOLDER_NAME = 'Key without a certificate';

/** True for the placeholder certificate that `asCertificate` makes for a public key that has no certificate. */
export const isBareKey = ({ subject }: CertificateSummary): boolean => subject === `CN=${PLACEHOLDER_NAME}`;

/**
 * Wraps a bare public key in a placeholder certificate, so that it can be trusted like a certificate from metadata. The
 * placeholder is unsigned, never expires, and is not a CA.
 */
export function asCertificate(key: KeyObject): Certificate {
  const signatureAlgorithm = signatureAlgorithmFor(key);
  const tbsCertificate = new (x509().TBSCertificate)({
    version: x509().Version.v3,
    serialNumber: Uint8Array.of(1).buffer,
    signature: signatureAlgorithm,
    issuer: nameWith('Metadata'),
    validity: new (x509().Validity)({ notBefore: new Date(0), notAfter: new Date('9999-12-31T23:59:59Z') }),
    subject: nameWith(PLACEHOLDER_NAME),
    subjectPublicKeyInfo: asnConvert().parse(key.export({ type: 'spki', format: 'der' }), x509().SubjectPublicKeyInfo),
  });
  const placeholder = new (x509().Certificate)({
    tbsCertificate,
    signatureAlgorithm,
    signatureValue: new ArrayBuffer(1),
  });
  return Certificate.parse(Buffer.from(asnConvert().serialize(placeholder)));
}
