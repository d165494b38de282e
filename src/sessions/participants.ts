import { COST, type WorkBudget } from '../base/work-budget.js';
import type { NameId } from '../saml/parts/name-id.js';
import type { Store } from '../store/store.js';
import { type Retention, SetTable } from '../store/tables.js';

/** A peer that shares a session: an SP of an IdP's session, or the IdP of an SP's. */
export interface Participant {
  readonly endpointId: string;
  readonly peer: string;
  readonly nameId?: NameId;
  readonly sessionIndex?: string;
  /** Those of an assertion’s further AuthnStatements. */
  readonly moreSessionIndexes?: readonly string[];
  /** The NameID went to this origin, which may not be the peer’s own, and so must go to no other. */
  readonly onlyAt?: string;
}

export interface SessionRef extends Retention {
  readonly id: string;
}

export const sessionIndexesOf = ({ sessionIndex, moreSessionIndexes = [] }: Participant): (string | null)[] => [
  sessionIndex ?? null,
  ...moreSessionIndexes,
];

const participants = new SetTable<Participant>('participants');
/** Finds sessions for a logout that comes with no cookie. It is keyed by the NameID’s value, and by each SessionIndex too. */
const sessionLookup = new SetTable<[sessionId: string, sessionIndex: string | null]>('name-sessions');
/** A broker's IdP session and the SP session that it rests on end together. */
const links = new SetTable<string>('links');

const nameKey = ({ endpointId, peer, nameId }: Participant): string[] => [endpointId, peer, nameId?.value ?? ''];
const indexKey = ({ endpointId, peer }: Participant, sessionIndex: string): string[] => [
  endpointId,
  peer,
  '',
  sessionIndex,
];

/** Each set in `byName` that lists the participant, with the SessionIndex under which it does. */
const lookupEntriesOf = (participant: Participant): [key: string[], sessionIndex: string | null][] =>
  sessionIndexesOf(participant).flatMap((index) =>
    [participant.nameId && nameKey(participant), index && indexKey(participant, index)].flatMap(
      (key): [string[], string | null][] => (key ? [[key, index]] : []),
    ),
  );

/** The NameID is part of a key of the store for each SessionIndex, at the login and at the logout, about five times in all. */
export function chargeForSessionKeys(nameId: NameId | undefined, sessionIndexes: number, budget: WorkBudget): void {
  budget.spend(5 * (nameId?.value.length ?? 0) * sessionIndexes * COST.hashedCharacter, 'indexing its sessions');
}

export const participantsOf = (store: Store, sessionId: string): Promise<Participant[]> =>
  participants.members(store, [sessionId]);

export const isParticipant = (store: Store, sessionId: string, participant: Participant): Promise<boolean> =>
  participants.has(store, [sessionId], participant);

/** The index comes first, so that a participant on record can always be found. */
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

/** Makes a session's participants last as long as it now does. */
export async function extendParticipants(store: Store, session: SessionRef): Promise<void> {
  await Promise.all(
    (await participantsOf(store, session.id)).map((participant) => addParticipant(store, session, participant)),
  );
}

/** The sessions in which the peer may take part under a NameID with this value. No session indexes means all of them. */
export async function sessionsByNameId(
  store: Store,
  participant: Participant,
  sessionIndexes: readonly string[],
): Promise<string[]> {
  const entries = await sessionLookup.members(store, nameKey(participant));
  // A session whose assertion had no index cannot be told apart by one.
  return entries
    .filter(([, index]) => sessionIndexes.length === 0 || index === null || sessionIndexes.includes(index))
    .map(([id]) => id);
}

/** The sessions in which the peer may take part under one of these indexes, whatever the NameID. */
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
