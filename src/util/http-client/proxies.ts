import { BlockList, isIP } from 'node:net';
import { isLoopback, parseWebUrl, unbracketedHost } from '../urls.js';

/** How outgoing requests leave this machine, mainly by the proxy variables of the environment. */
export interface Proxies {
  readonly https?: string;
  readonly http?: string;
  readonly noProxy: readonly string[];
  /** True if only public addresses may be contacted, because a customer chose the URL. The proxy itself is exempt. */
  readonly publicOnly?: boolean;
}

/** As in curl, the lower-case variable takes precedence over the upper-case one. */
export function readProxyVariables(environment: Readonly<Record<string, string | undefined>>): Proxies {
  const variable = (name: string): string | undefined =>
    environment[name] || environment[name.toUpperCase()] || undefined;
  const noProxy =
    variable('no_proxy')
      ?.toLowerCase()
      .split(/[\s,]+/) ?? [];
  return { https: variable('https_proxy'), http: variable('http_proxy'), noProxy: noProxy.filter(Boolean) };
}

function isInSubnet(host: string, noProxyEntry: string): boolean {
  const [network = '', bits] = noProxyEntry.split('/');
  const version = isIP(host);
  if (!version || version !== isIP(network) || !/^\d+$/.test(bits ?? '') || Number(bits) > (version === 4 ? 32 : 128))
    return false;
  const [subnet, family] = [new BlockList(), version === 4 ? 'ipv4' : 'ipv6'] as const;
  subnet.addSubnet(network, Number(bits), family);
  return subnet.check(host, family);
}

/** A NO_PROXY entry is "*", a subnet, or a host with an optional port. A host name also matches its subdomains. */
function matchesNoProxy(url: URL, noProxyEntry: string): boolean {
  const host = unbracketedHost(url.hostname);
  // A bare IP address is not split, because the last group of an IPv6 address would look like a port.
  const [, name = noProxyEntry, port] = isIP(noProxyEntry) ? [] : (/^(.*?)(?::(\d+))?$/.exec(noProxyEntry) ?? []);
  if (port && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false;
  const domain = unbracketedHost(name).replace(/^\*?\./, '');
  return (
    name === '*' || host === domain || (!isIP(host) && host.endsWith(`.${domain}`)) || isInSubnet(host, noProxyEntry)
  );
}

/**
 * Returns the proxy for a URL, or undefined for a direct connection. Plain http to a loopback address never goes
 * through a proxy, because Signet accepts such unencrypted traffic as safe only as long as it stays on this machine.
 */
export function proxyFor(url: URL, { https, http, noProxy }: Proxies): URL | undefined {
  const proxyVariable = url.protocol === 'https:' ? https : isLoopback(url.hostname) ? undefined : http;
  if (!proxyVariable || noProxy.some((noProxyEntry) => matchesNoProxy(url, noProxyEntry))) return undefined;
  const proxy = parseWebUrl(proxyVariable.includes('://') ? proxyVariable : `http://${proxyVariable}`);
  if (proxy) return proxy;
  throw new Error(`${url.protocol === 'https:' ? 'HTTPS' : 'HTTP'}_PROXY is not an http or https URL`);
}
