import { SignetError } from '../util/errors.js';
import { MAX_URL_LENGTH, parseWebUrl } from '../util/urls.js';
import type { SpEndpoint } from './endpoint.js';

/** Resolves a URL as a browser would, and returns it if its origin is allowed. */
export function allowedTarget(sp: SpEndpoint, target: string | undefined): string | undefined {
  const url = target ? parseWebUrl(target, sp.urls.home) : undefined;
  return url && sp.returnToOrigins.includes(url.origin) && !url.username && !url.password ? url.href : undefined;
}

export function checkReturnTo(sp: SpEndpoint, returnTo: string | undefined): string | undefined {
  const target = allowedTarget(sp, returnTo);
  if (target || !returnTo) return target;
  throw new SignetError(
    'RETURN_TO_REFUSED',
    `returnTo is not a URL of up to ${MAX_URL_LENGTH} characters on an allowed origin.`,
    {
      expected: sp.returnToOrigins.join(' or '),
      received: returnTo,
    },
  );
}
