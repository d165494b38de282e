import { within } from '../../base/deadline.js';
import { Recent } from '../../base/recent.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../../pki/certificate.js';
import { Crl } from '../../pki/revocation/crl.js';
import type { LegacyAlgorithm } from '../../pki/keys.js';
import { type Surroundings, Watch, type WatchOrder, type WatchRequest } from './watch.js';

const MAX_SIGNERS = 16;

const refused = (crl: Crl, why: string): SignetError =>
  new SignetError('CRL_UNUSABLE', `The CRL of "${crl.issuer.text}" ${why}, so it is not used.`, {
    fix: 'Tell the CA. The last good CRL is used until it expires.',
  });

interface Copied {
  readonly crl: Crl;
  readonly bytes: Buffer;
}

const isSameSeries = (a: Crl, b: Crl): boolean => a.scopeId === b.scopeId && a.isDelta === b.isDelta;

const newestOf = (copies: readonly Copied[]): Copied | undefined =>
  copies.reduce<Copied | undefined>(
    (newest, one) => (newest?.crl.isOlderThan(one.crl) === false ? newest : one),
    undefined,
  );

/**
 * A CRL’s signer is often a CA that only a message brings along. Until a path has shown it, a CRL waits as unverified,
 * where it can never displace one that was verified.
 */
export class CrlWatch extends Watch {
  readonly kind = 'crl';
  private verified?: Crl;
  /** The one that claims to be newest, and the latest to arrive: either may be a forgery. */
  private unverified: Copied[] = [];
  /** Verified when it was written. It keeps an older CRL out after a restart, before its signer is known again. */
  private restored?: Copied;
  private readonly signers = new Recent<Certificate>(MAX_SIGNERS);

  constructor(
    order: WatchOrder,
    around: Surroundings,
    private readonly anchors: readonly Certificate[],
    private readonly legacy: readonly LegacyAlgorithm[],
  ) {
    super(order, around);
  }

  /** Each is checked again by whoever uses it. */
  get crls(): Crl[] {
    return [...this.waiting.map(({ crl }) => crl), ...(this.verified ? [this.verified] : [])];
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

  vouch(crl: Crl, signer: Certificate): void {
    if (!this.waiting.some((one) => one.crl === crl)) return;
    const best = newestOf(
      this.waiting.filter((one) => isSameSeries(one.crl, crl) && one.crl.wasSignedBy(signer, this.legacy)),
    );
    this.signers.set(signer.summary.fingerprint, signer);
    if (!best) return;
    if (best === this.restored) [this.verified, this.restored] = [this.verified ?? best.crl, undefined];
    else {
      this.take(best.crl);
      void this.save(best.bytes);
    }
  }

  protected requests(): WatchRequest[] {
    return [{ headers: { accept: 'application/pkix-crl, */*;q=0.1' }, sizeLimit: 'crlBytes' }];
  }

  protected async adopt(bytes: Buffer, isFromDisk: boolean): Promise<boolean> {
    const { limits } = this.around.server;
    const [crl] = await Crl.load(bytes, true);
    const known = this.crls.find(
      ({ signed }) => crl?.signed.signature.equals(signed.signature) && signed.bytes.equals(crl.signed.bytes),
    );
    if (known && known === this.verified && this.waiting.length > 0) this.take(known);
    if (!crl || known) return false;
    // Otherwise the old complete CRL would be out of use until its own turn came.
    const outrun = this.others.filter(({ inUse }) => inUse && crl.outruns(inUse));
    await within(limits.revocationSeconds, () => Promise.all(outrun.map((watch) => watch.refreshNow()))).catch(
      () => undefined,
    );
    this.requireUsable(crl);

    const named = [...this.anchors, ...this.signers.values()].filter(
      ({ details }) => details.subject.id === crl.issuer.id,
    );
    const isVerified = named.some((signer) => crl.wasSignedBy(signer, this.legacy));
    this.requireRoom(crl, isVerified);
    const newest = newestOf(this.unverified);
    if (isVerified) this.take(crl);
    else if (isFromDisk) this.restored = { crl, bytes };
    else this.unverified = [{ crl, bytes }, ...(newest && crl.isOlderThan(newest.crl) ? [newest] : [])];
    this.around.onChange();
    // It stays as unverified all the same, since the CA may have a new key.
    if (!isVerified && named.length > 0)
      throw refused(crl, 'has a signature that its issuer’s known key does not verify');
    return isVerified;
  }

  private requireUsable(crl: Crl): void {
    const [now, last] = [this.around.clock(), this.verified ?? this.restored?.crl];
    const flaw = crl.flawAt(now);
    if (flaw) throw refused(crl, flaw);
    if (last && isSameSeries(last, crl) && crl.isOlderThan(last)) throw refused(crl, 'is older than the one in use');
    if (last && !last.lapseAt(now) && (!isSameSeries(last, crl) || crl.lapseAt(now)))
      throw refused(crl, crl.lapseAt(now) ?? 'is for other certificates than the one in use');
  }

  /** Those that are not verified are counted apart, so that a forgery never takes a genuine one’s room. */
  private requireRoom(crl: Crl, isVerified: boolean): void {
    const others = this.others.flatMap(({ crls, verified }) => crls.filter((one) => (one === verified) === isVerified));
    const held = [crl, ...others].reduce((sum, { signed }) => sum + signed.bytes.length, 0);
    if (held > 2 * this.around.server.limits.crlBytes)
      throw refused(crl, 'would bring this peer’s CRLs to more than twice limits.crlBytes');
  }

  private get others(): CrlWatch[] {
    return this.order
      .siblings()
      .filter((watch) => watch instanceof CrlWatch)
      .filter((watch) => watch !== this);
  }

  private get waiting(): Copied[] {
    return this.restored ? [...this.unverified, this.restored] : this.unverified;
  }

  private get inUse(): Crl | undefined {
    return this.verified ?? this.waiting[0]?.crl;
  }

  private take(crl: Crl): void {
    [this.verified, this.unverified, this.restored] = [crl, [], undefined];
    this.around.onChange();
  }
}
