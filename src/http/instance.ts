import type { Request, RequestHandler, Response } from 'express';
import { ConfigError } from '../api/errors.js';
import type { Config, Middleware, Signet } from '../api/types.js';
import { within } from '../base/deadline.js';
import { Queue } from '../base/queue.js';
import type { Finding } from '../config/reading/findings.js';
import type { AnyEndpoint, Deployment, SpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { Journal } from '../runtime/reporting/journal.js';
import type { LiveConfig } from '../runtime/live-config.js';
import type { LevelledLogger } from '../runtime/reporting/logger.js';
import { openStore } from '../runtime/open-store.js';
import { Readiness } from '../runtime/reporting/readiness.js';
import { StoreAdvisor } from '../runtime/reporting/store-advisor.js';
import { connectionOf } from '../saml/own/connection.js';
import { currentIdentity, sessionView } from '../sp/identity.js';
import type { SessionView } from '../sp/session-view.js';
import { Call } from './call.js';
import type { Hooks } from './hooks.js';
import { send } from './reply.js';
import { loginNeededReply } from './require-login.js';
import { type AppParts, respond } from './respond.js';
import { lookUp, routesOf } from './router.js';

/** How long `close` waits for the requests under way. */
const DRAIN_SECONDS = 10;

interface InstanceOptions {
  readonly log: LevelledLogger;
  readonly clock: () => number;
  readonly hooks?: Hooks;
  /** Runs before a new configuration takes effect, and refuses it by throwing. */
  readonly onChange?: (deployment: Deployment) => void;
}

/** The one assembly of configuration, store and routes. `createSignet` hands it to an application, and `serve` gives it listeners. */
export class Instance {
  private readonly answering = new Set<Promise<void>>();
  private closing?: Promise<void>;

  private constructor(
    private readonly config: LiveConfig,
    readonly parts: AppParts,
  ) {}

  static async open(config: LiveConfig, { log, clock, hooks, onChange }: InstanceOptions): Promise<Instance> {
    const advisor = new StoreAdvisor(config.current, log);
    const store = await openStore(() => config.current.server, clock, advisor.hear);
    const queues = { file: new Queue(), ldap: new Queue(), app: new Queue() };
    const instance = new Instance(config, {
      store,
      log,
      clock,
      hooks,
      queues,
      readiness: new Readiness(store, () => config.current, log),
      journal: new Journal(log),
    });
    config.onChange = (deployment) => {
      onChange?.(deployment);
      advisor.review(deployment);
    };
    try {
      await config.start(log);
      return instance;
    } catch (thrown) {
      await instance.close();
      throw thrown;
    }
  }

  /** Serves the endpoints, and passes on every other request. */
  readonly router: RequestHandler = (request, response, next) => {
    const deployment = this.config.current;
    const targets = this.closing ? undefined : lookUp(routesOf(deployment), deployment, request);
    if (!targets) return next();
    const answer = respond(new Call(request, response, deployment, this.parts), targets, this.parts).catch(next);
    this.answering.add(answer);
    void answer.then(() => this.answering.delete(answer));
  };

  close(): Promise<void> {
    const drained = (): Promise<unknown> =>
      within(DRAIN_SECONDS, () => Promise.all(this.answering)).catch(() => undefined);
    return (this.closing ??= Promise.all([this.config.stop(), drained()]).then(() => this.parts.store.close()));
  }

  /** All that an application gets. `directory`: where the relative paths of an update start. */
  surface(directory: string): Signet {
    const { config, parts } = this;
    return {
      router: this.router as Middleware,
      get warnings() {
        return config.lastLoad.warnings;
      },
      requireLogin: (endpoint) => this.requireLogin(endpoint) as Middleware,
      identity: async (endpoint, request) => this.identityAt(this.spNamed(endpoint), this.callOf(request as Request)),
      update: (next) => this.update(next, directory),
      connection: (endpoint) => connectionOf(this.endpointNamed(endpoint)),
      inspect: async (input, { endpoint, ...options } = {}) =>
        (await import('../api/inspect.js')).inspectValue(
          input,
          options,
          endpoint === undefined ? undefined : this.endpointNamed(endpoint),
        ),
      isReady: async () => !this.closing && !(await parts.readiness.fault()),
      close: () => this.close(),
    };
  }

  private requireLogin(endpoint: Parameters<Signet['requireLogin']>[0]): RequestHandler<Record<string, string>> {
    const admit = async (request: Request<Record<string, string>>, response: Response): Promise<boolean> => {
      // One that an earlier guard set is another endpoint’s.
      request.identity = undefined;
      const sp = typeof endpoint === 'string' ? this.spNamed(endpoint) : this.tenantNamed(await endpoint(request));
      const call = this.callOf(request, response);
      request.identity = await this.identityAt(sp, call);
      if (!request.identity) send(response, await loginNeededReply(sp, call));
      return request.identity !== undefined;
    };
    // Express takes a rejection with nothing in it for leave to go on.
    return (request, response, next) =>
      void admit(request, response).then(
        (isIn) => isIn && next(),
        (thrown: unknown) => next(thrown instanceof Error ? thrown : new Error(String(thrown))),
      );
  }

  private async identityAt(sp: SpEndpoint, call: Call): Promise<SessionView | undefined> {
    const identity = await currentIdentity(sp, call);
    return identity && sessionView(sp, identity);
  }

  private async update(next: Config, directory: string): Promise<{ warnings: readonly Finding[] }> {
    this.requireOpen();
    const { problems, warnings } = await this.config.update(next, directory);
    if (problems.length > 0) throw new ConfigError(problems, warnings);
    this.requireOpen();
    return { warnings };
  }

  private callOf(request: Request, response = request.res as Response): Call {
    this.requireOpen();
    return new Call(request, response, this.config.current, this.parts);
  }

  private requireOpen(): void {
    if (this.closing)
      throw new SignetError('STORE_UNAVAILABLE', 'This Signet has been closed.', {
        fix: 'Stop the application’s server before you call close.',
      });
  }

  private endpointNamed(key: string): AnyEndpoint {
    const { endpoints } = this.config.current;
    const found = endpoints.get(`sp:${key}`) ?? endpoints.get(`idp:${key}`) ?? endpoints.get(key);
    if (!found) throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no endpoint with the key "${key}".`);
    return found;
  }

  private spNamed(key: string): SpEndpoint {
    const sp = this.config.current.endpoints.get(`sp:${key}`);
    if (sp?.role === 'sp') return sp;
    throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no SamlSPEndpoint with the key "${key}".`).disguisedAs(
      'INTERNAL_ERROR',
    );
  }

  /** The key comes from a request here, so an unknown one is the sender’s mistake. */
  private tenantNamed(key: string | undefined): SpEndpoint {
    if (typeof key === 'string' && this.config.current.endpoints.has(`sp:${key}`)) return this.spNamed(key);
    throw new SignetError('NOT_FOUND', 'The request names no tenant that has a SamlSPEndpoint.', {
      received: String(key),
    });
  }
}
