import { valuesOf } from '../util/attributes.js';
import { enforceLimit } from '../util/limits.js';
import { withQuery } from '../util/urls.js';
import type { SpEndpoint } from './endpoint.js';
import { type Identity, userIdOf } from './identity.js';
import { allowedReturnUrl } from './return-to.js';

/**
 * Percent-encodes whatever a header cannot carry or a proxy would trim. "," is encoded because it separates the values
 * of one attribute, and "%" so that decoding is unambiguous.
 */
function headerText(value: string): string {
  return value.replace(/[^ -~]+|[%,]|^ | $/g, (text) =>
    Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}

/**
 * Returns the headers that tell a reverse proxy who the user is. Every header in `attributeHeaders` is sent, even if it
 * is empty, so that the proxy overwrites any header of that name from the client.
 */
export function identityHeaders(sp: SpEndpoint, identity: Identity): Record<string, string> {
  const mapped = Object.entries(sp.attributeHeaders).map(
    ([name, header]) => [header, valuesOf(identity.attributes, name).map(headerText).join(',')] as const,
  );
  const headers = [['X-Auth-User', headerText(userIdOf(sp, identity))] as const, ...mapped];
  enforceLimit(sp.limits, 'identityHeaderBytes', headers.flat().join('').length);
  return Object.fromEntries(headers);
}

/**
 * Returns where a proxy should send a visitor who is not logged in. The URL is built here because nginx cannot
 * percent-encode `requestedUrl`, the page that the visitor asked for, as a query parameter.
 */
export const loginUrlFor = (sp: SpEndpoint, requestedUrl: string | undefined): string =>
  withQuery(sp.urls.login, { returnTo: allowedReturnUrl(sp, requestedUrl) });
