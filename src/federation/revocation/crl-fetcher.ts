import { Crl } from '../../security/revocation/crl.js';
import type { Certificate } from '../../security/x509/certificate.js';
import type { LegacyAlgorithm } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import { LruCache } from '../../util/lru-cache.js';
import { withTimeout } from '../../util/timeout.js';
import { type FetcherEnvironment, type FetcherOptions, type FetchRequest, RevocationFetcher } from './fetcher.js';

const MAX_SIGNERS = 16;

const unusableCrl = (crl: Crl, why: string): SignetError =>
  new SignetError('CRL_UNUSABLE', `The CRL of "${crl.issuer.text}" ${why}, so it is not used.`, {
    fix: 'Tell the CA. The last good CRL is used until it expires.',
  });

interface CrlCopy {
  readonly crl: Crl;
  readonly bytes: Buffer;
}

/**
 * True if one CRL can succeed the other: they cover the same certificates, and both are complete or both are deltas.
 */
const isSameSeries = (a: Crl, b: Crl): boolean => a.scopeId === b.scopeId && a.isDelta === b.isDelta;

const newestOf = (copies: readonly CrlCopy[]): CrlCopy | undefined =>
  copies.reduce<CrlCopy | undefined>(
    (newest, copy) => (newest?.crl.isOlderThan(copy.crl) === false ? newest : copy),
    undefined,
  );

/**
 * Keeps the CRL from one URL current. A CRL's signer is often an intermediate CA, whose certificate Signet first sees
 * in a SAML message. Until that certificate's path has been validated, the CRL is kept as unverified, and can never
 * displace a verified one.
 */
export class CrlFetcher extends RevocationFetcher {
  readonly kind = 'crl';
  private verified?: Crl;
  /**
   * At most two unverified CRLs: the one that arrived last, and an earlier one if that claims to be newer. Both are
   * kept because either may be a forgery.
   */
  private unverified: CrlCopy[] = [];
  /**
   * The CRL from the disk cache, while its signer is not yet known after a restart. It was verified when it was
   * written, so an older CRL is rejected as a rollback.
   */
  private restored?: CrlCopy;
  /** The certificates that `markVerified` has received. They verify later CRLs as soon as those are fetched. */
  private readonly signers = new LruCache<Certificate>(MAX_SIGNERS);

  constructor(
    options: FetcherOptions,
    environment: FetcherEnvironment,
    private readonly anchors: readonly Certificate[],
    private readonly legacy: readonly LegacyAlgorithm[],
  ) {
    super(options, environment);
  }

  /** The verified and unverified CRLs. The caller must check a CRL's signature before relying on it. */
  get crls(): Crl[] {
    return [...this.awaitingVerification.map(({ crl }) => crl), ...(this.verified ? [this.verified] : [])];
  }

  get expiresAt(): number | undefined {
    return this.inUse?.nextUpdate;
  }

  describe(): string {
    const crl = this.inUse;
    if (!crl) return '';
    const lacksDeltaCrl =
      crl.hasDeltas &&
      crl.deltaUrls.length === 0 &&
      !this.otherFetchers.some(({ inUse }) => inUse?.isDelta && inUse.scopeId === crl.scopeId);
    return [
      `${crl.issuer.text}: ${crl.size} entries`,
      ...(this.verified ? [] : ['signer not seen yet']),
      ...(lacksDeltaCrl ? ['it names no http URL for its delta CRL, so name one in crlUrls'] : []),
    ].join(', ');
  }

