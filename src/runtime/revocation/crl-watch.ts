import { withTimeout } from '../../base/deadline.js';
import { LruCache } from '../../base/recent.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../../pki/certificate.js';
import { Crl } from '../../pki/revocation/crl.js';
import type { LegacyAlgorithm } from '../../pki/keys.js';
import { type FetcherEnvironment, RevocationFetcher, type FetcherOptions, type FetchRequest } from './watch.js';

const MAX_SIGNERS = 16;

const unusableCrl = (crl: Crl, why: string): SignetError =>
  new SignetError('CRL_UNUSABLE', `The CRL of "${crl.issuer.text}" ${why}, so it is not used.`, {
    fix: 'Tell the CA. The last good CRL is used until it expires.',
  });

interface CrlCopy {
  readonly crl: Crl;
  readonly bytes: Buffer;
}

const isSameSeries = (a: Crl, b: Crl): boolean => a.scopeId === b.scopeId && a.isDelta === b.isDelta;

const newestOf = (copies: readonly CrlCopy[]): CrlCopy | undefined =>
  copies.reduce<CrlCopy | undefined>(
    (newest, one) => (newest?.crl.isOlderThan(one.crl) === false ? newest : one),
    undefined,
  );

/**
 * A CRL’s signer is often a CA that only a message brings along. Until a path has shown it, a CRL waits as unverified,
 * where it can never displace one that was verified.
 */
export class CrlFetcher extends RevocationFetcher {
  readonly kind = 'crl';
  private verified?: Crl;
  /** The one that claims to be newest, and the latest to arrive: either may be a forgery. */
  private unverified: CrlCopy[] = [];
  /** Verified when it was written. It keeps an older CRL out after a restart, before its signer is known again. */
  private restored?: CrlCopy;
  private readonly signers = new LruCache<Certificate>(MAX_SIGNERS);

  constructor(
    options: FetcherOptions,
    shared: FetcherEnvironment,
    private readonly anchors: readonly Certificate[],
    private readonly legacy: readonly LegacyAlgorithm[],
  ) {
    super(options, shared);
  }

  /** Each is checked again by whoever uses it. */
  get crls(): Crl[] {
    return [...this.awaitingVerification.map(({ crl }) => crl), ...(this.verified ? [this.verified] : [])];
  }

  get expiresAt(): number | undefined {
    return this.inUse?.nextUpdate;
  }

  describe(): string {
    const crl = this.inUse;
    if (!crl) return '';
    const lacksDeltas =
      crl.hasDeltas &&
      crl.deltaUrls.length === 0 &&
      !this.others.some(({ inUse }) => inUse?.isDelta && inUse.scopeId === crl.scopeId);
    return [
      `${crl.issuer.text}: ${crl.size} entries`,
      ...(this.verified ? [] : ['signer not seen yet']),
      ...(lacksDeltas ? ['it names no http URL for its delta CRL, so name one in crlUrls'] : []),
    ].join(', ');
  }

  markVerified(crl: Crl, signer: Certificate): void {
    if (!this.awaitingVerification.some((one) => one.crl === crl)) return;
    const best = newestOf(
      this.awaitingVerification.filter((one) => isSameSeries(one.crl, crl) && one.crl.wasSignedBy(signer, this.legacy)),
    );
    this.signers.set(signer.summary.fingerprint, signer);
    if (!best) return;
    if (best === this.restored) [this.verified, this.restored] = [this.verified ?? best.crl, undefined];
    else {
      this.setVerified(best.crl);
      void this.save(best.bytes);
    }
  }

  protected requests(): FetchRequest[] {
    return [{ headers: { accept: 'application/pkix-crl, */*;q=0.1' }, sizeLimit: 'crlBytes' }];
  }

  protected async accept(bytes: Buffer, isFromDisk: boolean): Promise<boolean> {
    const { limits } = this.shared.server;
    const [crl] = await Crl.load(bytes, true);
    const known = this.crls.find(
      ({ signed }) => crl?.signed.signature.equals(signed.signature) && signed.bytes.equals(crl.signed.bytes),
    );
    if (known && known === this.verified && this.awaitingVerification.length > 0) this.setVerified(known);
    if (!crl || known) return false;
    // Otherwise the old complete CRL would be out of use until its own turn came.
    const superseded = this.others.filter(({ inUse }) => inUse && crl.requiresNewerBaseThan(inUse));
    await withTimeout(limits.revocationSeconds, () =>
      Promise.all(superseded.map((fetcher) => fetcher.refreshNow())),
    ).catch(() => undefined);
    this.requireUsable(crl);

    const knownSigners = [...this.anchors, ...this.signers.values()].filter(
      ({ details }) => details.subject.id === crl.issuer.id,
    );
    const isVerified = knownSigners.some((signer) => crl.wasSignedBy(signer, this.legacy));
    this.enforceMemoryLimit(crl, isVerified);
    const newest = newestOf(this.unverified);
    if (isVerified) this.setVerified(crl);
    else if (isFromDisk) this.restored = { crl, bytes };
    else this.unverified = [{ crl, bytes }, ...(newest && crl.isOlderThan(newest.crl) ? [newest] : [])];
    this.shared.onChange();
    // It stays as unverified all the same, since the CA may have a new key.
    if (!isVerified && knownSigners.length > 0)
      throw unusableCrl(crl, 'has a signature that its issuer’s known key does not verify');
    return isVerified;
  }

  private requireUsable(crl: Crl): void {
    const [now, last] = [this.shared.clock(), this.verified ?? this.restored?.crl];
    const reason = crl.whyUnusable(now);
    if (reason) throw unusableCrl(crl, reason);
    if (last && isSameSeries(last, crl) && crl.isOlderThan(last))
      throw unusableCrl(crl, 'is older than the one in use');
    if (last && !last.whyExpired(now) && (!isSameSeries(last, crl) || crl.whyExpired(now)))
      throw unusableCrl(crl, crl.whyExpired(now) ?? 'is for other certificates than the one in use');
  }

  /** Those that are not verified are counted apart, so that a forgery never takes a genuine one’s room. */
  private enforceMemoryLimit(crl: Crl, isVerified: boolean): void {
    const others = this.others.flatMap(({ crls, verified }) => crls.filter((one) => (one === verified) === isVerified));
    const totalBytes = [crl, ...others].reduce((sum, { signed }) => sum + signed.bytes.length, 0);
    if (totalBytes > 2 * this.shared.server.limits.crlBytes)
      throw unusableCrl(crl, 'would bring this peer’s CRLs to more than twice limits.crlBytes');
  }

  private get others(): CrlFetcher[] {
    return this.options
      .siblings()
      .filter((fetcher) => fetcher instanceof CrlFetcher)
      .filter((fetcher) => fetcher !== this);
  }

  private get awaitingVerification(): CrlCopy[] {
    return this.restored ? [...this.unverified, this.restored] : this.unverified;
  }

  private get inUse(): Crl | undefined {
    return this.verified ?? this.awaitingVerification[0]?.crl;
  }

  private setVerified(crl: Crl): void {
    [this.verified, this.unverified, this.restored] = [crl, [], undefined];
    this.shared.onChange();
  }
}
