import { PasswordQueues } from '../authn/password/queues.js';
import type { AnyEndpoint, Deployment } from '../config/model.js';
import type { Finding } from '../config/reading/findings.js';
import type { LiveConfig } from '../config/runtime/live-config.js';
import { openStore } from '../config/runtime/open-store.js';
import type { Hooks } from '../http/hook-types.js';
import type { HostRequest } from '../http/host-request.js';
import { HttpContext } from '../http/http-context.js';
import { AuditLog } from '../http/monitoring/audit-log.js';
import { Readiness } from '../http/monitoring/readiness.js';
import { StoreWarnings } from '../http/monitoring/store-warnings.js';
import { respond, type Services } from '../http/respond.js';
import type { Match } from '../http/route.js';
import { findHandler } from '../http/router.js';
import { connectionOf } from '../saml/federation-metadata/connection.js';
import { SignetError } from '../util/errors.js';
import type { LevelledLogger } from '../util/log/logger.js';
import { withTimeout } from '../util/timeout.js';
import { fetchAdapter, nodeAdapter, type Serve } from './adapters.js';
import { ConfigError } from './errors.js';
import { identityOf, Sessions, type Target } from './sessions.js';
import { NO_TENANTS } from './tenants/absent.js';
import type { OpenTenants } from './tenants/open.js';
import type { TenantOptions } from './tenants/types.js';
import type { Config, Router, Signet } from './types.js';

/** How long `close` waits for the requests in progress. */
const DRAIN_SECONDS = 10;

interface InstanceOptions {
  readonly log: LevelledLogger;
  readonly clock: () => number;
  readonly hooks?: Hooks;
  /** The application's tenants, and the folder against which their relative paths are resolved. */
  readonly tenants?: { readonly options: TenantOptions; readonly directory: string };
  /** Runs before a new configuration takes effect, and can reject it by throwing. */
  readonly onChange?: (deployment: Deployment) => void;
}

/**
 * A running Signet: its configuration, store and routes. `createSignet` gives it to an application, and `serve` adds
 * listeners to it.
 */
export class Instance {
  private readonly activeRequests = new Set<Promise<unknown>>();
  /** The shutdown that `close` started. Its presence also means that no new request is served. */
  private closing?: Promise<void>;
  private tenants?: OpenTenants;
  /** Serves the endpoints, and passes every other request to the next handler. */
  readonly router: Router;
  readonly sessions: Sessions;

  private constructor(
    private readonly config: LiveConfig,
    readonly services: Services,
  ) {
    this.router = nodeAdapter(this.serve, services.log);
    this.sessions = new Sessions(services, () => this.requireOpen());
  }

  static async open(config: LiveConfig, { log, clock, hooks, tenants, onChange }: InstanceOptions): Promise<Instance> {
    const storeWarnings = new StoreWarnings(config.current, log);
    const store = await openStore(() => config.current.server, clock, storeWarnings.add);
    const instance = new Instance(config, {
      store,
      log,
      clock,
      hooks,
      queues: new PasswordQueues(),
      readiness: new Readiness(store, () => config.current, log),
      auditLog: new AuditLog(log),
    });
    config.onChange = (deployment) => {
      onChange?.(deployment);
      storeWarnings.logPending(deployment);
    };
    try {
      await config.start(log);
      if (tenants) await instance.serveTenants(tenants.options, tenants.directory);
      return instance;
    } catch (thrown) {
      await instance.close();
      throw thrown;
    }
  }

  private async serveTenants(options: TenantOptions, directory: string): Promise<void> {
    const { openTenants } = await import('./tenants/open.js');
    const { config, services, sessions } = this;
    this.tenants = await openTenants(options, directory, { config, services, sessions }, () => this.requireOpen());
  }

  /**
   * Finds what serves a request, for `router` and `fetch` alike. It must not read the body of a request that it then
   * leaves to the application.
   */
  private find(request: HostRequest): Match | undefined | Promise<Match | undefined> {
    const deployment = this.config.current;
    const handler = findHandler(deployment, request);
    return handler ? { deployment, handler } : this.tenants?.router.find(request);
  }

  private readonly serve: Serve = (request) => {
    const found = this.closing ? undefined : this.find(request);
    if (!found) return undefined;
    const answer = async (match: Match | undefined): Promise<boolean> => {
      if (!match) return false;
      const { deployment, handler } = match;
      await respond(new HttpContext(request, deployment, this.services, handler.endpoint), handler, this.services);
      return true;
    };
    const serving = found instanceof Promise ? found.then(answer) : answer(found);
    const forget = (): boolean => this.activeRequests.delete(serving);
    this.activeRequests.add(serving);
    serving.then(forget, forget);
    return serving;
  };

