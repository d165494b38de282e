import { LruCache } from './lru-cache.js';

interface Bucket {
  tokens: number;
  updatedAt: number;
}

/** Each token bucket allows a burst, and then a steady rate. */
export type Rates = Record<'network' | 'all', { readonly burst: number; readonly perSecond: number }>;

const MAX_NETWORKS = 10_000;

/**
 * Limits the lookups of unknown names, such as metadata queries, that unauthenticated clients can cause, for each client network (an
 * IPv4 address or an IPv6 /64) and in total.
 */
export class LookupRateLimiter {
  private readonly networks = new LruCache<Bucket>(MAX_NETWORKS);
  private readonly total: Bucket;

  constructor(private readonly rates: Rates) {
    this.total = { tokens: rates.all.burst, updatedAt: 0 };
  }

  /**
   * Takes one token from the network's bucket and one from the total bucket, and returns a function that gives both
   * back. If either bucket is empty, it takes nothing and returns undefined, and the caller must not make the query.
   */
  take(network: string, now: number): (() => void) | undefined {
    const networkBucket = this.networks.get(network) ?? { tokens: this.rates.network.burst, updatedAt: now };
    this.networks.set(network, networkBucket);
    const buckets = [[networkBucket, this.rates.network] as const, [this.total, this.rates.all] as const].map(
      ([bucket, rate]) => {
        const newTokens = (Math.max(0, now - bucket.updatedAt) / 1000) * rate.perSecond;
        return Object.assign(bucket, { tokens: Math.min(rate.burst, bucket.tokens + newTokens), updatedAt: now });
      },
    );
    if (buckets.some(({ tokens }) => tokens < 1)) return undefined;
    for (const bucket of buckets) bucket.tokens--;
    return () => buckets.forEach((bucket) => bucket.tokens++);
  }
}
