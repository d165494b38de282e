import { type Binding, BINDINGS } from '../federation/metadata/model.js';
import type { AuthnRequestSettings, PeerSettings } from '../federation/peers/settings.js';
import { pendingRetention, type RequestContext } from '../saml/context.js';
import { protocolMessage } from '../saml/outbound/messages.js';
import { type RequestedContext, requestedContextElement } from '../saml/parts/authn-context.js';
import { type Scoping, scopingElement } from '../saml/parts/scoping.js';
import { recordTenantOfRequest } from '../saml/sessions/tenant-requests.js';
import { Table } from '../store/tables.js';
import { element, type XmlAttributes, type XmlElement } from '../xml/build.js';
import type { SpEndpoint } from './endpoint.js';

/**
 * Identifies the login at a broker that continues when the upstream IdP has responded. A broker is one of this server's
 * IdP endpoints that sends its users to an upstream IdP through this SP endpoint.
 */
export interface Downstream {
  /** The ID of the broker's IdP endpoint. */
  readonly idpId: string;
  /** The ID of the stored request that the broker must answer, or a fixed value for a login to its account page. */
  readonly handle?: string;
}

/** The options for one AuthnRequest. */
export interface RequestOptions {
  /** The URL to go to after the login. The caller has already validated it. */
  readonly returnTo?: string;
  readonly forceAuthn?: boolean;
  readonly isPassive?: boolean;
  readonly requestedContext?: RequestedContext;
  readonly scoping?: Scoping;
  readonly downstream?: Downstream;
}

export interface SentRequest extends Pick<RequestOptions, 'returnTo' | 'forceAuthn' | 'isPassive' | 'downstream'> {
  /**
   * The entity ID of the IdP that must respond. It is '' if an ECP client chooses the IdP, and any IdP may then
   * respond.
   */
  readonly idp: string;
  readonly sentAt: number;
  /**
   * Ties the Response to the client that started the login. For a browser, it is a token derived from a secret cookie.
   * For an ECP client, it is the digest of the RelayState.
   */
  readonly proof: string;
  readonly isEcp?: true;
}

/** Outstanding AuthnRequests, by the SP endpoint's ID and the request's ID. */
export const sentRequests = new Table<SentRequest>('authn-request');

/** Returns the label from which, together with the browser's secret cookie, a request's `proof` is derived. */
export const browserBindingPurpose = (requestId: string): string => `request ${requestId}`;

/** The parts of an AuthnRequest that differ between a browser and an ECP client. */
interface ClientSpecificParts extends Pick<SentRequest, 'idp' | 'proof' | 'isEcp'> {
  readonly id: string;
  readonly settings: PeerSettings;
  readonly destination?: string;
  readonly responseBinding: Binding;
}

/**
 * Returns the attributes that say where the Response goes. An index excludes the URL and the binding (SAML core 3.4.1).
 * An ECP request always has the URL, because the client compares it with the IdP's answer.
 */
function acsAttributes(sp: SpEndpoint, settings: AuthnRequestSettings, binding: Binding): XmlAttributes {
  const { assertionConsumerServiceIndex: index, sendAssertionConsumerServiceUrl: sendsUrl = true } = settings;
  return binding === 'PAOS' || (index === undefined && sendsUrl)
    ? { AssertionConsumerServiceURL: sp.urls.assertionConsumer, ProtocolBinding: BINDINGS[binding] }
    : { AssertionConsumerServiceIndex: index?.toString() };
}

/** Builds an unsigned AuthnRequest, and stores it so that the Response can be matched to it. */
export async function createAuthnRequest(
  sp: SpEndpoint,
  { id, settings, destination, responseBinding, ...requestFields }: ClientSpecificParts,
  options: RequestOptions,
  context: RequestContext,
): Promise<XmlElement> {
  const { store, now } = context;
  const { returnTo, isPassive, requestedContext = settings.requestedAuthnContext, scoping, downstream } = options;
  const { authnRequest: configured = {} } = settings;
  const { allowCreate = true, extensions } = configured;
  const forceAuthn = configured.forceAuthn || options.forceAuthn;
  const attributes = {
    ID: id,
    Destination: destination,
    ...acsAttributes(sp, configured, responseBinding),
    AttributeConsumingServiceIndex: configured.attributeConsumingServiceIndex?.toString(),
    ProviderName: configured.providerName,
    ForceAuthn: forceAuthn ? 'true' : undefined,
    IsPassive: isPassive ? 'true' : undefined,
  };
  const sent = { ...requestFields, sentAt: now, returnTo, forceAuthn, isPassive, downstream };
  const retention = pendingRetention(sp, requestFields.idp, context);
  await sentRequests.put(store, [sp.id, id], sent, retention);
  await recordTenantOfRequest(sp, id, store, retention);
  return protocolMessage(
    'AuthnRequest',
    sp,
    now,
    attributes,
    extensions && element('samlp:Extensions', {}, extensions.content),
    settings.sendNameIdPolicy &&
      element('samlp:NameIDPolicy', { AllowCreate: allowCreate?.toString(), Format: settings.nameIdFormat }),
    requestedContext && requestedContextElement(requestedContext),
    settings.sendScoping && scoping && scopingElement(scoping),
  );
}
