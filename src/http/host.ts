import type { AnyEndpoint } from '../config/model.js';
import { memoize } from '../util/memoize.js';
import type { HttpContext } from './http-context.js';
import { redirectReply, type Reply } from './reply.js';

export interface Host {
  readonly hostname: string;
  /** The port, or '' for a default port. */
  readonly port: string;
}

/** Reads a Host header. The result is only ever compared with the configuration, and no URL is built from it. */
export function hostOf(header = ''): Host {
  const [, hostname = '', port = ''] = /^(\[[\da-f:.]+\]|[\w.-]+)(?::(\d*))?$/.exec(header.toLowerCase()) ?? [];
  return { hostname, port: port === '80' || port === '443' ? '' : port };
}

export const hostnameOf = memoize(({ publicUrl }: AnyEndpoint): string => new URL(publicUrl).hostname);

/** This parameter marks a request that was redirected once, so that a proxy that rewrites Host causes no loop. */
const REDIRECTED = 'redirected';

/**
 * Returns a redirect to `url` if the request came to another host name than the endpoint's. A cookie that is set under
 * the wrong name would be missing in the next step, which always goes to the endpoint's own host.
 */
export function redirectToOwnHost(endpoint: AnyEndpoint, url: string, context: HttpContext): Reply | undefined {
  const { request, query, queryText } = context;
  // X-Forwarded-Host needs no trusted proxy here, because a forged value only saves its sender the redirect.
  const hostHeaders = [request.headers.host, request.get('x-forwarded-host')];
  if (hostHeaders.some((header) => hostOf(header).hostname === hostnameOf(endpoint))) return undefined;
  if ([REDIRECTED, 'SAMLRequest', 'SAMLResponse', 'SAMLart'].some((name) => query.has(name))) return undefined;
  return redirectReply(`${url}?${REDIRECTED}=true${queryText && `&${queryText}`}`);
}
