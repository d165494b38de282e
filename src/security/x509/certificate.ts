import { hash, type KeyObject, X509Certificate } from 'node:crypto';
import type * as X509 from '@peculiar/asn1-x509';
import { SignetError, signetErrorOrRethrow, withErrorCode } from '../../util/errors.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { type KeyProperties, keyProperties } from './keys.js';
import { type DistinguishedName, readName } from './names.js';
import { derObjects } from './pem.js';
import type { SignedData } from './signed-data.js';
import { asnConvert, x509 } from './structures.js';

/**
 * A certificate as plain data. It can be sent from a worker thread, and it avoids keeping a parsed certificate in
 * memory for each of thousands of peers.
 */
export interface CertificateSummary {
  readonly base64: string;
  readonly subject: string;
  readonly issuer: string;
  /** The SHA-256 fingerprint, in hexadecimal. */
  readonly fingerprint: string;
  readonly keyFingerprint: string;
  readonly key: KeyProperties;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly isCa: boolean;
  /** True if the subject and the issuer are the same name. The signature is not checked. */
  readonly isSelfIssued: boolean;
}

const MAX_CERTIFICATE_BYTES = 32 * 1024;

/**
 * The parts of a certificate that only path validation needs. Parsing them costs ten times as much as parsing the rest.
 */
class CertificateDetails {
  readonly subject: DistinguishedName;
  readonly issuer: DistinguishedName;
  readonly serialNumber: string;
  readonly signedData: SignedData;
  readonly extensions: readonly X509.Extension[];

  constructor(der: Buffer) {
    const {
      tbsCertificate: body,
      tbsCertificateRaw,
      signatureAlgorithm,
      signatureValue,
    } = asnConvert().parse(der, x509().Certificate);
    if (!tbsCertificateRaw || !signatureAlgorithm.isEqual(body.signature))
      throw new Error('its two signature algorithms differ');
    this.subject = readName(body.subject);
    this.issuer = readName(body.issuer);
    this.serialNumber = Buffer.from(body.serialNumber).toString('hex');
    this.signedData = {
      bytes: Buffer.from(tbsCertificateRaw),
      algorithm: body.signature,
      signature: Buffer.from(signatureValue),
    };
    this.extensions = Array.from(body.extensions ?? []);
    if (new Set(this.extensions.map(({ extnID }) => extnID)).size < this.extensions.length)
      throw new Error('it repeats an extension');
  }

  extension<T>(id: string, type: new () => T): T | undefined {
    const found = this.extensions.find(({ extnID }) => extnID === id);
    const errorPrefix = `Extension ${id} of certificate "${this.subject.text}" cannot be read`;
    return (
      found && withErrorCode('CERTIFICATE_MALFORMED', errorPrefix, () => asnConvert().parse(found.extnValue, type))
    );
  }

  /** True if the keyUsage extension has one of these usages, or if there is no such extension. */
  allowsUsage(...usages: X509.KeyUsageType[]): boolean {
    const keyUsages = this.extension(x509().id_ce_keyUsage, x509().KeyUsage)?.toJSON();
    return !keyUsages || usages.some((usage) => keyUsages.includes(usage));
  }
}

export class Certificate {
  readonly der: Buffer;
  readonly publicKey: KeyObject;
  readonly summary: CertificateSummary;
  private readonly native: X509Certificate;
  private parsedDetails?: CertificateDetails;
  private selfSigned?: boolean;

  private constructor(der: Buffer) {
    if (der.length > MAX_CERTIFICATE_BYTES) throw new Error(`it is larger than ${MAX_CERTIFICATE_BYTES} bytes`);
    const native = (this.native = new X509Certificate(withoutPemAmbiguity(der)));
    this.der = native.raw;
    this.publicKey = publicKeyOf(native);
    const keyFingerprint = fingerprintOf(this.publicKey);
    const notBefore = Date.parse(native.validFrom);
    const notAfter = Date.parse(native.validTo);
    if (Number.isNaN(notBefore + notAfter)) throw new Error('its dates are malformed');
    this.summary = {
      base64: this.der.toString('base64'),
      subject: nameText(native.subject),
      issuer: nameText(native.issuer),
      fingerprint: hash('sha256', this.der),
      keyFingerprint,
      key: keyProperties(this.publicKey),
      notBefore,
      notAfter,
      isCa: native.ca,
      isSelfIssued: native.subject === native.issuer,
    };
  }

  /** Parses one certificate. A string is read as base64. */
  static parse(der: Buffer | string): Certificate {
    const bytes = typeof der === 'string' ? Buffer.from(der, 'base64') : der;
    return withErrorCode('CERTIFICATE_MALFORMED', 'A certificate cannot be read', () => new Certificate(bytes));
  }

  /** Parses every certificate in a PEM or DER file. */
  static parseFile(file: Buffer): Certificate[] {
    const found = derObjects(file, 'CERTIFICATE');
    if (found.length === 0) throw new SignetError('CERTIFICATE_MALFORMED', 'The file holds no certificate.');
    return found.map((der) => Certificate.parse(der));
  }

  get details(): CertificateDetails {
    return (this.parsedDetails ??= withErrorCode(
      'CERTIFICATE_MALFORMED',
      `${this.label} cannot be read`,
      () => new CertificateDetails(this.der),
    ));
  }

