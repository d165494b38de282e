import type { Location } from '../../config/paths.js';
import { messageOf, SignetError } from '../../util/errors.js';
import { FairQueue } from '../../util/fair-queue.js';
import { LruCache } from '../../util/lru-cache.js';
import { withTimeout } from '../../util/timeout.js';
import type { TenantTemplate } from './template.js';
import type { Tenant } from './types.js';
import { isTenantKey } from './urls.js';

/** How many calls of each kind the application's database gets at once, and how many more may wait. */
const CALLS = { running: 4, perOwner: 4, waiting: 500 };
const MAX_CACHED_URLS = 10_000;
/** A longer URL is not looked up, so that the cache of URLs stays small. */
const MAX_URL_LENGTH = 512;

export const cacheMsOf = ({ options }: TenantTemplate): number => (options.cacheSeconds ?? 30) * 1000;

interface UrlAnswer {
  readonly key: string | undefined;
  readonly expiresAt: number;
}

/**
 * Calls the application's `load` and `keyOf`, a few at a time and with a timeout. A `network` is that of the client that
 * chose a key or URL which Signet does not know. Such calls have queues of their own, in which the networks take turns,
 * so that a flood does not hold up the known tenants, or the keys and URLs that only other clients name.
 */
export class Lookups {
  private readonly known = new FairQueue({ ...CALLS, waiting: 5000 }, 'lookups of known tenants');
  private readonly newKeys = new FairQueue(CALLS, 'lookups of new tenants');
  private readonly newUrls = new FairQueue(CALLS, 'lookups of URLs');
  private keysByUrl = new LruCache<UrlAnswer>(MAX_CACHED_URLS);

  constructor(private readonly clock: () => number) {}

  async load(template: TenantTemplate, key: string, network?: string): Promise<Tenant | undefined> {
    const queue = network === undefined ? this.known : this.newKeys;
    return (await this.call(template, queue, network, 'load', () => template.options.load(key))) ?? undefined;
  }

  /** Asks the application which tenant owns a URL. A request does not say its scheme, so that of publicUrl is given. */
  async keyOf(
    template: TenantTemplate,
    { hostname, port, path }: Location,
    network?: string,
  ): Promise<string | undefined> {
    const { options, endpoint } = template;
    const url = URL.parse(`${new URL(endpoint.publicUrl).protocol}//${hostname}${port && `:${port}`}${path}`);
    if (!options.keyOf || !hostname || !url) return undefined;
    const queue = network === undefined ? this.known : this.newUrls;
    const key = await this.call(template, queue, network, 'keyOf', () => options.keyOf?.(url));
    return isTenantKey(key) ? key : undefined;
  }

  /** Like `keyOf`, but reuses a recent answer. A failure is not remembered. */
  async cachedKeyOf(template: TenantTemplate, location: Location, network: string): Promise<string | undefined> {
    const id = `${location.hostname}:${location.port}${location.path}`;
    if (id.length > MAX_URL_LENGTH) return undefined;
    // The answer goes into the cache that was in use when the call began, so that `forgetUrls` discards it too.
    const { keysByUrl } = this;
    const cached = keysByUrl.get(id);
    if (cached && this.clock() < cached.expiresAt) return cached.key;
    const key = await this.keyOf(template, location, network);
    keysByUrl.set(id, { key, expiresAt: this.clock() + cacheMsOf(template) });
    return key;
  }

  forgetUrls(): void {
    this.keysByUrl = new LruCache(MAX_CACHED_URLS);
  }

  private call<T>(
    { server }: TenantTemplate,
    queue: FairQueue,
    network: string | undefined,
    name: string,
    lookUp: () => T | Promise<T>,
  ): Promise<T> {
    return queue.run(network ?? '', () =>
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
