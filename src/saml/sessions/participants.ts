import type { Store } from '../../store/store.js';
import { type Retention, SetTable } from '../../store/tables.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import type { NameId } from '../parts/name-id.js';

/** A session participant: an SP that an IdP session has logged in to, or the IdP that an SP session came from. */
export interface Participant {
  readonly endpointId: string;
  readonly peer: string;
  readonly nameId?: NameId;
  readonly sessionIndex?: string;
  /** The SessionIndexes of the assertion's other AuthnStatements. */
  readonly moreSessionIndexes?: readonly string[];
  /**
   * The only web origin to which a LogoutRequest may reveal the NameID. This is the ACS URL's origin, and is set only
   * if the assertion's template was chosen by that URL. Any SP can list another's ACS URL in its metadata, and would
   * otherwise learn that template's NameID at its own logout URL.
   */
  readonly onlyAt?: string;
}

export interface SessionRef extends Retention {
  readonly id: string;
}

/** Returns all of a participant's SessionIndexes. The first is null if the assertion had none. */
export const sessionIndexesOf = ({ sessionIndex, moreSessionIndexes = [] }: Participant): (string | null)[] => [
  sessionIndex ?? null,
  ...moreSessionIndexes,
];

const participants = new SetTable<Participant>('participants');
/**
 * Finds the sessions for a LogoutRequest without relying on a cookie. Each session is listed both under its NameID
 * value and under each SessionIndex. The table name 'name-sessions' is part of the stored data, and cannot change.
 */
const sessionLookup = new SetTable<[sessionId: string, sessionIndex: string | null]>('name-sessions');
/**
 * When this server proxies a login, it has an SP session with the upstream IdP and an IdP session that is based on it.
 * This table maps each session's ID to the other session's ID, so that both sessions end together.
 */
const links = new SetTable<string>('links');

const nameKey = ({ endpointId, peer, nameId }: Participant): string[] => [endpointId, peer, nameId?.value ?? ''];
/** This key has four parts, so that it cannot equal a `nameKey`, which has three. */
const indexKey = ({ endpointId, peer }: Participant, sessionIndex: string): string[] => [
  endpointId,
  peer,
  '',
  sessionIndex,
];

/** Returns the key of each `sessionLookup` set that lists the participant, with the SessionIndex of that entry. */
const lookupEntriesOf = (participant: Participant): [key: string[], sessionIndex: string | null][] =>
  sessionIndexesOf(participant).flatMap((index) =>
    [participant.nameId && nameKey(participant), index && indexKey(participant, index)].flatMap(
      (key): [string[], string | null][] => (key ? [[key, index]] : []),
    ),
  );

/**
 * Charges the request's work budget for hashing the NameID into store keys, which happens about five times for each
 * SessionIndex over a login and its logout.
 */
export function chargeForSessionKeys(nameId: NameId | undefined, sessionIndexCount: number, budget: WorkBudget): void {
  budget.spend(5 * (nameId?.value.length ?? 0) * sessionIndexCount * COST.hashedCharacter, 'indexing its sessions');
}

export const participantsOf = (store: Store, sessionId: string): Promise<Participant[]> =>
  participants.members(store, [sessionId]);

export const isParticipant = (store: Store, sessionId: string, participant: Participant): Promise<boolean> =>
  participants.has(store, [sessionId], participant);

/**
 * Adds a participant to a session. The lookup entries are written first, so that a LogoutRequest can always find a
 * recorded participant.
 */
export async function addParticipant(store: Store, session: SessionRef, participant: Participant): Promise<void> {
  await Promise.all(
    lookupEntriesOf(participant).map(([key, index]) => sessionLookup.add(store, key, [session.id, index], session)),
  );
  await participants.add(store, [session.id], participant, session);
}

export async function removeParticipant(store: Store, sessionId: string, participant: Participant): Promise<void> {
  await Promise.all([
    ...lookupEntriesOf(participant).map(([key, index]) => sessionLookup.remove(store, key, [sessionId, index])),
    participants.remove(store, [sessionId], participant),
  ]);
}

export async function linkSessions(store: Store, a: SessionRef, b: SessionRef): Promise<void> {
  const retention = { expiresAt: Math.max(a.expiresAt, b.expiresAt), quotaOwner: a.quotaOwner };
  await Promise.all([links.add(store, [a.id], b.id, retention), links.add(store, [b.id], a.id, retention)]);
}

export const linkedSessionIds = (store: Store, sessionId: string): Promise<string[]> =>
  links.members(store, [sessionId]);

/** Extends the records of a session's participants to the session's new expiry. */
export async function extendParticipants(store: Store, session: SessionRef): Promise<void> {
  await Promise.all(
    (await participantsOf(store, session.id)).map((participant) => addParticipant(store, session, participant)),
  );
}

/**
 * Returns the IDs of the sessions that are listed under the participant's peer and NameID value, with one of
 * `sessionIndexes`. If that list is empty, the SessionIndex is ignored. The caller must still check that each session
 * exists and has the participant, and compare the NameID's Format and qualifiers.
 */
export async function sessionsByNameId(
  store: Store,
  participant: Participant,
  sessionIndexes: readonly string[],
): Promise<string[]> {
  const entries = await sessionLookup.members(store, nameKey(participant));
  // A session whose assertion had no SessionIndex matches any requested index.
  return entries
    .filter(([, index]) => sessionIndexes.length === 0 || index === null || sessionIndexes.includes(index))
    .map(([id]) => id);
}

/**
 * Returns the IDs of the sessions that are listed under the participant's peer and one of `sessionIndexes`, whatever
 * the NameID. The caller must still check that each session exists and has the participant.
 */
export async function sessionsByIndex(
  store: Store,
  participant: Participant,
  sessionIndexes: readonly string[],
): Promise<string[]> {
  const entries = await Promise.all(
    sessionIndexes.map((index) => sessionLookup.members(store, indexKey(participant, index))),
  );
  return entries.flat().map(([id]) => id);
}