  /**
   * Charges the request's work budget for parsing `details`, and parses them now so that they are charged only once. It
   * does nothing without a budget. A parse error is ignored here, and is thrown when `details` is used.
   */
  parseDetailsWithinBudget(budget: WorkBudget | undefined): void {
    if (!budget || this.parsedDetails) return;
    budget.spend(this.der.length * COST.certificateByte, 'reading certificates');
    try {
      void this.details;
    } catch (thrown) {
      signetErrorOrRethrow(thrown);
    }
  }

  get label(): string {
    return `Certificate "${this.summary.subject}"`;
  }

  get pem(): string {
    return this.native.toString();
  }

  get isSelfSigned(): boolean {
    return (this.selfSigned ??= this.wasIssuedBy(this));
  }

  /**
   * True if the certificate names itself as issuer, and its key identifiers do not contradict that. The signature is
   * not checked. A CA's rollover certificate also names itself as issuer, but its authority key identifier points to
   * another key.
   */
  get claimsToBeSelfSigned(): boolean {
    if (!this.summary.isSelfIssued) return false;
    const authorityKeyId = this.details.extension(
      x509().id_ce_authorityKeyIdentifier,
      x509().AuthorityKeyIdentifier,
    )?.keyIdentifier;
    const subjectKeyId = this.details.extension(x509().id_ce_subjectKeyIdentifier, x509().SubjectKeyIdentifier);
    return (
      !authorityKeyId || !subjectKeyId || Buffer.from(authorityKeyId.buffer).equals(Buffer.from(subjectKeyId.buffer))
    );
  }

  equals(other: Certificate): boolean {
    return this.der.equals(other.der);
  }

  belongsTo(privateKey: KeyObject): boolean {
    return this.native.checkPrivateKey(privateKey);
  }

  /** Compares only the names and the signature. Use it to order a chain, never to decide trust. */
  wasIssuedBy(issuer: Certificate): boolean {
    return this.native.issuer === issuer.native.subject && this.native.verify(issuer.publicKey);
  }
}

/**
 * Converts DER to PEM if it contains a PEM header. Node looks for PEM first, even in DER input, and would otherwise
 * parse a PEM certificate that an attacker embedded in the real certificate.
 */
const withoutPemAmbiguity = (der: Buffer): Buffer | string =>
  der[0] === 0x30 && der.includes('-----BEGIN')
    ? `-----BEGIN CERTIFICATE-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END CERTIFICATE-----\n`
    : der;

const DSA_KEY_OID = Buffer.from('06072a8648ce380401', 'hex');

function publicKeyOf(native: X509Certificate): KeyObject {
  try {
    return native.publicKey;
  } catch (thrown) {
    // OpenSSL cannot load a DSA key that inherits its parameters.
    if (!native.raw.includes(DSA_KEY_OID)) throw thrown;
    throw new SignetError('ALGORITHM_UNSUPPORTED', 'A certificate has a DSA key, which is not supported.');
  }
}

/**
 * Converts a name from Node's format, one RDN on each line, to one line with the most specific RDN first. Node returns
 * undefined for an empty name, although its typings say otherwise.
 */
const nameText = (lines = ''): string => lines.split('\n').reverse().join(', ');

/** An RSA exponent may have 64 bits, which is 11 base64url characters. OpenSSL has the same limit for large keys. */
const MAX_EXPONENT_LENGTH = 11;
const MAX_NON_RSA_KEY_BYTES = 2048;

/**
 * Returns the SHA-256 fingerprint of a public key. It also rejects an oversized key, such as one with a huge exponent,
 * for which Node would take long to compute the key's details.
 */
function fingerprintOf(key: KeyObject): string {
  // RSA keys are hashed from their JWK, because OpenSSL 3's DER encoder noticeably slows the loading of a large
  // metadata aggregate.
  const { n, e } = key.asymmetricKeyType === 'rsa' ? key.export({ format: 'jwk' }) : {};
  // `n` and `e`, the modulus and the exponent, are set only for an RSA key.
  const encoded = e ? `${n}.${e}` : key.export({ type: 'spki', format: 'der' });
  if (e ? e.length > MAX_EXPONENT_LENGTH : encoded.length > MAX_NON_RSA_KEY_BYTES)
    throw new Error('its key is oversized');
  return hash('sha256', encoded);
}

export const describeCertificate = ({ subject, fingerprint }: CertificateSummary): string =>
  `"${subject}" (SHA-256 ${fingerprint})`;

/** Returns the leaf, followed by as many of its issuers as `possibleIssuers` contains. */
export function buildChain(leaf: Certificate, possibleIssuers: readonly Certificate[]): Certificate[] {
  const chain = [leaf];
  for (let top = leaf; !top.isSelfSigned;) {
    const issuer = possibleIssuers.find(
      (candidate) => !chain.some((link) => link.equals(candidate)) && top.wasIssuedBy(candidate),
    );
    if (!issuer) break;
    chain.push((top = issuer));
  }
  return chain;
}

/** Returns the certificates that issued none of the others. */
export function leafCertificates(certificates: readonly Certificate[]): Certificate[] {
  const hasIssued = (issuer: Certificate, subject: Certificate): boolean =>
    !issuer.equals(subject) && subject.wasIssuedBy(issuer);
  return certificates.filter((candidate) => !certificates.some((other) => hasIssued(candidate, other)));
}
