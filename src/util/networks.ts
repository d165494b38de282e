import { isIPv6 } from 'node:net';

/**
 * Returns the key under which a client is rate-limited: its IPv4 address, or its IPv6 /64, because one subscriber has a
 * whole /64.
 */
export function networkOf(address: string): string {
  // Some proxies add the client's port.
  const host = address.replace(/^\[(.*)\](:\d+)?$/, '$1').replace(/^([\d.]+):\d+$/, '$1');
  const plain = host.replace(/^::ffff:(?=\d+\.)/i, '').replace(/%.*/, '');
  if (!isIPv6(plain)) return plain;
  const [head = [], tail = []] = new URL(`http://[${plain}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  return [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail].slice(0, 4).join(':');
}
