import * as x509 from '@peculiar/asn1-x509';
import { formatInstant } from '../../base/text.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../certificate.js';
import type { Crl } from './crl.js';
import type { Listing } from './crl-entries.js';
import { ALL_REASONS, crlUrlsIn, deltaUrlsIn, ocspUrlsIn, type Point, pointsOf } from './distribution-points.js';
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
export interface Search {
  spend(steps: number): void;
  /** It throws unless the certificate has a valid path to that anchor. */
  requirePath(certificate: Certificate, anchor: readonly Certificate[]): void;
  /** A failure that is no refusal, or that is the end of the budget, is thrown on. */
  refusalIn(thrown: unknown): SignetError;
}

/** Of one certificate. */
const MAX_URLS = { ocsp: 2, crl: 4, delta: 2 };

const RECENT_ANSWER_MS = 10 * 86_400_000;

const revokedBy = (crl: Crl, { label }: Certificate, listing: Listing): SignetError =>
  new SignetError('CERTIFICATE_REVOKED', `${label} is ${listing} by the CRL of "${crl.issuer.text}".`);

/**
 * The admin supplied each of these CRLs, so whatever one lists is refused, even where that CRL could clear nothing. Only
 * a hold ends: with the CRL that states it, or where a verified delta CRL has `lifted` it.
 */
export function refuseIfListed(
  certificate: Certificate,
  crls: readonly Crl[],
  now: number,
  lifted?: ReadonlySet<Crl>,
): void {
  for (const crl of crls) {
    const listing = crl.listing(certificate);
    if (listing === 'revoked' || (listing === 'on hold' && !crl.lapseAt(now) && !lifted?.has(crl)))
      throw revokedBy(crl, certificate, listing);
  }
}

/** RFC 5280 section 6.3, and OCSP, for paths whose signatures and rules have already been checked. */
export class RevocationCheck {
  /** The moments at which something that was relied on starts or ends. */
  readonly changes: number[] = [];
  /** CRL signers whose own paths are being checked, so that none can clear itself unasked. */
  private readonly vouching = new Set<Certificate>();

  constructor(
    private readonly inputs: RevocationInputs,
    private readonly search: Search,
  ) {}

  /** From the anchor down, so that no URL is taken from below a revoked CA. */
  check(path: readonly Certificate[]): void {
    const { crls, now } = this.inputs;
    for (const [depth, certificate] of [...path.entries()].reverse()) {
      const [above, lifted] = [path.slice(depth + 1), new Set<Crl>()];
      const [issuer] = above;
      const lack = issuer && this.lackOfStatus(certificate, issuer, above, lifted);
      refuseIfListed(certificate, crls, now, lifted);
      if (!lack) continue;
      // That one further down is revoked says more.
      for (const below of path.slice(0, depth)) refuseIfListed(below, crls, now);
      throw lack;
    }
  }

  /** A revocation from any source is thrown. Otherwise any one current source clears it. */
  private lackOfStatus(
    certificate: Certificate,
    issuer: Certificate,
    above: readonly Certificate[],
    lifted: Set<Crl>,
  ): SignetError | undefined {
    const { live, now } = this.inputs;
    const responders = live?.method === 'ocsp' ? ocspUrlsIn(certificate).slice(0, MAX_URLS.ocsp) : [];
    const answers = responders.length > 0 ? live?.ocspAt(responders, certificate, issuer) : undefined;
    const unanswered = answers ? this.lackOfAnswer(answers, certificate) : 'not asked';
    const recentUntil = Math.max(...(answers?.found ?? []).map(({ thisUpdate }) => thisUpdate + RECENT_ANSWER_MS));
    if (recentUntil > now) this.changes.push(recentUntil);
    // The certificate’s own CRL serves where it names no responder, and where its responder gives no current answer. It
    // can also overrule an old answer about a CA, which anyone on the way could replay for a year after a revocation.
    const usesOwnCrl = live?.method !== undefined && (unanswered !== undefined || recentUntil < now);
    const uncovered = this.lackOfCrl(certificate, above, lifted, usesOwnCrl);
    if (!uncovered || !unanswered) return undefined;
    if (responders.length === 0) return new SignetError('CRL_UNAVAILABLE', `${certificate.label} needs ${uncovered}`);
    const alternative = crlUrlsIn(certificate).length > 0 ? ` It could do with ${uncovered}` : '';
    const detail = `${certificate.label} needs a current OCSP answer, but ${unanswered}${alternative}`;
    return new SignetError('OCSP_UNAVAILABLE', detail);
  }

