import { messageOf, type Problem, problem, SignetError, truncate } from '../../util/errors.js';
import { LruCache } from '../../util/lru-cache.js';
import { LookupRateLimiter } from '../../util/rate-limiter.js';
import { withTimeout } from '../../util/timeout.js';
import { digestOf } from '../../util/tokens.js';
import { illegalCharacterIn } from '../../util/xml-characters.js';
import type { CachedDocument } from '../feeds/disk-cache.js';
import {
  type CacheValidators,
  DocumentNotFoundError,
  fetchMetadata,
  problemOf,
  secondsUntilStale,
} from '../feeds/fetch.js';
import type { RemoteSource } from '../feeds/remote-source.js';
import { loadMetadata } from '../metadata/load.js';
import type { Entity } from '../metadata/model.js';
import { MAX_ENTITY_ID_LENGTH } from '../metadata/reader.js';
import { expiryOf, requireShortLived, requireUnexpired } from '../metadata/validity.js';
import type { MdqService } from '../peers/source.js';
import { MdqDiskCache } from './disk-cache.js';

interface CachedEntity extends CacheValidators {
  readonly entity: Entity;
  readonly expiresAt: number;
  /** How long an answer stays fresh, according to its cacheDuration and the source's `refreshSeconds`. */
  readonly freshForMs: number;
  /** From this time on, `load` queries the service again. The entity remains usable until `expiresAt`. */
  refreshAt: number;
}

/** A lookup that gave no entity, because the entity is unknown or the lookup failed or was rate-limited. */
interface CachedMiss {
  /** True if the service's last answer was that there is no such entity. */
  readonly isNotFound: boolean;
  readonly failure?: Problem;
  readonly retryAt: number;
}

type QueryResult = 'found' | 'unknown' | 'failed' | 'limited';

const MAX_MISSES = 10_000;
/** The limit on concurrent lookups of unknown entities for unauthenticated clients. */
const MAX_ANONYMOUS_LOOKUPS = 32;
const NOT_FOUND_CACHE_MS = 60_000;
const RETRY_MS = 5000;
/** How long a login waits for a refreshed answer when the cached one is still valid. */
const RENEWAL_WAIT_SECONDS = 1;

/** False for an entity ID that would escape /entities/ in the URL, or that cannot occur in metadata. */
const isQueryable = (entityId: string): boolean =>
  entityId.length <= MAX_ENTITY_ID_LENGTH && !/^\.{1,2}$/.test(entityId) && !illegalCharacterIn(entityId);

/** A client for one `mdqUrl`, which speaks the Metadata Query Protocol and keeps a bounded cache of the answers. */
export class MdqClient implements MdqService {
  /** The number of lookups that have ended with each result. */
  readonly results: Record<QueryResult, number> = { found: 0, unknown: 0, failed: 0, limited: 0 };
  fetchedAt?: number;
  /** The error of the latest lookup, if it failed. */
  lastFailure?: Problem;
  /**
   * Reports a problem to the admin. The callback also acts as a flag: it is set only while a running server uses this
   * client, and nothing is written to disk without it.
   */
  onProblem?: (problem: Problem) => void;
  private readonly cached: LruCache<CachedEntity>;
  /** The keys are digests of the entity IDs, so that long IDs from unauthenticated clients take little memory. */
  private readonly misses = new LruCache<CachedMiss>(MAX_MISSES);
  private readonly lookupsInProgress = new Map<string, Promise<void>>();
  private readonly rateLimiter = new LookupRateLimiter({
    network: { burst: 60, perSecond: 5 },
    all: { burst: 600, perSecond: 50 },
  });
  private readonly diskCache: MdqDiskCache;
  private readonly stopping = new AbortController();
  private anonymousLookups = 0;

  constructor(
    readonly source: RemoteSource,
    cacheDirectory: string,
    private readonly clock: () => number,
  ) {
    const { queriedEntities } = source.options.limits;
    this.cached = new LruCache(queriedEntities);
    this.diskCache = new MdqDiskCache(cacheDirectory, source.url, queriedEntities);
  }

  get size(): number {
    return this.cached.size;
  }

