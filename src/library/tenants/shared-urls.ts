import type { HttpContext } from '../../http/http-context.js';
import { redirectReply } from '../../http/reply.js';
import type { PathHandler, Route } from '../../http/route.js';
import { logoutMessageReply } from '../../http/routes/shared.js';
import { decodePost, type InboundMessage } from '../../saml/bindings/decode.js';
import { Parameters } from '../../saml/bindings/parameters.js';
import { pendingRetention } from '../../saml/context.js';
import { issuerOf, validateMessage } from '../../saml/inbound/gate.js';
import { browserSession } from '../../saml/sessions/sessions.js';
import { tenantOfRequest } from '../../saml/sessions/tenant-requests.js';
import { Table } from '../../store/tables.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { randomToken } from '../../util/tokens.js';
import { appendQuery } from '../../util/urls.js';
import { attribute, elementsAt, isNamed } from '../../xml/dom.js';
import type { TenantSp } from './build.js';
import type { TenantCache } from './cache.js';
import type { SharedUrl } from './urls.js';

// At a URL that tenants share, this file only picks the tenant, from parts of the message that are not yet verified.
// That tenant's SP then validates the message in full, with its own keys and its own record of the request.

/** The query parameter that names a stored LogoutRequest. */
export const STORED_LOGOUT = 'storedLogout';
const storedLogouts = new Table<string>('tenant-logout');
const MAX_STORED_LENGTH = 32 * 1024;
/** A client can invent cookies, so only this many of its tenants are looked up. */
const MAX_TENANTS_OF_BROWSER = 10;

export interface SharedRequest {
  readonly url: SharedUrl;
  readonly cache: TenantCache;
  /** Returns a new context for the HTTP request, at a tenant's SP or at none. */
  readonly contextFor: (sp?: TenantSp) => HttpContext;
  /** Logs what happened in a context that sends no reply. */
  readonly record: (context: HttpContext, sp: TenantSp, error?: SignetError) => void;
}

/** The tenant that serves a request. Without `handler`, the tenant's own route for the URL serves it. */
export interface SharedChoice {
  readonly sp?: TenantSp;
  readonly handler?: PathHandler;
}

export const handlerOf = (route: Route): PathHandler => ({
  endpoint: route.endpoint,
  routesFor: () => ({ ANY: route }),
});

/** Returns the ID of the request that a message claims to answer. An encrypted one may have it only in its RelayState. */
function claimedRequestId(message: InboundMessage): string | undefined {
  const confirmations = elementsAt(
    message.root,
    'saml:Assertion',
    'saml:Subject',
    'saml:SubjectConfirmation',
    'saml:SubjectConfirmationData',
  );
  return (
    [message.root, ...confirmations].map((node) => attribute(node, 'InResponseTo')).find(Boolean) ?? message.relayState
  );
}

async function tenantOfResponse(
  requestId: string | undefined,
  { cache }: SharedRequest,
  { store }: HttpContext,
): Promise<TenantSp> {
  if (!requestId)
    throw new SignetError('UNSOLICITED_REFUSED', 'At a URL that tenants share, a response must answer a request.', {
      fix: 'Begin the login at the application, or give the tenant an assertionConsumerServiceUrl of its own.',
    });
  const sp = await cache.get(await tenantOfRequest(requestId, store));
  if (!sp) throw new SignetError('REQUEST_UNKNOWN', undefined, { received: requestId });
  return sp;
}

/** Stores a posted LogoutRequest, and redirects to a GET, because a cross-site POST carries no SameSite=Lax cookie. */
async function storeForRedirect(
  parameters: Parameters,
  { url, cache }: SharedRequest,
  context: HttpContext,
): Promise<SharedChoice> {
  const form = ['SAMLRequest', 'RelayState']
    .flatMap((name) => (parameters.has(name) ? `${name}=${parameters.raw(name)}` : []))
    .join('&');
  if (form.length > MAX_STORED_LENGTH)
    throw new SignetError('MESSAGE_INVALID', `The LogoutRequest is longer than ${MAX_STORED_LENGTH} characters.`);
  const handle = randomToken();
  await storedLogouts.put(context.store, [handle], form, pendingRetention(cache.template.endpoint, '', context));
  const reply = redirectReply(appendQuery(url.href, `${STORED_LOGOUT}=${handle}`));
  return { handler: handlerOf({ name: 'singleLogout', handle: () => reply }) };
}

