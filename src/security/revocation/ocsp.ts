import { hash } from 'node:crypto';
import * as ocsp from '@peculiar/asn1-ocsp';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { SignetError, withErrorCode } from '../../util/errors.js';
import { checkDates, checkExtensions, checkSignatures } from '../cert-path/rules.js';
import { Certificate, describeCertificate } from '../x509/certificate.js';
import { contentOf, derAt, encodingOf, partsOf, TAG } from '../x509/der.js';
import { isSupportedKey, type LegacyAlgorithm, requireAcceptableKey } from '../x509/keys.js';
import { HASH_OIDS, isSignedBy, type SignedData } from '../x509/signed-data.js';
import { CA_SKEW_MS } from './crl.js';
import type { OcspAnswer } from './live-status.js';

export interface OcspQuery {
  readonly certificate: Certificate;
  readonly issuer: Certificate;
  readonly legacy: readonly LegacyAlgorithm[];
}

const SHA1 = '1.3.14.3.2.26';
/**
 * How long an answer without nextUpdate is used. RFC 6960 section 4.2.2.1 says that such an answer can be superseded at
 * any time, so it is kept only briefly.
 */
const UNDATED_LIFE_MS = 15 * 60_000;
/**
 * The longest time for which an answer is used, whatever its nextUpdate says. The limits are those of the CA/Browser
 * Forum’s Baseline Requirements: twelve months for a CA certificate (`ca`), and ten days for any other (`signer`).
 */
const MAX_LIFE_MS = { signer: 10 * 86_400_000, ca: 366 * 86_400_000 };
const MAX_RESPONDER_CERTIFICATES = 8;

const invalidAnswerError = (why: string): SignetError => new SignetError('OCSP_INVALID', `The OCSP answer ${why}.`);

/** Returns a certificate's issuer name and public key, exactly as they are encoded. */
function encodedParts({ der }: Certificate): { issuer: Buffer; key: Buffer } {
  const body = derAt(der, derAt(der, 0, der.length).content, der.length);
  // The SEQUENCEs in a TBSCertificate are the signature algorithm, issuer, validity, subject and public key.
  const [, issuer, , , keyInfo] = partsOf(der, body).filter(({ tag }) => tag === TAG.sequence);
  const key = keyInfo && partsOf(der, keyInfo)[1];
  if (!issuer || !key) throw new Error('a certificate lacks a part');
  // The first byte of the key's BIT STRING counts its unused bits, and is not part of the key.
  return { issuer: encodingOf(der, issuer), key: contentOf(der, key).subarray(1) };
}

/**
 * Returns a CertID's issuerNameHash and issuerKeyHash. They only identify the issuer, so they are safe even with SHA-1,
 * which requests use because every responder supports it.
 */
const hashesFor = ({ certificate, issuer }: OcspQuery, algorithm: string): [name: Buffer, key: Buffer] => [
  hash(algorithm, encodedParts(certificate).issuer, 'buffer'),
  hash(algorithm, encodedParts(issuer).key, 'buffer'),
];

/**
 * The request has no nonce, because many responders refuse one (RFC 5019). Freshness is judged from the answer's own
 * times.
 */
export function ocspRequest(query: OcspQuery): Buffer {
  const [name, key] = hashesFor(query, 'sha1');
  const reqCert = new ocsp.CertID({
    hashAlgorithm: new x509.AlgorithmIdentifier({ algorithm: SHA1, parameters: null }),
    issuerNameHash: new OctetString(name),
    issuerKeyHash: new OctetString(key),
    serialNumber: Uint8Array.from(Buffer.from(query.certificate.details.serialNumber, 'hex')).buffer,
  });
  const tbsRequest = new ocsp.TBSRequest({ requestList: [new ocsp.Request({ reqCert })] });
  return Buffer.from(AsnConvert.serialize(new ocsp.OCSPRequest({ tbsRequest })));
}

function isAbout(
  { hashAlgorithm, issuerNameHash, issuerKeyHash, serialNumber }: ocsp.CertID,
  query: OcspQuery,
): boolean {
  const algorithm = HASH_OIDS[hashAlgorithm.algorithm];
  if (!algorithm || Buffer.from(serialNumber).toString('hex') !== query.certificate.details.serialNumber) return false;
  const [name, key] = hashesFor(query, algorithm);
  return name.equals(Buffer.from(issuerNameHash.buffer)) && key.equals(Buffer.from(issuerKeyHash.buffer));
}

/**
 * Throws unless the CA has authorised this responder to sign answers for it. The CA must have issued the responder's
 * certificate directly, with the extended key usage OCSPSigning (RFC 6960 section 4.2.2.2).
 */
