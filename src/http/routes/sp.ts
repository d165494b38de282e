import { requireBroker, upstreamCallbackOf } from '../../authn/sources/saml/method.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { type InboundMessage, loginHintOf } from '../../saml/bindings/decode.js';
import type { BrowserMessage } from '../../saml/outbound/messages.js';
import { resolveArtifact } from '../../sp/acs/artifact.js';
import { type AcsResult, finishLogin, receiveResponse } from '../../sp/acs/consume.js';
import type { IdpChoice } from '../../sp/discovery/chooser.js';
import { serveDiscovery } from '../../sp/discovery/service.js';
import { beginEcp, withEcpRelayState, PAOS_HEADERS, PAOS_TYPE } from '../../sp/ecp.js';
import type { SpEndpoint } from '../../sp/endpoint.js';
import { identityHeaders, loginUrlFor } from '../../sp/forward-auth.js';
import { currentIdentity, sessionView } from '../../sp/identity.js';
import { beginLogin } from '../../sp/login.js';
import { checkReturnTo } from '../../sp/return-to.js';
import { signetErrorOrRethrow } from '../../util/errors.js';
import { withQuery } from '../../util/urls.js';
import { redirectToOwnHost } from '../host.js';
import type { HttpContext, Routes } from '../http-context.js';
import { notLoggedInPage } from '../pages/common.js';
import { chooserPage, identityPage } from '../pages/sp.js';
import {
  browserMessageReply,
  jsonReply,
  pageReply,
  paosReply,
  redirectReply,
  type Reply,
  withHeaders,
} from '../reply.js';
import { upstreamCallbackReply } from './login-replies.js';
import { SHARED_ROUTES } from './shared.js';

const NOT_LOGGED_IN = jsonReply({ error: 'Not logged in.' }, 401);

const chooserOrMessageReply = (step: BrowserMessage | IdpChoice, { texts }: HttpContext): Reply =>
  step.kind === 'choose-idp' ? pageReply(chooserPage(texts, step)) : browserMessageReply(texts, step);

/**
 * Passes the user's choice of upstream IdP on to the broker. A broker is one of Signet's IdP endpoints that logs its
 * users in through this SP. A discovery service returns to this SP even if the login started at the broker, so the
 * parameters that identify that login are forwarded too.
 */
function redirectToBroker(
  sp: SpEndpoint,
  brokerIdpId: string,
  chosenIdp: string | undefined,
  { query, endpoints }: HttpContext,
): Reply {
  const { idp } = requireBroker<IdpEndpoint>(sp, brokerIdpId, endpoints);
  const parameters = Object.fromEntries(
    ['request', 'source', 'login_hint', 'asked'].map((name) => [name, query.get(name)]),
  );
  return redirectReply(withQuery(idp.urls.login, { ...parameters, idp: chosenIdp }));
}

/**
 * Starts a login, or shows the IdP chooser. `search` is the text in the chooser's search box. A discovery service
 * returns to this route with its choice in `entityID`, and `asked=true` marks that return, so that the user is not sent
 * to the discovery service again.
 */
async function login(sp: SpEndpoint, context: HttpContext, search = context.query.get('q')): Promise<Reply> {
  const { query } = context;
  const [returnTo, forceAuthn, isPassive, brokerIdpId] = ['returnTo', 'forceAuthn', 'isPassive', 'broker'].map((name) =>
    query.get(name),
  );
  const idp = query.get('idp') ?? query.get('entityID');
  const loginHint = loginHintOf(query);
  if (brokerIdpId) return redirectToBroker(sp, brokerIdpId, idp, context);
  const options = {
    idp,
    loginHint,
    returnTo: checkReturnTo(sp, returnTo),
    forceAuthn: forceAuthn === 'true',
    isPassive: isPassive === 'true',
    search,
    skipDiscoveryService: query.get('asked') === 'true',
    // The chooser's links and search form lead back to this URL, with these parameters.
    location: { url: sp.urls.login, parameters: { returnTo, forceAuthn, isPassive, login_hint: loginHint } },
  };
  return context.wantsEcp(sp)
    ? paosReply(await beginEcp(sp, options, context))
    : chooserOrMessageReply(await beginLogin(sp, options, context), context);
}

/** An ECP client uses no cookies until it has logged in, and does not expect a redirect. */
const loginOnOwnHost = (sp: SpEndpoint, context: HttpContext): Reply | Promise<Reply> =>
  (context.wantsEcp(sp) ? undefined : redirectToOwnHost(sp, sp.urls.login, context)) ?? login(sp, context);

/**
 * Acts as a discovery service for another SP if the query has `entityID` or `return`. Otherwise it shows this SP's own
 * IdP chooser.
 */
