import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { formatInstant } from '../base/text.js';
import { failingAs, SignetError } from '../errors.js';
import type { Certificate } from './certificate.js';
import { type DistinguishedName, readName } from './names.js';
import { derObjects } from './pem.js';
import type { SignedData } from './signed-data.js';

/** A CRL comes from the admin, not from a sender, and may be far larger than the parser allows by default. */
const UNBOUNDED = { berOptions: { maxNodes: Number.MAX_SAFE_INTEGER, maxContentLength: Number.MAX_SAFE_INTEGER } };

const pointNames = (point?: x509.DistributionPointName): string[] =>
  Array.from(point?.fullName ?? [], (name) =>
    name.directoryName ? readName(name.directoryName).id : JSON.stringify(name),
  );

export class Crl {
  readonly issuer: DistinguishedName;
  readonly thisUpdate: number;
  readonly nextUpdate: number | undefined;
  readonly signed: SignedData;
  private readonly revoked = new Set<string>();
  private readonly scope?: x509.IssuingDistributionPoint;
  private readonly unknownCritical?: string;

  private constructor(der: Buffer) {
    const {
      tbsCertList: body,
      tbsCertListRaw,
      signatureAlgorithm,
      signature,
    } = AsnConvert.parse(der, x509.CertificateList, UNBOUNDED);
    if (!tbsCertListRaw || !signatureAlgorithm.isEqual(body.signature))
      throw new Error('its two signature algorithms differ');
    this.issuer = readName(body.issuer);
    this.thisUpdate = body.thisUpdate.getTime().getTime();
    this.nextUpdate = body.nextUpdate?.getTime().getTime();
    this.signed = { bytes: Buffer.from(tbsCertListRaw), algorithm: body.signature, signature: Buffer.from(signature) };
    for (const { extnID, extnValue, critical } of body.crlExtensions ?? []) {
      if (extnID === x509.id_ce_issuingDistributionPoint)
        this.scope = AsnConvert.parse(extnValue, x509.IssuingDistributionPoint);
      else if (critical || extnID === x509.id_ce_deltaCRLIndicator) this.unknownCritical = extnID;
    }
    for (const { userCertificate, crlEntryExtensions } of body.revokedCertificates ?? []) {
      this.revoked.add(Buffer.from(userCertificate).toString('hex'));
      this.unknownCritical ??= crlEntryExtensions?.find(({ critical }) => critical)?.extnID;
    }
  }

  /** Every CRL in a PEM or DER file. */
  static parseFile(file: Buffer): Crl[] {
    const found = derObjects(file, 'X509 CRL');
    if (found.length === 0) throw new SignetError('CRL_MALFORMED', 'The file holds no CRL.');
    return found.map((der) => failingAs('CRL_MALFORMED', 'A CRL cannot be read', () => new Crl(der)));
  }

  lists(certificate: Certificate): boolean {
    return this.revoked.has(certificate.details.serialNumber);
  }

  /** Why this CRL cannot clear the certificate (RFC 5280 section 6.3.3), its signature aside. */
  objectionFor(certificate: Certificate, now: number): string | undefined {
    if (this.unknownCritical)
      return `has the critical extension ${this.unknownCritical}, which Signet does not process`;
    if (this.nextUpdate === undefined) return 'has no nextUpdate';
    if (now < this.thisUpdate) return `is dated ${formatInstant(this.thisUpdate)}, in the future`;
    if (now > this.nextUpdate) return `expired at ${formatInstant(this.nextUpdate)}`;
    return this.covers(certificate) ? undefined : 'covers other certificates, or only some reasons';
  }

  private covers({ details }: Certificate): boolean {
    const { scope } = this;
    if (!scope) return true;
    const isCa = details.extension(x509.id_ce_basicConstraints, x509.BasicConstraints)?.cA;
    if (scope.indirectCRL || scope.onlySomeReasons || scope.onlyContainsAttributeCerts) return false;
    if (isCa ? scope.onlyContainsUserCerts : scope.onlyContainsCACerts) return false;
    if (!scope.distributionPoint) return true;
    const points = details.extension(x509.id_ce_cRLDistributionPoints, x509.CRLDistributionPoints) ?? [];
    const complete = Array.from(points).filter(({ reasons, cRLIssuer }) => !reasons && !cRLIssuer);
    const names = [details.issuer.id, ...complete.flatMap(({ distributionPoint }) => pointNames(distributionPoint))];
    return pointNames(scope.distributionPoint).some((name) => names.includes(name));
  }
}
