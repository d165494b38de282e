import { hash } from 'node:crypto';
import type { Location } from '../../config/paths.js';
import { logFindings } from '../../config/reading/findings.js';
import type { LiveConfig } from '../../config/runtime/live-config.js';
import { messageOf, problem, SignetError } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';
import { LruCache } from '../../util/lru-cache.js';
import { networkOf } from '../../util/networks.js';
import { LookupRateLimiter } from '../../util/rate-limiter.js';
import { type BuiltTenant, buildTenant, type TenantSp, unavailable } from './build.js';
import { type FetchedMetadata, TenantFeeds } from './feeds.js';
import { cacheMsOf, Lookups } from './lookups.js';
import { loadTemplate, type TenantTemplate } from './template.js';
import type { Tenant, TenantOptions } from './types.js';
import { isTenantKey } from './urls.js';

const DEFAULT_CACHE_SIZE = 1000;
const MAX_REMEMBERED_MISSES = 10_000;
/** A lookup that finds a tenant does not count against these rates. */
const MISS_RATES = { network: { burst: 300, perSecond: 50 }, all: { burst: 3000, perSecond: 500 } };

interface Entry {
  readonly built: BuiltTenant;
  readonly checkedAt: number;
  /** What `built` was made from. While these stay the same, a tenant that works is not built again. */
  readonly template: TenantTemplate;
  readonly digest?: string;
  readonly id: string;
  readonly fetched?: FetchedMetadata;
  /** The tenant's URLs that it has only because `keyOf` gave them to it. */
  readonly mappedUrls: readonly Location[];
}

/** Returns undefined for a value that JSON cannot hold. Building the tenant then reports that. */
function digestOfTenant(tenant: Tenant): string | undefined {
  try {
    return hash('sha256', JSON.stringify([String(tenant.id), tenant.idp, tenant.sp]));
  } catch {
    return undefined;
  }
}

/** The tenants that are in use. Each is loaded when it is first needed, and checked again after `cacheSeconds`. */
export class TenantCache {
  readonly lookups: Lookups;
  private readonly feeds: TenantFeeds;
  private readonly entries: LruCache<Entry>;
  /** When each unknown key was looked up. They are kept apart, so that they cannot evict tenants. */
  private readonly misses = new LruCache<number>(MAX_REMEMBERED_MISSES);
  private readonly missLimiter = new LookupRateLimiter(MISS_RATES);
  private readonly loading = new Map<string, Promise<Entry | undefined>>();
  private templateUpdate?: Promise<void>;

  private constructor(
    public template: TenantTemplate,
    private readonly config: LiveConfig,
    private readonly log: Logger,
    private readonly clock: () => number,
  ) {
    this.lookups = new Lookups(clock);
    this.feeds = new TenantFeeds(clock);
    this.entries = new LruCache(template.options.cacheSize ?? DEFAULT_CACHE_SIZE);
  }

  static async open(
    options: TenantOptions,
    config: LiveConfig,
    directory: string,
    log: Logger,
    clock: () => number,
  ): Promise<TenantCache> {
    return new TenantCache(
      await loadTemplate(options, config.parsed, config.current, directory, clock()),
      config,
      log,
      clock,
    );
  }

  /**
   * Returns a tenant's SP, or undefined if there is no such tenant. It throws if the tenant cannot be served.
   * `clientAddress` is that of the client that chose the key, if one did.
   */
  async get(key: unknown, clientAddress?: string): Promise<TenantSp | undefined> {
    if (!isTenantKey(key)) return undefined;
    const cached = this.entries.get(key);
    const isRecent = (checkedAt = -Infinity): boolean => this.clock() < checkedAt + cacheMsOf(this.template);
    if (isRecent(this.misses.peek(key))) return undefined;
    const isCurrent = cached && isRecent(cached.checkedAt) && cached.template.config === this.config.parsed;
    const entry = isCurrent ? cached : await (this.loading.get(key) ?? this.limitedLoad(key, cached, clientAddress));
    if (!entry || entry.built.sp) return entry?.built.sp;
    throw unavailable(key, entry.built.problems[0] ?? problem('TENANT_UNAVAILABLE'));
  }

  /** Loads a tenant and its metadata now. Returns undefined if there is no such tenant. */
  async refresh(key: string): Promise<BuiltTenant | undefined> {
    this.lookups.forgetUrls();
    if (!isTenantKey(key)) return undefined;
    // The metadata is marked as due, and is not dropped, because it stays in use if the fetch fails.
    const cached = this.entries.peek(key);
    const outdated = cached?.fetched && { ...cached, fetched: { ...cached.fetched, dueAt: 0 } };
    return (await this.load(key, outdated))?.built;
  }

  /** Builds a tenant without using it. */
  async check(key: string, tenant: Tenant): Promise<BuiltTenant> {
    return (await this.build(key, tenant, await this.currentTemplate(), `check ${key}`)).built;
  }

  stop(): Promise<void> {
    return this.feeds.stop();
  }

