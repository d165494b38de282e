import { setImmediate } from 'node:timers/promises';
import type * as X509 from '@peculiar/asn1-x509';
import { type Problem, problem, SignetError, withErrorCode } from '../../util/errors.js';
import { LruCache } from '../../util/lru-cache.js';
import { formatInstant } from '../../util/text.js';
import type { Certificate } from '../x509/certificate.js';
import { derAt, encodingOf, partsOf, readUnsignedInteger, sequenceOf, TAG } from '../x509/der.js';
import { type LegacyAlgorithm, requireAcceptableKey } from '../x509/keys.js';
import { type DistinguishedName, readName } from '../x509/names.js';
import { derObjects } from '../x509/pem.js';
import { isSignedBy, type SignedData } from '../x509/signed-data.js';
import { asnConvert, x509 } from '../x509/structures.js';
import { CrlEntries, type CrlStatus } from './crl-entries.js';
import { type DistributionPoint, namesOfPoint, reasonsIn, urlsOfPoints } from './distribution-points.js';

/** How far a CA's clock may be ahead of ours, for the CRLs and OCSP answers that are fetched from it. */
export const CA_SKEW_MS = 300_000;

/** The size limit for a CRL's header, which here means everything except the list of entries. */
const MAX_HEADER_BYTES = 64 * 1024;
const PARSE_ERROR = ['CRL_MALFORMED', 'A CRL cannot be read'] as const;
/** The constructor destructures the extensions' values in this order. */
const recognizedExtensions = (): string[] => [
  x509().id_ce_issuingDistributionPoint,
  x509().id_ce_deltaCRLIndicator,
  x509().id_ce_cRLNumber,
  x509().id_ce_freshestCRL,
];

export class Crl {
  readonly issuer: DistinguishedName;
  readonly thisUpdate: number;
  readonly nextUpdate: number | undefined;
  readonly number?: bigint;
  /** In a delta CRL, the number of the oldest complete CRL that it can be applied to. */
  readonly baseNumber?: bigint;
  /** True if the CRL has a freshestCRL extension, which says where its delta CRLs are. */
  readonly hasDeltas: boolean;
  /** The http and https URLs in the freshestCRL extension. */
  readonly deltaUrls: readonly string[];
  readonly signedData: SignedData;
  /** Equal for all complete and delta CRLs that one issuer publishes for the same set of certificates and reasons. */
  readonly scopeId: string;
  private readonly entries: CrlEntries;
  /** The issuingDistributionPoint extension, which limits the certificates and reasons that the CRL covers. */
  private readonly scope?: X509.IssuingDistributionPoint;
  /** The names of the distribution point in `scope`, if it has one. */
  private readonly scopeNames?: ReadonlySet<string>;
  /** The OID of the first critical extension that Signet does not process. */
  private readonly unknownCriticalOid?: string;
  /** Signature results by the signer's key fingerprint, cached because a large CRL takes long to hash. */
  private readonly signatureResults = new LruCache<boolean>(16);

  /**
   * The ASN.1 library parses only the header. Parsing a large CRL's entries with that library would take seconds and
   * hundreds of megabytes.
   */
  private constructor(
    der: Buffer,
    /** True for a CRL from a URL. Nothing in it is trusted until its signature has been verified. */
    readonly isFetched: boolean,
  ) {
    const [tbsCertList, algorithm, signature, extra] = partsOf(der, derAt(der, 0, der.length, TAG.sequence));
    if (tbsCertList?.tag !== TAG.sequence || !algorithm || !signature || extra)
      throw new Error('it does not have three parts');
    const parts = partsOf(der, tbsCertList);
    // The SEQUENCEs in a TBSCertList are the signature algorithm, the issuer and the optional list of entries.
    const [, , entryList] = parts.filter(({ tag }) => tag === TAG.sequence);
    if (der.length - (entryList ? entryList.end - entryList.start : 0) > MAX_HEADER_BYTES)
      throw new Error('its header is too large');
    const tbsHeader = sequenceOf(parts.filter((part) => part !== entryList).map((part) => encodingOf(der, part)));
    const withoutEntries = asnConvert().parse(
      sequenceOf([tbsHeader, encodingOf(der, algorithm), encodingOf(der, signature)]),
      x509().CertificateList,
    );
    const { tbsCertList: body } = withoutEntries;
    if (!withoutEntries.signatureAlgorithm.isEqual(body.signature))
      throw new Error('its two signature algorithms differ');
    // The list of entries was removed above, so any list that the library finds is a second list.
    if (body.revokedCertificates) throw new Error('it has two lists of entries');
    this.issuer = readName(body.issuer);
    // The first `getTime` converts the ASN.1 Time to a Date, and the second converts the Date to milliseconds.
    this.thisUpdate = body.thisUpdate.getTime().getTime();
    this.nextUpdate = body.nextUpdate?.getTime().getTime();
    if (Number.isNaN(this.thisUpdate + (this.nextUpdate ?? 0))) throw new Error('its dates are malformed');
    this.signedData = {
      bytes: encodingOf(der, tbsCertList),
      algorithm: body.signature,
      signature: Buffer.from(withoutEntries.signature),
    };
    this.entries = new CrlEntries(der, entryList);

    const extensions = Array.from(body.crlExtensions ?? []);
    const values = new Map(extensions.map(({ extnID, extnValue }) => [extnID, Buffer.from(extnValue.buffer)]));
    if (values.size < extensions.length) throw new Error('it repeats an extension');
    const [scope, base, number, freshest] = recognizedExtensions().map((id) => values.get(id));
    [this.baseNumber, this.number] = [base && readUnsignedInteger(base), number && readUnsignedInteger(number)];
    this.hasDeltas = freshest !== undefined;
    this.deltaUrls = freshest ? urlsOfPoints(asnConvert().parse(freshest, x509().CRLDistributionPoints)) : [];
    this.scope = scope && asnConvert().parse(scope, x509().IssuingDistributionPoint);
    const scopeNames = namesOfPoint(this.scope?.distributionPoint, [this.issuer.id]);
    this.scopeNames = scopeNames && new Set(scopeNames);
    this.scopeId = `${this.issuer.id} ${scope?.toString('hex')}`;
    this.unknownCriticalOid = extensions.find(
      ({ extnID, critical }) => critical && !recognizedExtensions().includes(extnID),
    )?.extnID;
  }

