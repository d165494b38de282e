import { normalUrl, withoutQuery } from '../base/urls.js';
import { SignetError } from '../errors.js';
import { BINDINGS, type Service } from '../metadata/model.js';
import type { Consumer } from '../peers/templates.js';
import { readRequestedContext, type RequestedContext } from '../saml/parts/authn-context.js';
import { requireKeepable } from '../saml/exchange.js';
import type { Message } from '../saml/inbound/message.js';
import { readScoping, type Scoping } from '../saml/parts/scoping.js';
import {
  attribute,
  booleanAttribute,
  countAttribute,
  type Element,
  optionalChild,
  trimmedAttribute,
} from '../xml/dom.js';
import { type AskedSubject, readAskedSubject } from './asked-subject.js';
import { chooseConsumer, consumersFor, normalLocation } from './consumers.js';

/** Where a Response goes, and what it answers. */
export interface ReplyAddress extends Consumer {
  readonly sp: string;
  /** That URL with the query that a signed request gave it. */
  readonly variedUrl?: string;
  /** Absent when the login begins at the IdP. */
  readonly requestId?: string;
  readonly relayState?: string;
}

/** What an SP asks of a login. */
export interface Wishes extends Scoping, AskedSubject {
  readonly forceAuthn?: boolean;
  readonly isPassive?: boolean;
  readonly nameIdFormat?: string;
  readonly spNameQualifier?: string;
  readonly context?: RequestedContext;
  /** -1 for one that is no number. */
  readonly attributeServiceIndex?: number;
  /** Only fills the form. */
  readonly loginHint?: string;
}

export interface LoginRequest extends ReplyAddress, Wishes {
  /** When it began to wait in the store. */
  readonly heldAt?: number;
  /** Its Response has gone out, and the browser may still come back to it. */
  readonly isAnswered?: true;
}

export const destinationOf = ({ consumerUrl, variedUrl }: ReplyAddress): string => variedUrl ?? consumerUrl;

/** The registered URL from which this one differs in its query alone. */
function variedFrom(services: readonly Service[], url: string): string | undefined {
  const wanted = normalUrl(url);
  if (/[#\s\\]/.test(url) || services.some((service) => normalLocation(service) === wanted)) return undefined;
  const path = normalUrl(withoutQuery(url));
  return services.find((service) => withoutQuery(normalLocation(service)) === path)?.location;
}

/** Any other is answered by HTTP-POST, if only with a refusal. */
function browserBindingIn(request: Element): string | undefined {
  const asked = trimmedAttribute(request, 'ProtocolBinding');
  return !asked || asked === BINDINGS.Artifact ? asked : BINDINGS.POST;
}

export function replyAddressOf(message: Message): ReplyAddress {
  const { endpoint, peer, root, id, relayState, signed } = message;
  const url = trimmedAttribute(root, 'AssertionConsumerServiceURL');
  const services = consumersFor(endpoint, peer, message.binding === 'SOAP' ? BINDINGS.PAOS : browserBindingIn(root));
  const registered = url ? variedFrom(services, url) : undefined;
  if (registered && !(signed && peer.rules.allowVaryingAcsQuery)) {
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
  // Only the query is the sender’s: a browser may read another spelling of the rest as a relative URL.
  const variedUrl = url && registered ? withoutQuery(registered) + url.slice(withoutQuery(url).length) : undefined;
  requireKeepable({ id, variedUrl });
  const index = registered ? undefined : countAttribute(root, 'AssertionConsumerServiceIndex');
  return {
    sp: peer.entityId,
    ...chooseConsumer(peer, services, registered ?? url, index),
    variedUrl,
    requestId: id,
    relayState,
  };
}

/** Scoping concerns only an IdP that passes logins on. */
export async function wishesOf(message: Message, address: ReplyAddress, isProxy: boolean): Promise<Wishes> {
  const { root } = message;
  const binding = trimmedAttribute(root, 'ProtocolBinding');
  // Some SPs put the request's own binding here.
  const [expected, slip] = [
    BINDINGS[address.binding ?? 'POST'],
    BINDINGS[address.binding === 'PAOS' ? 'SOAP' : 'Redirect'],
  ];
  if (binding && binding !== expected && binding !== slip)
    throw new SignetError('BINDING_UNSUPPORTED', undefined, { expected, received: binding });
  const serviceIndex = trimmedAttribute(root, 'AttributeConsumingServiceIndex');
  const policy = optionalChild(root, 'samlp:NameIDPolicy');
  const wishes = {
    forceAuthn: booleanAttribute(root, 'ForceAuthn'),
    isPassive: booleanAttribute(root, 'IsPassive'),
    nameIdFormat: policy && trimmedAttribute(policy, 'Format'),
    spNameQualifier: policy && attribute(policy, 'SPNameQualifier'),
    context: readRequestedContext(root),
    ...(await readAskedSubject(message, destinationOf(address))),
    attributeServiceIndex: serviceIndex ? (/^\d{1,9}$/.test(serviceIndex) ? Number(serviceIndex) : -1) : undefined,
    loginHint: message.loginHint,
    ...(isProxy && readScoping(root)),
  };
  requireKeepable(wishes);
  return wishes;
}
