import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { Certificate } from '../x509/certificate.js';
import type { LegacyAlgorithm } from '../x509/keys.js';
import { x509 } from '../x509/structures.js';
import type { CrlStatus } from './crl-entries.js';
import type { Crl } from './crl.js';
import {
  ALL_REASONS,
  crlUrlsIn,
  deltaUrlsIn,
  type DistributionPoint,
  distributionPointsOf,
  ocspUrlsIn,
} from './distribution-points.js';
import type { Fetched, LiveStatus, OcspAnswer } from './live-status.js';

export interface RevocationInputs {
  /**
   * The CRLs from the admin's files. If there are any, or if `live` is set, every certificate below the anchor needs a
   * current status.
   */
  readonly crls: readonly Crl[];
  /** Provides the CRLs and OCSP answers that come from URLs. It is undefined if the peer's settings fetch neither. */
  readonly live?: LiveStatus;
  /** Untrusted certificates, in any order, from which paths are built. */
  readonly pool: readonly Certificate[];
  /** The weak algorithms, such as SHA-1, that the admin has allowed. */
  readonly legacy: readonly LegacyAlgorithm[];
  readonly now: number;
}

/** The parts of the path search that revocation checking calls. */
export interface PathSearcher {
  /** Counts steps against the search's limit and the request's work budget, and throws if either is exceeded. */
  takeSteps(steps: number): void;
  /** Throws unless the certificate has a valid path to one of `allowedAnchors`. */
  requirePath(certificate: Certificate, allowedAnchors: readonly Certificate[]): void;
  /**
   * Returns the thrown error if the search can continue with another candidate. It rethrows the error if the search's
   * step limit or the request's work budget is exhausted, or if the error is not a SignetError.
   */
  pathFailureOrRethrow(thrown: unknown): SignetError;
}

/** The most URLs of each kind that are used from one certificate. */
const MAX_URLS = { ocsp: 2, crl: 4, delta: 2 };

/** If the newest OCSP answer is older than this, the CRL at the URL in the certificate is consulted too. */
const RECENT_ANSWER_MS = 10 * 86_400_000;

const revokedError = (crl: Crl, { label }: Certificate, status: CrlStatus): SignetError =>
  new SignetError('CERTIFICATE_REVOKED', `${label} is ${status} by the CRL of "${crl.issuer.text}".`);

/**
 * Rejects a certificate that any of these CRLs lists. Signatures are not checked here, so the caller must pass only
 * CRLs that are verified or come from the admin's files. A revocation is permanent, so it counts even in an expired
 * CRL. A hold (certificateHold) ends when its CRL expires, or when its CRL is in `liftedHolds` because a verified delta
 * CRL has removed the entry.
 */
export function rejectIfRevoked(
  certificate: Certificate,
  crls: readonly Crl[],
  now: number,
  liftedHolds?: ReadonlySet<Crl>,
): void {
  for (const crl of crls) {
    const status = crl.statusOf(certificate);
    if (status === 'revoked' || (status === 'on hold' && !crl.whyExpired(now) && !liftedHolds?.has(crl)))
      throw revokedError(crl, certificate, status);
  }
}

/**
 * Checks CRLs (RFC 5280 section 6.3) and OCSP for a path whose signatures and constraints have already been checked.
 */
export class RevocationCheck {
  /** The times at which a CRL or OCSP answer that was used starts or expires. A cached result must not outlive them. */
  readonly validityBoundaries: number[] = [];
  /**
   * The CRL signers whose own paths are being validated. This prevents a signer from confirming its own status, unless
   * its own certificate names it as the cRLIssuer.
   */
  private readonly signersInProgress = new Set<Certificate>();

  constructor(
    private readonly inputs: RevocationInputs,
    private readonly search: PathSearcher,
  ) {}

  /** Checks from the anchor down, so that no URL is fetched from a certificate below a revoked CA. */
  check(path: readonly Certificate[]): void {
    const { crls, now } = this.inputs;
    for (const [depth, certificate] of [...path.entries()].reverse()) {
      const issuers = path.slice(depth + 1);
      const liftedHolds = new Set<Crl>();
      const [issuer] = issuers;
      // The anchor has no issuer in the path and needs no current status, but it is still rejected if a CRL lists it.
      const statusError = issuer && this.checkStatus(certificate, issuer, issuers, liftedHolds);
      rejectIfRevoked(certificate, crls, now, liftedHolds);
      if (!statusError) continue;
      // Report a revoked certificate further down the path instead, because that is the more useful error.
      for (const lowerCertificate of path.slice(0, depth)) rejectIfRevoked(lowerCertificate, crls, now);
      throw statusError;
    }
  }