  private async limitedLoad(
    key: string,
    cached: Entry | undefined,
    clientAddress?: string,
  ): Promise<Entry | undefined> {
    if (cached) return this.load(key, cached);
    if (clientAddress === undefined) return this.load(key, undefined, '');
    const network = networkOf(clientAddress);
    const giveBack = this.missLimiter.take(network, this.clock());
    if (!giveBack)
      throw new SignetError(
        'SERVER_BUSY',
        'This client, or all clients together, named too many tenants that do not exist.',
        {
          fix: 'Wait a moment. Behind a proxy, set trustProxy, so that clients are told apart.',
        },
      );
    const entry = await this.load(key, undefined, network);
    if (entry) giveBack();
    return entry;
  }

  /** Starts a load. Its result is kept only if no later load has begun, so that an older answer never wins. */
  private load(key: string, cached: Entry | undefined, network?: string): Promise<Entry | undefined> {
    const isLatest = (): boolean => this.loading.get(key) === loading;
    const loading: Promise<Entry | undefined> = this.lookUpAndBuild(key, cached, network)
      .then((entry) => {
        if (isLatest()) this.remember(key, entry);
        return entry;
      })
      .finally(() => isLatest() && this.loading.delete(key));
    this.loading.set(key, loading);
    return loading;
  }

  private remember(key: string, entry: Entry | undefined): void {
    const messagesOf = (known?: Entry): string => JSON.stringify(known?.built.problems ?? []);
    if (entry && messagesOf(entry) !== messagesOf(this.entries.peek(key))) {
      const problems = entry.built.problems.map((finding) => ({ event: 'tenant', tenant: key, ...finding }));
      logFindings(this.log, { problems, warnings: [] });
    }
    if (entry) this.entries.set(key, entry);
    else this.entries.delete(key);
    if (entry) this.misses.delete(key);
    else this.misses.set(key, this.clock());
  }

  private async lookUpAndBuild(key: string, cached: Entry | undefined, network?: string): Promise<Entry | undefined> {
    const template = await this.currentTemplate();
    const tenant = await this.lookups.load(template, key, network);
    if (tenant === undefined) return undefined;
    const digest = digestOfTenant(tenant);
    const id = String(tenant.id);
    const earlier = cached?.id === id ? cached.fetched : undefined;
    const isUnchanged =
      cached?.built.ok &&
      cached.template === template &&
      cached.digest === digest &&
      (!earlier || this.feeds.isFresh(earlier));
    if (isUnchanged && (await this.stillOwns(key, cached))) return { ...cached, checkedAt: this.clock() };
    const { built, fetched, mappedUrls } = await this.build(key, tenant, template, key, earlier);
    if (built.ok && fetched?.failure && fetched !== earlier)
      this.log.warn({ event: 'tenant', tenant: key, code: fetched.failure.code }, fetched.failure.message);
    return { built, fetched, mappedUrls, template, digest, id, checkedAt: this.clock() };
  }

  private async stillOwns(key: string, { template, mappedUrls }: Entry): Promise<boolean> {
    for (const location of mappedUrls) if ((await this.lookups.keyOf(template, location)) !== key) return false;
    return true;
  }

  /** `fetchOwner` names the part of the queue of fetches that this build uses. */
  private async build(
    key: string,
    tenant: Tenant,
    template: TenantTemplate,
    fetchOwner: string,
    earlier?: FetchedMetadata,
  ): Promise<Pick<Entry, 'built' | 'fetched' | 'mappedUrls'>> {
    const mappedUrls: Location[] = [];
    let fetched: FetchedMetadata | undefined;
    const built = await buildTenant(key, tenant, {
      template,
      deployment: this.config.current,
      now: this.clock(),
      keyOf: (location) => {
        mappedUrls.push(location);
        return this.lookups.keyOf(template, location);
      },
      metadataOf: async (source) => (fetched = await this.feeds.metadataOf(fetchOwner, source, earlier)),
    }).catch((thrown: unknown): BuiltTenant => {
      // An outage says nothing about the tenant, so it is not remembered. Anything else is this tenant's own failure.
      if (thrown instanceof SignetError && thrown.httpStatus === 503) throw thrown;
      const cause =
        thrown instanceof SignetError
          ? thrown.problem
          : problem('CONFIG_INVALID_VALUE', `The tenant could not be read: ${messageOf(thrown)}`);
      return { ok: false, problems: [cause], warnings: [] };
    });
    return { built, fetched, mappedUrls };
  }

  /** Returns the template, after building it again if the configuration or a shared keystore has changed. */
  private async currentTemplate(): Promise<TenantTemplate> {
    const { options, config, directory, files } = this.template;
    if (config === this.config.parsed && !files.changes()) return this.template;
    this.templateUpdate ??= loadTemplate(options, this.config.parsed, this.config.current, directory, this.clock())
      .then((template) => void (this.template = template))
      .finally(() => (this.templateUpdate = undefined));
    await this.templateUpdate.catch((thrown: unknown) => {
      throw new SignetError('TENANT_UNAVAILABLE', `tenants.defaults no longer loads. ${messageOf(thrown)}`);
    });
    return this.template;
  }
}
