import { ContentInfo, SignedData } from '@peculiar/asn1-cms';
import { AsnConvert } from '@peculiar/asn1-schema';
import { decodeBase64 } from '../../util/base64.js';
import { withErrorCode } from '../../util/errors.js';
import { Certificate } from '../x509/certificate.js';

/** The DER of PKCS#7's signedData OID, 1.2.840.113549.1.7.2, which is near the start of every bundle. */
const SIGNED_DATA = Buffer.from('06092a864886f70d010702', 'hex');

/** Reads a CA's reply: certificates in PEM or DER, or in the PKCS#7 bundle (.p7b) that Windows CAs send. */
export function certificatesInReply(file: Buffer): Certificate[] {
  // Active Directory Certificate Services puts a PKCS#7 bundle under the PEM label CERTIFICATE, so the content decides
  // which it is.
  const body = /-----BEGIN (?:PKCS7|CERTIFICATE)-----([^-]*)-----END/.exec(file.toString())?.[1];
  const der = (body && decodeBase64(body)) || file;
  if (!der.subarray(0, 20).includes(SIGNED_DATA)) return Certificate.parseFile(file);
  const bundled = withErrorCode('CERTIFICATE_MALFORMED', 'The PKCS#7 bundle cannot be read', () => {
    const { content } = AsnConvert.parse(der, ContentInfo);
    return AsnConvert.parse(content, SignedData).certificates ?? [];
  });
  return Array.from(bundled).flatMap(({ certificate }) =>
    certificate ? Certificate.parse(Buffer.from(AsnConvert.serialize(certificate))) : [],
  );
}
