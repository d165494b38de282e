import { withQuery } from '../../base/urls.js';
import type { SpEndpoint } from '../../config/model.js';
import { refusal } from '../../errors.js';
import { requireBroker, returnFromUpstream } from '../../login/broker.js';
import { decodePost, type Inbound, loginHintOf } from '../../saml/bindings/inbound.js';
import type { Delivery } from '../../saml/outbound/messages.js';
import { fetchByArtifact } from '../../sp/artifacts.js';
import { type ConsumeStep, finishLogin, receiveResponse } from '../../sp/consume.js';
import type { IdpChoice } from '../../sp/discovery/chooser.js';
import { serveDiscovery } from '../../sp/discovery/service.js';
import { beginEcp, fromEcpClient, PAOS_HEADERS, PAOS_TYPE } from '../../sp/ecp.js';
import { identityHeaders, loginUrlFor } from '../../sp/forward-auth.js';
import { currentIdentity, sessionView } from '../../sp/identity.js';
import { beginLogin } from '../../sp/login.js';
import { checkReturnTo } from '../../sp/return-to.js';
import type { Call, Routes } from '../call.js';
import { homecomingReply } from './login-replies.js';
import { notLoggedInPage } from '../pages/common.js';
import { chooserPage, identityPage } from '../pages/sp.js';
import { deliveryReply, jsonReply, pageReply, paosReply, redirectReply, type Reply, withHeaders } from '../reply.js';
import { SHARED_ROUTES } from './shared.js';

const NOT_LOGGED_IN = jsonReply({ error: 'Not logged in.' }, 401);

const choiceReply = (step: Delivery | IdpChoice, { texts }: Call): Reply =>
  step.kind === 'choose-idp' ? pageReply(chooserPage(texts, step)) : deliveryReply(texts, step);

/** A discovery service comes back here, also for a login that began at a broker’s IdP. */
function backToBroker(sp: SpEndpoint, id: string, chosen: string | undefined, { query, endpoints }: Call): Reply {
  const { idp } = requireBroker(sp, id, endpoints);
  const kept = Object.fromEntries(['request', 'source', 'login_hint', 'asked'].map((name) => [name, query.get(name)]));
  return redirectReply(withQuery(idp.urls.login, { ...kept, idp: chosen }));
}

async function login(sp: SpEndpoint, call: Call, search = call.query.get('q')): Promise<Reply> {
  const { query } = call;
  const [returnTo, forceAuthn, isPassive, broker] = ['returnTo', 'forceAuthn', 'isPassive', 'broker'].map((name) =>
    query.get(name),
  );
  const [idp, loginHint] = [query.get('idp') ?? query.get('entityID'), loginHintOf(query)];
  if (broker) return backToBroker(sp, broker, idp, call);
  const options = {
    idp,
    loginHint,
    returnTo: checkReturnTo(sp, returnTo),
    forceAuthn: forceAuthn === 'true',
    isPassive: isPassive === 'true',
    search,
    wasAsked: query.get('asked') === 'true',
    place: { url: sp.urls.login, parameters: { returnTo, forceAuthn, isPassive, login_hint: loginHint } },
  };
  return call.offersEcp(sp)
    ? paosReply(await beginEcp(sp, options, call))
    : choiceReply(await beginLogin(sp, options, call), call);
}

/** With `entityID` it serves another SP. Without, it is this SP’s own chooser, whatever /login would do. */
async function discovery(sp: SpEndpoint, call: Call): Promise<Reply> {
  const { query } = call;
  const isService = query.raw('entityID') !== undefined || query.raw('return') !== undefined;
  return isService ? choiceReply(await serveDiscovery(sp, query, call), call) : login(sp, call, query.get('q') ?? '');
}

async function responseIn(sp: SpEndpoint, call: Call): Promise<Inbound> {
  const [{ request }, { responseBindings, limits }] = [call, sp];
  if (responseBindings.includes('PAOS') && request.is(PAOS_TYPE))
    return fromEcpClient(await call.soapMessage(PAOS_HEADERS), limits);
  const parameters = await call.browserParameters();
  const isArtifact = request.method !== 'POST' || parameters.raw('SAMLart') !== undefined;
  return isArtifact && responseBindings.includes('Artifact')
    ? fetchByArtifact(sp, parameters, call)
    : decodePost(parameters, limits, call.budget);
}

const consume = async (sp: SpEndpoint, call: Call): Promise<Reply> =>
  consumeReply(sp, await receiveResponse(sp, await responseIn(sp, call), call), call);

async function consumeReply(sp: SpEndpoint, step: ConsumeStep, call: Call): Promise<Reply> {
  return step.kind === 'upstream-result'
    ? homecomingReply(returnFromUpstream(sp, step, call.endpoints, call.now), call)
    : deliveryReply(call.texts, step);
}

async function home(sp: SpEndpoint, call: Call): Promise<Reply> {
  const identity = await currentIdentity(sp, call);
  return pageReply(identity ? identityPage(call.texts, sp, identity) : notLoggedInPage(call.texts, sp));
}

async function session(sp: SpEndpoint, call: Call): Promise<Reply> {
  const identity = await currentIdentity(sp, call);
  return identity ? jsonReply(sessionView(sp, identity)) : NOT_LOGGED_IN;
}

/** The page that the proxy was asked for. It only ever becomes a checked returnTo. */
function requestedUrl({ request }: Call): string | undefined {
  const [original, protocol, host, path] = [
    'x-original-url',
    'x-forwarded-proto',
    'x-forwarded-host',
    'x-forwarded-uri',
  ].map((name) => request.get(name));
  const url = original ?? (protocol && host && path ? `${protocol}://${host}${path}` : undefined);
  // Node reads header bytes as Latin-1.
  return url && Buffer.from(url, 'latin1').toString();
}

async function auth(sp: SpEndpoint, call: Call): Promise<Reply> {
  const identity = await currentIdentity(sp, call);
  if (!identity) {
    const url = loginUrlFor(sp, requestedUrl(call));
    // Traefik and Caddy hand a refusal to the browser as it is; nginx takes only 401 and 403.
    return call.query.get('redirect') === 'true'
      ? { status: 302, headers: { Location: url } }
      : withHeaders(NOT_LOGGED_IN, { 'X-Auth-Login': url });
  }
  try {
    return { status: 200, headers: identityHeaders(sp, identity) };
  } catch (thrown) {
    call.audit.refusal = refusal(thrown);
    return jsonReply({ error: call.audit.refusal.publicMessage, reference: call.reference }, 403);
  }
}

const SP_ROUTES: Routes<SpEndpoint> = {
  ...SHARED_ROUTES,
  login: { GET: login },
  discovery: { GET: discovery },
  assertionConsumer: { POST: consume },
  finishLogin: {
    GET: async (sp, call) => consumeReply(sp, await finishLogin(sp, call.query.get('handle') ?? '', call), call),
  },
  home: { GET: home },
  session: { GET: session },
  auth: { ANY: auth },
};

const WITH_ARTIFACT: Routes<SpEndpoint> = { ...SP_ROUTES, assertionConsumer: { GET: consume, POST: consume } };

export const spRoutes = ({ responseBindings }: SpEndpoint): Routes<SpEndpoint> =>
  responseBindings.includes('Artifact') ? WITH_ARTIFACT : SP_ROUTES;
