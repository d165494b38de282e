import * as x509 from '@peculiar/asn1-x509';
import { formatInstant } from '../../base/text.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../certificate.js';
import type { Crl } from './crl.js';
import type { CrlStatus } from './crl-entries.js';
import {
  ALL_REASONS,
  crlUrlsIn,
  deltaUrlsIn,
  ocspUrlsIn,
  type DistributionPoint,
  distributionPointsOf,
} from './distribution-points.js';
import type { LegacyAlgorithm } from '../keys.js';
import type { Fetched, LiveStatus, OcspAnswer } from './live-status.js';

export interface RevocationInputs {
  /** The admin’s files. With any, or with `live`, each certificate below the anchor needs a current status. */
  readonly crls: readonly Crl[];
  readonly live?: LiveStatus;
  /** Untrusted, in any order. */
  readonly pool: readonly Certificate[];
  readonly legacy: readonly LegacyAlgorithm[];
  readonly now: number;
}

/** What revocation needs of the path search around it. */
export interface PathSearcher {
  spend(steps: number): void;
  /** It throws unless the certificate has a valid path to that anchor. */
  requirePath(certificate: Certificate, anchor: readonly Certificate[]): void;
  /** A failure that is no refusal, or that is the end of the budget, is thrown on. */
  recoverableError(thrown: unknown): SignetError;
}

/** Of one certificate. */
const MAX_URLS = { ocsp: 2, crl: 4, delta: 2 };

const RECENT_ANSWER_MS = 10 * 86_400_000;

const revokedError = (crl: Crl, { label }: Certificate, listing: CrlStatus): SignetError =>
  new SignetError('CERTIFICATE_REVOKED', `${label} is ${listing} by the CRL of "${crl.issuer.text}".`);

/**
 * The admin supplied each of these CRLs, so whatever one lists is refused, even where that CRL could clear nothing. Only
 * a hold ends: with the CRL that states it, or where a verified delta CRL has `lifted` it.
 */
export function rejectIfRevoked(
  certificate: Certificate,
  crls: readonly Crl[],
  now: number,
  liftedHolds?: ReadonlySet<Crl>,
): void {
  for (const crl of crls) {
    const listing = crl.statusOf(certificate);
    if (listing === 'revoked' || (listing === 'on hold' && !crl.whyExpired(now) && !liftedHolds?.has(crl)))
      throw revokedError(crl, certificate, listing);
  }
}

/** RFC 5280 section 6.3, and OCSP, for paths whose signatures and rules have already been checked. */
export class RevocationCheck {
  /** The moments at which something that was relied on starts or ends. */
  readonly validityBoundaries: number[] = [];
  /** CRL signers whose own paths are being checked, so that none can clear itself unasked. */
  private readonly signersInProgress = new Set<Certificate>();

  constructor(
    private readonly inputs: RevocationInputs,
    private readonly search: PathSearcher,
  ) {}

  /** From the anchor down, so that no URL is taken from below a revoked CA. */
  check(path: readonly Certificate[]): void {
    const { crls, now } = this.inputs;
    for (const [depth, certificate] of [...path.entries()].reverse()) {
      const [issuers, liftedHolds] = [path.slice(depth + 1), new Set<Crl>()];
      const [issuer] = issuers;
      const statusError = issuer && this.checkStatus(certificate, issuer, issuers, liftedHolds);
      rejectIfRevoked(certificate, crls, now, liftedHolds);
      if (!statusError) continue;
      // That one further down is revoked says more.
      for (const below of path.slice(0, depth)) rejectIfRevoked(below, crls, now);
      throw statusError;
    }
  }

  /** A revocation from any source is thrown. Otherwise any one current source clears it. */
  private checkStatus(
    certificate: Certificate,
    issuer: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
  ): SignetError | undefined {
    const { live, now } = this.inputs;
    const responders = live?.method === 'ocsp' ? ocspUrlsIn(certificate).slice(0, MAX_URLS.ocsp) : [];
    const answers = responders.length > 0 ? live?.ocspAt(responders, certificate, issuer) : undefined;
    const ocspGap = answers ? this.whyOcspInsufficient(answers, certificate) : 'not asked';
    const recentUntil = Math.max(...(answers?.found ?? []).map(({ thisUpdate }) => thisUpdate + RECENT_ANSWER_MS));
    if (recentUntil > now) this.validityBoundaries.push(recentUntil);
    // The certificate’s own CRL serves where it names no responder, and where its responder gives no current answer. It
    // can also overrule an old answer about a CA, which anyone on the way could replay for a year after a revocation.
    const usesOwnCrl = live?.method !== undefined && (ocspGap !== undefined || recentUntil < now);
    const crlGap = this.whyCrlsInsufficient(certificate, issuers, liftedHolds, usesOwnCrl);
    if (!crlGap || !ocspGap) return undefined;
    if (responders.length === 0) return new SignetError('CRL_UNAVAILABLE', `${certificate.label} needs ${crlGap}`);
    const alternative = crlUrlsIn(certificate).length > 0 ? ` It could do with ${crlGap}` : '';
    const detail = `${certificate.label} needs a current OCSP answer, but ${ocspGap}${alternative}`;
    return new SignetError('OCSP_UNAVAILABLE', detail);
  }