  entity(entityId: string): Entity | undefined {
    return this.cached.peek(entityId)?.entity;
  }

  isNotFound(entityId: string): boolean {
    return !isQueryable(entityId) || (this.misses.peek(digestOf(entityId))?.isNotFound ?? false);
  }

  failure(entityId: string): Problem | undefined {
    return this.misses.peek(digestOf(entityId))?.failure;
  }

  /**
   * Looks the entity up unless a fresh answer or a recent miss is cached. The caller then reads the result with
   * `entity`, `isNotFound` or `failure`. `network` is the client's IP network, by which lookups are rate-limited. It is
   * given only if an unauthenticated client chose the entity ID.
   */
  async load(entityId: string, network?: string): Promise<void> {
    if (!isQueryable(entityId)) return;
    const cached = this.cached.get(entityId);
    if (this.clock() < (cached?.refreshAt ?? this.misses.peek(digestOf(entityId))?.retryAt ?? 0)) return;
    // `truncate` always returns a new string, and is used here only to copy the ID. V8 may store the ID as a slice of
    // the SAML message that it came from, and
    // caching that slice would keep the whole message in memory.
    const lookup = this.lookupsInProgress.get(entityId) ?? this.startLookup(truncate(entityId), network);
    // The caller waits briefly in any case, and waits for the whole lookup only if no earlier answer can be used.
    await withTimeout(RENEWAL_WAIT_SECONDS, () => lookup).catch(() => undefined);
    const hasAnswer = this.isNotFound(entityId) || this.clock() < (this.cached.peek(entityId)?.expiresAt ?? 0);
    if (!hasAnswer) await lookup;
  }

  async stop(): Promise<void> {
    this.onProblem = undefined;
    this.stopping.abort();
    await Promise.all(this.lookupsInProgress.values());
  }

  /** Starts a lookup and records it as in progress, so that concurrent callers share it. */
  private startLookup(entityId: string, network: string | undefined): Promise<void> {
    const lookup = this.lookUp(entityId, network).finally(() => this.lookupsInProgress.delete(entityId));
    this.lookupsInProgress.set(entityId, lookup);
    return lookup;
  }

  /**
   * Tries the disk cache and then the service. A query is rate-limited only if an unauthenticated client, identified by
   * `network`, asks for an entity that is not cached. A query that finds its entity does not count against the rate.
   */
  private async lookUp(entityId: string, network: string | undefined): Promise<void> {
    if (!this.cached.peek(entityId) && (await this.restore(entityId))) return;
    if (network === undefined || this.cached.peek(entityId)) return this.query(entityId);
    const refundToken =
      this.anonymousLookups < MAX_ANONYMOUS_LOOKUPS ? this.rateLimiter.take(network, this.clock()) : undefined;
    if (!refundToken) return this.recordMiss(entityId, 'limited', problem('METADATA_QUERY_LIMITED'), 0);
    this.anonymousLookups++;
    await this.query(entityId);
    this.anonymousLookups--;
    if (this.cached.peek(entityId)) refundToken();
  }

  /** Loads the copy on disk, if it still verifies. Returns true if it is fresh enough that no query is needed. */
  private async restore(entityId: string): Promise<boolean> {
    try {
      const answer = await this.diskCache.read(entityId);
      return answer !== undefined && this.clock() < (await this.accept(entityId, answer)).refreshAt;
    } catch {
      return false;
    }
  }

