import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import type { ServerSettings } from '../../config/model.js';
import { SignetError } from '../../util/errors.js';
import { sameSecret } from '../../util/tokens.js';
import { isLoopback } from '../../util/urls.js';

export type AdminSettings = NonNullable<ServerSettings['admin']>;

/**
 * Refuses an unexpected Host header. This prevents DNS rebinding, with which a web page could read the console under
 * its own host name. Loopback names and the configured names are allowed. If the console does not listen on loopback,
 * so are any IP address and the host of publicUrl.
 */
function checkHost(header: string | undefined, { host, hostNames }: AdminSettings, publicUrl: string): void {
  const name =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/i
      .exec(header ?? '')
      ?.slice(1)
      .join('')
      .toLowerCase() ?? '';
  const isPublicAddress = !isLoopback(host) && (isIP(name) !== 0 || name === new URL(publicUrl).hostname);
  if (
    isLoopback(name) ||
    isPublicAddress ||
    [host, ...hostNames].some((allowedName) => allowedName.toLowerCase() === name)
  )
    return;
  throw new SignetError('ADMIN_HOST_REFUSED');
}

/** Returns the Bearer token, or the password of Basic credentials, whose user name is ignored. */
function tokenIn(authorization = ''): string {
  const [, scheme = '', credentials = ''] = /^(\w+) +(.*)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'basic')
    return Buffer.from(credentials, 'base64')
      .toString()
      .replace(/^[^:]*:/, '');
  return scheme.toLowerCase() === 'bearer' ? credentials : '';
}

/**
 * Throws unless the request has an allowed Host header and, if a token is required, that token. `startupSettings` say
 * where the socket really listens. A reload may change the token and the host names, but cannot remove the token from a
 * socket that is not on loopback.
 */
export function requireAdminAccess(
  headers: IncomingHttpHeaders,
  startupSettings: AdminSettings,
  { admin = startupSettings, publicUrl }: ServerSettings,
): void {
  checkHost(headers.host, { ...admin, host: startupSettings.host }, publicUrl);
  const token = admin.token ?? (isLoopback(startupSettings.host) ? undefined : startupSettings.token);
  if (token !== undefined && !sameSecret(tokenIn(headers.authorization), token))
    throw new SignetError('ADMIN_TOKEN_REQUIRED');
}