function requireAuthorised(responder: Certificate, { issuer, legacy }: OcspQuery, now: number): void {
  if (responder.details.issuer.id !== issuer.details.subject.id)
    throw invalidAnswerError(`is signed by ${describeCertificate(responder.summary)}, which that CA did not issue`);
  checkSignatures([responder, issuer], legacy);
  requireAcceptableKey(responder.summary.key, legacy, responder.label);
  checkDates(responder, now);
  checkExtensions(responder);
  const purposes = responder.details.extension(x509.id_ce_extKeyUsage, x509.ExtendedKeyUsage);
  if (
    !purposes?.includes(x509.id_kp_OCSPSigning) ||
    !responder.details.allowsUsage('digitalSignature', 'nonRepudiation')
  )
    throw invalidAnswerError(
      `is signed by ${describeCertificate(responder.summary)}, whose key usages do not allow OCSPSigning`,
    );
}

/**
 * Verifies the answer's signature. Returns the time at which a delegated responder's certificate expires, or Infinity
 * if the CA itself signed the answer.
 */
function verifyAnswerSignature(basicResponse: Buffer, signedData: SignedData, query: OcspQuery, now: number): number {
  const isSigningCertificate = ({ publicKey }: Certificate): boolean =>
    isSignedBy(signedData, publicKey, query.legacy, 'The OCSP answer');
  if (isSigningCertificate(query.issuer)) return Infinity;
  // The fourth field of a BasicOCSPResponse is the optional list of certificates, inside an explicit tag.
  const certsField = partsOf(basicResponse, derAt(basicResponse, 0, basicResponse.length))[3];
  const enclosed = certsField ? partsOf(basicResponse, derAt(basicResponse, certsField.content, certsField.end)) : [];
  const responder = enclosed
    .slice(0, MAX_RESPONDER_CERTIFICATES)
    .map((part) => Certificate.parse(encodingOf(basicResponse, part)))
    .find((candidate) => isSupportedKey(candidate.summary.key) && isSigningCertificate(candidate));
  if (!responder) throw invalidAnswerError('is signed neither by the CA nor by a certificate that came with it');
  requireAuthorised(responder, query, now);
  return responder.summary.notAfter;
}

function statusIn({ certStatus: { good, revoked } }: ocsp.SingleResponse): OcspAnswer['status'] {
  if (revoked) return revoked.revocationReason?.reason === x509.CRLReasons.certificateHold ? 'on hold' : 'revoked';
  // The choice `good` is an ASN.1 NULL, so it is null when present and undefined when absent.
  return good === null ? 'good' : 'unknown';
}

function parseAndVerify(bytes: Buffer, query: OcspQuery, now: number): OcspAnswer {
  const { responseStatus, responseBytes } = AsnConvert.parse(bytes, ocsp.OCSPResponse);
  if (responseStatus !== ocsp.OCSPResponseStatus.successful)
    throw invalidAnswerError(`is the error ${ocsp.OCSPResponseStatus[responseStatus] ?? responseStatus}`);
  if (responseBytes?.responseType !== ocsp.id_pkix_ocsp_basic) throw invalidAnswerError('is not of the basic type');
  const basicResponse = Buffer.from(responseBytes.response.buffer);
  const { signatureAlgorithm: algorithm, signature } = AsnConvert.parse(basicResponse, ocsp.BasicOCSPResponse);
  const tbsResponseData = encodingOf(
    basicResponse,
    derAt(basicResponse, derAt(basicResponse, 0, basicResponse.length).content, basicResponse.length),
  );
  const responderExpiry = verifyAnswerSignature(
    basicResponse,
    { bytes: tbsResponseData, algorithm, signature: Buffer.from(signature) },
    query,
    now,
  );

  const { responses, responseExtensions = [] } = AsnConvert.parse(tbsResponseData, ocsp.ResponseData);
  const [singleResponse, secondResponse] = Array.from(responses).filter(({ certID }) => isAbout(certID, query));
  if (!singleResponse || secondResponse)
    throw invalidAnswerError(`is not about just that certificate, ${describeCertificate(query.certificate.summary)}`);
  const criticalExtension = [...responseExtensions, ...(singleResponse.singleExtensions ?? [])].find(
    (extension) => extension.critical,
  );
  if (criticalExtension) throw invalidAnswerError(`has the unknown critical extension ${criticalExtension.extnID}`);
  const thisUpdate = singleResponse.thisUpdate.getTime();
  // The comparison is negated so that a malformed date, which is NaN, is rejected too.
  if (!(thisUpdate <= now + CA_SKEW_MS)) throw invalidAnswerError('is dated in the future');
  const expiresAt = Math.min(
    singleResponse.nextUpdate?.getTime() ?? thisUpdate + UNDATED_LIFE_MS,
    thisUpdate + MAX_LIFE_MS[query.certificate.summary.isCa ? 'ca' : 'signer'],
    responderExpiry,
  );
  if (Number.isNaN(expiresAt)) throw invalidAnswerError('has a malformed nextUpdate');
  return { status: statusIn(singleResponse), thisUpdate, expiresAt };
}

/**
 * Parses and verifies an answer. An expired answer is not rejected here, because the status 'revoked' still applies
 * after the answer expires.
 */
export const readOcspAnswer = (bytes: Buffer, query: OcspQuery, now: number): OcspAnswer =>
  withErrorCode('OCSP_INVALID', 'The OCSP answer cannot be read', () => parseAndVerify(bytes, query, now));