  /** Queries the service. It never rejects, and a failure never replaces a valid answer. */
  private async query(entityId: string): Promise<void> {
    const cached = this.cached.peek(entityId);
    const { url } = this.source;
    const unexpired = cached && this.clock() < cached.expiresAt ? cached : undefined;
    // The next lookup is postponed, so that other logins use the cached answer while this query runs.
    if (this.isNotFound(entityId))
      this.misses.set(digestOf(entityId), { isNotFound: true, retryAt: this.clock() + RETRY_MS });
    if (unexpired) unexpired.refreshAt = Math.min(this.clock() + RETRY_MS, unexpired.expiresAt);
    try {
      const source = { ...this.source, url: `${url}/entities/${encodeURIComponent(entityId)}` };
      const fetched = await fetchMetadata(source, unexpired ?? {}, QUERY_LIMITS, this.stopping.signal);
      const answer = fetched && { ...fetched, fetchedAt: this.clock() };
      // There is no answer after a 304 Not Modified, which confirms the cached one.
      if (answer) await this.accept(entityId, answer);
      else if (unexpired) unexpired.refreshAt = refreshTime(this.clock(), unexpired);
      [this.fetchedAt, this.lastFailure] = [this.clock(), undefined];
      this.results.found++;
      if (answer) await this.updateDiskCache(() => this.diskCache.write(entityId, answer));
    } catch (thrown) {
      if (thrown instanceof DocumentNotFoundError) return this.recordNotFound(entityId);
      const failure = (this.lastFailure = problemOf(thrown));
      this.recordMiss(entityId, 'failed', failure, RETRY_MS);
      if (cached) cached.refreshAt = Math.min(this.clock() + RETRY_MS, unexpired?.expiresAt ?? Infinity);
      // The failure is reported here only if an answer is cached. Otherwise the login that needed the entity fails, and
      // the failure is logged with that login.
      if (cached) this.onProblem?.({ ...failure, message: `${entityId}: ${failure.message}` });
    }
  }

  /** Verifies an answer from the service or the disk cache and caches it in memory. An invalid answer throws. */
  private async accept(entityId: string, { bytes, fetchedAt, ...validators }: CachedDocument): Promise<CachedEntity> {
    const options = { ...this.source.options, entityIds: [entityId] };
    const document = await loadMetadata(bytes, options, this.stopping.signal);
    const [entity] = document.entities;
    if (!entity)
      throw new SignetError(
        'METADATA_INVALID',
        'The query service answered with another entity than the one asked for.',
        {
          expected: entityId,
          fix: 'Tell its operator. This can be an attempt to impersonate a peer.',
        },
      );
    // An entity without a usable IdP or SP role is not rejected. It must replace the previous answer, so that keys that
    // the federation has removed are no longer trusted.
    requireUnexpired(document, this.clock());
    requireShortLived(document, options, fetchedAt);
    const [unusableWarning] = entity.idp || entity.sp ? [] : document.warnings;
    if (unusableWarning) this.onProblem?.(unusableWarning);
    const times = { expiresAt: expiryOf(document), freshForMs: secondsUntilStale(document, this.source) * 1000 };
    const cached = { ...validators, ...times, entity, refreshAt: refreshTime(fetchedAt, times) };
    this.cached.set(entityId, cached);
    this.misses.delete(digestOf(entityId));
    return cached;
  }

  /** Records that the federation has withdrawn the entity, or never had it. */
  private async recordNotFound(entityId: string): Promise<void> {
    this.cached.delete(entityId);
    this.recordMiss(entityId, 'unknown', undefined, NOT_FOUND_CACHE_MS);
    await this.updateDiskCache(() => this.diskCache.remove(entityId));
  }

  private recordMiss(entityId: string, result: QueryResult, failure: Problem | undefined, retryAfterMs: number): void {
    this.results[result]++;
    const isNotFound = result === 'unknown' || this.isNotFound(entityId);
    this.misses.set(digestOf(entityId), { isNotFound, failure, retryAt: this.clock() + retryAfterMs });
  }

  /** Changes the disk cache, if writing has been enabled by setting `onProblem`. A failure is reported, not thrown. */
  private async updateDiskCache(change: () => Promise<void>): Promise<void> {
    if (this.onProblem)
      await change().catch((thrown: unknown) => this.onProblem?.(problem('METADATA_CACHE_FAILED', messageOf(thrown))));
  }
}

const QUERY_LIMITS = { size: 'entityMetadataBytes', seconds: 'metadataQuerySeconds' } as const;

/**
 * An answer is refreshed when it becomes stale or when half of its remaining validity has passed, whichever is first.
 */
const refreshTime = (time: number, { freshForMs, expiresAt }: Pick<CachedEntity, 'freshForMs' | 'expiresAt'>): number =>
  time + Math.min(freshForMs, (expiresAt - time) / 2);
