import { SignetError } from '../../util/errors.js';
import type { Certificate } from '../x509/certificate.js';
import type { Crl } from './crl.js';

/** An OCSP responder's answer about one certificate. */
export interface OcspAnswer {
  readonly status: 'good' | 'revoked' | 'on hold' | 'unknown';
  readonly thisUpdate: number;
  readonly expiresAt: number;
}

/** The CRLs or OCSP answers that have been fetched from a list of URLs. */
export interface Fetched<T> {
  readonly found: readonly T[];
  /** The errors of the latest fetches that failed. */
  readonly failures: readonly string[];
}

/**
 * Thrown by a synchronous check that needs a CRL or OCSP answer whose first fetch has not finished. The caller can wait
 * for `ready` and then repeat the check.
 */
export class StatusPending extends Error {
  constructor(readonly ready: Promise<unknown>) {
    super('A certificate’s status is still being fetched.');
  }
}

/**
 * One peer's access to fetched CRLs and OCSP answers. `crlsAt` and `ocspAt` start fetching and refreshing the URLs
 * that they are given, and throw `StatusPending` until the first attempt has ended.
 */
export interface LiveStatus {
  /** The URLs in the peer's crlUrls setting. They are fetched whatever `method` is. */
  readonly crlUrls: readonly string[];
  /**
   * Which of the URLs inside a certificate are fetched. 'crl' uses its CRL URLs, 'ocsp' uses its OCSP URLs and falls
   * back to its CRL URLs, and undefined uses none.
   */
  readonly method?: 'ocsp' | 'crl';
  /** Changes whenever a fetched CRL or answer changes, which invalidates cached trust decisions. */
  readonly version: number;
  crlsAt(urls: readonly string[]): Fetched<Crl>;
  /** Records that a signer with a valid path has signed this CRL. */
  markVerified(crl: Crl, signer: Certificate): void;
  ocspAt(urls: readonly string[], certificate: Certificate, issuer: Certificate): Fetched<OcspAnswer>;
}

/**
 * The limit on the fetches that one verification waits for. Each certificate of a path, and each CRL's signer, can need
 * an OCSP answer, a CRL and a delta CRL, one after another.
 */
const MAX_WAITS = 12;

/** Runs a verification, and repeats it after each fetch that it had to wait for. */
export async function retryUntilStatusKnown<T>(verify: () => T): Promise<T> {
  for (let waits = 0; ; waits++) {
    try {
      return verify();
    } catch (thrown) {
      if (!(thrown instanceof StatusPending)) throw thrown;
      if (waits === MAX_WAITS)
        throw new SignetError(
          'CERTIFICATE_PATH_TOO_COMPLEX',
          `Checking the path for revocation takes more than ${MAX_WAITS} rounds of fetching.`,
        );
      await thrown.ready;
    }
  }
}
