import { withQuery } from '../base/urls.js';
import type { SpEndpoint } from '../config/model.js';
import { refusal } from '../errors.js';
import { returnFromUpstream } from '../login/broker.js';
import { loginHintOf } from '../saml/bindings/inbound.js';
import { type ConsumeStep, finishLogin, receiveResponse } from '../sp/consume.js';
import { identityHeaders, loginUrlFor } from '../sp/forward-auth.js';
import { currentIdentity, sessionView } from '../sp/identity.js';
import { beginLogin } from '../sp/login.js';
import { checkReturnTo } from '../sp/return-to.js';
import type { Call, Routes } from './call.js';
import { homecomingReply } from './login-replies.js';
import { notLoggedInPage } from './pages/common.js';
import { chooserPage, identityPage } from './pages/sp.js';
import { deliveryReply, jsonReply, pageReply, type Reply, withHeaders } from './reply.js';
import { SHARED_ROUTES } from './shared-routes.js';

const NOT_LOGGED_IN = jsonReply({ error: 'Not logged in.' }, 401);

async function login(sp: SpEndpoint, call: Call): Promise<Reply> {
  const [idp, returnTo, forceAuthn, isPassive] = ['idp', 'returnTo', 'forceAuthn', 'isPassive'].map((name) =>
    call.query.get(name),
  );
  const loginHint = loginHintOf(call.query);
  const step = await beginLogin(
    sp,
    {
      idp,
      loginHint,
      returnTo: checkReturnTo(sp, returnTo),
      forceAuthn: forceAuthn === 'true',
      isPassive: isPassive === 'true',
    },
    call,
  );
  if (step.kind !== 'choose-idp') return deliveryReply(call.texts, step);
  return pageReply(
    chooserPage(call.texts, step, (entityId) =>
      withQuery(sp.urls.login, { idp: entityId, returnTo, forceAuthn, login_hint: loginHint }),
    ),
  );
}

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

export const SP_ROUTES: Routes<SpEndpoint> = {
  ...SHARED_ROUTES,
  login: { GET: login },
  assertionConsumer: {
    POST: async (sp, call) => consumeReply(sp, await receiveResponse(sp, await call.browserMessage(), call), call),
  },
  finishLogin: {
    GET: async (sp, call) => consumeReply(sp, await finishLogin(sp, call.query.get('handle') ?? '', call), call),
  },
  home: { GET: home },
  session: { GET: session },
  auth: { ANY: auth },
};
