import { rm } from 'node:fs/promises';
import { withTimeout } from '../../base/deadline.js';
import { download, type DownloadOptions } from '../../base/fetching/download.js';
import { redactedUrl } from '../../base/urls.js';
import type { ServerSettings } from '../../config/model.js';
import { messageOf, type Problem, problem, SignetError } from '../../errors.js';
import { cachePath, readCached, writeCached } from '../feeds/cache.js';

/** What all the watches of a server share. */
export interface FetcherEnvironment {
  server: ServerSettings;
  readonly clock: () => number;
  /** Until it is set, nothing is written to disk or fetched a second time. */
  onProblem?: (problem: Problem) => void;
  onChange(): void;
}

export interface FetcherOptions {
  readonly url: string;
  /** Tells its copy on disk from those of other watches. */
  readonly name: string;
  readonly refreshSeconds: number;
  /** All the watches for the same anchors, this one included. */
  readonly siblings: () => readonly RevocationFetcher[];
}

/** One way to ask. Without a `url`, the request goes to the watch’s own. */
export type FetchRequest = Pick<DownloadOptions, 'headers' | 'body' | 'sizeLimit'> & { readonly url?: string };

const MAX_BACKOFF_SECONDS = 60;
const RESTORED_WAIT_SECONDS = 1;
/** So that a short nextUpdate on a huge CRL cannot keep the server busy. */
const MAX_BYTES_PER_SECOND = 200_000;
/** So that short nextUpdates on many answers cannot either. It holds for each set of anchors. */
const MAX_FETCHES_PER_SECOND = 32;

/** One URL that is fetched ahead of time, and its last good answer. A failure never replaces that. */
export abstract class RevocationFetcher {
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
    readonly options: FetcherOptions,
    protected readonly shared: FetcherEnvironment,
  ) {}

  /** Of the answer in use. */
  abstract get expiresAt(): number | undefined;

  /** For the console. */
  abstract describe(): string;

  /** It throws unless the answer may be used in place of the last. True if it has been verified, and is new. */
  protected abstract accept(bytes: Buffer, isFromDisk: boolean): Promise<boolean> | boolean;

  /** They are tried in turn until one gives an answer that can be used. */
  protected abstract requests(): FetchRequest[];

  /** Its first attempt has ended, and it has no current answer. */
  get lacksAnswer(): boolean {
    return !this.pending && (this.expiresAt ?? 0) < this.shared.clock();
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
    const { onProblem, server } = this.shared;
    if (onProblem) await rm(cachePath(server.metadataCacheDirectory, this.options.name)).catch(() => undefined);
  }

  /** Ahead of its turn. It joins a fetch that is under way. */
  refreshNow(): Promise<void> {
    return (this.fetching ??= this.refresh().finally(() => (this.fetching = undefined)));
  }

  protected async save(bytes: Buffer): Promise<void> {
    const { onProblem, server, clock } = this.shared;
    const copy = { bytes, fetchedAt: this.fetchedAt ?? clock() };
    if (onProblem)
      await writeCached(server.metadataCacheDirectory, this.options.name, copy).catch((thrown: unknown) =>
        onProblem(problem('METADATA_CACHE_FAILED', messageOf(thrown))),
      );
  }

  /** A copy on disk may have missed a revocation, so a login waits a moment for the fetch even then. */
  private async begin(): Promise<void> {
    try {
      const copy = await readCached(this.shared.server.metadataCacheDirectory, this.options.name);
      if (copy) await this.accept(copy.bytes, true);
      this.fetchedAt = copy?.fetchedAt;
    } catch {
      // The fetch will replace it.
    }
    const first = this.refreshNow();
    const hasCopy = (this.expiresAt ?? 0) > this.shared.clock();
    await (hasCopy ? withTimeout(RESTORED_WAIT_SECONDS, () => first).catch(() => undefined) : first);
  }

  private async refresh(): Promise<void> {
    try {
      const { bytes, isNew } = await this.fetchAndAccept();
      [this.fetchedAt, this.failure, this.failures] = [this.shared.clock(), undefined, 0];
      if (isNew) await this.save(bytes);
    } catch (thrown) {
      if (this.stopping.signal.aborted) return;
      const { message, ...rest } =
        thrown instanceof SignetError
          ? thrown.problem
          : problem('REVOCATION_FETCH_FAILED', `The fetch failed: ${messageOf(thrown)}.`);
      this.failure = { ...rest, message: `${redactedUrl(this.options.url)}: ${message}` };
      this.failures++;
      this.shared.onProblem?.(this.failure);
    }
    this.schedule();
  }

  /** All the requests share one time limit. */
  private async fetchAndAccept(): Promise<{ bytes: Buffer; isNew: boolean }> {
    const deadline = AbortSignal.timeout(this.shared.server.limits.revocationSeconds * 1000);
    let failure: unknown;
    for (const request of this.requests()) {
      try {
        const bytes = await this.fetch(request, deadline);
        this.lastSize = bytes.length;
        return { bytes, isNew: await this.accept(bytes, false) };
      } catch (thrown) {
        failure = thrown;
        if (deadline.aborted || this.stopping.signal.aborted) break;
      }
    }
    throw failure;
  }

  /** It follows no redirect, which would lead to a URL that no certificate names. */
  private async fetch({ url = this.options.url, ...request }: FetchRequest, deadline: AbortSignal): Promise<Buffer> {
    const { limits, proxies } = this.shared.server;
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
    if (!this.shared.onProblem || this.stopping.signal.aborted) return;
    const now = this.shared.clock();
    const half = ((this.expiresAt ?? 0) - now) / 2000;
    const afterFailure = this.failures > 0 ? Math.min(2 ** (this.failures - 1), MAX_BACKOFF_SECONDS) : Infinity;
    const seconds = Math.max(
      1,
      this.lastSize / MAX_BYTES_PER_SECOND,
      this.options.siblings().length / MAX_FETCHES_PER_SECOND,
      Math.min(this.options.refreshSeconds, afterFailure, half > 0 ? half : MAX_BACKOFF_SECONDS, 86_400),
    );
    this.nextFetchAt = now + seconds * 1000;
    this.timer = setTimeout(() => void this.refreshNow(), seconds * 1000).unref();
  }
}
