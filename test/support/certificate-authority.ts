import { hash, randomBytes, sign } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import * as ocsp from '@peculiar/asn1-ocsp';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { derAt, encodingOf, partsOf, sequenceOf } from '../../src/security/x509/der.js';
import { extension, signatureAlgorithmFor } from '../../src/security/x509/generate.js';
import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { crlFile, DAY } from './keys.js';
import { serveHttp } from './net.js';

// Builders for the certificate extensions, CRLs and OCSP responses that a CA publishes.

const uri = (url: string) => new x509.GeneralName({ uniformResourceIdentifier: url });
const parsed = ({ certificate }: KeyPair) => AsnConvert.parse(certificate.der, x509.Certificate);
const encoded = (value) => Buffer.from(AsnConvert.serialize(value));
const wholeSeconds = (time: number) => new Date(time - (time % 1000));

/** Builds a CRL Distribution Points extension, or another extension of that syntax, that names this URL. */
export function crlAt(url: string, id = x509.id_ce_cRLDistributionPoints) {
  const distributionPoint = new x509.DistributionPointName({ fullName: [uri(url)] });
  return extension(id, false, new x509.CRLDistributionPoints([new x509.DistributionPoint({ distributionPoint })]));
}

/** Builds an Authority Information Access extension that names this OCSP responder. */
export function responderAt(url: string) {
  const access = new x509.AccessDescription({ accessMethod: x509.id_ad_ocsp, accessLocation: uri(url) });
  return extension(x509.id_pe_authorityInfoAccess, false, new x509.AuthorityInfoAccessSyntax([access]));
}

export const OCSP_SIGNING = extension(
  x509.id_ce_extKeyUsage,
  false,
  new x509.ExtendedKeyUsage([x509.id_kp_OCSPSigning]),
);

export const crlNumber = (number: number) => extension(x509.id_ce_cRLNumber, false, new x509.CRLNumber(number));

/** Builds a Certificate Policies extension. */
export const policies = (...oids: string[]) =>
  extension(
    x509.id_ce_certificatePolicies,
    false,
    new x509.CertificatePolicies(oids.map((policyIdentifier) => new x509.PolicyInformation({ policyIdentifier }))),
  );

/** Builds a Policy Mappings extension from pairs of issuer and subject policy OIDs. */
export const mappings = (...pairs: string[][]) =>
  extension(
    x509.id_ce_policyMappings,
    true,
    new x509.PolicyMappings(
      pairs.map(
        ([issuerDomainPolicy, subjectDomainPolicy]) =>
          new x509.PolicyMapping({ issuerDomainPolicy, subjectDomainPolicy }),
      ),
    ),
  );

/** Builds a Policy Constraints extension whose requireExplicitPolicy is `count`. */
export const explicitPolicyAfter = (count: number) =>
  extension(
    x509.id_ce_policyConstraints,
    true,
    new x509.PolicyConstraints({ requireExplicitPolicy: Uint8Array.of(count).buffer }),
  );

/**
 * Builds a CRL with `entries` random entries, followed by those for `revoked`. It writes the DER directly, because the
 * ASN.1 library would take minutes.
 */
export function largeCrlFile(issuer: KeyPair, entries: number, revoked: KeyPair[], options = {}) {
  const small = crlFile(issuer, { ...options, revoked });
  const [body, algorithm] = partsOf(small, derAt(small, 0, small.length));
  const entry = () =>
    Buffer.concat([Buffer.of(0x30, 33, 2, 16, 0x41), randomBytes(15), Buffer.from('\x17\x0d200101000000Z')]);
  const parts = partsOf(small, body).map((part, at) =>
    at === 5
      ? sequenceOf([...Array.from({ length: entries }, entry), small.subarray(part.content, part.end)])
      : encodingOf(small, part),
  );
  const signed = sequenceOf(parts);
  const signature = sequenceOf([Buffer.of(0), sign('sha256', signed, issuer.privateKey)]).fill(3, 0, 1);
  return sequenceOf([signed, encodingOf(small, algorithm), signature]);
}

/**
 * Builds a signed OCSP response for the certificate `about`. The option `status` is good, unknown, or a revocation
 * reason such as keyCompromise. A null `nextUpdate` is omitted.
 */
export function ocspAnswer(issuer: KeyPair, about: KeyPair, options: Record<string, unknown> = {}) {
  const {
    status = 'good',
    thisUpdate = Date.now() - 60_000,
    nextUpdate = Date.now() + DAY,
    signer = issuer,
    certId = {},
    single = {},
    twice,
  } = options;
  const { subject, subjectPublicKeyInfo } = parsed(issuer).tbsCertificate;
  const sha1 = (bytes) => new OctetString(hash('sha1', Buffer.from(bytes), 'buffer'));
  const revoked = () =>
    new ocsp.RevokedInfo({
      revocationTime: wholeSeconds(thisUpdate),
      revocationReason: new x509.CRLReason(x509.CRLReasons[status]),
    });
  const response = new ocsp.SingleResponse({
    certID: new ocsp.CertID({
      hashAlgorithm: new x509.AlgorithmIdentifier({ algorithm: '1.3.14.3.2.26', parameters: null }),
      issuerNameHash: sha1(encoded(subject)),
      issuerKeyHash: sha1(subjectPublicKeyInfo.subjectPublicKey),
      serialNumber: parsed(about).tbsCertificate.serialNumber,
      ...certId,
    }),
    certStatus: new ocsp.CertStatus(['good', 'unknown'].includes(status) ? { [status]: null } : { revoked: revoked() }),
    thisUpdate: wholeSeconds(thisUpdate),
    nextUpdate: nextUpdate === null ? undefined : wholeSeconds(nextUpdate),
    ...single,
  });
  const tbsResponseData = new ocsp.ResponseData({
    responderID: new ocsp.ResponderID({ byName: parsed(signer).tbsCertificate.subject }),
    producedAt: wholeSeconds(thisUpdate),
    responses: twice ? [response, response] : [response],
  });
  const basic = new ocsp.BasicOCSPResponse({
    tbsResponseData,
    signatureAlgorithm: signatureAlgorithmFor(signer.privateKey),
    signature: Uint8Array.from(sign(options.hash ?? 'sha256', encoded(tbsResponseData), signer.privateKey)).buffer,
    certs: signer === issuer ? undefined : [parsed(signer)],
  });
  const responseBytes = new ocsp.ResponseBytes({
    responseType: ocsp.id_pkix_ocsp_basic,
    response: new OctetString(encoded(basic)),
  });
  return encoded(new ocsp.OCSPResponse({ responseStatus: ocsp.OCSPResponseStatus.successful, responseBytes }));
}

/**
 * Starts a mock server for CRLs and OCSP. `at[path]` is either the bytes to serve, or a handler that receives the HTTP
 * response, the request body and the method. Any other path returns 500. For a GET, the body is decoded from the base64
 * that follows the path, as in OCSP.
 */
export async function repository() {
  const at = {};
  const asked = [];
  const { url } = await serveHttp(async (request, response) => {
    const [, name, encoded] = request.url.split('/');
    const body = encoded ? Buffer.from(decodeURIComponent(encoded), 'base64') : await buffer(request);
    asked.push(name);
    if (typeof at[name] === 'function') return at[name](response, body, request.method);
    response.writeHead(at[name] ? 200 : 500).end(at[name]);
  });
  return { at, asked, urlOf: (name: string) => `${url}/${name}` };
}
