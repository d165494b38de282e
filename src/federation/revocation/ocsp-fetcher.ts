import type { OcspAnswer } from '../../security/revocation/live-status.js';
import { type OcspQuery, ocspRequest, readOcspAnswer } from '../../security/revocation/ocsp.js';
import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { type FetcherEnvironment, type FetcherOptions, type FetchRequest, RevocationFetcher } from './fetcher.js';

/** RFC 5019 section 5: a request goes by GET if the whole URL is then no longer than this. */
const MAX_GET_LENGTH = 255;

/** Keeps one responder's OCSP answer about one certificate current. */
export class OcspFetcher extends RevocationFetcher {
  readonly kind = 'ocsp';
  answer?: OcspAnswer;

  constructor(
    options: FetcherOptions,
    environment: FetcherEnvironment,
    private readonly query: OcspQuery,
  ) {
    super(options, environment);
  }

  get expiresAt(): number | undefined {
    return this.answer?.expiresAt;
  }

  describe(): string {
    return `${this.query.certificate.summary.subject}: ${this.answer?.status ?? 'no answer'}`;
  }

  /**
   * Returns a GET followed by a POST, or only the POST if the request does not fit into a URL. The POST is a fallback,
   * because RFC 6960 lets a responder support only POST, and an HTTP cache may answer a GET with a stale response.
   */
  protected requests(): FetchRequest[] {
    const body = ocspRequest(this.query);
    const accept = 'application/ocsp-response';
    const url = `${this.options.url.replace(/\/$/, '')}/${encodeURIComponent(body.toString('base64'))}`;
    const headers = { accept, 'content-type': 'application/ocsp-request' };
    const post: FetchRequest = { headers, body, sizeLimit: 'ocspBytes' };
    const fitsGet = url.length <= MAX_GET_LENGTH && !/[?#]/.test(this.options.url);
    return fitsGet ? [{ url, headers: { accept }, sizeLimit: 'ocspBytes' }, post] : [post];
  }

  /** Verifies and stores a response, or throws. Returning true makes the base class save the response to disk. */
  protected accept(bytes: Buffer): boolean {
    const now = this.environment.clock();
    const previousAnswer = this.answer;
    const answer = readOcspAnswer(bytes, this.query, now);
    const invalidAnswer = (why: string): SignetError => new SignetError('OCSP_INVALID', `The OCSP answer ${why}.`);
    // A revocation is treated as permanent, so an answer that says "revoked" is accepted even if it is old or expired.
    if (answer.status !== 'revoked') {
      if (previousAnswer?.status === 'revoked')
        throw invalidAnswer(`says ${answer.status}, but a revocation cannot be taken back`);
      if (now > answer.expiresAt) throw invalidAnswer(`expired at ${formatInstant(answer.expiresAt)}`);
      if (previousAnswer && answer.thisUpdate < previousAnswer.thisUpdate)
        throw invalidAnswer('is older than the one in use');
    }
    this.answer = answer;
    this.environment.onChange();
    return true;
  }
}