  /** What is missing for the CRLs to clear the certificate, if anything is. */
  private lackOfCrl(
    certificate: Certificate,
    above: readonly Certificate[],
    lifted: Set<Crl>,
    usesOwnCrl: boolean,
  ): string | undefined {
    const { crls, live } = this.inputs;
    const own = usesOwnCrl ? crlUrlsIn(certificate).slice(0, MAX_URLS.crl) : [];
    const ownDeltas = usesOwnCrl ? deltaUrlsIn(certificate).slice(0, MAX_URLS.delta) : [];
    const urls = [...(live?.crlUrls ?? []), ...own, ...ownDeltas];
    const fetch = (more: readonly string[]): Fetched<Crl> =>
      live?.crlsAt([...new Set([...urls, ...more])]) ?? { found: [], failures: [] };
    const { found, failures } = fetch(
      live ? this.deltaUrlsNamedBy([...crls, ...fetch([]).found], certificate, above) : [],
    );
    const objections = this.objectionsTo([...crls, ...found], certificate, above, lifted, ownDeltas.length > 0);
    if (!objections) return undefined;
    const none =
      live?.method && own.length === 0
        ? `it names no http URL for ${live.method === 'ocsp' ? 'OCSP or ' : ''}a CRL`
        : 'no CRL is from that issuer';
    const why = [...new Set(objections)].join('; ') || none;
    return [`a current CRL from "${certificate.details.issuer.text}", but ${why}.`, ...failures].join(' ');
  }

  /** Where the complete CRLs say that their missing delta CRLs are. A URL is taken only from a CRL that is verified. */
  private deltaUrlsNamedBy(all: readonly Crl[], certificate: Certificate, above: readonly Certificate[]): string[] {
    return all
      .filter((crl) => !crl.isDelta && crl.deltaUrls.length > 0)
      .flatMap((crl) => {
        const { signer } = this.applying(crl, certificate, pointsOf(certificate), above);
        if (typeof signer === 'string' || this.hasCurrentDelta(crl, all, signer)) return [];
        return crl.deltaUrls.slice(0, MAX_URLS.delta);
      });
  }

  private lackOfAnswer({ found, failures }: Fetched<OcspAnswer>, { label }: Certificate): string | undefined {
    const current = found.filter(({ expiresAt }) => this.inputs.now <= expiresAt);
    const bad = found.find(({ status }) => status === 'revoked') ?? current.find(({ status }) => status === 'on hold');
    if (bad) throw new SignetError('CERTIFICATE_REVOKED', `${label} is ${bad.status}, by its OCSP responder.`);
    this.changes.push(...current.map(({ expiresAt }) => expiresAt));
    if (current.some(({ status }) => status === 'good')) return undefined;
    const why = current[0]
      ? 'its responder does not know it.'
      : found[0]
        ? `the last one expired at ${formatInstant(found[0].expiresAt)}.`
        : 'there is none.';
    return [why, ...failures].join(' ');
  }

  /** Undefined when the CRLs together cover every reason. None is passed over, since any may revoke. */
  private objectionsTo(
    all: readonly Crl[],
    certificate: Certificate,
    above: readonly Certificate[],
    lifted: Set<Crl>,
    namesDeltas: boolean,
  ): string[] | undefined {
    const [objections, points] = [[] as string[], all.length > 0 ? pointsOf(certificate) : []];
    let covered = 0;
    for (const crl of all.filter((one) => points.some((point) => one.isFrom(certificate, point)))) {
      this.changes.push(crl.thisUpdate - 1, crl.nextUpdate ?? Infinity);
      const { reasons, signer } = this.applying(crl, certificate, points, above);
      const objection =
        typeof signer === 'string'
          ? signer
          : (this.consult(crl, all, certificate, signer, lifted) ?? this.lackOfDelta(crl, all, signer, namesDeltas));
      if (objection) objections.push(`its CRL ${objection}`);
      else covered |= reasons;
    }
    if (covered === ALL_REASONS) return undefined;
    return covered === 0 ? objections : [...objections, 'its CRLs cover only some reasons'];
  }