  close(): Promise<void> {
    const waitForRequests = (): Promise<unknown> =>
      withTimeout(DRAIN_SECONDS, () => Promise.allSettled(this.activeRequests)).catch(() => undefined);
    return (this.closing ??= Promise.all([this.config.stop(), this.tenants?.cache.stop(), waitForRequests()]).then(() =>
      this.services.store.close(),
    ));
  }

  /** Returns the API that an application gets. Relative paths in an update are resolved against `directory`. */
  publicApi(directory: string): Signet {
    const { config, services, sessions } = this;
    return {
      router: this.router,
      fetch: fetchAdapter(this.serve),
      get warnings() {
        return config.lastLoad.warnings;
      },
      requireLogin: (endpoint) =>
        sessions.requireLogin(
          typeof endpoint === 'string'
            ? () => this.spNamed(endpoint)
            : async (request: Parameters<typeof endpoint>[0]) => this.tenantNamed(await endpoint(request)),
        ),
      identity: (endpoint, request) => sessions.identity(() => this.spNamed(endpoint), request),
      identityOf,
      tenants: this.tenants?.api ?? NO_TENANTS,
      loginResponse: (endpoint, request, options) =>
        sessions.loginResponse(() => this.spNamed(endpoint), request, options),
      logout: (endpoint, request, options) => sessions.logout(() => this.targetNamed(endpoint), request, options),
      endSessions: ({ endpoint, userId }) => sessions.endSessions(() => this.targetNamed(endpoint), userId),
      update: (newConfig) => this.update(newConfig, directory),
      // The entity ID, URLs and certificates that an admin gives to the endpoint's peers.
      connection: (endpoint) => connectionOf(this.endpointNamed(endpoint)),
      inspect: async (input, { endpoint, ...options } = {}) =>
        (await import('./inspect.js')).inspectValue(
          input,
          options,
          endpoint === undefined ? undefined : this.endpointNamed(endpoint),
        ),
      isReady: async () => !this.closing && !(await services.readiness.currentProblem()),
      close: () => this.close(),
    };
  }

  private async update(newConfig: Config, directory: string): Promise<{ warnings: readonly Finding[] }> {
    this.requireOpen();
    const { problems, warnings } = await this.config.update(newConfig, directory);
    if (problems.length > 0) throw new ConfigError(problems, warnings);
    // `close` might have been called while the update was loading.
    this.requireOpen();
    return { warnings };
  }

  private requireOpen(): void {
    if (this.closing)
      throw new SignetError('STORE_UNAVAILABLE', 'This Signet has been closed.', {
        fix: 'Stop the application’s server before you call close.',
      });
  }

  /**
   * Finds an endpoint by its key, or by its ID, which is "sp:KEY" or "idp:KEY". If an SP and an IdP have the same key,
   * the key alone selects the SP.
   */
  private endpointNamed(key: string): AnyEndpoint {
    const { endpoints } = this.config.current;
    const found = endpoints.get(`sp:${key}`) ?? endpoints.get(`idp:${key}`) ?? endpoints.get(key);
    if (!found) throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no endpoint with the key "${key}".`);
    return found;
  }

  private targetNamed(key: string): Target {
    return { deployment: this.config.current, endpoint: this.endpointNamed(key) };
  }

  /**
   * Returns the SP that the application named. An unknown name is a mistake in the application, so the client is shown
   * only INTERNAL_ERROR.
   */
  private spNamed(key: string): Target {
    const deployment = this.config.current;
    const endpoint = deployment.endpoints.get(`sp:${key}`);
    if (endpoint) return { deployment, endpoint };
    throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no SamlSPEndpoint with the key "${key}".`).disguisedAs(
      'INTERNAL_ERROR',
    );
  }

  /**
   * Returns the SP whose name the application derived from a request. An unknown name is then the client's error, so it
   * is reported as NOT_FOUND.
   */
  private tenantNamed(key: string | undefined): Target {
    if (typeof key === 'string' && this.config.current.endpoints.has(`sp:${key}`)) return this.spNamed(key);
    throw new SignetError('NOT_FOUND', 'The request names no tenant that has a SamlSPEndpoint.', {
      received: String(key),
    });
  }
}
