import { isIPv6 } from 'node:net';

/**
 * Returns the key under which a client is rate-limited: its IPv4 address, or its IPv6 /64, because one subscriber has a
 * whole /64.
 */
export function networkOf(address: string): string {
  // A port is removed, because some proxies add the client's port to its address.
  const host = address.replace(/^\[(.*)\](:\d+)?$/, '$1').replace(/^([\d.]+):\d+$/, '$1');
  // An IPv4-mapped address counts as IPv4, and an IPv6 zone ID is removed.
  const bareAddress = host.replace(/^::ffff:(?=\d+\.)/i, '').replace(/%.*/, '');
  if (!isIPv6(bareAddress)) return bareAddress;
  // The URL parser normalizes the address. The "::" is then expanded, and the first four groups are the /64.
  const [head = [], tail = []] = new URL(`http://[${bareAddress}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  return [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail].slice(0, 4).join(':');
}