  /** Parses each CRL except for its entries, which the caller must then read by running `entries.index()`. */
  private static parseHeaders(file: Buffer, isFetched: boolean): Crl[] {
    if (isFetched && file.indexOf('-----BEGIN X509 CRL') !== file.lastIndexOf('-----BEGIN X509 CRL'))
      throw new SignetError('CRL_MALFORMED', 'A URL must give only one CRL.');
    const found = derObjects(file, 'X509 CRL');
    if (found.length === 0) throw new SignetError('CRL_MALFORMED', 'The file holds no CRL.');
    return found.map((der) => withErrorCode(...PARSE_ERROR, () => new Crl(der, isFetched)));
  }

  /** Parses every CRL in a PEM or DER file. */
  static parseFile(file: Buffer): Crl[] {
    const crls = Crl.parseHeaders(file, false);
    for (const { entries } of crls) withErrorCode(...PARSE_ERROR, () => Array.from(entries.index()));
    return crls;
  }

  /** Like `parseFile`, but lets the event loop run after every few thousand entries. */
  static async load(file: Buffer, isFetched: boolean): Promise<Crl[]> {
    const crls = Crl.parseHeaders(file, isFetched);
    for (const steps of crls.map(({ entries }) => entries.index()))
      while (!withErrorCode(...PARSE_ERROR, () => steps.next().done)) await setImmediate();
    return crls;
  }

  get size(): number {
    return this.entries.size;
  }

  get isDelta(): boolean {
    return this.baseNumber !== undefined;
  }

  statusOf(certificate: Certificate): CrlStatus | undefined {
    const status = this.entries.statusOf(certificate, this.issuer);
    // Only a delta CRL may use removeFromCRL, so in a complete CRL such an entry counts as a revocation.
    return status === 'removed' && !this.isDelta ? 'revoked' : status;
  }

  /**
   * True if the signer's key verifies this CRL. It throws if that key or the algorithm is not acceptable, or if the
   * signature is valid but the signer's keyUsage lacks cRLSign.
   */
  wasSignedBy(signer: Certificate, legacy: readonly LegacyAlgorithm[]): boolean {
    requireAcceptableKey(signer.summary.key, legacy, signer.label);
    const cacheKey = `${signer.summary.keyFingerprint} ${legacy.join()}`;
    const isValid =
      this.signatureResults.get(cacheKey) ?? isSignedBy(this.signedData, signer.publicKey, legacy, 'The CRL');
    this.signatureResults.set(cacheKey, isValid);
    if (!isValid || signer.details.allowsUsage('crlSign')) return isValid;
    throw new SignetError('CERTIFICATE_KEY_USAGE', `${signer.label} lacks the key usage cRLSign.`);
  }

  /** Compares CRL numbers where both have one, because two CRLs can be issued within one second. */
  isOlderThan(otherCrl: Crl): boolean {
    const byNumber = this.number !== undefined && otherCrl.number !== undefined && this.number !== otherCrl.number;
    return byNumber ? (this.number ?? 0n) < (otherCrl.number ?? 0n) : this.thisUpdate < otherCrl.thisUpdate;
  }

  /**
   * True if this delta CRL can be applied to the complete CRL and is newer (RFC 5280 section 5.2.4). Signatures and
   * dates are not checked.
   */
  isNewerDeltaFor({ scopeId, number, isDelta }: Crl): boolean {
    if (isDelta || scopeId !== this.scopeId || number === undefined) return false;
    return this.baseNumber !== undefined && this.baseNumber <= number && number < (this.number ?? 0n);
  }

