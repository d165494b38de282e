import type { Store } from '../../store/store.js';
import { type Retention, Table } from '../../store/tables.js';
import { type Participant, sessionIndexesOf } from './participants.js';

/**
 * The time when an IdP last logged a user out. A LogoutRequest can overtake an assertion that was issued before it, and
 * that assertion must then be refused (SAML core 3.7.3.1).
 */
const logouts = new Table<number>('logged-out');

const SECOND_MS = 1000;

/** The SessionIndex '' stands for all of the user's sessions. */
const keyOf = ({ endpointId, peer, nameId }: Participant, sessionIndex = ''): string[] => [
  endpointId,
  peer,
  nameId?.value ?? '',
  sessionIndex,
];

/**
 * Records a logout. An empty `sessionIndexes` means all of the user's sessions. `issuedAt` is the LogoutRequest's
 * IssueInstant, so that logouts and assertions are both timed by the IdP's clock.
 */
export async function recordLogout(
  store: Store,
  participant: Participant,
  sessionIndexes: readonly string[],
  issuedAt: number,
  { expiresAt, quotaOwner }: Retention,
): Promise<void> {
  const keys =
    sessionIndexes.length > 0 ? sessionIndexes.map((index) => keyOf(participant, index)) : [keyOf(participant)];
  // The record is kept one second longer, because `endOfSecond` can extend the logout by up to a second.
  const retention = { expiresAt: expiresAt + SECOND_MS, quotaOwner };
  // Logout requests can arrive out of order, and an older one must not overwrite a newer one.
  const recordIfNewer = async (key: string[]): Promise<void> => {
    if (((await logouts.get(store, key)) ?? 0) < issuedAt) await logouts.put(store, key, issuedAt, retention);
  };
  await Promise.all(keys.map(recordIfNewer));
}

/** A time in whole seconds may stand for any moment in that second, so the latest one is assumed. */
const endOfSecond = (time: number): number => (time % SECOND_MS === 0 ? time + SECOND_MS - 1 : time);

/** True if a recorded logout applies to an assertion that was issued at `issuedAt`. */
export async function wasLoggedOut(store: Store, participant: Participant, issuedAt: number): Promise<boolean> {
  // A logout of all of the user's sessions is recorded under the empty SessionIndex.
  const indexes = ['', ...sessionIndexesOf(participant).filter((index) => index !== null)];
  const times = await Promise.all(indexes.map((index) => logouts.get(store, keyOf(participant, index))));
  return times.some((time) => time !== undefined && issuedAt <= endOfSecond(time));
}
