import type { Express } from 'express';
import type { Deployment } from '../config/model.js';
import type { LiveConfig } from '../config/runtime/live-config.js';
import { HttpContext } from '../http/http-context.js';
import { bareApp, Listener } from '../http/listener.js';
import { NodeRequest } from '../http/node-host.js';
import { respond } from '../http/respond.js';
import { candidatePaths } from '../http/router.js';
import { SERVER_ROUTES } from '../http/routes/server.js';
import type { Problem } from '../util/errors.js';
import type { LevelledLogger } from '../util/log/logger.js';
import type { LogBacklog } from '../util/log/output.js';
import { memoize } from '../util/memoize.js';
import { Instance } from './instance.js';

interface RunningServer {
  /**
   * Set if the store or a hardware security module was unavailable at the start. The server listens anyway, and serves
   * logins once that dependency answers.
   */
  readonly problem?: Problem;
  stop(): Promise<void>;
}

/** One https endpoint is enough to send HSTS, because browsers ignore that header over plain http. */
const usesHttps = memoize(({ server, endpoints }: Deployment): boolean =>
  [server, ...endpoints.values()].some(({ publicUrl }) => publicUrl.startsWith('https:')),
);

/**
 * Mounts the same router that an embedding application gets, and adds HSTS and the routes that only a standalone server
 * has.
 */
function mount(app: Express, { router, services }: Instance, config: LiveConfig): void {
  app.use((request, response, next) => {
    if (usesHttps(config.current)) response.setHeader('Strict-Transport-Security', 'max-age=31536000');
    return router(request, response, next);
  });
  app.use((nativeRequest, response) => {
    const request = new NodeRequest(nativeRequest, response);
    const { current } = config;
    const [handler] = candidatePaths(current.server, request).flatMap((path) => SERVER_ROUTES.get(path) ?? []);
    return respond(new HttpContext(request, current, services), handler, services);
  });
}

/** Starts the standalone server. `logOutput` lets the metrics report log lines that are waiting or were dropped. */
export async function startServer(
  config: LiveConfig,
  log: LevelledLogger,
  clock: () => number,
  logOutput?: LogBacklog,
): Promise<RunningServer> {
  const { listen, admin, limits, tls } = config.current.server;
  const app = bareApp();
  const listener = new Listener(app, limits.requestSeconds, tls);
  const listeners = [listener];
  const instance = await Instance.open(config, {
    log,
    clock,
    onChange: ({ server }) => listener.updateCertificate(server.tls),
  });
  const stop = async (): Promise<void> => {
    await Promise.all([config.stop(), ...listeners.map((openListener) => openListener.close())]);
    await instance.close();
  };
  try {
    mount(app, instance, config);
    if (admin) {
      // The admin console is imported only if it is configured, so that a server without it starts faster.
      const { createAdminApp } = await import('../http/admin/app.js');
      listeners.push(
        await new Listener(
          createAdminApp(admin, config, instance.services.auditLog, clock, logOutput),
          limits.requestSeconds,
        ).listen(admin),
      );
    }
    const problem = await instance.services.readiness.currentProblem();
    await listener.listen(listen);
    return { problem, stop };
  } catch (thrown) {
    await stop();
    throw thrown;
  }
}
