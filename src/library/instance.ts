import type { Request, RequestHandler, Response } from 'express';
import { PasswordQueues } from '../authn/password/queues.js';
import type { AnyEndpoint, Deployment } from '../config/model.js';
import type { Finding } from '../config/reading/findings.js';
import type { LiveConfig } from '../config/runtime/live-config.js';
import { openStore } from '../config/runtime/open-store.js';
import type { Hooks } from '../http/hook-types.js';
import { HttpContext } from '../http/http-context.js';
import { AuditLog } from '../http/monitoring/audit-log.js';
import { Readiness } from '../http/monitoring/readiness.js';
import { StoreWarnings } from '../http/monitoring/store-warnings.js';
import { send } from '../http/reply.js';
import { loginNeededReply } from '../http/require-login.js';
import { respond, type Services } from '../http/respond.js';
import { findHandler } from '../http/router.js';
import { connectionOf } from '../saml/federation-metadata/connection.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import { currentIdentity, sessionView } from '../sp/identity.js';
import type { SessionView } from '../sp/session-view.js';
import { SignetError } from '../util/errors.js';
import type { LevelledLogger } from '../util/log/logger.js';
import { withTimeout } from '../util/timeout.js';
import { ConfigError } from './errors.js';
import type { Config, Middleware, Signet } from './types.js';

/** How long `close` waits for the requests in progress. */
const DRAIN_SECONDS = 10;

interface InstanceOptions {
  readonly log: LevelledLogger;
  readonly clock: () => number;
  readonly hooks?: Hooks;
  /** Runs before a new configuration takes effect, and can reject it by throwing. */
  readonly onChange?: (deployment: Deployment) => void;
}

/**
 * A running Signet: its configuration, store and routes. `createSignet` gives it to an application, and `serve` adds
 * listeners to it.
 */
export class Instance {
  private readonly activeRequests = new Set<Promise<void>>();
  /** The shutdown that `close` started. Its presence also means that no new request is served. */
  private closing?: Promise<void>;

  private constructor(
    private readonly config: LiveConfig,
    readonly services: Services,
  ) {}

  static async open(config: LiveConfig, { log, clock, hooks, onChange }: InstanceOptions): Promise<Instance> {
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
      return instance;
    } catch (thrown) {
      await instance.close();
      throw thrown;
    }
  }

  /** Serves the endpoints, and passes every other request to the next handler. */
  readonly router: RequestHandler = (request, response, next) => {
    const deployment = this.config.current;
    const handler = this.closing ? undefined : findHandler(deployment, request);
    if (!handler) return next();
    const handling = respond(
      new HttpContext(request, response, deployment, this.services, handler.endpoint),
      handler,
      this.services,
    ).catch(next);
    this.activeRequests.add(handling);
    void handling.then(() => this.activeRequests.delete(handling));
  };

  close(): Promise<void> {
    const waitForRequests = (): Promise<unknown> =>
      withTimeout(DRAIN_SECONDS, () => Promise.all(this.activeRequests)).catch(() => undefined);
    return (this.closing ??= Promise.all([this.config.stop(), waitForRequests()]).then(() =>
      this.services.store.close(),
    ));
  }

  /** Returns the API that an application gets. Relative paths in an update are resolved against `directory`. */
  publicApi(directory: string): Signet {
    const { config, services } = this;
    return {
      router: this.router as Middleware,
      get warnings() {
        return config.lastLoad.warnings;
      },
      requireLogin: (endpoint) => this.requireLogin(endpoint) as Middleware,
      identity: async (endpoint, request) => {
        const sp = this.spNamed(endpoint);
        return this.identityAt(sp, this.contextFor(sp, request as Request));
      },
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

  /**
   * Returns the middleware that admits only logged-in users. `endpoint` is an SP's key, or a function that derives the
   * key from the request, for an application with one SP per tenant.
   */
  private requireLogin(endpoint: Parameters<Signet['requireLogin']>[0]): RequestHandler<Record<string, string>> {
    const authenticate = async (request: Request<Record<string, string>>, response: Response): Promise<boolean> => {
      // Any identity that an earlier `requireLogin` set is cleared, because it may belong to another endpoint.
      request.identity = undefined;
      const sp = typeof endpoint === 'string' ? this.spNamed(endpoint) : this.tenantNamed(await endpoint(request));
      const context = this.contextFor(sp, request, response);
      request.identity = await this.identityAt(sp, context);
      if (!request.identity) send(response, await loginNeededReply(sp, context));
      return request.identity !== undefined;
    };
    // Express treats `next(undefined)` as success. A rejection that is not an Error is wrapped, or this guard would
    // admit the request.
    return (request, response, next) =>
      void authenticate(request, response).then(
        (isLoggedIn) => isLoggedIn && next(),
        (thrown: unknown) => next(thrown instanceof Error ? thrown : new Error(String(thrown))),
      );
  }

  private async identityAt(sp: SpEndpoint, context: HttpContext): Promise<SessionView | undefined> {
    const identity = await currentIdentity(sp, context);
    return identity && sessionView(sp, identity);
  }

  private async update(newConfig: Config, directory: string): Promise<{ warnings: readonly Finding[] }> {
    this.requireOpen();
    const { problems, warnings } = await this.config.update(newConfig, directory);
    if (problems.length > 0) throw new ConfigError(problems, warnings);
    // `close` might have been called while the update was loading.
    this.requireOpen();
    return { warnings };
  }

  private contextFor(sp: SpEndpoint, request: Request, response = request.res as Response): HttpContext {
    this.requireOpen();
    return new HttpContext(request, response, this.config.current, this.services, sp);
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

  /**
   * Returns the SP that the application named. An unknown name is a mistake in the application, so the client is shown
   * only INTERNAL_ERROR.
   */
  private spNamed(key: string): SpEndpoint {
    const sp = this.config.current.endpoints.get(`sp:${key}`);
    if (sp?.role === 'sp') return sp;
    throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no SamlSPEndpoint with the key "${key}".`).disguisedAs(
      'INTERNAL_ERROR',
    );
  }

  /**
   * Returns the SP whose name the application derived from a request. An unknown name is then the client's error, so it
   * is reported as NOT_FOUND.
   */
  private tenantNamed(key: string | undefined): SpEndpoint {
    if (typeof key === 'string' && this.config.current.endpoints.has(`sp:${key}`)) return this.spNamed(key);
    throw new SignetError('NOT_FOUND', 'The request names no tenant that has a SamlSPEndpoint.', {
      received: String(key),
    });
  }
}
