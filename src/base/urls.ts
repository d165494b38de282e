import { isIPv4 } from 'node:net';

export function parseWebUrl(text: string, base?: string): URL | undefined {
  const url = URL.parse(text, base);
  return url?.protocol === 'https:' || url?.protocol === 'http:' ? url : undefined;
}

/** Equal but for a spelled-out default port, or the case of the scheme and host. */
export function sameUrl(a: string, b: string): boolean {
  if (a === b) return true;
  const href = parseWebUrl(a)?.href;
  return href !== undefined && href === parseWebUrl(b)?.href;
}

export function isLoopback(host: string): boolean {
  const name = host.toLowerCase();
  return ['localhost', '::1', '[::1]'].includes(name) || (isIPv4(name) && name.startsWith('127.'));
}

export function withQuery(url: string, parameters: Record<string, string | undefined>): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value !== undefined) query.set(name, value);
  return query.size === 0 ? url : `${url}?${query.toString()}`;
}
