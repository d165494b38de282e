import { rm } from 'node:fs/promises';
import { within } from '../../base/deadline.js';
import { download, type DownloadOptions } from '../../base/fetching/download.js';
import { shownUrl } from '../../base/urls.js';
import type { ServerSettings } from '../../config/model.js';
import { messageOf, type Problem, problem, SignetError } from '../../errors.js';
import { copyPath, readCopy, writeCopy } from '../feeds/cache.js';

/** What all the watches of a server share. */
export interface Surroundings {
  server: ServerSettings;
  readonly clock: () => number;
  /** Until it is set, nothing is written to disk or fetched a second time. */
  onProblem?: (problem: Problem) => void;
  onChange(): void;
}

export interface WatchOrder {
  readonly url: string;
  /** Tells its copy on disk from those of other watches. */
  readonly name: string;
  readonly refreshSeconds: number;
  /** All the watches for the same anchors, this one included. */
  readonly siblings: () => readonly Watch[];
}

/** One way to ask. Without a `url`, the request goes to the watch’s own. */
export type WatchRequest = Pick<DownloadOptions, 'headers' | 'body' | 'sizeLimit'> & { readonly url?: string };

const MAX_BACKOFF_SECONDS = 60;
const RESTORED_WAIT_SECONDS = 1;
/** So that a short nextUpdate on a huge CRL cannot keep the server busy. */
const MAX_BYTES_PER_SECOND = 200_000;
/** So that short nextUpdates on many answers cannot either. It holds for each set of anchors. */
const MAX_FETCHES_PER_SECOND = 32;

/** One URL that is fetched ahead of time, and its last good answer. A failure never replaces that. */
export abstract class Watch {
  abstract readonly kind: 'crl' | 'ocsp';
  fetchedAt?: number;
  nextFetchAt?: number;
  /** Why the latest attempt failed, if it did. */
  failure?: Problem;
  /** Set until there is an answer from disk, or the first attempt has ended. */
  pending?: Promise<void>;
  private fetching?: Promise<void>;
  private failures = 0;
  private lastSize = 0;
  private timer?: NodeJS.Timeout;
  private readonly stopping = new AbortController();

  constructor(
    readonly order: WatchOrder,
    protected readonly around: Surroundings,
  ) {}

  /** Of the answer in use. */
  abstract get expiresAt(): number | undefined;

  /** For the console. */
  abstract describe(): string;

  /** It throws unless the answer may be used in place of the last. True if it has been verified, and is new. */
  protected abstract adopt(bytes: Buffer, isFromDisk: boolean): Promise<boolean> | boolean;

  /** They are tried in turn until one gives an answer that can be used. */
  protected abstract requests(): WatchRequest[];

  /** Its first attempt has ended, and it has no current answer. */
  get lacksAnswer(): boolean {
    return !this.pending && (this.expiresAt ?? 0) < this.around.clock();
  }

  start(): this {
    this.pending = this.begin().finally(() => (this.pending = undefined));
    return this;
  }

  async stop(): Promise<void> {
    clearTimeout(this.timer);
    this.stopping.abort();
    await this.pending;
    await this.fetching;
  }

  /** Stops it, and removes its copy on disk. */
  async discard(): Promise<void> {
    await this.stop();
    const { onProblem, server } = this.around;
    if (onProblem) await rm(copyPath(server.metadataCacheDirectory, this.order.name)).catch(() => undefined);
  }

  /** Ahead of its turn. It joins a fetch that is under way. */
  refreshNow(): Promise<void> {
    return (this.fetching ??= this.refresh().finally(() => (this.fetching = undefined)));
  }

  protected async save(bytes: Buffer): Promise<void> {
    const { onProblem, server, clock } = this.around;
    const copy = { bytes, fetchedAt: this.fetchedAt ?? clock() };
    if (onProblem)
      await writeCopy(server.metadataCacheDirectory, this.order.name, copy).catch((thrown: unknown) =>
        onProblem(problem('METADATA_CACHE_FAILED', messageOf(thrown))),
      );
  }

  /** A copy on disk may have missed a revocation, so a login waits a moment for the fetch even then. */
  private async begin(): Promise<void> {
    try {
      const copy = await readCopy(this.around.server.metadataCacheDirectory, this.order.name);
      if (copy) await this.adopt(copy.bytes, true);
      this.fetchedAt = copy?.fetchedAt;
    } catch {
      // The fetch will replace it.
    }
    const first = this.refreshNow();
    const hasCopy = (this.expiresAt ?? 0) > this.around.clock();
    await (hasCopy ? within(RESTORED_WAIT_SECONDS, () => first).catch(() => undefined) : first);
  }

  private async refresh(): Promise<void> {
    try {
      const { bytes, isNew } = await this.fetchAndAdopt();
      [this.fetchedAt, this.failure, this.failures] = [this.around.clock(), undefined, 0];
      if (isNew) await this.save(bytes);
    } catch (thrown) {
      if (this.stopping.signal.aborted) return;
      const { message, ...rest } =
        thrown instanceof SignetError
          ? thrown.problem
          : problem('REVOCATION_FETCH_FAILED', `The fetch failed: ${messageOf(thrown)}.`);
      this.failure = { ...rest, message: `${shownUrl(this.order.url)}: ${message}` };
      this.failures++;
      this.around.onProblem?.(this.failure);
    }
    this.schedule();
  }

  /** All the requests share one time limit. */
  private async fetchAndAdopt(): Promise<{ bytes: Buffer; isNew: boolean }> {
    const deadline = AbortSignal.timeout(this.around.server.limits.revocationSeconds * 1000);
    let failure: unknown;
    for (const request of this.requests()) {
      try {
        const bytes = await this.fetch(request, deadline);
        this.lastSize = bytes.length;
        return { bytes, isNew: await this.adopt(bytes, false) };
      } catch (thrown) {
        failure = thrown;
        if (deadline.aborted || this.stopping.signal.aborted) break;
      }
    }
    throw failure;
  }

  /** It follows no redirect, which would lead to a URL that no certificate names. */
  private async fetch({ url = this.order.url, ...request }: WatchRequest, deadline: AbortSignal): Promise<Buffer> {
    const { limits, proxies } = this.around.server;
    const signal = AbortSignal.any([this.stopping.signal, deadline]);
    const { status, body } = await download(new URL(url), {
      ...request,
      signal,
      limits,
      proxies,
    }).catch((thrown: unknown) => {
      throw deadline.aborted
        ? new Error(`it took longer than limits.revocationSeconds (${limits.revocationSeconds})`)
        : thrown;
    });
    if (status !== 200) throw new Error(`it answered HTTP ${status}`);
    return body;
  }

  /** At half of what is left, so that there is time for many more tries. */
  private schedule(): void {
    clearTimeout(this.timer);
    if (!this.around.onProblem || this.stopping.signal.aborted) return;
    const now = this.around.clock();
    const half = ((this.expiresAt ?? 0) - now) / 2000;
    const afterFailure = this.failures > 0 ? Math.min(2 ** (this.failures - 1), MAX_BACKOFF_SECONDS) : Infinity;
    const seconds = Math.max(
      1,
      this.lastSize / MAX_BYTES_PER_SECOND,
      this.order.siblings().length / MAX_FETCHES_PER_SECOND,
      Math.min(this.order.refreshSeconds, afterFailure, half > 0 ? half : MAX_BACKOFF_SECONDS, 86_400),
    );
    this.nextFetchAt = now + seconds * 1000;
    this.timer = setTimeout(() => void this.refreshNow(), seconds * 1000).unref();
  }
}
