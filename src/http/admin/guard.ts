import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import type { ServerSettings } from '../../config/model.js';
import { SignetError } from '../../util/errors.js';
import { sameSecret } from '../../util/tokens.js';
import { isLoopback } from '../../util/urls.js';

export type AdminSettings = NonNullable<ServerSettings['admin']>;

/**
 * Refuses an unexpected Host header. This prevents DNS rebinding, with which a web page could read the console under
 * the page's own host name. Loopback names, the listening address (`host`) and `hostNames` are always allowed. If the
 * console does not listen on loopback, any IP address and the host name of `publicUrl` are allowed too.
 */
function checkHost(header: string | undefined, { host, hostNames }: AdminSettings, publicUrl: string): void {
  // The port, and the brackets of an IPv6 address, are removed. A missing or malformed header gives an empty name.
  const name =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/i
      .exec(header ?? '')
      ?.slice(1)
      .join('')
      .toLowerCase() ?? '';
  const isAllowedRemoteName = !isLoopback(host) && (isIP(name) !== 0 || name === new URL(publicUrl).hostname);
  if (
    isLoopback(name) ||
    isAllowedRemoteName ||
    [host, ...hostNames].some((allowedName) => allowedName.toLowerCase() === name)
  )
    return;
  throw new SignetError('ADMIN_HOST_REFUSED');
}

/**
 * Returns the Bearer token, or the password of Basic credentials, whose user name is ignored. Returns an empty string
 * if the header has neither.
 */
function tokenIn(authorization = ''): string {
  const [, scheme = '', credentials = ''] = /^(\w+) +(.*)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'basic')
    return Buffer.from(credentials, 'base64')
      .toString()
      .replace(/^[^:]*:/, '');
  return scheme.toLowerCase() === 'bearer' ? credentials : '';
}

/**
 * Throws unless the request has an allowed Host header and, if a token is required, that token. `admin` and `publicUrl`
 * are the current settings. The listening address comes from `startupSettings`, because a reload does not move the
 * socket.
 */
export function requireAdminAccess(
  headers: IncomingHttpHeaders,
  startupSettings: AdminSettings,
  { admin = startupSettings, publicUrl }: ServerSettings,
): void {
  checkHost(headers.host, { ...admin, host: startupSettings.host }, publicUrl);
  // If a reload has removed the token, a socket that is not on loopback still requires the token that it started with.
  // Otherwise the console would be open to the network.
  const token = admin.token ?? (isLoopback(startupSettings.host) ? undefined : startupSettings.token);
  if (token !== undefined && !sameSecret(tokenIn(headers.authorization), token))
    throw new SignetError('ADMIN_TOKEN_REQUIRED');
}
