/**
 * Each browser with its User-Agent token. The order matters, because most browsers also send the tokens of those after
 * them.
 */
const BROWSERS = { Edge: 'Edg', Opera: 'OPR/', Firefox: 'Firefox/', Chrome: 'Chrome/', Safari: 'Safari/' };
const SYSTEMS = {
  Android: 'Android',
  iPhone: 'iPhone',
  iPad: 'iPad',
  Windows: 'Windows',
  ChromeOS: 'CrOS',
  macOS: 'Mac OS',
  Linux: 'Linux',
};

/**
 * Describes a browser well enough for users to tell their sessions and passkeys apart. It contains no text from the
 * sender.
 */
export const describeAgent = (agent: string): string =>
  [BROWSERS, SYSTEMS]
    .flatMap((names) => Object.entries(names).find(([, token]) => agent.includes(token))?.[0] ?? [])
    .join(', ');
