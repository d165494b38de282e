import type { SpEndpoint } from '../config/model.js';
import { type Binding, BINDINGS } from '../metadata/model.js';
import type { PeerSettings } from '../peers/settings.js';
import { type RequestedContext, requestedContextElement } from '../saml/parts/authn-context.js';
import { type RequestContext, pendingRetention } from '../saml/exchange.js';
import { protocolMessage } from '../saml/outbound/messages.js';
import { type Scoping, scopingElement } from '../saml/parts/scoping.js';
import { Table } from '../store/tables.js';
import { element, type XmlElement } from '../xml/build.js';

/** The login at a broker's IdP that is waiting for this one. */
export interface Downstream {
  readonly idpId: string;
  readonly handle?: string;
}

/** What an SP asks of one login. */
export interface RequestOptions {
  /** Already checked. */
  readonly returnTo?: string;
  readonly forceAuthn?: boolean;
  readonly isPassive?: boolean;
  readonly requestedContext?: RequestedContext;
  readonly scoping?: Scoping;
  readonly downstream?: Downstream;
}

export interface SentRequest extends Pick<RequestOptions, 'returnTo' | 'forceAuthn' | 'isPassive' | 'downstream'> {
  /** Empty where an ECP client chooses it. */
  readonly idp: string;
  readonly sentAt: number;
  /** Only the browser or the ECP client that began the login can reproduce it. */
  readonly proof: string;
  readonly isEcp?: true;
}

/** By the SP's id and the request's ID. */
export const sentRequests = new Table<SentRequest>('authn-request');

export const browserBindingPurpose = (requestId: string): string => `request ${requestId}`;

/** What the caller has settled, for a browser or for an ECP client. */
interface RequestBasis extends Pick<SentRequest, 'idp' | 'proof' | 'isEcp'> {
  readonly id: string;
  readonly settings: PeerSettings;
  readonly destination?: string;
  readonly responseBinding: Binding;
}

/** Puts an AuthnRequest on record, and returns it before its signature. */
export async function createAuthnRequest(
  sp: SpEndpoint,
  { id, settings, destination, responseBinding, ...binding }: RequestBasis,
  options: RequestOptions,
  context: RequestContext,
): Promise<XmlElement> {
  const { store, now } = context;
  const { returnTo, forceAuthn, isPassive, requestedContext = sp.requestedContext, scoping, downstream } = options;
  const attributes = {
    ID: id,
    Destination: destination,
    // A URL and no index: Entra ID refuses both together.
    AssertionConsumerServiceURL: sp.urls.assertionConsumer,
    ProtocolBinding: BINDINGS[responseBinding],
    ForceAuthn: forceAuthn ? 'true' : undefined,
    IsPassive: isPassive ? 'true' : undefined,
  };
  const sent = { ...binding, sentAt: now, returnTo, forceAuthn, isPassive, downstream };
  await sentRequests.put(store, [sp.id, id], sent, pendingRetention(sp, binding.idp, context));
  return protocolMessage(
    'AuthnRequest',
    sp,
    now,
    attributes,
    settings.sendNameIdPolicy && element('samlp:NameIDPolicy', { AllowCreate: 'true', Format: sp.nameIdFormats[0] }),
    requestedContext && requestedContextElement(requestedContext),
    settings.sendScoping && scoping && scopingElement(scoping),
  );
}
