import * as x509 from '@peculiar/asn1-x509';
import { formatInstant } from '../../base/text.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../certificate.js';
import type { Crl } from './crl.js';
import type { Listing } from './crl-entries.js';
import { ALL_REASONS, crlUrlsIn, ocspUrlsIn, pointsOf } from './distribution-points.js';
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
const MAX_URLS = { ocsp: 2, crl: 4 };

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
    const { crls, live } = this.inputs;
    const responders = live?.method === 'ocsp' ? ocspUrlsIn(certificate).slice(0, MAX_URLS.ocsp) : [];
    // A CA’s own certificate often has only a CRL.
    const own = live?.method && responders.length === 0 ? crlUrlsIn(certificate).slice(0, MAX_URLS.crl) : [];
    const { found = [], failures = [] } = live?.crlsAt([...new Set([...live.crlUrls, ...own])]) ?? {};
    const objections = this.objectionsTo([...crls, ...found], certificate, above, lifted);
    const unanswered =
      live && responders.length > 0
        ? this.lackOfAnswer(live.ocspAt(responders, certificate, issuer), certificate)
        : 'not asked';
    if (!objections || !unanswered) return undefined;
    if (responders.length > 0)
      return new SignetError('OCSP_UNAVAILABLE', `${certificate.label} needs a current OCSP answer, but ${unanswered}`);
    const none =
      live?.method && own.length === 0
        ? `it names no http URL for ${live.method === 'ocsp' ? 'OCSP or ' : ''}a CRL`
        : 'no CRL is from that issuer';
    const why = [...new Set(objections)].join('; ') || none;
    return new SignetError(
      'CRL_UNAVAILABLE',
      [
        `${certificate.label} needs a current CRL from "${certificate.details.issuer.text}", but ${why}.`,
        ...failures,
      ].join(' '),
    );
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
  ): string[] | undefined {
    const [objections, points] = [[] as string[], all.length > 0 ? pointsOf(certificate) : []];
    let covered = 0;
    for (const crl of all.filter((one) => points.some((point) => one.isFrom(certificate, point)))) {
      this.changes.push(crl.thisUpdate - 1, crl.nextUpdate ?? Infinity);
      const reasons = points.reduce((sum, point) => sum | crl.reasonsFor(certificate, point), 0);
      const isDelegated = points.some(({ issuers }) => issuers?.includes(crl.issuer.id));
      const signer =
        reasons === 0 ? 'covers other certificates' : this.signerOf(crl, above, isDelegated ? certificate : undefined);
      const objection = typeof signer === 'string' ? signer : this.consult(crl, all, certificate, signer, lifted);
      if (objection) objections.push(`its CRL ${objection}`);
      else covered |= reasons;
    }
    if (covered === ALL_REASONS) return undefined;
    return covered === 0 ? objections : [...objections, 'its CRLs cover only some reasons'];
  }

  /** Reads one verified CRL, with its newest delta. Returns why it does not clear the certificate, if it does not. */
  private consult(
    crl: Crl,
    all: readonly Crl[],
    certificate: Certificate,
    signer: Certificate,
    lifted: Set<Crl>,
  ): string | undefined {
    const { now, legacy } = this.inputs;
    const isCurrent = (one: Crl): boolean => !one.flawAt(now) && !one.lapseAt(now) && one.wasSignedBy(signer, legacy);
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
