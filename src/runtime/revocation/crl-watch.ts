import type { DownloadOptions } from '../../base/download.js';
import { Recent } from '../../base/recent.js';
import { SignetError } from '../../errors.js';
import type { Certificate } from '../../pki/certificate.js';
import { Crl } from '../../pki/crl.js';
import type { LegacyAlgorithm } from '../../pki/keys.js';
import { type Surroundings, Watch, type WatchOrder } from './watch.js';

const MAX_SIGNERS = 16;

const refused = (crl: Crl, why: string): SignetError =>
  new SignetError('CRL_UNUSABLE', `The CRL of "${crl.issuer.text}" ${why}, so it is not used.`, {
    fix: 'Tell the CA. The last good CRL is used until it expires.',
  });

interface Copied {
  readonly crl: Crl;
  readonly bytes: Buffer;
}

/**
 * A CRL’s signer is often a CA that only a message brings along. Until a path has shown it, a CRL waits as unverified,
 * where it can never displace one that was verified.
 */
export class CrlWatch extends Watch {
  readonly kind = 'crl';
  private verified?: Crl;
  private unverified?: Copied;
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
    return [this.unverified?.crl, this.restored?.crl, this.verified].filter((crl) => crl !== undefined);
  }

  get expiresAt(): number | undefined {
    return this.inUse?.nextUpdate;
  }

  describe(): string {
    const crl = this.inUse;
    return crl ? `${crl.issuer.text}: ${crl.size} entries${this.verified ? '' : ', signer not seen yet'}` : '';
  }

  vouch(crl: Crl, signer: Certificate): void {
    const copy = [this.unverified, this.restored].find((one) => one?.crl === crl);
    if (!copy) return;
    this.signers.set(signer.summary.fingerprint, signer);
    if (copy === this.restored) return void ([this.verified, this.restored] = [this.verified ?? crl, undefined]);
    this.take(crl);
    void this.save(copy.bytes);
  }

  protected request(): Pick<DownloadOptions, 'headers' | 'sizeLimit'> {
    return { headers: { accept: 'application/pkix-crl, */*;q=0.1' }, sizeLimit: 'crlBytes' };
  }

  protected async adopt(bytes: Buffer, isFromDisk: boolean): Promise<boolean> {
    const [crl, another] = await Crl.load(bytes, true);
    if (!crl || another) throw new SignetError('CRL_MALFORMED', 'A URL must give exactly one CRL.');
    const [now, last] = [this.around.clock(), this.verified ?? this.restored?.crl];
    const flaw = crl.flawAt(now);
    if (flaw) throw refused(crl, flaw);
    if (
      this.crls.some(
        ({ signed }) => signed.signature.equals(crl.signed.signature) && signed.bytes.equals(crl.signed.bytes),
      )
    )
      return false;
    const isSameSeries = last?.scopeId === crl.scopeId && last.isDelta === crl.isDelta;
    if (last && isSameSeries && crl.isOlderThan(last)) throw refused(crl, 'is older than the one in use');
    if (last && !last.lapseAt(now) && (!isSameSeries || crl.lapseAt(now)))
      throw refused(crl, crl.lapseAt(now) ?? 'is for other certificates than the one in use');

    const named = [...this.anchors, ...this.signers.values()].filter(
      ({ details }) => details.subject.id === crl.issuer.id,
    );
    const isVerified = named.some((signer) => crl.wasSignedBy(signer, this.legacy));
    if (isVerified) this.take(crl);
    else this[isFromDisk ? 'restored' : 'unverified'] = { crl, bytes };
    this.around.onChange();
    // It stays as unverified all the same, since the CA may have a new key.
    if (!isVerified && named.length > 0)
      throw refused(crl, 'has a signature that its issuer’s known key does not verify');
    return isVerified;
  }

  private get inUse(): Crl | undefined {
    return this.verified ?? this.unverified?.crl ?? this.restored?.crl;
  }

  private take(crl: Crl): void {
    [this.verified, this.unverified, this.restored] = [crl, undefined, undefined];
    this.around.onChange();
  }
}
