import { SignetError } from '../util/errors.js';
import { MAX_URL_LENGTH, parseWebUrl } from '../util/urls.js';
import type { SpEndpoint } from './endpoint.js';

/** Resolves a URL as a browser would, and returns it if its origin is allowed. */
export function allowedReturnUrl(sp: SpEndpoint, requestedUrl: string | undefined): string | undefined {
  const url = requestedUrl ? parseWebUrl(requestedUrl, sp.urls.home) : undefined;
  return url && sp.returnToOrigins.includes(url.origin) && !url.username && !url.password ? url.href : undefined;
}

/**
 * Returns the allowed URL in the RelayState of an unsolicited Response, if it has one. IdPs also put opaque values
 * there, such as a GUID, which must not be resolved as a relative URL.
 */
export const returnUrlInRelayState = (sp: SpEndpoint, relayState = ''): string | undefined =>
  /^(\/|https?:\/\/)/i.test(relayState) ? allowedReturnUrl(sp, relayState) : undefined;

/** Like `allowedReturnUrl`, but throws if a URL is given and is not allowed. */
export function checkReturnTo(sp: SpEndpoint, returnTo: string | undefined): string | undefined {
  const allowedUrl = allowedReturnUrl(sp, returnTo);
  if (allowedUrl || !returnTo) return allowedUrl;
  throw new SignetError(
    'RETURN_TO_REFUSED',
    `returnTo is not a URL of up to ${MAX_URL_LENGTH} characters on an allowed origin.`,
    {
      expected: sp.returnToOrigins.join(' or '),
      received: returnTo,
    },
  );
}
