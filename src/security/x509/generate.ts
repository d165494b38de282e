import { createPublicKey, generateKeyPairSync, hash, type KeyObject, randomBytes, sign } from 'node:crypto';
import type * as X509 from '@peculiar/asn1-x509';
import type { KeyPair } from '../keystore/keystore.js';
import { Certificate } from './certificate.js';
import type { KeyType } from './keys.js';
import { ECDSA_WITH_SHA256, SHA256_WITH_RSA } from './signed-data.js';
import { asnConvert, asnSchema, x509 } from './structures.js';

/** The inputs for a new certificate. `privateKey` is the subject's key. This is not a PKCS#10 request. */
export interface CertificateRequest {
  readonly commonName: string;
  readonly privateKey: KeyObject;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly extensions: readonly X509.Extension[];
  /** Without an issuer, the certificate is self-signed. */
  readonly issuer?: KeyPair;
}

const COMMON_NAME = '2.5.4.3';
const DAY_MS = 86_400_000;
/** Certificates are backdated, so that a peer whose clock is behind accepts a new one. */
const BACKDATING_MS = 3_600_000;

export function generatePrivateKey(type: KeyType): KeyObject {
  const [family, bits] = type.split('-');
  if (family === 'ec') return generateKeyPairSync('ec', { namedCurve: `P-${bits}` }).privateKey;
  return generateKeyPairSync('rsa', { modulusLength: Number(bits) }).privateKey;
}

export function extension(extnID: string, critical: boolean, value: unknown): X509.Extension {
  return new (x509().Extension)({
    extnID,
    critical,
    extnValue: new (asnSchema().OctetString)(asnConvert().serialize(value)),
  });
}

export function signatureAlgorithmFor(key: KeyObject): X509.AlgorithmIdentifier {
  const isEc = key.asymmetricKeyType === 'ec';
  return new (x509().AlgorithmIdentifier)(
    isEc ? { algorithm: ECDSA_WITH_SHA256 } : { algorithm: SHA256_WITH_RSA, parameters: null },
  );
}

function publicKeyInfo(key: KeyObject): X509.SubjectPublicKeyInfo {
  return asnConvert().parse(createPublicKey(key).export({ type: 'spki', format: 'der' }), x509().SubjectPublicKeyInfo);
}

/** The SHA-1 hash of the public key, which is the first method in RFC 5280 section 4.2.1.2. */
const keyIdentifier = (key: KeyObject): Buffer =>
  hash('sha1', Buffer.from(publicKeyInfo(key).subjectPublicKey), 'buffer');

export function nameWith(commonName: string): X509.Name {
  const value = new (x509().AttributeValue)({ utf8String: commonName });
  return new (x509().Name)([
    new (x509().RelativeDistinguishedName)([new (x509().AttributeTypeAndValue)({ type: COMMON_NAME, value })]),
  ]);
}

export function issueCertificate({
  commonName,
  privateKey,
  notBefore,
  notAfter,
  extensions,
  issuer,
}: CertificateRequest): KeyPair {
  const subject = nameWith(commonName);
  const issuerKey = issuer?.privateKey ?? privateKey;
  const authorityKeyId = new (x509().AuthorityKeyIdentifier)({
    keyIdentifier: new (x509().KeyIdentifier)(keyIdentifier(issuerKey)),
  });
  const wholeSeconds = (time: number): Date => new Date(time - (time % 1000));
  const tbsCertificate = new (x509().TBSCertificate)({
    version: x509().Version.v3,
    // The first byte keeps the number positive and its encoding minimal.
    serialNumber: Uint8Array.of(0x40, ...randomBytes(15)).buffer,
    signature: signatureAlgorithmFor(issuerKey),
    issuer: issuer ? asnConvert().parse(issuer.certificate.der, x509().Certificate).tbsCertificate.subject : subject,
    validity: new (x509().Validity)({ notBefore: wholeSeconds(notBefore), notAfter: wholeSeconds(notAfter) }),
    subject,
    subjectPublicKeyInfo: publicKeyInfo(privateKey),
    extensions: new (x509().Extensions)([
      ...extensions,
      extension(x509().id_ce_subjectKeyIdentifier, false, new (x509().SubjectKeyIdentifier)(keyIdentifier(privateKey))),
      extension(x509().id_ce_authorityKeyIdentifier, false, authorityKeyId),
    ]),
  });
  const signatureValue = Uint8Array.from(
    sign('sha256', Buffer.from(asnConvert().serialize(tbsCertificate)), issuerKey),
  ).buffer;
  const signedCertificate = new (x509().Certificate)({
    tbsCertificate,
    signatureAlgorithm: tbsCertificate.signature,
    signatureValue,
  });
  const certificate = Certificate.parse(Buffer.from(asnConvert().serialize(signedCertificate)));
  return { privateKey, certificate, chain: [certificate, ...(issuer?.chain ?? [])] };
}

export function usageExtensions(
  usage: X509.KeyUsageFlags,
  constraints: Partial<X509.BasicConstraints> = {},
): X509.Extension[] {
  return [
    extension(x509().id_ce_basicConstraints, true, new (x509().BasicConstraints)(constraints)),
    extension(x509().id_ce_keyUsage, true, new (x509().KeyUsage)(usage)),
  ];
}

export interface KeyPairOptions {
  readonly commonName: string;
  readonly type: KeyType;
  readonly days: number;
  /**
   * If true, the certificate is issued under a new intermediate and root, whose private keys are discarded. Otherwise
   * it is self-signed.
   */
  readonly chain: boolean;
}

export function generateKeyPair({ commonName, type, days, chain: hasCaChain }: KeyPairOptions, now: number): KeyPair {
  const { digitalSignature, keyEncipherment, keyAgreement, keyCertSign, cRLSign } = x509().KeyUsageFlags;
  const dates = { notBefore: now - BACKDATING_MS, notAfter: now + days * DAY_MS };
  const issue = (name: string, extensions: X509.Extension[], issuer?: KeyPair): KeyPair =>
    issueCertificate({ commonName: name, privateKey: generatePrivateKey(type), ...dates, extensions, issuer });
  const issueCa = (title: string, pathLenConstraint: number, issuer?: KeyPair): KeyPair =>
    issue(`${commonName} ${title}`, usageExtensions(keyCertSign | cRLSign, { cA: true, pathLenConstraint }), issuer);
  const intermediate = hasCaChain ? issueCa('intermediate CA', 0, issueCa('root CA', 1)) : undefined;
  return issue(
    commonName,
    usageExtensions(digitalSignature | (type.startsWith('rsa') ? keyEncipherment : keyAgreement)),
    intermediate,
  );
}
