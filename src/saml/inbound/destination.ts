import { SignetError } from '../../util/errors.js';
import { nearMissHintAmong } from '../../util/near-miss.js';
import { findSameUrl } from '../../util/urls.js';
import { trimmedAttribute } from '../../xml/dom.js';
import type { ValidationContext } from '../context.js';
import { type RouteName, urlsOf } from '../endpoint.js';
import type { ValidatedMessage } from './message.js';
import type { MessageKind } from './signature-policy.js';

/**
 * The route that receives each kind of SOAP request. The reply to a SOAP request needs no route, because the reply
 * arrives on the connection that sent the request.
 */
export const SOAP_ROUTES: Partial<Record<MessageKind, RouteName>> = {
  AuthnRequest: 'ecp',
  LogoutRequest: 'singleLogoutSoap',
  ArtifactResolve: 'artifactResolution',
  AttributeQuery: 'attributeQuery',
  AuthnQuery: 'authnQuery',
  AuthzDecisionQuery: 'authzQuery',
};

/**
 * The route whose URL a message must have as its Destination. A message that arrives over SOAP uses `SOAP_ROUTES`
 * instead, unless it is a Response.
 */
export const DESTINATION_ROUTES: Partial<Record<MessageKind, RouteName>> = {
  ...SOAP_ROUTES,
  AuthnRequest: 'singleSignOn',
  Response: 'assertionConsumer',
  LogoutRequest: 'singleLogout',
  LogoutResponse: 'singleLogout',
};

/**
 * Checks the Destination, and returns a text for the list of checks. The attribute is optional, except in a signed
 * message on the HTTP-Redirect or HTTP-POST binding, and at an endpoint that shares its entity ID with another.
 */
export function checkDestination(
  { endpoint, root, binding, signed: signature }: ValidatedMessage,
  kind: MessageKind,
  { isAtLoginUrl = true }: ValidationContext,
): string {
  const route = (binding === 'SOAP' && kind !== 'Response' ? SOAP_ROUTES : DESTINATION_ROUTES)[kind];
  if (!route) return 'none applies';
  // Some peers know only one URL of this endpoint, and send their logout messages to it too. `signet inspect` does not
  // know where a message arrived, so it accepts those URLs.
  const loginRoute = endpoint.role === 'idp' ? 'singleSignOn' : 'assertionConsumer';
  const loginUrls = route === 'singleLogout' && isAtLoginUrl ? urlsOf(endpoint, loginRoute) : [];
  const accepted = [...urlsOf(endpoint, route), ...loginUrls];
  const received = trimmedAttribute(root, 'Destination');
  const match = received && findSameUrl(accepted, received);
  if (match) return match;
  const expected = urlsOf(endpoint, route).join(' or ');
  if (received)
    throw new SignetError(
      'DESTINATION_MISMATCH',
      `The Destination is not this endpoint’s URL.${nearMissHintAmong(accepted, received)}`,
      { expected, received },
    );
  if (signature && (binding === 'Redirect' || binding === 'POST'))
    throw new SignetError('DESTINATION_MISSING', undefined, { expected });
  // A Response is exempt, because its assertion must name this endpoint as the Recipient.
  if (endpoint.sharesEntityId && kind !== 'Response')
    throw new SignetError(
      'DESTINATION_MISSING',
      `The ${kind} has no Destination, so it could be meant for another endpoint with the same entity ID.`,
      { expected, fix: 'Have the peer send a Destination, or give each endpoint its own entityId.' },
    );
  return 'none given';
}