  /** What is missing for the CRLs to clear the certificate, if anything is. */
  private whyCrlsInsufficient(
    certificate: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
    usesOwnCrl: boolean,
  ): string | undefined {
    const { crls, live } = this.inputs;
    const ownUrls = usesOwnCrl ? crlUrlsIn(certificate).slice(0, MAX_URLS.crl) : [];
    const ownDeltas = usesOwnCrl ? deltaUrlsIn(certificate).slice(0, MAX_URLS.delta) : [];
    const urls = [...(live?.crlUrls ?? []), ...ownUrls, ...ownDeltas];
    const fetch = (more: readonly string[]): Fetched<Crl> =>
      live?.crlsAt([...new Set([...urls, ...more])]) ?? { found: [], failures: [] };
    const { found, failures } = fetch(
      live ? this.deltaUrlsNamedBy([...crls, ...fetch([]).found], certificate, issuers) : [],
    );
    const shortcomings = this.crlShortcomings(
      [...crls, ...found],
      certificate,
      issuers,
      liftedHolds,
      ownDeltas.length > 0,
    );
    if (!shortcomings) return undefined;
    const none =
      live?.method && ownUrls.length === 0
        ? `it names no http URL for ${live.method === 'ocsp' ? 'OCSP or ' : ''}a CRL`
        : 'no CRL is from that issuer';
    const why = [...new Set(shortcomings)].join('; ') || none;
    return [`a current CRL from "${certificate.details.issuer.text}", but ${why}.`, ...failures].join(' ');
  }

  /** Where the complete CRLs say that their missing delta CRLs are. A URL is taken only from a CRL that is verified. */
  private deltaUrlsNamedBy(
    allCrls: readonly Crl[],
    certificate: Certificate,
    issuers: readonly Certificate[],
  ): string[] {
    return allCrls
      .filter((crl) => !crl.isDelta && crl.deltaUrls.length > 0)
      .flatMap((crl) => {
        const { signer } = this.scopeAndSignerOf(crl, certificate, distributionPointsOf(certificate), issuers);
        if (typeof signer === 'string' || this.hasCurrentDelta(crl, allCrls, signer)) return [];
        return crl.deltaUrls.slice(0, MAX_URLS.delta);
      });
  }

  private whyOcspInsufficient({ found, failures }: Fetched<OcspAnswer>, { label }: Certificate): string | undefined {
    const current = found.filter(({ expiresAt }) => this.inputs.now <= expiresAt);
    const bad = found.find(({ status }) => status === 'revoked') ?? current.find(({ status }) => status === 'on hold');
    if (bad) throw new SignetError('CERTIFICATE_REVOKED', `${label} is ${bad.status}, by its OCSP responder.`);
    this.validityBoundaries.push(...current.map(({ expiresAt }) => expiresAt));
    if (current.some(({ status }) => status === 'good')) return undefined;
    const why = current[0]
      ? 'its responder does not know it.'
      : found[0]
        ? `the last one expired at ${formatInstant(found[0].expiresAt)}.`
        : 'there is none.';
    return [why, ...failures].join(' ');
  }

  /** Undefined when the CRLs together cover every reason. None is passed over, since any may revoke. */
  private crlShortcomings(
    allCrls: readonly Crl[],
    certificate: Certificate,
    issuers: readonly Certificate[],
    liftedHolds: Set<Crl>,
    namesDeltas: boolean,
  ): string[] | undefined {
    const [shortcomings, points] = [[] as string[], allCrls.length > 0 ? distributionPointsOf(certificate) : []];
    let covered = 0;
    for (const crl of allCrls.filter((one) => points.some((point) => one.isFrom(certificate, point)))) {
      this.validityBoundaries.push(crl.thisUpdate - 1, crl.nextUpdate ?? Infinity);
      const { reasons, signer } = this.scopeAndSignerOf(crl, certificate, points, issuers);
      const shortcoming =
        typeof signer === 'string'
          ? signer
          : (this.checkAgainstCrl(crl, allCrls, certificate, signer, liftedHolds) ??
            this.whyDeltaMissing(crl, allCrls, signer, namesDeltas));
      if (shortcoming) shortcomings.push(`its CRL ${shortcoming}`);
      else covered |= reasons;
    }
    if (covered === ALL_REASONS) return undefined;
    return covered === 0 ? shortcomings : [...shortcomings, 'its CRLs cover only some reasons'];
  }

