import { formatInstant } from '../../base/text.js';
import { SignetError } from '../../errors.js';
import type { OcspAnswer } from '../../pki/revocation/live-status.js';
import { type OcspQuestion, ocspRequest, readOcspAnswer } from '../../pki/revocation/ocsp.js';
import { type Surroundings, Watch, type WatchOrder, type WatchRequest } from './watch.js';

/** RFC 5019 section 5: a request goes by GET if the whole URL is then no longer than this. */
const MAX_GET_LENGTH = 255;

export class OcspWatch extends Watch {
  readonly kind = 'ocsp';
  answer?: OcspAnswer;

  constructor(
    order: WatchOrder,
    around: Surroundings,
    private readonly question: OcspQuestion,
  ) {
    super(order, around);
  }

  get expiresAt(): number | undefined {
    return this.answer?.expiresAt;
  }

  describe(): string {
    return `${this.question.certificate.summary.subject}: ${this.answer?.status ?? 'no answer'}`;
  }

  /** POST follows a GET that fails, because RFC 6960 lets a responder offer POST alone, and a cache may be stale. */
  protected requests(): WatchRequest[] {
    const [body, accept] = [ocspRequest(this.question), 'application/ocsp-response'];
    const url = `${this.order.url.replace(/\/$/, '')}/${encodeURIComponent(body.toString('base64'))}`;
    const headers = { accept, 'content-type': 'application/ocsp-request' };
    const post: WatchRequest = { headers, body, sizeLimit: 'ocspBytes' };
    const fitsGet = url.length <= MAX_GET_LENGTH && !/[?#]/.test(this.order.url);
    return fitsGet ? [{ url, headers: { accept }, sizeLimit: 'ocspBytes' }, post] : [post];
  }

  protected adopt(bytes: Buffer): boolean {
    const [now, last] = [this.around.clock(), this.answer];
    const answer = readOcspAnswer(bytes, this.question, now);
    const refused = (why: string): SignetError => new SignetError('OCSP_INVALID', `The OCSP answer ${why}.`);
    if (answer.status !== 'revoked') {
      if (last?.status === 'revoked') throw refused(`says ${answer.status}, but a revocation cannot be taken back`);
      if (now > answer.expiresAt) throw refused(`expired at ${formatInstant(answer.expiresAt)}`);
      if (last && answer.thisUpdate < last.thisUpdate) throw refused('is older than the one in use');
    }
    this.answer = answer;
    this.around.onChange();
    return true;
  }
}
