import { sign } from 'node:crypto';
import * as csr from '@peculiar/asn1-csr';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { extension, nameWith, signatureAlgorithmFor } from '../x509/generate.js';
import type { KeyPair } from './keystore.js';

/** The OID of the PKCS#9 attribute extensionRequest, which lists the extensions that the CA is asked to include. */
const EXTENSION_REQUEST = '1.2.840.113549.1.9.14';

/**
 * Returns a PKCS#10 request as PEM. If no common name is given, the subject is that of the current certificate. `hosts`
 * are requested as DNS names in subjectAltName.
 */
export function signingRequest(
  { privateKey, certificate }: KeyPair,
  commonName: string | undefined,
  hosts: readonly string[],
): string {
  const { subject, subjectPublicKeyInfo } = AsnConvert.parse(certificate.der, x509.Certificate).tbsCertificate;
  const names = new x509.SubjectAlternativeName(hosts.map((dNSName) => new x509.GeneralName({ dNSName })));
  const requestedExtensions = new x509.Extensions([extension(x509.id_ce_subjectAltName, false, names)]);
  const attributes =
    hosts.length > 0
      ? [new x509.Attribute({ type: EXTENSION_REQUEST, values: [AsnConvert.serialize(requestedExtensions)] })]
      : [];
  const certificationRequestInfo = new csr.CertificationRequestInfo({
    version: 0,
    subject: commonName ? nameWith(commonName) : subject,
    subjectPKInfo: subjectPublicKeyInfo,
    attributes: new csr.Attributes(attributes),
  });
  const signature = sign('sha256', Buffer.from(AsnConvert.serialize(certificationRequestInfo)), privateKey);
  const request = new csr.CertificationRequest({
    certificationRequestInfo,
    signatureAlgorithm: signatureAlgorithmFor(privateKey),
    signature: Uint8Array.from(signature).buffer,
  });
  const body = Buffer.from(AsnConvert.serialize(request))
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN CERTIFICATE REQUEST-----\n${body}-----END CERTIFICATE REQUEST-----\n`;
}