async function discovery(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  const { query } = context;
  const isDiscoveryRequest = query.raw('entityID') !== undefined || query.raw('return') !== undefined;
  // Any search text, even an empty one, makes `login` show the built-in chooser.
  return isDiscoveryRequest
    ? chooserOrMessageReply(await serveDiscovery(sp, query, context), context)
    : ((query.has('idp') ? redirectToOwnHost(sp, sp.urls.discovery, context) : undefined) ??
        login(sp, context, query.get('q') ?? ''));
}

async function decodeResponse(sp: SpEndpoint, context: HttpContext): Promise<InboundMessage> {
  const { request } = context;
  const { responseBindings, limits } = sp;
  if (responseBindings.includes('PAOS') && request.is(PAOS_TYPE))
    return withEcpRelayState(await context.soapMessage(PAOS_HEADERS), limits);
  const parameters = await context.browserParameters();
  const isArtifact = request.method !== 'POST' || parameters.raw('SAMLart') !== undefined;
  return isArtifact && responseBindings.includes('Artifact')
    ? resolveArtifact(sp, parameters, context)
    : context.browserMessage();
}

const consumeResponse = async (sp: SpEndpoint, context: HttpContext): Promise<Reply> =>
  acsReply(sp, await receiveResponse(sp, await decodeResponse(sp, context), context), context);

/** Sends the browser on after a Response. If this SP logged the user in for a broker, the broker's login continues. */
async function acsReply(sp: SpEndpoint, step: AcsResult, context: HttpContext): Promise<Reply> {
  if (step.kind !== 'upstream-result') return browserMessageReply(context.texts, step);
  const broker = requireBroker<IdpEndpoint>(sp, step.downstream.idpId, context.endpoints);
  return upstreamCallbackReply(broker.idp, upstreamCallbackOf(broker, sp, step, context.now), context);
}

async function home(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  const identity = await currentIdentity(sp, context);
  return pageReply(identity ? identityPage(context.texts, sp, identity) : notLoggedInPage(context.texts, sp));
}

async function session(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  const identity = await currentIdentity(sp, context);
  return identity ? jsonReply(sessionView(sp, identity)) : NOT_LOGGED_IN;
}

/**
 * Returns the URL that the browser requested from the reverse proxy. A client can forge these headers, so the URL is
 * used only as the page to return to after the login, and is validated for that.
 */
function requestedUrl({ request }: HttpContext): string | undefined {
  const [originalUrl, protocol, host, path] = [
    'x-original-url',
    'x-forwarded-proto',
    'x-forwarded-host',
    'x-forwarded-uri',
  ].map((name) => request.get(name));
  const url = originalUrl ?? (protocol && host && path ? `${protocol}://${host}${path}` : undefined);
  // Node reads header bytes as Latin-1, so they are decoded again as UTF-8.
  return url && Buffer.from(url, 'latin1').toString();
}

/** Answers a reverse proxy that asks whether a request may pass. A logged-in user's identity is returned in headers. */
async function forwardAuth(sp: SpEndpoint, context: HttpContext): Promise<Reply> {
  const identity = await currentIdentity(sp, context);
  if (!identity) {
    const url = loginUrlFor(sp, requestedUrl(context));
    // Traefik and Caddy pass a redirect on to the browser, so they ask for it with `redirect=true`. nginx accepts only
    // 401 and 403 as a refusal, so by default the login URL is sent in a header.
    return context.query.get('redirect') === 'true'
      ? { status: 302, headers: { Location: url } }
      : withHeaders(NOT_LOGGED_IN, { 'X-Auth-Login': url });
  }
  try {
    return { status: 200, headers: identityHeaders(sp, identity) };
  } catch (thrown) {
    // The identity cannot be sent in headers. The error is recorded for the audit log, and the reply is a 403.
    context.audit.refusal = signetErrorOrRethrow(thrown);
    return jsonReply({ error: context.audit.refusal.publicMessage, reference: context.reference }, 403);
  }
}

const SP_ROUTES: Routes<SpEndpoint> = {
  ...SHARED_ROUTES,
  login: { GET: loginOnOwnHost },
  discovery: { GET: discovery },
  assertionConsumer: { POST: consumeResponse },
  finishLogin: {
    GET: async (sp, context) =>
      acsReply(sp, await finishLogin(sp, context.query.get('handle') ?? '', context), context),
  },
  home: { GET: home },
  session: { GET: session },
  auth: { ANY: forwardAuth },
};

const SP_ROUTES_WITH_ARTIFACT: Routes<SpEndpoint> = {
  ...SP_ROUTES,
  assertionConsumer: { GET: consumeResponse, POST: consumeResponse },
};

export const spRoutes = ({ responseBindings }: SpEndpoint): Routes<SpEndpoint> =>
  responseBindings.includes('Artifact') ? SP_ROUTES_WITH_ARTIFACT : SP_ROUTES;
