import { BINDINGS, type Service } from '../../federation/metadata/model.js';
import type { AcsTarget } from '../../federation/peers/templates.js';
import { requireStorableSize } from '../../saml/context.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { readRequestedContext, type RequestedContext } from '../../saml/parts/authn-context.js';
import { readScoping, type Scoping } from '../../saml/parts/scoping.js';
import { SignetError } from '../../util/errors.js';
import { normalizeUrl, withoutQuery } from '../../util/urls.js';
import {
  attribute,
  booleanAttribute,
  type Element,
  integerAttribute,
  optionalChild,
  trimmedAttribute,
} from '../../xml/dom.js';
import { acsServicesFor, normalizedLocation, selectAcs } from './acs-selection.js';
import { readRequestedSubject, type RequestedSubject } from './requested-subject.js';

/** Where a Response is sent, and which request it answers. */
export interface ReplyAddress extends AcsTarget {
  readonly sp: string;
  /**
   * Set if a signed request named a registered ACS URL with a different query string. The Response goes to this URL,
   * which has the request's query string, instead of `consumerUrl`.
   */
  readonly variedUrl?: string;
  /** Absent for an IdP-initiated login. */
  readonly requestId?: string;
  readonly relayState?: string;
}

/** The options in an AuthnRequest. They are stored while the user logs in, so the field names must not change. */
export interface AuthnRequest extends Scoping, RequestedSubject {
  readonly forceAuthn?: boolean;
  readonly isPassive?: boolean;
  readonly nameIdFormat?: string;
  readonly spNameQualifier?: string;
  readonly context?: RequestedContext;
  /** The AttributeConsumingServiceIndex. It is -1, which matches no service, if the index is not a valid number. */
  readonly attributeServiceIndex?: number;
  /** Only used to prefill the login form. */
  readonly loginHint?: string;
}

/** An SP's request for a login, as it is stored while the user logs in. */
export interface LoginRequest extends ReplyAddress, AuthnRequest {
  /** When the request was stored, in milliseconds since the epoch. */
  readonly heldAt?: number;
  /** True once the Response has been sent. The record is kept, because the browser's Back button may return to it. */
  readonly isAnswered?: true;
}

export const destinationOf = ({ consumerUrl, variedUrl }: ReplyAddress): string => variedUrl ?? consumerUrl;

/**
 * Returns the registered ACS URL from which this URL differs only in its query string. Returns undefined if there is
 * none, if the URL itself is registered, or if it contains a fragment, white space or a backslash.
 */
function registeredUrlFor(services: readonly Service[], url: string): string | undefined {
  const wanted = normalizeUrl(url);
  if (/[#\s\\]/.test(url) || services.some((service) => normalizedLocation(service) === wanted)) return undefined;
  const baseUrl = normalizeUrl(withoutQuery(url));
  return services.find((service) => withoutQuery(normalizedLocation(service)) === baseUrl)?.location;
}

/**
 * Returns the binding for the Response, if the request has a ProtocolBinding. Every ProtocolBinding except Artifact is
 * answered over HTTP-POST, with an error status if it is unsupported.
 */
function browserBindingIn(request: Element): string | undefined {
  const requested = trimmedAttribute(request, 'ProtocolBinding');
  return !requested || requested === BINDINGS.Artifact ? requested : BINDINGS.POST;
}

export function replyAddressOf(message: ValidatedMessage): ReplyAddress {
  const { endpoint, peer, root, id, relayState, signed: signature } = message;
  const url = trimmedAttribute(root, 'AssertionConsumerServiceURL');
  const services = acsServicesFor(endpoint, peer, message.binding === 'SOAP' ? BINDINGS.PAOS : browserBindingIn(root));
  const registered = url ? registeredUrlFor(services, url) : undefined;
  if (registered && !(signature && peer.rules.allowVaryingAcsQuery)) {
    throw new SignetError(
      'ACS_UNKNOWN',
      `The ACS URL differs in its query from the one that ${peer.entityId} has registered.`,
      {
        expected: registered,
        received: url,
        fix: 'Register that URL. If its query varies, have the SP sign its requests, and set allowVaryingAcsQuery.',
      },
    );
  }
  // Only the query string is taken from the request. The rest comes from the metadata, because the requested URL
  // may match only after normalising, and a browser might read the requested URL as relative.
  const variedUrl = url && registered ? withoutQuery(registered) + url.slice(withoutQuery(url).length) : undefined;
  requireStorableSize({ id, variedUrl });
  const index = registered ? undefined : integerAttribute(root, 'AssertionConsumerServiceIndex');
  return {
    sp: peer.entityId,
    ...selectAcs(peer, services, registered ?? url, index),
    variedUrl,
    requestId: id,
    relayState,
  };
}

/** Reads the request's options. Scoping is read only by an IdP that proxies logins. */
export async function readAuthnRequest(
  message: ValidatedMessage,
  address: ReplyAddress,
  isProxy: boolean,
): Promise<AuthnRequest> {
  const { root } = message;
  const binding = trimmedAttribute(root, 'ProtocolBinding');
  // ProtocolBinding must name the Response's binding. Some SPs mistakenly name the request's own binding instead, which
  // is tolerated.
  const expected = BINDINGS[address.binding ?? 'POST'];
  const toleratedBinding = BINDINGS[address.binding === 'PAOS' ? 'SOAP' : 'Redirect'];
  if (binding && binding !== expected && binding !== toleratedBinding)
    throw new SignetError('BINDING_UNSUPPORTED', undefined, { expected, received: binding });
  const serviceIndex = trimmedAttribute(root, 'AttributeConsumingServiceIndex');
  const policy = optionalChild(root, 'samlp:NameIDPolicy');
  const authnRequest = {
    forceAuthn: booleanAttribute(root, 'ForceAuthn'),
    isPassive: booleanAttribute(root, 'IsPassive'),
    nameIdFormat: policy && trimmedAttribute(policy, 'Format'),
    spNameQualifier: policy && attribute(policy, 'SPNameQualifier'),
    context: readRequestedContext(root),
    ...(await readRequestedSubject(message, destinationOf(address))),
    attributeServiceIndex: serviceIndex ? (/^\d{1,9}$/.test(serviceIndex) ? Number(serviceIndex) : -1) : undefined,
    loginHint: message.loginHint,
    ...(isProxy && readScoping(root)),
  };
  requireStorableSize(authnRequest);
  return authnRequest;
}