  /** The reasons for which a CRL speaks of the certificate, and its verified signer or else why it does not count. */
  private scopeAndSignerOf(
    crl: Crl,
    certificate: Certificate,
    points: readonly DistributionPoint[],
    above: readonly Certificate[],
  ): { reasons: number; signer: Certificate | string } {
    const reasons = points.reduce((sum, point) => sum | crl.reasonsFor(certificate, point), 0);
    if (reasons === 0) return { reasons, signer: 'covers other certificates' };
    const isDelegated = points.some(({ issuers }) => issuers?.includes(crl.issuer.id));
    return { reasons, signer: this.signerOf(crl, above, isDelegated ? certificate : undefined) };
  }

  /** Where a delta CRL can be fetched it is required, or else whoever blocks the fetch would hide a revocation. */
  private whyDeltaMissing(
    crl: Crl,
    allCrls: readonly Crl[],
    signer: Certificate,
    namesDeltas: boolean,
  ): string | undefined {
    const isRequired = namesDeltas || (this.inputs.live !== undefined && crl.deltaUrls.length > 0);
    const isMissing = isRequired && !this.hasCurrentDelta(crl, allCrls, signer);
    return isMissing ? 'lacks a current delta CRL' : undefined;
  }

  private hasCurrentDelta(crl: Crl, allCrls: readonly Crl[], signer: Certificate): boolean {
    return allCrls.some((one) => one.isDeltaFor(crl) && this.isCurrent(one, signer));
  }

  private isCurrent(crl: Crl, signer: Certificate): boolean {
    const { now, legacy } = this.inputs;
    return !crl.whyUnusable(now) && !crl.whyExpired(now) && crl.wasSignedBy(signer, legacy);
  }

  /** Reads one verified CRL, with its newest delta. Returns why it does not clear the certificate, if it does not. */
  private checkAgainstCrl(
    crl: Crl,
    allCrls: readonly Crl[],
    certificate: Certificate,
    signer: Certificate,
    liftedHolds: Set<Crl>,
  ): string | undefined {
    const { now } = this.inputs;
    const isCurrent = (one: Crl): boolean => this.isCurrent(one, signer);
    const deltas = allCrls.filter((one) => one.isNewerDeltaFor(crl) && isCurrent(one));
    const delta = deltas.reduce<Crl | undefined>(
      (newest, one) => (newest && one.isOlderThan(newest) ? newest : one),
      undefined,
    );
    if (delta?.statusOf(certificate) === 'removed') liftedHolds.add(crl);
    rejectIfRevoked(certificate, delta ? [delta, crl] : [crl], now, liftedHolds);
    if (crl.isDelta) return 'is a delta CRL, which needs its complete CRL';
    if (allCrls.some((one) => one.requiresNewerBaseThan(crl) && isCurrent(one)))
      return 'is older than the one that its delta CRL builds on';
    const expectsDeltas =
      crl.hasDeltas || certificate.details.extensions.some(({ extnID }) => extnID === x509.id_ce_freshestCRL);
    const isRenewed = delta && expectsDeltas && (crl.statusOf(certificate) === undefined || liftedHolds.has(crl));
    return crl.whyUnusable(now) ?? (isRenewed ? undefined : crl.whyExpired(now));
  }

  /**
   * The CRL’s signer, or what is wrong with it. Another key than the CA’s needs a valid path to the same anchor.
   * `delegate`: a certificate whose CA has named this CRL’s issuer for it, which may then be that issuer itself.
   */
  private signerOf(crl: Crl, issuers: readonly Certificate[], delegate: Certificate | undefined): Certificate | string {
    let shortcoming = 'has a signature that no certificate of that name verifies';
    for (const signer of [...issuers, ...this.inputs.pool]) {
      const isInProgress = this.signersInProgress.has(signer);
      if (signer.details.subject.id !== crl.issuer.id || (isInProgress && signer !== delegate)) continue;
      this.search.spend(1);
      try {
        if (!issuers.includes(signer) && !isInProgress) this.requirePathOf(signer, issuers);
        if (!crl.wasSignedBy(signer, this.inputs.legacy)) continue;
        if (crl.isFetched) this.inputs.live?.markVerified(crl, signer);
        return signer;
      } catch (thrown) {
        shortcoming = `is not validly signed (${this.search.recoverableError(thrown).message})`;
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
