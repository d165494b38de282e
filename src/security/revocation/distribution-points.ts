import type * as X509 from '@peculiar/asn1-x509';
import { parseWebUrl } from '../../util/urls.js';
import type { Certificate } from '../x509/certificate.js';
import { readName } from '../x509/names.js';
import { x509 } from '../x509/structures.js';

/** A CRL distribution point (RFC 5280 section 4.2.1.13), with names in a form that compares with `===`. */
export interface DistributionPoint {
  /** Undefined if the distribution point names only a CRL issuer. */
  readonly names?: readonly string[];
  /**
   * The CRL issuers, from the cRLIssuer field. They are set only if the CRL comes from someone other than the
   * certificate's issuer (an indirect CRL).
   */
  readonly issuers?: readonly string[];
  /** The revocation reasons that the distribution point covers, as a bit mask like `ALL_REASONS`. */
  readonly reasons: number;
}

/** One bit for each revocation reason, as ReasonFlags numbers them. Bit 0 is unused. */
export const ALL_REASONS = 0x1fe;

/** Converts ReasonFlags to a bit mask. An absent field means that all reasons are covered. */
export const reasonsIn = (reasonFlags: X509.Reason | undefined): number =>
  reasonFlags ? reasonFlags.toNumber() & ALL_REASONS : ALL_REASONS;

export const directoryNamesIn = (names: readonly X509.GeneralName[]): string[] =>
  Array.from(names).flatMap(({ directoryName }) => (directoryName ? readName(directoryName).id : []));

const comparableNameOf = (name: X509.GeneralName): string =>
  name.directoryName ? readName(name.directoryName).id : JSON.stringify(name);

/**
 * Returns the point's names. A name that is relative to the CRL's issuer (nameRelativeToCRLIssuer) is completed with
 * each of the names in `issuers`.
 */
export function namesOfPoint(
  point: X509.DistributionPointName | undefined,
  issuers: readonly string[],
): string[] | undefined {
  const relative = point?.nameRelativeToCRLIssuer;
  if (relative) return issuers.map((issuer) => `${issuer},${readName(new (x509().Name)([relative])).id}`);
  return point && Array.from(point.fullName ?? [], comparableNameOf);
}

const pointsInExtension = ({ details }: Certificate, id: string): X509.DistributionPoint[] =>
  Array.from(details.extension(id, x509().CRLDistributionPoints) ?? []);

/**
 * Returns the certificate's distribution points, followed by an implicit point that has its issuer's name. That point
 * matches a CRL from the issuer that no stated point names (RFC 5280 section 6.3.3, last paragraph).
 */
export function distributionPointsOf(certificate: Certificate): DistributionPoint[] {
  const { issuer } = certificate.details;
  const statedPoints = pointsInExtension(certificate, x509().id_ce_cRLDistributionPoints).map(
    ({ distributionPoint, reasons, cRLIssuer }) => {
      const issuers = cRLIssuer && directoryNamesIn(cRLIssuer);
      return { names: namesOfPoint(distributionPoint, issuers ?? [issuer.id]), issuers, reasons: reasonsIn(reasons) };
    },
  );
  return [...statedPoints, { names: [issuer.id], reasons: ALL_REASONS }];
}

const webUrlsIn = (names: readonly (X509.GeneralName | undefined)[]): string[] => [
  ...new Set(names.flatMap((name) => parseWebUrl(name?.uniformResourceIdentifier ?? '')?.href ?? [])),
];

export const urlsOfPoints = (points: readonly X509.DistributionPoint[]): string[] =>
  webUrlsIn(Array.from(points).flatMap(({ distributionPoint }) => Array.from(distributionPoint?.fullName ?? [])));

export const crlUrlsIn = (certificate: Certificate): string[] =>
  urlsOfPoints(pointsInExtension(certificate, x509().id_ce_cRLDistributionPoints));

export const deltaUrlsIn = (certificate: Certificate): string[] =>
  urlsOfPoints(pointsInExtension(certificate, x509().id_ce_freshestCRL));

export function ocspUrlsIn({ details }: Certificate): string[] {
  const accessDescriptions = Array.from(
    details.extension(x509().id_pe_authorityInfoAccess, x509().AuthorityInfoAccessSyntax) ?? [],
  );
  return webUrlsIn(
    accessDescriptions.map(({ accessMethod, accessLocation }) =>
      accessMethod === x509().id_ad_ocsp ? accessLocation : undefined,
    ),
  );
}
