import type { Store } from '../store/store.js';
import { type Retention, Table } from '../store/tables.js';
import { sessionIndexesOf, type Participant } from './participants.js';

/** When an IdP last logged a user out. SAML core 3.7.3.1: that holds for an assertion that arrives afterwards too. */
const logouts = new Table<number>('logged-out');

const SECOND_MS = 1000;

const keyOf = ({ endpointId, peer, nameId }: Participant, sessionIndex = ''): string[] => [
  endpointId,
  peer,
  nameId?.value ?? '',
  sessionIndex,
];

/** No session indexes means all of them. `issuedAt` is by the IdP's clock, as its assertions' times are. */
export async function recordLogout(
  store: Store,
  participant: Participant,
  sessionIndexes: readonly string[],
  issuedAt: number,
  { expiresAt, quotaOwner }: Retention,
): Promise<void> {
  const keys =
    sessionIndexes.length > 0 ? sessionIndexes.map((index) => keyOf(participant, index)) : [keyOf(participant)];
  const retention = { expiresAt: expiresAt + SECOND_MS, quotaOwner: quotaOwner };
  // Requests can overtake each other too, and an older one must not undo a newer one.
  const recordIfNewer = async (key: string[]): Promise<void> => {
    if (((await logouts.get(store, key)) ?? 0) < issuedAt) await logouts.put(store, key, issuedAt, retention);
  };
  await Promise.all(keys.map(recordIfNewer));
}

/** A time in whole seconds may stand for any moment in that second. */
const endOfSecond = (time: number): number => (time % SECOND_MS === 0 ? time + SECOND_MS - 1 : time);

export async function wasLoggedOut(store: Store, participant: Participant, issuedAt: number): Promise<boolean> {
  const indexes = ['', ...sessionIndexesOf(participant).filter((index) => index !== null)];
  const times = await Promise.all(indexes.map((index) => logouts.get(store, keyOf(participant, index))));
  return times.some((time) => time !== undefined && issuedAt <= endOfSecond(time));
}
