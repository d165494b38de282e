import type { Request } from 'express';

// Signet sends its own RelayState to the IdP. The application's is kept at the end of the login's return URL instead.
// That URL stays in the store, so the value can be longer than 80 bytes, and nobody can change it on the way.
const MARK = '#signet-relay-state=';

/** Returns a parameter of the query or of a parsed form, unless it is empty or repeated. */
export function parameterOf({ query, body }: Request, name: string): string | undefined {
  const value = query[name] ?? (body as Record<string, unknown> | undefined)?.[name];
  return typeof value === 'string' && value !== '' ? value : undefined;
}

export const withRelayState = (returnTo: string | undefined, relayState: string | undefined): string | undefined =>
  relayState ? `${returnTo ?? '/'}${MARK}${Buffer.from(relayState).toString('base64url')}` : returnTo;

export function splitRelayState(url: string): { returnTo: string; relayState?: string } {
  const position = url.lastIndexOf(MARK);
  if (position < 0) return { returnTo: url };
  const relayState = Buffer.from(url.slice(position + MARK.length), 'base64url').toString();
  return { returnTo: url.slice(0, position), relayState };
}
