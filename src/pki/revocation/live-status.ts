import { SignetError } from '../../errors.js';
import type { Certificate } from '../certificate.js';
import type { Crl } from './crl.js';

/** What an OCSP responder has said of one certificate. */
export interface OcspAnswer {
  readonly status: 'good' | 'revoked' | 'on hold' | 'unknown';
  readonly thisUpdate: number;
  readonly expiresAt: number;
}

export interface Fetched<T> {
  readonly found: readonly T[];
  /** Why the latest attempts failed, where they did. */
  readonly failures: readonly string[];
}

/** Thrown through a check that needs an answer which is being fetched for the first time. */
export class StatusPending extends Error {
  constructor(readonly ready: Promise<unknown>) {
    super('A certificate’s status is still being fetched.');
  }
}

/**
 * One peer’s view of what is fetched about certificates. Asking about a URL starts it being fetched and kept fresh, and
 * throws `StatusPending` until the first attempt has ended.
 */
export interface LiveStatus {
  /** The admin’s crlUrls. */
  readonly crlUrls: readonly string[];
  /** Which of the URLs in a certificate to use. */
  readonly method?: 'ocsp' | 'crl';
  /** It changes with any answer. */
  readonly version: number;
  crlsAt(urls: readonly string[]): Fetched<Crl>;
  /** Says that a signer with a valid path has signed this CRL. */
  markVerified(crl: Crl, signer: Certificate): void;
  ocspAt(urls: readonly string[], certificate: Certificate, issuer: Certificate): Fetched<OcspAnswer>;
}

/** Each certificate of a path can need an OCSP answer, a CRL and its delta CRL in turn, and so can a CRL’s signer. */
const MAX_WAITS = 12;

/** Runs a verification, and again after each answer that it has to wait for. */
export async function retryUntilStatusKnown<T>(verify: () => T): Promise<T> {
  for (let waits = 0; ; waits++) {
    try {
      return verify();
    } catch (thrown) {
      if (!(thrown instanceof StatusPending)) throw thrown;
      if (waits === MAX_WAITS)
        throw new SignetError(
          'CERTIFICATE_PATH_TOO_COMPLEX',
          `Its revocation takes more than ${MAX_WAITS} rounds of fetching.`,
        );
      await thrown.ready;
    }
  }
}