  /**
   * True if this delta CRL can be applied to the complete CRL. Unlike in `isNewerDeltaFor`, the delta CRL need not be
   * the newer of the two.
   */
  isDeltaFor({ scopeId, number, isDelta }: Crl): boolean {
    return !isDelta && scopeId === this.scopeId && this.baseNumber !== undefined && this.baseNumber <= (number ?? -1n);
  }

  /**
   * True if this delta CRL builds on a later complete CRL, which shows that the given complete CRL has been superseded.
   */
  requiresNewerBaseThan({ scopeId, number, isDelta }: Crl): boolean {
    return !isDelta && scopeId === this.scopeId && number !== undefined && (this.baseNumber ?? 0n) > number;
  }

  /** Returns why this CRL cannot show that any certificate is unrevoked, for reasons other than its expiry. */
  whyUnusable(now: number): string | undefined {
    const misplacedExtension =
      this.entries.hasIssuerExtensions && !this.scope?.indirectCRL ? x509().id_ce_certificateIssuer : undefined;
    const unknown = this.unknownCriticalOid ?? this.entries.unknownCritical ?? misplacedExtension;
    if (unknown) return `has the critical extension ${unknown}, which Signet does not process there`;
    if (this.scope?.onlyContainsAttributeCerts) return 'covers only attribute certificates';
    if (this.nextUpdate === undefined) return 'has no nextUpdate';
    const isEarly = now + (this.isFetched ? CA_SKEW_MS : 0) < this.thisUpdate;
    return isEarly ? `is dated ${formatInstant(this.thisUpdate)}, in the future` : undefined;
  }

  whyExpired(now: number): string | undefined {
    return now > (this.nextUpdate ?? now) ? `expired at ${formatInstant(this.nextUpdate ?? 0)}` : undefined;
  }

  /** True if this CRL's issuer is the distribution point's cRLIssuer or, if it has none, the certificate's issuer. */
  isFrom({ details }: Certificate, { issuers = [details.issuer.id] }: DistributionPoint): boolean {
    return issuers.includes(this.issuer.id);
  }

  /**
   * Returns the revocation reasons that this CRL covers for the certificate through this distribution point (RFC 5280
   * section 6.3.3 b and d). The result has one bit for each reason, so 0 means that the CRL does not apply.
   */
  reasonsFor(certificate: Certificate, point: DistributionPoint): number {
    const { scope, scopeNames } = this;
    if (!this.isFrom(certificate, point) || (point.issuers && !scope?.indirectCRL)) return 0;
    const isCa = certificate.details.extension(x509().id_ce_basicConstraints, x509().BasicConstraints)?.cA;
    if (isCa ? scope?.onlyContainsUserCerts : scope?.onlyContainsCACerts) return 0;
    if (scopeNames && !(point.names ?? point.issuers ?? []).some((name) => scopeNames.has(name))) return 0;
    return point.reasons & reasonsIn(scope?.onlySomeReasons);
  }
}

/**
 * Returns warnings about `crls`. `peerCrls` has all the CRLs of the same peer, among which delta CRLs and their
 * complete CRLs are matched. `fetchesDeltas` is true if Signet fetches CRLs from URLs for that peer.
 */
export function crlWarnings(crls: readonly Crl[], now: number, peerCrls = crls, fetchesDeltas = false): Problem[] {
  return crls.flatMap((crl) => {
    // An expired complete CRL stays usable while a newer delta CRL for it has not expired.
    const isRenewed =
      crl.hasDeltas && peerCrls.some((otherCrl) => otherCrl.isNewerDeltaFor(crl) && !otherCrl.whyExpired(now));
    const lacksBase = crl.isDelta && !peerCrls.some((otherCrl) => crl.isNewerDeltaFor(otherCrl));
    const limitation =
      crl.whyUnusable(now) ??
      (isRenewed ? undefined : crl.whyExpired(now)) ??
      (lacksBase ? 'is a delta CRL without its complete CRL' : undefined);
    const detail = `A CRL of "${crl.issuer.text}" ${limitation}, so it cannot show that any certificate is unrevoked. The certificates that it lists are still refused.`;
    if (limitation) return [problem('CRL_UNUSABLE', detail)];
    const lacksDelta = crl.hasDeltas && !crl.isDelta && !peerCrls.some((otherCrl) => otherCrl.isDeltaFor(crl));
    if (!lacksDelta || (fetchesDeltas && crl.deltaUrls.length > 0)) return [];
    const deltaDetail = `A CRL of "${crl.issuer.text}" names a delta CRL that is not supplied, so later revocations are missed.`;
    return [problem('CRL_UNUSABLE', deltaDetail, { fix: 'Add the delta CRL to crlFiles, or its URL to crlUrls.' })];
  });
}
