import type { Express, Request } from 'express';
import type { Registry } from 'prom-client';
import type { LiveConfig } from '../../config/runtime/live-config.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { LogBacklog } from '../../util/log/output.js';
import { bareApp } from '../listener.js';
import type { AuditLog } from '../monitoring/audit-log.js';
import { pageReply, renderReply, type Reply, send, textReply, withHeaders } from '../reply.js';
import { downloadReply } from './connection.js';
import { endpointPage } from './endpoint.js';
import { exchangesPage } from './exchanges.js';
import { type AdminSettings, requireAdminAccess } from './guard.js';
import { overviewPage } from './overview.js';

/**
 * Creates the Express app for the read-only admin console and the Prometheus metrics. `startupSettings` are the admin
 * settings with which the socket was opened, whereas `config.current` changes at each reload.
 */
export function createAdminApp(
  startupSettings: AdminSettings,
  config: LiveConfig,
  auditLog: AuditLog,
  clock: () => number,
  logOutput?: LogBacklog,
): Express {
  let registry: Promise<Registry> | undefined;
  /** Loads the metrics module at the first audit entry or scrape, instead of now, so that the server starts faster. */
  const loadMetrics = (): Promise<Registry> =>
    (registry ??= import('../monitoring/metrics.js').then(({ createMetrics }) =>
      createMetrics(config, auditLog, logOutput),
    ));
  // `createMetrics` replaces this temporary observer before `loadMetrics` resolves. The inner call therefore reaches
  // the metrics observer, and is not recursive.
  auditLog.observer = (entry, seconds) =>
    void loadMetrics().then(
      () => auditLog.observer?.(entry, seconds),
      () => undefined,
    );

  async function replyTo({ headers, method, path, url }: Request): Promise<Reply> {
    requireAdminAccess(headers, startupSettings, config.current.server);
    if (method !== 'GET' && method !== 'HEAD') throw new SignetError('METHOD_NOT_ALLOWED');
    const query = new URLSearchParams(url.replace(/^[^?]*/, ''));
    const search = query.get('q')?.trim() ?? '';
    const endpoint = config.current.endpoints.get(query.get('id') ?? '');
    if (path === '/') return pageReply(overviewPage(config, auditLog.latest, clock()));
    if (path === '/exchanges') return pageReply(exchangesPage(auditLog.latest, search));
    if (path === '/endpoint' && endpoint) return pageReply(endpointPage(endpoint, search, clock()));
    if (path === '/download' && endpoint) return downloadReply(endpoint, query.get('file') ?? '');
    if (path !== '/metrics') throw new SignetError('NOT_FOUND');
    const metrics = await loadMetrics();
    return { status: 200, headers: { 'Content-Type': metrics.contentType }, body: await metrics.metrics() };
  }

  function errorReply(thrown: unknown): Reply {
    const { code, message, problem, httpStatus } = signetErrorOrRethrow(thrown);
    const reply = textReply('text/plain', `${code}: ${message}\n${problem.fix}\n`, httpStatus);
    return httpStatus === 401 ? withHeaders(reply, { 'WWW-Authenticate': 'Basic realm="Signet console"' }) : reply;
  }

  return bareApp().use(async (request, response) =>
    send(response, renderReply(await replyTo(request).catch(errorReply), config.current.server.branding, 'en')),
  );
}