  /**
   * Throws if a CRL or OCSP answer says that the certificate is revoked. Returns undefined if the CRLs or OCSP show
   * that it is not revoked, and otherwise an error that says what is missing. `issuers` is the path above the
   * certificate.
   */
  private checkStatus(
    certificate: Certificate,
    issuer: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
  ): SignetError | undefined {
    const { live, now } = this.inputs;
    const responders = live?.method === 'ocsp' ? ocspUrlsIn(certificate).slice(0, MAX_URLS.ocsp) : [];
    const answers = responders.length > 0 ? live?.ocspAt(responders, certificate, issuer) : undefined;
    // A shortcoming says why OCSP or the CRLs cannot confirm a good status, so undefined means that the status is good.
    // The placeholder 'not asked' never appears in a message.
    const ocspShortcoming = answers ? this.whyOcspInsufficient(answers, certificate) : 'not asked';
    // This is the time until which the newest answer counts as recent. It is -Infinity if there is no answer.
    const recentUntil = Math.max(...(answers?.found ?? []).map(({ thisUpdate }) => thisUpdate + RECENT_ANSWER_MS));
    if (recentUntil > now) this.validityBoundaries.push(recentUntil);
    // The CRL that the certificate itself names is used when it names no OCSP responder, or when the responder gives no
    // current answer. That CRL is also used if the OCSP answer is old, because an answer about a CA can be valid for a
    // year, and an attacker on the network could replay it after a revocation.
    const usesOwnCrl = live?.method !== undefined && (ocspShortcoming !== undefined || recentUntil < now);
    const crlShortcoming = this.whyCrlsInsufficient(certificate, issuers, liftedHolds, usesOwnCrl);
    if (!crlShortcoming || !ocspShortcoming) return undefined;
    if (responders.length === 0)
      return new SignetError('CRL_UNAVAILABLE', `${certificate.label} needs ${crlShortcoming}`);
    const alternative = crlUrlsIn(certificate).length > 0 ? ` It would also be accepted with ${crlShortcoming}` : '';
    const detail = `${certificate.label} needs a current OCSP answer, but ${ocspShortcoming}${alternative}`;
    return new SignetError('OCSP_UNAVAILABLE', detail);
  }

  /** Returns why the CRLs do not show that the certificate is unrevoked, or undefined if they do. */
  private whyCrlsInsufficient(
    certificate: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
    usesOwnCrl: boolean,
  ): string | undefined {
    const { crls, live } = this.inputs;
    const ownUrls = usesOwnCrl ? crlUrlsIn(certificate).slice(0, MAX_URLS.crl) : [];
    const ownDeltaUrls = usesOwnCrl ? deltaUrlsIn(certificate).slice(0, MAX_URLS.delta) : [];
    const urls = [...(live?.crlUrls ?? []), ...ownUrls, ...ownDeltaUrls];
    const fetch = (extraUrls: readonly string[]): Fetched<Crl> =>
      live?.crlsAt([...new Set([...urls, ...extraUrls])]) ?? { found: [], failures: [] };
    // The CRLs are requested twice, because a complete CRL from the first request may name the URLs of its delta CRLs.
    const { found, failures } = fetch(
      // `fetch([])` is the first request, for `urls` alone.
      live ? this.deltaUrlsNamedBy([...crls, ...fetch([]).found], certificate, issuers) : [],
    );
    const shortcomings = this.crlShortcomings(
      [...crls, ...found],
      certificate,
      issuers,
      liftedHolds,
      ownDeltaUrls.length > 0,
    );
    if (!shortcomings) return undefined;
    const noCrlReason =
      live?.method && ownUrls.length === 0
        ? `it names no http URL for ${live.method === 'ocsp' ? 'OCSP or ' : ''}a CRL`
        : 'no CRL is from that issuer';
    const why = [...new Set(shortcomings)].join('; ') || noCrlReason;
    return [`a current CRL from "${certificate.details.issuer.text}", but ${why}.`, ...failures].join(' ');
  }

