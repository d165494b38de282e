import type { AnyEndpoint } from '../config/model.js';
import { soapFault } from '../saml/bindings/soap.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import { messageOf, SignetError } from '../util/errors.js';
import type { Logger } from '../util/log/logger.js';
import { callHook, isAnswered } from './hooks.js';
import type { HttpContext, Resources } from './http-context.js';
import type { AuditLog } from './monitoring/audit-log.js';
import { errorPage } from './pages/errors.js';
import {
  type HistoryTarget,
  jsonReply,
  pageReply,
  renderReply,
  type Reply,
  send,
  textReply,
  withHeaders,
} from './reply.js';
import type { Route, RoutesByMethod } from './router.js';
import { storeAndRedirect, storedPage } from './stored-pages.js';

export interface Services extends Resources {
  readonly journal: AuditLog;
  readonly log: Logger;
}

const SOAP_ROUTES = ['singleLogoutSoap', 'attributeQuery', 'authnQuery', 'authzQuery', 'artifactResolution', 'ecp'];
const JSON_ROUTES = ['session', 'auth'];

/** Converts every error to a reply, in the format of its route, with only the error's public part. */
function errorReply(error: SignetError, target: Route | undefined, context: HttpContext): Reply {
  const { route = '', endpoint } = target ?? ({} as Partial<Route>);
  const { reference, deployment, request } = context;
  if (SOAP_ROUTES.includes(route) || (route === 'assertionConsumer' && request.is(PAOS_TYPE))) {
    const fault = textReply('text/xml', soapFault(error, reference), error.httpStatus);
    return fault.status === 401
      ? withHeaders(fault, { 'WWW-Authenticate': 'Basic realm="ECP", charset="UTF-8"' })
      : fault;
  }
  if (JSON_ROUTES.includes(route))
    return jsonReply({ error: error.publicMessage, code: error.publicCode, reference }, error.httpStatus);
  const url = endpoint?.urls.home ?? `${deployment.server.publicUrl}/`;
  // The Back button resends a Response that is no longer awaited. That error is not shown again to a user who is logged
  // in.
  const historyTarget: HistoryTarget | undefined =
    error.publicCode === 'REQUEST_UNKNOWN' && route !== 'singleLogout'
      ? { url, lasts: 'while logged out' }
      : request.method === 'POST'
        ? { url, lasts: 'always' }
        : undefined;
  return pageReply(errorPage(context, error, url), error.httpStatus, historyTarget);
}

/** An unknown path or method writes no audit event, because scanners would flood the audit log. */
function unrouted(targets: RoutesByMethod | undefined, context: HttpContext, log: Logger): Reply {
  const error = new SignetError(targets ? 'METHOD_NOT_ALLOWED' : 'NOT_FOUND');
  const { method, path } = context.request;
  log.info({ reference: context.reference, code: error.code, method, path: path.slice(0, 200) }, error.message);
  const reply = errorReply(error, Object.values(targets ?? {})[0], context);
  return targets ? withHeaders(reply, { Allow: Object.keys(targets).join(', ') }) : reply;
}

/** The cookies are set first, because the application's hook may send the response itself. */
async function callRefusalHook(
  error: SignetError,
  endpoint: AnyEndpoint | undefined,
  context: HttpContext,
  { hooks, log }: Services,
): Promise<void> {
  if (!endpoint || !hooks?.onRefusal) return;
  const { request, response, reference, checks, audit, browser } = context;
  if (!isAnswered(response)) response.appendHeader('Set-Cookie', browser.takeSetCookieHeaders());
  const event = {
    endpoint: endpoint.key,
    error,
    checks: checks.entries,
    reference,
    peer: audit.peer,
    request,
    response,
  };
  await callHook('onRefusal', context, () => hooks.onRefusal?.(event)).catch((thrown: unknown) =>
    log.error({ reference, code: 'APP_HOOK_FAILED' }, messageOf(thrown)),
  );
}

async function runHandler(target: Route, context: HttpContext, services: Services): Promise<Reply> {
  const { endpoint, route } = target;
  const { journal: auditLog, log } = services;
  try {
    const reply = (endpoint && (await storedPage(endpoint, context))) ?? (await target.handle(context));
    auditLog.record(context, endpoint?.key, route);
    if (context.audit.refusal) await callRefusalHook(context.audit.refusal, endpoint, context, services);
    return reply;
  } catch (thrown) {
    const error = thrown instanceof SignetError ? thrown : new SignetError('INTERNAL_ERROR');
    if (error !== thrown) log.error({ reference: context.reference, err: thrown }, 'Unexpected failure');
    // A login that failed with a server error must not leave a session cookie in the browser.
    if (error.httpStatus >= 500) context.browser.discardNewCookies();
    auditLog.record(context, endpoint?.key, route, error);
    await callRefusalHook(error, endpoint, context, services);
    return errorReply(error, target, context);
  }
}

async function replyTo(context: HttpContext, targets: RoutesByMethod | undefined, services: Services): Promise<Reply> {
  const { method } = context.request;
  const target = targets?.[method === 'HEAD' ? 'GET' : method] ?? targets?.ANY;
  if (!target) return unrouted(targets, context, services.log);
  const reply = await runHandler(target, context, services);
  // After a server error the page is sent directly, so that Reload repeats the request.
  return target.endpoint && reply.page && reply.status < 500 && !isAnswered(context.response)
    ? storeAndRedirect(target.endpoint, reply, context)
    : reply;
}

/** Handles one request. `targets` are the handlers for its path, if there are any. */
export async function respond(
  context: HttpContext,
  targets: RoutesByMethod | undefined,
  services: Services,
): Promise<void> {
  const reply = await replyTo(context, targets, services);
  if (isAnswered(context.response)) return;
  send(
    context.response,
    reply.page ? renderReply(reply, context.branding, context.texts.language) : reply,
    context.browser.takeSetCookieHeaders(),
  );
}
