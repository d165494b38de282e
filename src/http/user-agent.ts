/** Each name with the mark that shows it. Most browsers also bear the marks of those after them. */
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

/** Enough for users to tell their sessions and passkeys apart. It holds nothing that the sender wrote. */
export const describeAgent = (agent: string): string =>
  [BROWSERS, SYSTEMS]
    .flatMap((names) => Object.entries(names).find(([, token]) => agent.includes(token))?.[0] ?? [])
    .join(', ');
