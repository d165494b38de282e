import { isIPv4 } from 'node:net';
import { domainToASCII } from 'node:url';

export const MAX_URL_LENGTH = 8192;

/**
 * Matches a host and port that are short enough to parse. An ASCII host name has at most 253 characters, so 300 leaves
 * room for a port. A name that needs IDNA is far slower to parse, so it is limited to 80 characters.
 */
const BOUNDED_HOST = /^(?:[\w.:[\]-]{0,300}|[^]{0,80})$/;
/** Captures what a URL parser could treat as the authority. After the scheme, parsers accept zero or more slashes. */
const AUTHORITY = /^[\0- ]*(?:(?:https?|wss?|ftp|file):[/\\]*|[/\\]{2,})([^/\\?#]*)/i;

/** Normalising a host name takes quadratic time, so its length is checked before the parser sees it. */
function hasBoundedHost(text: string): boolean {
  const authority = AUTHORITY.exec(text.replace(/[\t\n\r]+/g, ''))?.[1] ?? '';
  return BOUNDED_HOST.test(authority.slice(authority.lastIndexOf('@') + 1));
}

/** Parses a URL from an untrusted source. Returns undefined if the URL is invalid, or if it or its host is too long. */
export const parseUrl = (text: string, base?: string): URL | undefined =>
  (text.length <= MAX_URL_LENGTH && hasBoundedHost(text) && URL.parse(text, base)) || undefined;

export function parseWebUrl(text: string, base?: string): URL | undefined {
  const url = parseUrl(text, base);
  return url?.protocol === 'https:' || url?.protocol === 'http:' ? url : undefined;
}

/** Returns the same text for all URLs that `sameUrl` considers equal. */
export const normalizeUrl = (text: string): string => parseWebUrl(text)?.href ?? text;

/**
 * Compares URLs, ignoring an explicit default port and the case of the scheme and host. To search a list, compare the
 * results of `normalizeUrl` instead, so that the wanted URL is parsed only once.
 */
export function sameUrl(a: string, b: string): boolean {
  if (a === b) return true;
  const href = parseWebUrl(a)?.href;
  return href !== undefined && href === parseWebUrl(b)?.href;
}

/** Returns the first of `urls` that equals the wanted URL, in the sense of `sameUrl`. */
export const findSameUrl = (urls: readonly string[], wanted: string): string | undefined =>
  urls.includes(wanted) ? wanted : urls.find((url) => sameUrl(url, wanted));

/** Removes the brackets from an IPv6 host name, as sockets require. */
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

/** True when traffic to the URL cannot be read on the network. */
export const isHttpsOrLoopback = ({ protocol, hostname }: URL): boolean =>
  protocol === 'https:' || (protocol === 'http:' && isLoopback(hostname));

/** Converts a domain to lower-case ASCII (punycode), so that domains can be compared. */
export const asciiDomain = (text: string): string => (text.length <= 255 && domainToASCII(text)) || text;

/** Appends a query to a URL that may already have one, and drops any fragment. */
export function appendQuery(url: string, query: string): string {
  const { href, search } = Object.assign(new URL(url), { hash: '' });
  return search ? `${href}&${query}` : `${href.replace(/\?$/, '')}?${query}`;
}

export const withoutQuery = (url: string): string => url.replace(/[?#][^]*/, '');

/** Returns only the origin and path, for logs and pages, because the rest of a URL may contain credentials. */
export const redactedUrl = (url: string): string => new URL(url).origin + new URL(url).pathname;
