import type { RouteName } from '../saml/endpoint.js';
import { ECP_HEADERS } from '../idp/sso/ecp.js';
import { DESTINATION_ROUTES, SOAP_ROUTES } from '../saml/inbound/destination.js';
import type { MessageKind } from '../saml/inbound/signature-policy.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import { signetErrorOrRethrow } from '../util/errors.js';
import type { HttpContext } from './http-context.js';

// One URL can serve several of an endpoint's services. This file only picks the service. That service then validates
// the message in full, and reports a message that cannot be decoded.

const SOAP_SERVICES: readonly RouteName[] = Object.values(SOAP_ROUTES);
const BROWSER_SERVICES: readonly RouteName[] = ['singleSignOn', 'assertionConsumer', 'singleLogout'];

const isLoginService = (route: RouteName): boolean => route === 'singleSignOn' || route === 'assertionConsumer';

/** Adds the logout service to a sign-on or ACS URL, because some peers send all their messages to that one URL. */
export const withLogoutService = (services: readonly RouteName[]): RouteName[] => [
  ...new Set(services.some(isLoginService) ? [...services, 'singleLogout' as const] : services),
];

async function soapServiceFor(context: HttpContext): Promise<RouteName | undefined> {
  // The ECP headers are let through here. Any other service than ECP refuses them when it opens the envelope itself.
  const { root } = await context.soapMessage(ECP_HEADERS);
  return SOAP_ROUTES[root.localName as MessageKind];
}

async function browserServiceFor(context: HttpContext): Promise<RouteName | undefined> {
  const parameters = await context.browserParameters();
  if (parameters.has('SAMLart')) return 'assertionConsumer';
  if (context.request.method !== 'POST' && !parameters.has('SAMLRequest') && !parameters.has('SAMLResponse'))
    return 'metadata';
  const service = DESTINATION_ROUTES[(await context.browserMessage()).root.localName as MessageKind];
  return BROWSER_SERVICES.find((candidate) => candidate === service);
}

/**
 * Returns the function that picks one of these services for a request. That function also notes in the context whether
 * this is a sign-on or ACS URL, for the check of a logout message's Destination.
 */
export function serviceSelector(services: readonly RouteName[]): (context: HttpContext) => Promise<RouteName> {
  const soapService = services.find((service) => SOAP_SERVICES.includes(service));
  const browserService = BROWSER_SERVICES.find((service) => services.includes(service));
  const isLoginUrl = services.some(isLoginService);
  return async (context) => {
    const { method, headers } = context.request;
    const contentType = headers['content-type']?.toLowerCase() ?? '';
    context.isAtLoginUrl = isLoginUrl;
    if (contentType.startsWith(PAOS_TYPE) && browserService === 'assertionConsumer') return browserService;
    const isSoap = method === 'POST' && soapService !== undefined && (!browserService || contentType.includes('xml'));
    const selected = await (isSoap ? soapServiceFor(context) : browserServiceFor(context)).catch(
      (thrown: unknown) => void signetErrorOrRethrow(thrown),
    );
    if (selected && services.includes(selected)) return selected;
    return (isSoap ? soapService : (browserService ?? soapService)) ?? 'metadata';
  };
}
