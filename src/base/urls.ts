import { isIPv4 } from 'node:net';
import { domainToASCII } from 'node:url';

export const MAX_URL_LENGTH = 8192;

/** A host name has at most 253 characters. One that needs IDNA costs far more for each, and is never near 80. */
const BOUNDED_HOST = /^(?:[\w.:[\]-]{0,300}|[^]{0,80})$/;
/** What a URL parser could take for the authority. It allows any number of slashes, or none after a scheme. */
const AUTHORITY = /^[\0- ]*(?:(?:https?|wss?|ftp|file):[/\\]*|[/\\]{2,})([^/\\?#]*)/i;

/** Normalising a host name takes quadratic time, so its length is checked before the parser sees it. */
function hasBoundedHost(text: string): boolean {
  const authority = AUTHORITY.exec(text.replace(/[\t\n\r]+/g, ''))?.[1] ?? '';
  return BOUNDED_HOST.test(authority.slice(authority.lastIndexOf('@') + 1));
}

/** For any text that a sender or a peer chose. It gives undefined for one that is too long, or whose host is. */
export const parseUrl = (text: string, base?: string): URL | undefined =>
  (text.length <= MAX_URL_LENGTH && hasBoundedHost(text) && URL.parse(text, base)) || undefined;

export function parseWebUrl(text: string, base?: string): URL | undefined {
  const url = parseUrl(text, base);
  return url?.protocol === 'https:' || url?.protocol === 'http:' ? url : undefined;
}

/** One spelling for all the URLs that `sameUrl` takes as equal. */
export const normalizeUrl = (text: string): string => parseWebUrl(text)?.href ?? text;

/** Equal but for a spelled-out default port, or the case of the scheme and host. To search a list, use `normalUrl` once. */
export function sameUrl(a: string, b: string): boolean {
  if (a === b) return true;
  const href = parseWebUrl(a)?.href;
  return href !== undefined && href === parseWebUrl(b)?.href;
}

/** A URL’s host name as sockets take it: an IPv6 address has no brackets. */
export const unbracketedHost = (hostname: string): string => hostname.replace(/^\[|\]$/g, '');

export function isLoopback(host: string): boolean {
  const name = host.toLowerCase();
  return ['localhost', '::1', '[::1]'].includes(name) || (isIPv4(name) && name.startsWith('127.'));
}

export function withQuery(url: string, parameters: Record<string, string | undefined>): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value !== undefined) query.set(name, value);
  return query.size === 0 ? url : `${url}?${query.toString()}`;
}

/** Nobody on the network can read what is sent there. */
export const isHttpsOrLoopback = ({ protocol, hostname }: URL): boolean =>
  protocol === 'https:' || (protocol === 'http:' && isLoopback(hostname));

/** One spelling for a domain, whatever its case or script. */
export const asciiDomain = (text: string): string => (text.length <= 255 && domainToASCII(text)) || text;

/** For a URL that may have a query already. A fragment is dropped. */
export function appendQuery(url: string, query: string): string {
  const { href, search } = Object.assign(new URL(url), { hash: '' });
  return search ? `${href}&${query}` : `${href.replace(/\?$/, '')}?${query}`;
}

export const withoutQuery = (url: string): string => url.replace(/[?#][^]*/, '');

/** For logs and pages. The rest of a URL may hold credentials. */
export const redactedUrl = (url: string): string => new URL(url).origin + new URL(url).pathname;
