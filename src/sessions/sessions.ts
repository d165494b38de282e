import { digestOf, randomToken } from '../base/tokens.js';
import type { LocalParty } from '../saml/endpoint.js';
import type { RequestContext } from '../saml/exchange.js';
import type { DurableStore, Store } from '../store/store.js';
import { SetTable, Table } from '../store/tables.js';
import { isSamePerson } from '../users/source.js';
import { extendParticipants } from './participants.js';

export interface Session<Data = unknown> {
  readonly id: string;
  readonly endpointId: string;
  readonly userId: string;
  readonly immutableId?: string;
  /** The hash of the cookie's secret. It is empty once the browser has logged in as someone else. */
  readonly secretHash: string;
  readonly expiresAt: number;
  /** The user, or the IdP that can make any number of users. Everything kept for the session counts against it. */
  readonly quotaOwner: string | undefined;
  readonly data: Data;
}

interface NewSession<Data> {
  readonly userId: string;
  readonly immutableId?: string;
  readonly quotaOwner: string;
  readonly data: Data;
  readonly notAfter?: number;
}

const records = new Table<Session>('session');
const byUser = new SetTable<string>('user-sessions');

/** A lasting name, and a secret that changes at each login. The store holds neither, only hashes. */
interface SessionCookie {
  readonly name: string;
  readonly secret: string;
}

function readCookie(party: LocalParty, { browser }: RequestContext): SessionCookie | undefined {
  const [name, secret] = browser.cookie(party, 'session')?.split('.') ?? [];
  return name && secret ? { name, secret } : undefined;
}

export async function sessionById<Data>(store: Store, id: string): Promise<Session<Data> | undefined> {
  return (await records.get(store, [id])) as Session<Data> | undefined;
}

export const allSessions = (store: DurableStore): AsyncIterable<Session> => records.all(store);

async function sessionForCookie<Data>(
  cookie: SessionCookie | undefined,
  party: LocalParty,
  store: Store,
): Promise<Session<Data> | undefined> {
  const session = cookie && (await sessionById<Data>(store, digestOf(party.id, cookie.name)));
  // These are hashes, so the time that comparing them takes tells nothing.
  return cookie && session?.secretHash === digestOf(cookie.secret) ? session : undefined;
}

export const browserSession = <Data>(party: LocalParty, context: RequestContext): Promise<Session<Data> | undefined> =>
  sessionForCookie(readCookie(party, context), party, context.store);

export async function sessionsOfUser<Data>(party: LocalParty, userId: string, store: Store): Promise<Session<Data>[]> {
  const ids = await byUser.members(store, [party.id, userId]);
  return (await Promise.all(ids.map((id) => sessionById<Data>(store, id)))).filter((session) => session !== undefined);
}

/**
 * Logs the browser in, and its old cookie stops working. The same user keeps the session, so that its participants
 * are still told at logout. Another user's session stays on record, without a browser, for the same reason.
 */
export async function startSession<Data>(
  party: LocalParty,
  context: RequestContext,
  { userId, immutableId, quotaOwner, data, notAfter = Infinity }: NewSession<Data>,
): Promise<Session<Data>> {
  const { store, browser, now } = context;
  const cookie = readCookie(party, context);
  const previous = await sessionForCookie(cookie, party, store);
  const isSameUser = previous?.userId === userId && isSamePerson(previous, { immutableId });
  if (previous && !isSameUser) await records.put(store, [previous.id], { ...previous, secretHash: '' }, previous);

  const name = (isSameUser ? cookie?.name : undefined) ?? randomToken();
  const secret = randomToken();
  const expiresAt = Math.min(now + party.sessionLifetimeSeconds * 1000, notAfter);
  const session = {
    id: digestOf(party.id, name),
    endpointId: party.id,
    userId,
    immutableId: immutableId,
    secretHash: digestOf(secret),
    expiresAt,
    quotaOwner: quotaOwner,
    data,
  };
  await records.put(store, [session.id], session, session);
  if (party.role === 'idp') await byUser.add(store, [party.id, userId], session.id, session);
  if (isSameUser) await extendParticipants(store, session);
  browser.setCookie(party, 'session', `${name}.${secret}`);
  return session;
}

/** Returns the session to exactly one of several callers. */
export async function takeSession(store: Store, id: string): Promise<Session | undefined> {
  const session = await records.take(store, [id]);
  if (session) await byUser.remove(store, [session.endpointId, session.userId], id);
  return session;
}
