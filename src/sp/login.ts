import { validLoginHint } from '../saml/bindings/decode.js';
import type { RequestContext } from '../saml/context.js';
import { type BrowserMessage, encodeForBrowser, frontChannelService, redirectTo } from '../saml/outbound/messages.js';
import { SignetError } from '../util/errors.js';
import { randomId } from '../util/tokens.js';
import { appendQuery, withQuery } from '../util/urls.js';
import { browserBindingPurpose, createAuthnRequest, type RequestOptions } from './authn-request.js';
import {
  acceptsLogins,
  buildChooser,
  candidatesOf,
  type ChooserOptions,
  type IdpChoice,
  rememberChoice,
  idpFromSearchOrHint,
} from './discovery/chooser.js';
import type { SpEndpoint } from './endpoint.js';

interface LoginOptions extends RequestOptions, ChooserOptions {
  readonly idp?: string;
}

/**
 * Adds a login hint as a parameter beside the message. It is not sent as the request's Subject, because Entra ID
 * refuses a Subject, and other IdPs treat a Subject as the only user who is allowed to log in.
 */
function withLoginHint(message: BrowserMessage, hint: string): BrowserMessage {
  return message.kind === 'post'
    ? { ...message, fields: { ...message.fields, login_hint: hint } }
    : redirectTo(`${message.url}&login_hint=${encodeURIComponent(hint)}`);
}

async function sendRequest(
  sp: SpEndpoint,
  entityId: string,
  options: LoginOptions,
  context: RequestContext,
): Promise<BrowserMessage> {
  const { browser, now } = context;
  await sp.peers.load(entityId, browser.address);
  const peer = sp.peers.require(entityId, now);
  if (options.idp) rememberChoice(sp, entityId, context);
  const { metadata, settings } = peer;
  const id = randomId();
  const service = frontChannelService('AuthnRequest', metadata.ssoServices, sp, peer);
  const responseBinding = settings.responseBinding === 'Artifact' && metadata.artifactServices ? 'Artifact' : 'POST';
  // The Response will be accepted only from the browser that can reproduce this token.
  const proof = browser.browserToken(browserBindingPurpose(id));
  const request = await createAuthnRequest(
    sp,
    { id, idp: entityId, proof, settings, destination: service.location, responseBinding },
    options,
    context,
  );
  // The request's ID is also sent as the RelayState.
  const message = await encodeForBrowser(request, service.binding, sp, peer, id);
  return options.loginHint ? withLoginHint(message, options.loginHint) : message;
}

/**
 * Redirects to an external discovery service. The service returns only to this SP's login URL, so the login's state
 * goes in that URL's query: the parameters of the chooser page (`location`), `broker` for the IdP endpoint that must
 * continue a brokered login, and `asked`, which says that discovery has been tried.
 */
function redirectToDiscoveryService(
  sp: SpEndpoint,
  url: string,
  { location, downstream, isPassive }: LoginOptions,
): BrowserMessage {
  const returnUrl = withQuery(sp.urls.login, { ...location.parameters, broker: downstream?.idpId, asked: 'true' });
  const query = new URLSearchParams({
    entityID: sp.entityId,
    return: returnUrl,
    ...(isPassive && { isPassive: 'true' }),
  });
  return redirectTo(appendQuery(url, query.toString()));
}

/**
 * Starts a login. The AuthnRequest goes to the IdP that is named, is the only choice, or matches the user's mail
 * address. If there is no such IdP, the user chooses one at the discovery service or on the chooser page.
 */
export async function beginLogin(
  sp: SpEndpoint,
  options: LoginOptions,
  context: RequestContext,
): Promise<BrowserMessage | IdpChoice> {
  const { now } = context;
  const { allowedIdps, skipDiscoveryService, search, isPassive } = options;
  const { peers, discoveryUrl } = sp;
  const soleIdp = allowedIdps
    ? allowedIdps.length === 1
      ? allowedIdps[0]
      : undefined
    : discoveryUrl
      ? undefined
      : peers.soleEntityId;
  // `search` is the text that the user typed on the chooser page. A search is answered even if there is only one IdP.
  const namedIdp = options.idp || (search === undefined ? soleIdp : undefined);
  if (namedIdp) return sendRequest(sp, namedIdp, options, context);
  const candidates = await candidatesOf(sp, allowedIdps, context);
  const idpForMailAddress = idpFromSearchOrHint(candidates, options, now);
  if (idpForMailAddress)
    return beginLogin(
      sp,
      { ...options, idp: idpForMailAddress.entityId, loginHint: validLoginHint(search?.trim()) ?? options.loginHint },
      context,
    );
  if (discoveryUrl && !allowedIdps && !skipDiscoveryService && search === undefined)
    return redirectToDiscoveryService(sp, discoveryUrl, options);
  // `skipDiscoveryService` means that discovery has been tried and named no IdP, so a passive login ends without a
  // session. A brokered login (`downstream`) gets one of the errors below instead, because its SP waits for an answer.
  if (isPassive && skipDiscoveryService && !options.downstream)
    return redirectTo(options.returnTo ?? sp.defaultReturnTo);
  // An MDQ service can supply IdPs that are not among the candidates, so with one an empty list is not an error.
  if (!peers.mdqPeers && !candidates.some((peer) => acceptsLogins(peer, now)))
    throw new SignetError('ISSUER_UNKNOWN', `"${sp.key}" has no IdP with current metadata to send the user to.`);
  if (isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'There are several IdPs, and a passive request forbids asking which.',
    );
  return buildChooser(sp, candidates, options, context);
}
