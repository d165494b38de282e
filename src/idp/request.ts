import { nearMiss } from '../base/near-miss.js';
import { sameUrl } from '../base/urls.js';
import { SignetError } from '../errors.js';
import { BINDINGS } from '../metadata/model.js';
import type { Peer } from '../peers/peer.js';
import { readRequestedContext, type RequestedContext } from '../saml/authn-context.js';
import { requireKeepable } from '../saml/exchange.js';
import type { Message } from '../saml/message.js';
import { readScoping, type Scoping } from '../saml/scoping.js';
import { attribute, booleanAttribute, countAttribute, optionalChild, trimmedAttribute } from '../xml/dom.js';
import { type AskedSubject, readAskedSubject } from './asked-subject.js';

/** Where a Response goes, and what it answers. */
export interface ReplyAddress {
  readonly sp: string;
  readonly consumerUrl: string;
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
  /** Only fills the form. */
  readonly loginHint?: string;
}

export type LoginRequest = ReplyAddress & Wishes & { readonly heldAt?: number; readonly isAnswered?: true };

export const destinationOf = ({ consumerUrl, variedUrl }: ReplyAddress): string => variedUrl ?? consumerUrl;

/** Always a URL from the SP's metadata, whatever the request says and whoever signed it. */
export function consumerUrlOf({ entityId, metadata: { loginServices } }: Peer, url?: string, index?: number): string {
  const chosen = loginServices.find((service) =>
    url ? sameUrl(service.location, url) : index === undefined || service.index === index,
  );
  if (chosen) return chosen.location;
  const hint = url ? (loginServices.map(({ location }) => nearMiss(location, url)).find(Boolean) ?? '') : '';
  throw new SignetError(
    'ACS_UNKNOWN',
    `The metadata of ${entityId} has no such AssertionConsumerService for HTTP-POST.${hint}`,
    {
      expected: loginServices.map((service) => (url ? service.location : `index ${service.index}`)).join(' or '),
      received: url ?? `index ${index}`,
    },
  );
}

const withoutQuery = (url: string): string => url.replace(/[?#][^]*/, '');

/** The registered URL from which this one differs in its query alone. */
function variedFrom({ metadata: { loginServices } }: Peer, url: string): string | undefined {
  if (/[#\s\\]/.test(url) || loginServices.some(({ location }) => sameUrl(location, url))) return undefined;
  return loginServices.find(({ location }) => sameUrl(withoutQuery(location), withoutQuery(url)))?.location;
}

export function replyAddressOf({ peer, root, id, relayState, signed }: Message): ReplyAddress {
  const url = trimmedAttribute(root, 'AssertionConsumerServiceURL');
  const registered = url && variedFrom(peer, url);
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
  const variedUrl = registered ? withoutQuery(registered) + url.slice(withoutQuery(url).length) : undefined;
  requireKeepable({ id, variedUrl });
  const consumerUrl = registered || consumerUrlOf(peer, url, countAttribute(root, 'AssertionConsumerServiceIndex'));
  return { sp: peer.entityId, consumerUrl, variedUrl, requestId: id, relayState };
}

/** Scoping concerns only an IdP that passes logins on. */
export function wishesOf(message: Message, address: ReplyAddress, isProxy: boolean): Wishes {
  const { root } = message;
  const binding = trimmedAttribute(root, 'ProtocolBinding');
  // The profile forbids Redirect for a Response, yet some SPs put the request's own binding here.
  if (binding && binding !== BINDINGS.POST && binding !== BINDINGS.Redirect) {
    throw new SignetError('BINDING_UNSUPPORTED', undefined, { expected: BINDINGS.POST, received: binding });
  }
  const policy = optionalChild(root, 'samlp:NameIDPolicy');
  const wishes = {
    forceAuthn: booleanAttribute(root, 'ForceAuthn'),
    isPassive: booleanAttribute(root, 'IsPassive'),
    nameIdFormat: policy && trimmedAttribute(policy, 'Format'),
    spNameQualifier: policy && attribute(policy, 'SPNameQualifier'),
    context: readRequestedContext(root),
    ...readAskedSubject(message, destinationOf(address)),
    loginHint: message.loginHint,
    ...(isProxy && readScoping(root)),
  };
  requireKeepable(wishes);
  return wishes;
}