  /** The reasons for which a CRL speaks of the certificate, and its verified signer or else why it does not count. */
  private applying(
    crl: Crl,
    certificate: Certificate,
    points: readonly Point[],
    above: readonly Certificate[],
  ): { reasons: number; signer: Certificate | string } {
    const reasons = points.reduce((sum, point) => sum | crl.reasonsFor(certificate, point), 0);
    if (reasons === 0) return { reasons, signer: 'covers other certificates' };
    const isDelegated = points.some(({ issuers }) => issuers?.includes(crl.issuer.id));
    return { reasons, signer: this.signerOf(crl, above, isDelegated ? certificate : undefined) };
  }

  /** Where a delta CRL can be fetched it is required, or else whoever blocks the fetch would hide a revocation. */
  private lackOfDelta(crl: Crl, all: readonly Crl[], signer: Certificate, namesDeltas: boolean): string | undefined {
    const isRequired = namesDeltas || (this.inputs.live !== undefined && crl.deltaUrls.length > 0);
    const isMissing = isRequired && !this.hasCurrentDelta(crl, all, signer);
    return isMissing ? 'lacks a current delta CRL' : undefined;
  }

  private hasCurrentDelta(crl: Crl, all: readonly Crl[], signer: Certificate): boolean {
    return all.some((one) => one.follows(crl) && this.isCurrent(one, signer));
  }

  private isCurrent(crl: Crl, signer: Certificate): boolean {
    const { now, legacy } = this.inputs;
    return !crl.flawAt(now) && !crl.lapseAt(now) && crl.wasSignedBy(signer, legacy);
  }

  /** Reads one verified CRL, with its newest delta. Returns why it does not clear the certificate, if it does not. */
  private consult(
    crl: Crl,
    all: readonly Crl[],
    certificate: Certificate,
    signer: Certificate,
    lifted: Set<Crl>,
  ): string | undefined {
    const { now } = this.inputs;
    const isCurrent = (one: Crl): boolean => this.isCurrent(one, signer);
    const deltas = all.filter((one) => one.updates(crl) && isCurrent(one));
    const delta = deltas.reduce<Crl | undefined>(
      (newest, one) => (newest && one.isOlderThan(newest) ? newest : one),
      undefined,
    );
    if (delta?.listing(certificate) === 'removed') lifted.add(crl);
    refuseIfListed(certificate, delta ? [delta, crl] : [crl], now, lifted);
    if (crl.isDelta) return 'is a delta CRL, which needs its complete CRL';
    if (all.some((one) => one.outruns(crl) && isCurrent(one)))
      return 'is older than the one that its delta CRL builds on';
    const expectsDeltas =
      crl.hasDeltas || certificate.details.extensions.some(({ extnID }) => extnID === x509.id_ce_freshestCRL);
    const isRenewed = delta && expectsDeltas && (crl.listing(certificate) === undefined || lifted.has(crl));
    return crl.flawAt(now) ?? (isRenewed ? undefined : crl.lapseAt(now));
  }

  /**
   * The CRL’s signer, or what is wrong with it. Another key than the CA’s needs a valid path to the same anchor.
   * `delegate`: a certificate whose CA has named this CRL’s issuer for it, which may then be that issuer itself.
   */
  private signerOf(crl: Crl, above: readonly Certificate[], delegate: Certificate | undefined): Certificate | string {
    let objection = 'has a signature that no certificate of that name verifies';
    for (const signer of [...above, ...this.inputs.pool]) {
      const isUnderWay = this.vouching.has(signer);
      if (signer.details.subject.id !== crl.issuer.id || (isUnderWay && signer !== delegate)) continue;
      this.search.spend(1);
      try {
        if (!above.includes(signer) && !isUnderWay) this.requirePathOf(signer, above);
        if (!crl.wasSignedBy(signer, this.inputs.legacy)) continue;
        if (crl.isFetched) this.inputs.live?.vouch(crl, signer);
        return signer;
      } catch (thrown) {
        objection = `is not validly signed (${this.search.refusalIn(thrown).message})`;
      }
    }
    return objection;
  }

  private requirePathOf(signer: Certificate, above: readonly Certificate[]): void {
    this.vouching.add(signer);
    try {
      this.search.requirePath(signer, above.slice(-1));
    } finally {
      this.vouching.delete(signer);
    }
  }
}
