import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import type { ServerSettings } from '../../config/model.js';
import { SignetError } from '../../util/errors.js';
import { sameSecret } from '../../util/tokens.js';
import { isLoopback } from '../../util/urls.js';

export type AdminSettings = NonNullable<ServerSettings['admin']>;

/** Checks the Host header against DNS rebinding, with which a web page could read the console under its own name. */
function checkHost(header: string | undefined, { host, hostNames }: AdminSettings, publicUrl: string): void {
  const name =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/i
      .exec(header ?? '')
      ?.slice(1)
      .join('')
      .toLowerCase() ?? '';
  const offLoopback = !isLoopback(host) && (isIP(name) !== 0 || name === new URL(publicUrl).hostname);
  if (isLoopback(name) || offLoopback || [host, ...hostNames].some((known) => known.toLowerCase() === name)) return;
  throw new SignetError('ADMIN_HOST_REFUSED');
}

function tokenIn(authorization = ''): string {
  const [, scheme = '', credentials = ''] = /^(\w+) +(.*)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'basic')
    return Buffer.from(credentials, 'base64')
      .toString()
      .replace(/^[^:]*:/, '');
  return scheme.toLowerCase() === 'bearer' ? credentials : '';
}

/**
 * `startupSettings` say where the socket really listens. A reload may change the token and the host names, but cannot
 * remove the token from a public socket.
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
