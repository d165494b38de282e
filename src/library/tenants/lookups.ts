import type { Location } from '../../config/paths.js';
import { messageOf, SignetError } from '../../util/errors.js';
import { LruCache } from '../../util/lru-cache.js';
import { Queue } from '../../util/queue.js';
import { withTimeout } from '../../util/timeout.js';
import type { TenantTemplate } from './template.js';
import type { Tenant } from './types.js';
import { isTenantKey } from './urls.js';

/** How many calls of each kind the application's database gets at once, and how many more may wait. */
const CALLS_AT_ONCE = 4;
const MAX_WAITING = 500;
const MAX_CACHED_URLS = 10_000;
/** A longer URL is not looked up, so that the cache of URLs stays small. */
const MAX_URL_LENGTH = 512;

export const cacheMsOf = ({ options }: TenantTemplate): number => (options.cacheSeconds ?? 30) * 1000;

/**
 * Calls the application's `load` and `keyOf`, a few at a time and with a timeout. Each kind of call has its own queue,
 * so that a flood of unknown keys or URLs does not hold up the tenants that are already known.
 */
export class Lookups {
  private readonly queues = {
    known: new Queue(MAX_WAITING * 10, 'lookups of known tenants'),
    unknown: new Queue(MAX_WAITING, 'lookups of new tenants'),
    urls: new Queue(MAX_WAITING, 'lookups of URLs'),
  };
  private keysByUrl = new LruCache<{ key: Promise<string | undefined>; expiresAt: number }>(MAX_CACHED_URLS);

  constructor(private readonly clock: () => number) {}

  async load(template: TenantTemplate, key: string, isKnown: boolean): Promise<Tenant | undefined> {
    const queue = isKnown ? this.queues.known : this.queues.unknown;
    return (await this.call(template, queue, 'load', () => template.options.load(key))) ?? undefined;
  }

  /** Asks the application which tenant owns a URL. A request does not say its scheme, so that of publicUrl is given. */
  async keyOf(template: TenantTemplate, { hostname, port, path }: Location): Promise<string | undefined> {
    const { options, endpoint } = template;
    const url = URL.parse(`${new URL(endpoint.publicUrl).protocol}//${hostname}${port && `:${port}`}${path}`);
    if (!options.keyOf || !hostname || !url) return undefined;
    const key = await this.call(template, this.queues.urls, 'keyOf', () => options.keyOf?.(url));
    return isTenantKey(key) ? key : undefined;
  }

  /** Like `keyOf`, but reuses a recent answer. A failure is not remembered. */
  cachedKeyOf(template: TenantTemplate, location: Location): Promise<string | undefined> | undefined {
    const id = `${location.hostname}:${location.port}${location.path}`;
    if (!template.options.keyOf || id.length > MAX_URL_LENGTH) return undefined;
    const cached = this.keysByUrl.get(id);
    if (cached && this.clock() < cached.expiresAt) return cached.key;
    const key = this.keyOf(template, location);
    this.keysByUrl.set(id, { key, expiresAt: this.clock() + cacheMsOf(template) });
    key.catch(() => this.keysByUrl.delete(id));
    return key;
  }

  forgetUrls(): void {
    this.keysByUrl = new LruCache(MAX_CACHED_URLS);
  }

  private call<T>({ server }: TenantTemplate, queue: Queue, name: string, lookUp: () => T | Promise<T>): Promise<T> {
    return queue.run(CALLS_AT_ONCE, () =>
      withTimeout(server.limits.appSeconds, lookUp).catch((cause: unknown) => {
        const error = new SignetError(
          'TENANT_UNAVAILABLE',
          `The application’s tenants.${name} failed: ${messageOf(cause)}`,
        );
        throw Object.assign(error, { cause });
      }),
    );
  }
}
