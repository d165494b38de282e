import { Queue } from '../base/queue.js';
import type { Deployment } from '../config/model.js';
import type { Problem } from '../errors.js';
import { Journal } from '../runtime/journal.js';
import type { LiveConfig } from '../runtime/live-config.js';
import type { Logger } from '../runtime/log.js';
import type { LogBacklog } from '../runtime/log-output.js';
import { openStore, StoreAdvisor } from '../runtime/open-store.js';
import { Readiness } from '../runtime/readiness.js';
import { createApp } from './app.js';
import { Listener } from './listener.js';

export interface RunningServer {
  /** Why it could not serve a login when it started. It keeps trying. */
  readonly fault?: Problem;
  stop(): Promise<void>;
}

export async function startServer(
  config: LiveConfig,
  log: Logger,
  clock: () => number,
  logOutput?: LogBacklog,
): Promise<RunningServer> {
  const { listen, admin, limits, tls } = config.current.server;
  const advisor = new StoreAdvisor(config.current, log);
  const store = await openStore(config.current.server, clock, advisor.hear);
  const readiness = new Readiness(store, log);
  const journal = new Journal(log);
  const app = createApp({
    config,
    store,
    readiness,
    journal,
    log,
    clock,
    queues: { file: new Queue(), ldap: new Queue() },
  });
  const listeners = [new Listener(app, limits.requestSeconds, tls)];
  const stop = async (): Promise<void> => {
    config.stop();
    await Promise.all(listeners.map((listener) => listener.close()));
    await store.close();
  };
  config.onChange = (deployment: Deployment): void => {
    const { server } = deployment;
    listeners[0]?.renew(server.tls);
    advisor.review(deployment);
    // Express takes true to mean every proxy, which would let a client state its own address.
    app.set('trust proxy', server.trustProxy === true ? 1 : server.trustProxy);
  };
  try {
    config.onChange(config.current);
    await config.start(log);
    if (admin) {
      // Loaded on demand, to keep the start quick without it.
      const { createAdminApp } = await import('./admin/app.js');
      listeners.push(
        await new Listener(createAdminApp(admin, config, journal, clock, logOutput), limits.requestSeconds).listen(
          admin,
        ),
      );
    }
    const fault = await readiness.fault();
    await listeners[0]?.listen(listen);
    return { fault, stop };
  } catch (thrown) {
    await stop();
    throw thrown;
  }
}