/** Returns the tenants that use this issuer and at which the browser has a session. */
async function tenantsOfBrowser(
  issuer: string,
  { cache, contextFor }: SharedRequest,
  { browser }: HttpContext,
): Promise<TenantSp[]> {
  const found: TenantSp[] = [];
  for (const key of new Set(browser.tenantKeys.slice(-MAX_TENANTS_OF_BROWSER))) {
    // One tenant that does not load must not stop the logout at another.
    const sp = await cache.get(key, browser.address).catch((thrown: unknown) => void signetErrorOrRethrow(thrown));
    if (
      sp?.endpoint.tenant?.usesSharedUrls &&
      sp.endpoint.peers.get(issuer) &&
      (await browserSession(sp.endpoint, contextFor(sp)))
    )
      found.push(sp);
  }
  return found;
}

/**
 * Picks the tenant for a LogoutRequest by the browser's session. Several tenants can name one issuer, rightly or not. To
 * that IdP they are one SP, so the request is applied at each whose keys verify it, and the last one answers.
 */
async function tenantOfLogoutRequest(
  decode: (context: HttpContext) => InboundMessage | Promise<InboundMessage>,
  request: SharedRequest,
  context: HttpContext,
): Promise<SharedChoice> {
  const candidates = await tenantsOfBrowser(issuerOf((await decode(context)).root) ?? '', request, context);
  const withLoginUrl = (tenantContext: HttpContext): HttpContext =>
    Object.assign(tenantContext, { isAtLoginUrl: request.url.isAcs });
  const verified: TenantSp[] = [];
  for (const sp of candidates.length > 1 ? candidates : []) {
    const trial = withLoginUrl(request.contextFor(sp));
    const result = await validateMessage(sp.endpoint, await decode(trial), 'LogoutRequest', trial).catch(
      signetErrorOrRethrow,
    );
    if (!(result instanceof SignetError)) verified.push(sp);
  }
  const sp = verified.pop() ?? candidates[0];
  if (!sp)
    throw new SignetError(
      'REQUEST_UNKNOWN',
      'At a URL that tenants share, the browser’s session says whose a LogoutRequest is, but this browser has none with that issuer.',
      {
        fix: 'Give the tenant a singleLogoutServiceUrl of its own, which needs no session.',
      },
    );
  for (const other of verified) {
    const otherContext = withLoginUrl(request.contextFor(other));
    const result = await logoutMessageReply(other.endpoint, await decode(otherContext), otherContext).catch(
      signetErrorOrRethrow,
    );
    request.record(otherContext, other, result instanceof SignetError ? result : undefined);
  }
  const { endpoint } = sp;
  const handle: Route['handle'] = async (tenantContext) =>
    logoutMessageReply(endpoint, await decode(tenantContext), withLoginUrl(tenantContext));
  return { sp, handler: handlerOf({ endpoint, name: 'singleLogout', handle }) };
}

/** Picks the tenant for a SAML message at a shared URL. */
export async function chooseTenant(request: SharedRequest): Promise<SharedChoice> {
  const context = request.contextFor();
  const parameters = await context.browserParameters();
  const isPost = context.request.method === 'POST';
  const handle = isPost ? undefined : parameters.get(STORED_LOGOUT);
  if (handle) {
    const form = await storedLogouts.take(context.store, [handle]);
    if (form === undefined)
      throw new SignetError('REQUEST_UNKNOWN', 'This logout is already finished, or has expired.');
    const decode = ({ deployment, budget }: HttpContext): InboundMessage =>
      decodePost(new Parameters(form), deployment.server.limits, budget);
    return tenantOfLogoutRequest(decode, request, context);
  }
  if (parameters.has('SAMLart'))
    throw new SignetError('MESSAGE_INVALID', 'An artifact is not accepted at a URL that tenants share.', {
      fix: 'Have the IdP use the HTTP-POST binding.',
    });
  const message = await context.browserMessage();
  if (!isNamed(message.root, 'samlp:LogoutRequest'))
    return { sp: await tenantOfResponse(claimedRequestId(message), request, context) };
  return isPost && context.browser.tenantKeys.length === 0
    ? storeForRedirect(parameters, request, context)
    : tenantOfLogoutRequest((tenantContext) => tenantContext.browserMessage(), request, context);
}