  /**
   * Returns the URLs of the missing delta CRLs that the complete CRLs name. A URL is taken only from a verified CRL.
   */
  private deltaUrlsNamedBy(
    allCrls: readonly Crl[],
    certificate: Certificate,
    issuers: readonly Certificate[],
  ): string[] {
    return allCrls
      .filter((crl) => !crl.isDelta && crl.deltaUrls.length > 0)
      .flatMap((crl) => {
        const { signer } = this.scopeAndSignerOf(crl, certificate, distributionPointsOf(certificate), issuers);
        // A string in place of the signer says why the CRL does not apply or cannot be verified.
        if (typeof signer === 'string' || this.hasCurrentDelta(crl, allCrls, signer)) return [];
        return crl.deltaUrls.slice(0, MAX_URLS.delta);
      });
  }

  /**
   * Returns why the OCSP answers do not show that the certificate is unrevoked, or undefined if they do. It throws if
   * any answer says "revoked", or if a current answer says "on hold".
   */
  private whyOcspInsufficient({ found, failures }: Fetched<OcspAnswer>, { label }: Certificate): string | undefined {
    const current = found.filter(({ expiresAt }) => this.inputs.now <= expiresAt);
    const revocation =
      found.find(({ status }) => status === 'revoked') ?? current.find(({ status }) => status === 'on hold');
    if (revocation)
      throw new SignetError('CERTIFICATE_REVOKED', `${label} is ${revocation.status}, by its OCSP responder.`);
    this.validityBoundaries.push(...current.map(({ expiresAt }) => expiresAt));
    if (current.some(({ status }) => status === 'good')) return undefined;
    const why = current[0]
      ? 'its responder does not know it.'
      : found[0]
        ? `the last one expired at ${formatInstant(found[0].expiresAt)}.`
        : 'there is none.';
    return [why, ...failures].join(' ');
  }

  /**
   * Returns what is wrong with the CRLs, or undefined when together they cover every revocation reason. Every CRL of
   * the certificate's CRL issuers is checked, because any of them may list the certificate.
   */
  private crlShortcomings(
    allCrls: readonly Crl[],
    certificate: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
    certificateNamesDeltas: boolean,
  ): string[] | undefined {
    const shortcomings = [] as string[];
    const points = allCrls.length > 0 ? distributionPointsOf(certificate) : [];
    let coveredReasons = 0;
    for (const crl of allCrls.filter((candidate) => points.some((point) => candidate.isFrom(certificate, point)))) {
      // `thisUpdate - 1` is the last millisecond before the CRL becomes valid.
      this.validityBoundaries.push(crl.thisUpdate - 1, crl.nextUpdate ?? Infinity);
      const { reasons, signer } = this.scopeAndSignerOf(crl, certificate, points, issuers);
      const shortcoming =
        typeof signer === 'string'
          ? signer
          : (this.checkAgainstCrl(crl, allCrls, certificate, signer, liftedHolds) ??
            this.whyDeltaMissing(crl, allCrls, signer, certificateNamesDeltas));
      if (shortcoming) shortcomings.push(`its CRL ${shortcoming}`);
      else coveredReasons |= reasons;
    }
    if (coveredReasons === ALL_REASONS) return undefined;
    return coveredReasons === 0 ? shortcomings : [...shortcomings, 'its CRLs cover only some reasons'];
  }

  /**
   * Returns the revocation reasons that a CRL covers for the certificate, as a bit mask. `signer` is the certificate
   * that verifiably signed the CRL, or else a string that says why the CRL cannot be used.
   */
  private scopeAndSignerOf(
    crl: Crl,
    certificate: Certificate,
    points: readonly DistributionPoint[],
    issuersInPath: readonly Certificate[],
  ): { reasons: number; signer: Certificate | string } {
    const reasons = points.reduce((sum, point) => sum | crl.reasonsFor(certificate, point), 0);
    if (reasons === 0) return { reasons, signer: 'covers other certificates' };
    const isDelegated = points.some(({ issuers }) => issuers?.includes(crl.issuer.id));
    return { reasons, signer: this.signerOf(crl, issuersInPath, isDelegated ? certificate : undefined) };
  }

