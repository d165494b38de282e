/**
 * Each browser with its User-Agent token. The first match is used, so the order matters: for example, Edge also sends
 * the tokens of Chrome and Safari.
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
 * Returns a description such as "Firefox, Linux", with which users can tell their sessions and passkeys apart. It
 * contains only names from the tables above, so a client cannot put its own text into it.
 */
export const describeAgent = (agent: string): string =>
  [BROWSERS, SYSTEMS]
    .flatMap((names) => Object.entries(names).find(([, token]) => agent.includes(token))?.[0] ?? [])
    .join(', ');
