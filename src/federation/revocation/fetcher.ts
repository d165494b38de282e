import { rm } from 'node:fs/promises';
import { messageOf, type Problem, problem, SignetError } from '../../util/errors.js';
import { download, type DownloadOptions } from '../../util/http-client/download.js';
import type { Proxies } from '../../util/http-client/proxies.js';
import type { Limits } from '../../util/limits.js';
import { withTimeout } from '../../util/timeout.js';
import { redactedUrl } from '../../util/urls.js';
import { cachePath, readCached, writeCached } from '../feeds/disk-cache.js';

/** The part of the server's settings that revocation checking uses. */
export interface RevocationSettings {
  readonly limits: Limits;
  readonly proxies: Proxies;
  readonly metadataCacheDirectory: string;
}

/** What all revocation fetchers of a server share. */
export interface FetcherEnvironment {
  server: RevocationSettings;
  readonly clock: () => number;
  /**
   * Reports a failure. The callback also acts as a flag: it is set only while the server is running, and without it
   * nothing is written to disk and no further fetch is scheduled.
   */
  onProblem?: (problem: Problem) => void;
  /** Called when a CRL or OCSP answer changes, so that cached trust decisions are invalidated. */
  onChange(): void;
}

export interface FetcherOptions {
  readonly url: string;
  /** The name of the fetcher's cache file. */
  readonly name: string;
  readonly refreshSeconds: number;
  /** Returns all fetchers, including this one, for the peers with the same trust anchors and revocation settings. */
  readonly siblings: () => readonly RevocationFetcher[];
}

/** One HTTP request to try. Without a `url`, it goes to the fetcher's own URL. */
export type FetchRequest = Pick<DownloadOptions, 'headers' | 'body' | 'sizeLimit'> & { readonly url?: string };

const MAX_BACKOFF_SECONDS = 60;
/** How long a login waits for the first fetch when the disk cache has an answer that has not expired. */
const WAIT_IF_CACHED_SECONDS = 1;
/**
 * Limits the average download rate by delaying the next fetch, so that a huge CRL with a short nextUpdate cannot keep
 * the server busy.
 */
const MAX_BYTES_PER_SECOND = 200_000;
/**
 * Limits the combined fetch rate of a fetcher and its siblings, so that many answers with short nextUpdates cannot keep
 * the server busy.
 */
const MAX_FETCHES_PER_SECOND = 32;

/**
 * Keeps one "answer" (a CRL or an OCSP response) current by fetching it again before it expires. A failure never
 * replaces the last valid answer.
 */
export abstract class RevocationFetcher {
  abstract readonly kind: 'crl' | 'ocsp';
  fetchedAt?: number;
  nextFetchAt?: number;
  /** The error of the latest attempt, if it failed. */
  failure?: Problem;
  /**
   * Set only while the fetcher is starting, when a login that needs the answer must wait for it. It resolves when the
   * first fetch has ended, or after WAIT_IF_CACHED_SECONDS if the disk cache has a current answer.
   */
  pending?: Promise<void>;
  private fetching?: Promise<void>;
  private consecutiveFailures = 0;
  private lastSize = 0;
  private timer?: NodeJS.Timeout;
  private readonly stopping = new AbortController();

  constructor(
    readonly options: FetcherOptions,
    protected readonly environment: FetcherEnvironment,
  ) {}

  /** When the answer in use expires. */
  abstract get expiresAt(): number | undefined;

  /** Describes the answer for the admin console. */
  abstract describe(): string;

  /**
   * Puts an answer into use, or throws if the previous answer must be kept. Returns true if the given answer is
   * verified and new, and should therefore be written to the disk cache.
   */
  protected abstract accept(bytes: Buffer, isFromDisk: boolean): Promise<boolean> | boolean;

  /** Returns the requests to try, in order, until one gives a usable answer. */
  protected abstract requests(): FetchRequest[];

