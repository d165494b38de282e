import { type DurableStore, isDurable, type Store } from '../../store/store.js';
import { SetTable, Table } from '../../store/tables.js';
import { isSamePerson } from '../../util/same-person.js';
import { digestOf, randomToken } from '../../util/tokens.js';
import type { RequestContext } from '../context.js';
import type { LocalParty } from '../endpoint.js';
import { extendParticipants } from './participants.js';

export interface Session<Data = unknown> {
  readonly id: string;
  readonly endpointId: string;
  readonly userId: string;
  /** An ID that, unlike a user name, is never given to another person. Not every user has one. */
  readonly immutableId?: string;
  /**
   * The hash of the cookie's secret. It is set to '', which no cookie matches, when the browser logs in as another
   * user.
   */
  readonly secretHash: string;
  readonly expiresAt: number;
  /**
   * The ID of the store quota that the session's records count against. At an IdP it is the user's quota. At an SP it
   * is the IdP's quota, because an IdP can create any number of users.
   */
  readonly quotaOwner: string | undefined;
  /** Set on an SP session that is listed under its user. Release 0.1.0 listed only IdP sessions. */
  readonly isIndexed?: true;
  readonly data: Data;
}

interface NewSession<Data> {
  readonly userId: string;
  readonly immutableId?: string;
  readonly quotaOwner: string;
  readonly data: Data;
  readonly notAfter?: number;
}

const sessionTable = new Table<Session>('session');
const sessionIdsByUser = new SetTable<string>('user-sessions');

/**
 * The two parts of the session cookie's value. `name` is not the cookie's name, but a random token from which the
 * session ID is derived, so it stays the same for the whole session. `secret` changes at each login. The store holds
 * only their hashes.
 */
interface SessionCookie {
  readonly name: string;
  readonly secret: string;
}

function readCookie(party: LocalParty, { browser }: RequestContext): SessionCookie | undefined {
  const [name, secret] = browser.cookie(party, 'session')?.split('.') ?? [];
  return name && secret ? { name, secret } : undefined;
}

export async function sessionById<Data>(store: Store, id: string): Promise<Session<Data> | undefined> {
  return (await sessionTable.get(store, [id])) as Session<Data> | undefined;
}

export const allSessions = (store: DurableStore): AsyncIterable<Session> => sessionTable.all(store);

async function sessionForCookie<Data>(
  cookie: SessionCookie | undefined,
  party: LocalParty,
  store: Store,
): Promise<Session<Data> | undefined> {
  const session = cookie && (await sessionById<Data>(store, digestOf(party.id, cookie.name)));
  // A constant-time comparison is not needed, because both values are hashes.
  return cookie && session?.secretHash === digestOf(cookie.secret) ? session : undefined;
}

export const browserSession = <Data>(party: LocalParty, context: RequestContext): Promise<Session<Data> | undefined> =>
  sessionForCookie(readCookie(party, context), party, context.store);

export async function sessionsOfUser<Data>(party: LocalParty, userId: string, store: Store): Promise<Session<Data>[]> {
  const ids = await sessionIdsByUser.members(store, [party.id, userId]);
  return (await Promise.all(ids.map((id) => sessionById<Data>(store, id)))).filter((session) => session !== undefined);
}

/** For each store, the time until which it is assumed to hold no SP session that is missing from the index by user. */
const fullyIndexedUntil = new WeakMap<Store, number>();
/** That assumption is checked again after this time, because a node may still run an earlier release. */
const RECHECK_MS = 600_000;

/**
 * Returns the IDs of the user's SP sessions that an earlier release stored, and that `sessionsOfUser` therefore misses.
 * It reads every session in the store, unless a recent search found that no such session is left.
 */
export async function unindexedSessionIds(
  party: LocalParty,
  userId: string,
  { store, now }: RequestContext,
): Promise<string[]> {
  if (party.role !== 'sp' || !isDurable(store) || now < (fullyIndexedUntil.get(store) ?? 0)) return [];
  const ids: string[] = [];
  let isFullyIndexed = true;
  for await (const session of allSessions(store)) {
    if (session.isIndexed || session.endpointId.startsWith('idp:')) continue;
    isFullyIndexed = false;
    if (session.endpointId === party.id && session.userId === userId) ids.push(session.id);
  }
  if (isFullyIndexed) fullyIndexedUntil.set(store, now + RECHECK_MS);
  return ids;
}

/**
 * Logs the browser in, and invalidates its old cookie. If the browser has a session of the same user, that session is
 * kept, so that its participants (the peers that take part in it) are still notified at logout. A session of another
 * user becomes unusable for this browser, but stays in the store so that a LogoutRequest can still reach its
 * participants.
 */
export async function startSession<Data>(
  party: LocalParty,
  context: RequestContext,
  { userId, immutableId, quotaOwner, data, notAfter = Infinity }: NewSession<Data>,
): Promise<Session<Data>> {
  const { store, browser, now } = context;
  const cookie = readCookie(party, context);
  const previous = await sessionForCookie(cookie, party, store);
  // The immutable IDs are compared too, because a user name can have been given to another person since the last login.
  const isSameUser = previous?.userId === userId && isSamePerson(previous, { immutableId });
  if (previous && !isSameUser) await sessionTable.put(store, [previous.id], { ...previous, secretHash: '' }, previous);

  const name = (isSameUser ? cookie?.name : undefined) ?? randomToken();
  const secret = randomToken();
  const expiresAt = Math.min(now + party.sessionLifetimeSeconds * 1000, notAfter);
  const session = {
    id: digestOf(party.id, name),
    endpointId: party.id,
    userId,
    immutableId,
    secretHash: digestOf(secret),
    expiresAt,
    quotaOwner,
    isIndexed: party.role === 'sp' || undefined,
    data,
  };
  // The session is passed twice: as the value to store, and as the source of the record's expiry and quota owner.
  await Promise.all([
    sessionTable.put(store, [session.id], session, session),
    sessionIdsByUser.add(store, [party.id, userId], session.id, session),
  ]);
  if (isSameUser) await extendParticipants(store, session);
  browser.setCookie(party, 'session', `${name}.${secret}`);
  return session;
}

/** Removes and returns a session. Of several concurrent callers, exactly one gets it. */
export async function takeSession(store: Store, id: string): Promise<Session | undefined> {
  const session = await sessionTable.take(store, [id]);
  if (session) await sessionIdsByUser.remove(store, [session.endpointId, session.userId], id);
  return session;
}
