import { quotaOwnerOfPeer, type RequestContext } from '../../../saml/context.js';
import type { BrowserMessage } from '../../../saml/outbound/messages.js';
import { UNSPECIFIED_CONTEXT } from '../../../saml/parts/authn-context.js';
import { NAME_ID_FORMATS } from '../../../saml/parts/name-id.js';
import { idpNotListedError, satisfiesIdpList, type Scoping } from '../../../saml/parts/scoping.js';
import type { UpstreamResult } from '../../../sp/acs/consume.js';
import { candidatesOf } from '../../../sp/discovery/chooser.js';
import type { SpEndpoint } from '../../../sp/endpoint.js';
import type { Identity } from '../../../sp/identity.js';
import { beginLogin } from '../../../sp/login.js';
import { SignetError } from '../../../util/errors.js';
import type { AuthnEndpoint } from '../../endpoint.js';
import type { LoginMethod, UpstreamCallback, UpstreamChoice, UserChoice } from '../../login-method.js';
import { requireProxyingAllowed, upstreamContextFor } from '../../requirements.js';
import type { Authentication } from '../../session.js';
import type { LoginTransaction } from '../../transaction.js';
import type { ConfiguredSource } from '../source.js';
import type { BrokerSource } from './source.js';

/**
 * Returns the upstream IdPs that the request's IDPList allows, or undefined if all are allowed. A sole upstream IdP is
 * used even if it is not listed, because it may be a proxy for a listed IdP. Its assertion must then name the listed
 * IdP as an AuthenticatingAuthority.
 */
async function upstreamsFor(
  idp: AuthnEndpoint,
  sp: SpEndpoint,
  scoping: Scoping,
  chosenIdp: string | undefined,
  context: RequestContext,
): Promise<readonly string[] | undefined> {
  const { peers } = sp;
  if (peers.solePeer || !scoping.idpList) return undefined;
  const otherListedIds = [...new Set(scoping.idpList)].filter((entityId) => entityId !== idp.entityId);
  const listedUpstreams = (await candidatesOf(sp, otherListedIds, context)).map(({ entityId }) => entityId);
  // A list that names this IdP itself is satisfied by any login here, so its other entries only say which upstream IdP
  // is preferred.
  if (satisfiesIdpList(scoping, [idp.entityId])) return listedUpstreams.length > 0 ? listedUpstreams : undefined;
  if (listedUpstreams.length > 0 && (!chosenIdp || satisfiesIdpList(scoping, [chosenIdp]))) return listedUpstreams;
  throw idpNotListedError(scoping, chosenIdp ?? `${peers.size} other IdPs`);
}