  /**
   * Called when a signer with a valid path is found to have signed `crl`. If `crl` was awaiting verification, the
   * newest waiting CRL of the same series that has this signer's signature becomes the verified one.
   */
  markVerified(crl: Crl, signer: Certificate): void {
    if (!this.awaitingVerification.some((copy) => copy.crl === crl)) return;
    const newestSigned = newestOf(
      this.awaitingVerification.filter(
        (copy) => isSameSeries(copy.crl, crl) && copy.crl.wasSignedBy(signer, this.legacy),
      ),
    );
    this.signers.set(signer.summary.fingerprint, signer);
    if (!newestSigned) return;
    // Verifying the restored CRL leaves `unverified` unchanged, and saves nothing because that CRL is already on disk.
    if (newestSigned === this.restored) [this.verified, this.restored] = [this.verified ?? newestSigned.crl, undefined];
    else {
      this.setVerified(newestSigned.crl);
      void this.save(newestSigned.bytes);
    }
  }

  protected requests(): FetchRequest[] {
    return [{ headers: { accept: 'application/pkix-crl, */*;q=0.1' }, sizeLimit: 'crlBytes' }];
  }

  protected async accept(bytes: Buffer, isFromDisk: boolean): Promise<boolean> {
    const { limits } = this.environment.server;
    const [crl] = await Crl.load(bytes, true);
    const identicalCrl = this.crls.find(
      ({ signedData }) =>
        crl?.signedData.signature.equals(signedData.signature) && signedData.bytes.equals(crl.signedData.bytes),
    );
    // The URL serves the verified CRL again, so the CRLs that await verification are discarded.
    if (identicalCrl && identicalCrl === this.verified && this.awaitingVerification.length > 0)
      this.setVerified(identicalCrl);
    if (!crl || identicalCrl) return false;
    // A delta CRL cannot be used without the complete CRL that it builds on. If another fetcher holds an older complete
    // CRL, that fetcher is refreshed now instead of at its scheduled time.
    const outdatedFetchers = this.otherFetchers.filter(({ inUse }) => inUse && crl.requiresNewerBaseThan(inUse));
    await withTimeout(limits.revocationSeconds, () =>
      Promise.all(outdatedFetchers.map((fetcher) => fetcher.refreshNow())),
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
    this.environment.onChange();
    // The mismatch is reported, but the CRL stays among those awaiting verification, because the CA may have a new key.
    if (!isVerified && knownSigners.length > 0)
      throw unusableCrl(crl, 'has a signature that its issuer’s known key does not verify');
    return isVerified;
  }

  /**
   * Throws if the CRL is unusable, or is older than the verified or restored CRL of its series. While that earlier CRL
   * has not expired, it also throws for a CRL that has expired or belongs to another series.
   */
  private requireUsable(crl: Crl): void {
    const now = this.environment.clock();
    const trustedCrl = this.verified ?? this.restored?.crl;
    const reason = crl.whyUnusable(now);
    if (reason) throw unusableCrl(crl, reason);
    if (trustedCrl && isSameSeries(trustedCrl, crl) && crl.isOlderThan(trustedCrl))
      throw unusableCrl(crl, 'is older than the one in use');
    if (trustedCrl && !trustedCrl.whyExpired(now) && (!isSameSeries(trustedCrl, crl) || crl.whyExpired(now)))
      throw unusableCrl(crl, crl.whyExpired(now) ?? 'is for other certificates than the one in use');
  }

  /**
   * Limits the total size of the new CRL and the CRLs of `otherFetchers`. Verified and unverified CRLs are counted
   * separately, so that a forgery never takes a verified CRL's space.
   */
  private enforceMemoryLimit(crl: Crl, isVerified: boolean): void {
    const otherCrls = this.otherFetchers.flatMap(({ crls, verified }) =>
      crls.filter((otherCrl) => (otherCrl === verified) === isVerified),
    );
    const totalBytes = [crl, ...otherCrls].reduce((sum, { signedData }) => sum + signedData.bytes.length, 0);
    if (totalBytes > 2 * this.environment.server.limits.crlBytes)
      throw unusableCrl(crl, 'would bring this peer’s CRLs to more than twice limits.crlBytes');
  }

  /** The fetchers of the other CRL URLs for the same trust anchors. */
  private get otherFetchers(): CrlFetcher[] {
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
    this.environment.onChange();
  }
}
