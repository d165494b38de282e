import express, { type Express } from 'express';
import type { Deployment } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Journal } from '../runtime/journal.js';
import type { Logger } from '../runtime/log.js';
import { soapFault } from '../saml/bindings/soap.js';
import { Call, type Resources } from './call.js';
import { errorPage } from './pages/errors.js';
import { jsonReply, pageReply, rendered, type Reply, type Revisit, send, textReply, withHeaders } from './reply.js';
import { routesOf, type Target, type Targets } from './router.js';
import { behindRedirect, shownPage } from './shown-pages.js';

export interface AppParts extends Resources {
  readonly config: { readonly current: Deployment };
  readonly journal: Journal;
  readonly log: Logger;
}

const SOAP_ROUTES = ['singleLogoutSoap', 'attributeQuery', 'authnQuery', 'authzQuery'];
const JSON_ROUTES = ['session', 'auth'];

/** The one error filter. Every failure leaves here, in the form that its route speaks, with only its public part. */
function errorReply(error: SignetError, target: Target | undefined, call: Call): Reply {
  const [{ route = '', endpoint }, { reference, deployment, request }] = [target ?? ({} as Partial<Target>), call];
  if (SOAP_ROUTES.includes(route)) return textReply('text/xml', soapFault(error, reference), error.httpStatus);
  if (JSON_ROUTES.includes(route))
    return jsonReply({ error: error.publicMessage, code: error.publicCode, reference }, error.httpStatus);
  const url = endpoint?.urls.home ?? `${deployment.server.publicUrl}/`;
  // An answer that nothing waits for is what Back sends again, and is no news to someone who is logged in.
  const revisit: Revisit | undefined =
    error.publicCode === 'REQUEST_UNKNOWN' && route !== 'singleLogout'
      ? { url, lasts: 'while logged out' }
      : request.method === 'POST'
        ? { url, lasts: 'always' }
        : undefined;
  return pageReply(errorPage(call, error, url), error.httpStatus, revisit);
}

/** Not an exchange, so it leaves no audit line: scanners would drown the real ones. */
function unrouted(targets: Targets | undefined, call: Call, log: Logger): Reply {
  const error = new SignetError(targets ? 'METHOD_NOT_ALLOWED' : 'NOT_FOUND');
  const { method, path } = call.request;
  log.info({ reference: call.reference, code: error.code, method, path: path.slice(0, 200) }, error.message);
  const reply = errorReply(error, Object.values(targets ?? {})[0], call);
  return targets ? withHeaders(reply, { Allow: Object.keys(targets).join(', ') }) : reply;
}

async function answer(target: Target, call: Call, { journal, log }: AppParts): Promise<Reply> {
  const { endpoint, route } = target;
  try {
    const reply = (endpoint && (await shownPage(endpoint, call))) ?? (await target.handle(call));
    journal.record(call, endpoint?.key, route);
    return reply;
  } catch (thrown) {
    const error = thrown instanceof SignetError ? thrown : new SignetError('INTERNAL_ERROR');
    if (error !== thrown) log.error({ reference: call.reference, err: thrown }, 'Unexpected failure');
    // A login that the store cut short must leave no session in the browser.
    if (error.httpStatus >= 500) call.browser.withholdNewCookies();
    journal.record(call, endpoint?.key, route, error);
    return errorReply(error, target, call);
  }
}

async function respond(call: Call, parts: AppParts): Promise<Reply> {
  const { method, path } = call.request;
  const targets = routesOf(call.deployment).get(path);
  const target = targets?.[method === 'HEAD' ? 'GET' : method] ?? targets?.ANY;
  if (!target) return unrouted(targets, call, parts.log);
  const reply = await answer(target, call, parts);
  // After a failure of the server’s own, Reload should try the request again.
  return target.endpoint && reply.page && reply.status < 500 ? behindRedirect(target.endpoint, reply, call) : reply;
}

/** An app with nothing switched on that Signet does not use. */
export function bareApp(): Express {
  return express().disable('x-powered-by').disable('etag').set('query parser', false).set('env', 'production');
}

export function createApp(parts: AppParts): Express {
  return bareApp().use(async (request, response) => {
    const call = new Call(request, response, parts.config.current, parts);
    const given = await respond(call, parts);
    const reply = given.page ? rendered(given, call.branding, call.texts.language) : given;
    const isHttps = call.deployment.server.publicUrl.startsWith('https:');
    send(
      response,
      isHttps ? withHeaders(reply, { 'Strict-Transport-Security': 'max-age=31536000' }) : reply,
      call.browser.setCookieHeaders,
    );
  });
}