/** Sends the user to an upstream IdP, with the requirements of the downstream application. */
async function redirectUpstream(
  idp: AuthnEndpoint,
  sp: SpEndpoint,
  sourceKey: string,
  transaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<BrowserMessage | UpstreamChoice> {
  const { handle, application, requirements } = transaction;
  const { forceAuthn, isPassive, proxyCount, idpList, getComplete, requesterIds = [] } = requirements;
  requireProxyingAllowed(requirements);
  const scoping = {
    // An absent ProxyCount stays absent. A ProxyCount of 0 has been refused above.
    proxyCount: proxyCount && proxyCount - 1,
    idpList,
    getComplete,
    requesterIds: application ? [...requesterIds, application.id] : requesterIds,
  };
  // If the user has to choose an upstream IdP, these query parameters bring the browser back to this login. `handle` is
  // the ID of the login transaction.
  const resumeParameters = {
    request: handle,
    source: idp.users.sources.length > 1 ? sourceKey : undefined,
    login_hint: choice.hint,
  };
  const options = {
    idp: choice.idp,
    search: choice.search,
    skipDiscoveryService: choice.skipDiscoveryService,
    location: { url: idp.urls.login, parameters: resumeParameters },
    loginHint: choice.hint,
    allowedIdps: await upstreamsFor(idp, sp, requirements, choice.idp, context),
    forceAuthn,
    isPassive,
    requestedContext: upstreamContextFor(requirements),
    scoping,
    downstream: { idpId: idp.id, handle },
  };
  const step = await beginLogin(sp, options, context);
  return step.kind === 'choose-idp' ? { ...step, handle } : step;
}

/**
 * Returns the login method of a broker: an IdP that sends its users to upstream IdPs through one of this server's SPs.
 */
export function brokerMethod(idp: AuthnEndpoint, { key, name, source }: ConfiguredSource<BrokerSource>): LoginMethod {
  return {
    source: key,
    canSatisfy: ({ proxyCount }) => proxyCount !== 0,
    loginOption: () => ({ kind: 'button', name, source: key }),
    redirect(transaction, choice, context) {
      const sp = context.endpoints.get(source.spId);
      if (sp?.role !== 'sp') throw new Error(`The broker "${idp.key}" was loaded without its SP.`);
      return redirectUpstream(idp, sp as SpEndpoint, key, transaction, choice, context);
    },
  };
}

function authenticationOf(sp: SpEndpoint, identity: Identity, now: number): Authentication {
  const {
    issuer,
    authorities,
    attributes,
    proxyRestriction,
    nameId,
    authnInstant = now,
    contextClass,
    contextDeclaration,
  } = identity;
  const isTransient = sp.userIdAttribute === undefined && nameId?.format === NAME_ID_FORMATS.transient;
  // An AuthenticatingAuthority that names one of this SP's upstream IdPs is dropped. Otherwise, one upstream IdP could
  // satisfy an IDPList by claiming that the login passed through another upstream IdP.
  const upstream = {
    issuer,
    localId: identity.localId,
    authorities: authorities?.filter((entityId) => !sp.peers.get(entityId)),
    // With an MDQ service, Signet does not know all upstream IdPs, so the filter above can miss some.
    hasUnprovenAuthorities: sp.peers.mdqPeers && (true as const),
    attributes,
    isTransient,
    isOneOfSeveral: sp.isFederated,
    proxyRestriction,
  };
  return {
    instant: authnInstant,
    contextClass: contextClass || UNSPECIFIED_CONTEXT,
    contextDeclaration,
    contextOrder: sp.peers.get(issuer)?.settings.authnContextOrder,
    upstream,
  };
}

/** An IdP endpoint whose users log in at upstream SAML IdPs, with the user source through which they do so. */
interface Broker<Idp = AuthnEndpoint> {
  readonly idp: Idp;
  readonly configured: ConfiguredSource;
}

/**
 * Returns the IdP endpoint that started a login through this SP, and its broker source. It throws if a configuration
 * reload has removed either of them during the login.
 */
export function requireBroker<Idp extends AuthnEndpoint>(
  sp: SpEndpoint,
  idpId: string,
  endpoints: ReadonlyMap<string, Idp | SpEndpoint>,
): Broker<Idp> {
  const idp = endpoints.get(idpId);
  const configured = idp?.role === 'idp' && idp.users.brokerThrough(sp.id);
  if (!configured)
    throw new SignetError('LOGIN_EXPIRED', 'The IdP that began this login no longer brokers through this SP.');
  return { idp, configured };
}

/** Converts the result of an upstream SAML login into a result for the broker. A failure is passed on unchanged. */
export function upstreamCallbackOf(
  { idp, configured }: Broker,
  sp: SpEndpoint,
  result: UpstreamResult,
  now: number,
): UpstreamCallback {
  const { handle } = result.downstream;
  if ('failure' in result) return { handle, failure: result.failure };
  const identity = result.session.data;
  const authnResult = {
    user: idp.users.upstreamUser(configured, identity),
    authentication: authenticationOf(sp, identity, now),
    quotaOwner: quotaOwnerOfPeer(sp, identity.issuer),
    upstreamSession: result.session,
  };
  return { handle, result: authnResult };
}
