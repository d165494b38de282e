import type { AnyEndpoint } from '../config/model.js';
import { soapFault } from '../saml/bindings/soap.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import { messageOf, SignetError } from '../util/errors.js';
import type { Logger } from '../util/log/logger.js';
import type { RefusalEvent } from './hook-types.js';
import { callHook, tenantFieldsOf } from './hooks.js';
import type { HttpContext, Resources } from './http-context.js';
import type { AuditLog } from './monitoring/audit-log.js';
import { errorPage } from './pages/errors.js';
import { type HistoryTarget, jsonReply, pageReply, renderReply, type Reply, textReply, withHeaders } from './reply.js';
import type { PathHandler, Route, RoutesByMethod } from './route.js';
import { storeAndRedirect, storedPageReply } from './stored-pages.js';

export interface Services extends Resources {
  readonly auditLog: AuditLog;
  readonly log: Logger;
}

const SOAP_ROUTES = ['singleLogoutSoap', 'attributeQuery', 'authnQuery', 'authzQuery', 'artifactResolution', 'ecp'];
const JSON_ROUTES = ['session', 'auth'];

/**
 * Converts an error to a SOAP fault, JSON or an HTML page, depending on the route. The reply has only the error's
 * public message and code, because the details could help an attacker.
 */
function errorReply(error: SignetError, route: Route | undefined, context: HttpContext): Reply {
  const { name = '', endpoint } = route ?? ({} as Partial<Route>);
  const { reference, deployment, request } = context;
  if (SOAP_ROUTES.includes(name) || (name === 'assertionConsumer' && request.is(PAOS_TYPE))) {
    const fault = textReply('text/xml', soapFault(error, reference), error.httpStatus);
    return fault.status === 401
      ? withHeaders(fault, { 'WWW-Authenticate': 'Basic realm="ECP", charset="UTF-8"' })
      : fault;
  }
  if (JSON_ROUTES.includes(name))
    return jsonReply({ error: error.publicMessage, code: error.publicCode, reference }, error.httpStatus);
  const url = endpoint?.urls.home ?? `${deployment.server.publicUrl}/`;
  // With a history target, the error page is stored and the browser is redirected to `url` to see it, so that Back and
  // Reload do not repeat the request. `lasts` says how long `url` shows that page. REQUEST_UNKNOWN usually means that
  // Back has resent an old Response, so that error is not shown to a user who is logged in.
  const historyTarget: HistoryTarget | undefined =
    error.publicCode === 'REQUEST_UNKNOWN' && name !== 'singleLogout'
      ? { url, lasts: 'while logged out' }
      : request.method === 'POST'
        ? { url, lasts: 'always' }
        : undefined;
  return pageReply(errorPage(context, error, url), error.httpStatus, historyTarget);
}

/**
 * Answers a request for an unknown path or method. It is logged, but not as an audit event, because scanners would
 * flood the audit log.
 */
function unroutedReply(routes: RoutesByMethod | undefined, context: HttpContext, log: Logger): Reply {
  const error = new SignetError(routes ? 'METHOD_NOT_ALLOWED' : 'NOT_FOUND');
  const { method, path } = context.request;
  log.info({ reference: context.reference, code: error.code, method, path: path.slice(0, 200) }, error.message);
  // Any of the path's routes will do, because the route only selects the error's format and the home URL.
  const reply = errorReply(error, Object.values(routes ?? {})[0], context);
  return routes ? withHeaders(reply, { Allow: Object.keys(routes).join(', ') }) : reply;
}

/**
 * Calls the `onRefusal` hook of the application that embeds Signet. An exception from the hook is logged, and not
 * passed on. Signet's cookies are set first, because the hook is allowed to send the response itself.
 */
async function callRefusalHook(
  error: SignetError,
  endpoint: AnyEndpoint | undefined,
  context: HttpContext,
  { hooks, log }: Services,
): Promise<void> {
  if (!endpoint || !hooks?.onRefusal) return;
  const { request, response, reference, checks, audit, browser } = context;
  if (!response.isAnswered) response.cookies = [...response.cookies, ...browser.takeSetCookieHeaders()];
  const event = {
    endpoint: endpoint.key,
    ...tenantFieldsOf(endpoint),
    error,
    checks: checks.entries,
    reference,
    peer: audit.peer,
    request: request.native,
    response: response.native,
  } as RefusalEvent;
  await callHook('onRefusal', context, () => hooks.onRefusal?.(event)).catch((thrown: unknown) =>
    log.error({ reference, code: 'APP_HOOK_FAILED' }, messageOf(thrown)),
  );
}

/**
 * Runs the route's handler, and writes the audit log. If the URL names a page that an earlier request stored
 * (Post/Redirect/Get), that page is returned instead. An exception becomes an error reply.
 */
async function runHandler(route: Route, context: HttpContext, services: Services): Promise<Reply> {
  const { endpoint, name } = route;
  const { auditLog, log } = services;
  try {
    const reply = (endpoint && (await storedPageReply(endpoint, context))) ?? (await route.handle(context));
    auditLog.record(context, endpoint?.key, name);
    // A handler that refuses a request with its own reply, instead of throwing, records the error in `audit.refusal`.
    if (context.audit.refusal) await callRefusalHook(context.audit.refusal, endpoint, context, services);
    return reply;
  } catch (thrown) {
    const error = thrown instanceof SignetError ? thrown : new SignetError('INTERNAL_ERROR');
    if (error !== thrown) log.error({ reference: context.reference, err: thrown }, 'Unexpected failure');
    // A login that failed with a server error must not leave a session cookie in the browser.
    if (error.httpStatus >= 500) context.browser.discardNewCookies();
    auditLog.record(context, endpoint?.key, name, error);
    await callRefusalHook(error, endpoint, context, services);
    return errorReply(error, route, context);
  }
}

async function replyTo(context: HttpContext, handler: PathHandler | undefined, services: Services): Promise<Reply> {
  const routes = await handler?.routesFor(context);
  const { method } = context.request;
  const route = routes?.[method === 'HEAD' ? 'GET' : method] ?? routes?.ANY;
  if (!route) return unroutedReply(routes, context, services.log);
  const reply = await runHandler(route, context, services);
  // A page is normally stored, and shown after a redirect (Post/Redirect/Get). The page for a server error is sent
  // directly, so that Reload repeats the request.
  return route.endpoint && reply.page && reply.status < 500 && !context.response.isAnswered
    ? storeAndRedirect(route.endpoint, route.name, reply, context)
    : reply;
}

/** Handles one request. `handler` is undefined if nothing is served at its path. */
export async function respond(
  context: HttpContext,
  handler: PathHandler | undefined,
  services: Services,
): Promise<void> {
  const reply = await replyTo(context, handler, services);
  // A hook of the embedding application has already sent, or started to send, its own response.
  if (context.response.isAnswered) return;
  context.response.send(
    reply.page ? renderReply(reply, context.branding, context.texts.language) : reply,
    context.browser.takeSetCookieHeaders(),
  );
}