  /**
   * Returns a shortcoming if the CRL needs a current delta CRL and has none. A delta CRL is required whenever Signet
   * can fetch one, because otherwise an attacker who blocks the fetch could hide a revocation.
   */
  private whyDeltaMissing(
    crl: Crl,
    allCrls: readonly Crl[],
    signer: Certificate,
    certificateNamesDeltas: boolean,
  ): string | undefined {
    const isRequired = certificateNamesDeltas || (this.inputs.live !== undefined && crl.deltaUrls.length > 0);
    const isMissing = isRequired && !this.hasCurrentDelta(crl, allCrls, signer);
    return isMissing ? 'lacks a current delta CRL' : undefined;
  }

  private hasCurrentDelta(crl: Crl, allCrls: readonly Crl[], signer: Certificate): boolean {
    return allCrls.some((candidate) => candidate.isDeltaFor(crl) && this.isCurrent(candidate, signer));
  }

  private isCurrent(crl: Crl, signer: Certificate): boolean {
    const { now, legacy } = this.inputs;
    return !crl.whyUnusable(now) && !crl.whyExpired(now) && crl.wasSignedBy(signer, legacy);
  }

  /**
   * Checks the certificate against one verified CRL and its newest delta. Returns why they are not sufficient, or
   * undefined. It throws if they list the certificate, and it adds the CRL to `liftedHolds` if the delta CRL removes
   * the entry.
   */
  private checkAgainstCrl(
    crl: Crl,
    allCrls: readonly Crl[],
    certificate: Certificate,
    signer: Certificate,
    liftedHolds: Set<Crl>,
  ): string | undefined {
    const { now } = this.inputs;
    const isCurrent = (candidate: Crl): boolean => this.isCurrent(candidate, signer);
    const deltas = allCrls.filter((candidate) => candidate.isNewerDeltaFor(crl) && isCurrent(candidate));
    const delta = deltas.reduce<Crl | undefined>(
      (newest, candidate) => (newest && candidate.isOlderThan(newest) ? newest : candidate),
      undefined,
    );
    if (delta?.statusOf(certificate) === 'removed') liftedHolds.add(crl);
    rejectIfRevoked(certificate, delta ? [delta, crl] : [crl], now, liftedHolds);
    if (crl.isDelta) return 'is a delta CRL, which needs its complete CRL';
    if (allCrls.some((candidate) => candidate.requiresNewerBaseThan(crl) && isCurrent(candidate)))
      return 'is older than the one that its delta CRL builds on';
    const expectsDeltas =
      crl.hasDeltas || certificate.details.extensions.some(({ extnID }) => extnID === x509().id_ce_freshestCRL);
    // A current delta CRL keeps an expired complete CRL usable, if the complete CRL or the certificate announces
    // deltas. The complete CRL must not list the certificate, unless the delta CRL has removed that entry, because
    // otherwise its expiry would end a hold.
    const isRenewed = delta && expectsDeltas && (crl.statusOf(certificate) === undefined || liftedHolds.has(crl));
    return crl.whyUnusable(now) ?? (isRenewed ? undefined : crl.whyExpired(now));
  }

  /**
   * Returns the CRL's verified signer, or a description of the problem. A signer that is not among `issuers` needs a
   * valid path to the same anchor. `delegatingCertificate` is the certificate being checked, if its distribution point
   * names this CRL's issuer as cRLIssuer. Only in that case may a certificate sign the CRL that gives its own status.
   */
  private signerOf(
    crl: Crl,
    issuers: readonly Certificate[],
    delegatingCertificate: Certificate | undefined,
  ): Certificate | string {
    let shortcoming = 'has a signature that no certificate of that name verifies';
    for (const signer of [...issuers, ...this.inputs.pool]) {
      const isInProgress = this.signersInProgress.has(signer);
      if (signer.details.subject.id !== crl.issuer.id || (isInProgress && signer !== delegatingCertificate)) continue;
      this.search.takeSteps(1);
      try {
        if (!issuers.includes(signer) && !isInProgress) this.requirePathOf(signer, issuers);
        if (!crl.wasSignedBy(signer, this.inputs.legacy)) continue;
        if (crl.isFetched) this.inputs.live?.markVerified(crl, signer);
        return signer;
      } catch (thrown) {
        shortcoming = `is not validly signed (${this.search.pathFailureOrRethrow(thrown).message})`;
      }
    }
    return shortcoming;
  }

  private requirePathOf(signer: Certificate, issuers: readonly Certificate[]): void {
    this.signersInProgress.add(signer);
    try {
      this.search.requirePath(signer, issuers.slice(-1));
    } finally {
      this.signersInProgress.delete(signer);
    }
  }
}