  /** True if the first attempt has ended and there is no current answer. */
  get lacksAnswer(): boolean {
    return !this.pending && (this.expiresAt ?? 0) < this.environment.clock();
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

  /** Stops fetching, and deletes the cached copy. */
  async discard(): Promise<void> {
    await this.stop();
    const { onProblem, server } = this.environment;
    if (onProblem) await rm(cachePath(server.metadataCacheDirectory, this.options.name)).catch(() => undefined);
  }

  /** Fetches ahead of schedule, or joins a fetch that is in progress. */
  refreshNow(): Promise<void> {
    return (this.fetching ??= this.refresh().finally(() => (this.fetching = undefined)));
  }

  protected async save(bytes: Buffer): Promise<void> {
    const { onProblem, server, clock } = this.environment;
    const copy = { bytes, fetchedAt: this.fetchedAt ?? clock() };
    if (onProblem)
      await writeCached(server.metadataCacheDirectory, this.options.name, copy).catch((thrown: unknown) =>
        onProblem(problem('METADATA_CACHE_FAILED', messageOf(thrown))),
      );
  }

  /**
   * Loads the cached copy and makes the first fetch. A cached copy may have missed a revocation, so a login waits
   * briefly for the fetch even if that copy is current.
   */
  private async begin(): Promise<void> {
    try {
      const copy = await readCached(this.environment.server.metadataCacheDirectory, this.options.name);
      if (copy) await this.accept(copy.bytes, true);
      this.fetchedAt = copy?.fetchedAt;
    } catch {
      // An unusable cached copy is ignored, because the fetch will replace it.
    }
    const firstFetch = this.refreshNow();
    const hasCurrentCopy = (this.expiresAt ?? 0) > this.environment.clock();
    await (hasCurrentCopy ? withTimeout(WAIT_IF_CACHED_SECONDS, () => firstFetch).catch(() => undefined) : firstFetch);
  }

  private async refresh(): Promise<void> {
    try {
      const { bytes, isNew } = await this.fetchAndAccept();
      [this.fetchedAt, this.failure, this.consecutiveFailures] = [this.environment.clock(), undefined, 0];
      if (isNew) await this.save(bytes);
    } catch (thrown) {
      if (this.stopping.signal.aborted) return;
      const { message, ...rest } =
        thrown instanceof SignetError
          ? thrown.problem
          : problem('REVOCATION_FETCH_FAILED', `The fetch failed: ${messageOf(thrown)}.`);
      this.failure = { ...rest, message: `${redactedUrl(this.options.url)}: ${message}` };
      this.consecutiveFailures++;
      this.environment.onProblem?.(this.failure);
    }
    this.schedule();
  }

  /** Tries each request in turn until an answer is accepted. All the requests share one time limit. */
  private async fetchAndAccept(): Promise<{ bytes: Buffer; isNew: boolean }> {
    const deadline = AbortSignal.timeout(this.environment.server.limits.revocationSeconds * 1000);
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

  /** Redirects are not followed, because they would lead to a URL that no certificate names. */
  private async fetch({ url = this.options.url, ...request }: FetchRequest, deadline: AbortSignal): Promise<Buffer> {
    const { limits, proxies } = this.environment.server;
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

  /**
   * Schedules the next fetch for half of the answer's remaining life, which leaves time for many retries. It is sooner
   * after a failure or if `refreshSeconds` is shorter, but never sooner than the rate limits allow.
   */
  private schedule(): void {
    clearTimeout(this.timer);
    if (!this.environment.onProblem || this.stopping.signal.aborted) return;
    const now = this.environment.clock();
    const halfOfRemainingSeconds = ((this.expiresAt ?? 0) - now) / 2000;
    const backoffSeconds =
      this.consecutiveFailures > 0 ? Math.min(2 ** (this.consecutiveFailures - 1), MAX_BACKOFF_SECONDS) : Infinity;
    const seconds = Math.max(
      1,
      this.lastSize / MAX_BYTES_PER_SECOND,
      this.options.siblings().length / MAX_FETCHES_PER_SECOND,
      Math.min(
        this.options.refreshSeconds,
        backoffSeconds,
        halfOfRemainingSeconds > 0 ? halfOfRemainingSeconds : MAX_BACKOFF_SECONDS,
        86_400,
      ),
    );
    this.nextFetchAt = now + seconds * 1000;
    this.timer = setTimeout(() => void this.refreshNow(), seconds * 1000).unref();
  }
}
