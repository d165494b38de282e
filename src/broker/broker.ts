import type { AnyEndpoint, Broker, IdpEndpoint, SpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Authentication } from '../idp/session.js';
import { completeLogin, type LoginNeeded, withWaiting } from '../idp/sso.js';
import { UNSPECIFIED_CONTEXT } from '../saml/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import { NAME_ID_FORMATS, qualify } from '../saml/name-id.js';
import type { Delivery } from '../saml/outbound.js';
import { link } from '../sessions/participants.js';
import { startSession } from '../sessions/sessions.js';
import type { UpstreamResult } from '../sp/consume.js';
import type { Identity } from '../sp/identity.js';
import { beginLogin, type IdpChoice } from '../sp/login.js';

type Endpoints = ReadonlyMap<string, AnyEndpoint>;

/** Sends the user on to an upstream IdP, with what the downstream SP asked for. */
export function loginUpstream(
  idp: IdpEndpoint,
  { spId }: Broker,
  needed: LoginNeeded,
  chosen: string | undefined,
  endpoints: Endpoints,
  exchange: Exchange,
): Promise<Delivery | IdpChoice> {
  const { handle, wishes } = needed;
  const sp = endpoints.get(spId);
  if (sp?.role !== 'sp') throw new Error(`The broker "${idp.key}" was loaded without its SP.`);
  const begin = async (): Promise<Delivery | IdpChoice> => {
    const { forceAuthn, isPassive, context, proxyCount } = wishes;
    if (proxyCount === 0)
      throw new SignetError('PROXY_RESTRICTED', 'The request has ProxyCount 0, and this IdP is a broker.');
    const options = {
      idp: chosen,
      forceAuthn,
      isPassive,
      context,
      proxyCount: proxyCount && proxyCount - 1,
      downstream: { idpId: idp.id, handle },
    };
    return beginLogin(sp, options, exchange);
  };
  return handle ? withWaiting(idp, handle, exchange, begin) : begin();
}

function authenticationOf(sp: SpEndpoint, identity: Identity, now: number): Authentication {
  const { issuer, attributes, proxyRestriction, nameId, authnInstant = now, contextClass } = identity;
  const isTransient = sp.userIdAttribute === undefined && nameId?.format === NAME_ID_FORMATS.transient;
  const upstream = { issuer, attributes, isTransient, isOneOfSeveral: sp.isFederated, proxyRestriction };
  return { instant: authnInstant, contextClass: contextClass || UNSPECIFIED_CONTEXT, upstream };
}

/** Turns the upstream's answer into the broker's own: a login, or the same failure. */
export async function answerDownstream(
  sp: SpEndpoint,
  result: UpstreamResult,
  endpoints: Endpoints,
  exchange: Exchange,
): Promise<Delivery> {
  const { idpId, handle } = result.downstream;
  const idp = endpoints.get(idpId);
  if (idp?.role !== 'idp' || idp.users.kind !== 'broker' || idp.users.spId !== sp.id) {
    throw new SignetError('LOGIN_EXPIRED', 'The IdP that began this login no longer brokers through this SP.');
  }
  if ('failure' in result) {
    if (!handle) throw result.failure;
    return withWaiting<never>(idp, handle, exchange, () => Promise.reject(result.failure));
  }
  const identity = result.session.data;
  // Always qualified, so that users never collide, and adding a second upstream IdP renames nobody.
  const user = { id: qualify(identity.issuer, identity.localId), attributes: identity.attributes };
  const session = await startSession(
    idp,
    exchange,
    user.id,
    authenticationOf(sp, identity, exchange.now),
    result.session.expiresAt,
  );
  await link(exchange.store, session, result.session);
  return completeLogin(idp, handle, { session, user }, exchange);
}
