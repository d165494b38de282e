import type { Store } from '../store/store.js';
import { Table } from '../store/tables.js';
import type { Participant } from './participants.js';

/** When an IdP last logged a user out. SAML core 3.7.3.1: that holds for an assertion that arrives afterwards too. */
const logouts = new Table<number>('session', 'logged-out');

const keyOf = ({ endpointId, peer, nameId }: Participant, sessionIndex = ''): string[] => [
  endpointId,
  peer,
  nameId?.value ?? '',
  sessionIndex,
];

/** No session indexes means all of them. `issuedAt` is by the IdP's clock, as its assertions' times are. */
export async function noteLogout(
  store: Store,
  who: Participant,
  sessionIndexes: readonly string[],
  issuedAt: number,
  expiresAt: number,
): Promise<void> {
  const keys = sessionIndexes.length > 0 ? sessionIndexes.map((index) => keyOf(who, index)) : [keyOf(who)];
  await Promise.all(keys.map((key) => logouts.put(store, key, issuedAt, expiresAt)));
}

export async function wasLoggedOut(store: Store, who: Participant, issuedAt: number): Promise<boolean> {
  const times = await Promise.all([keyOf(who), keyOf(who, who.sessionIndex)].map((key) => logouts.get(store, key)));
  return times.some((time) => time !== undefined && issuedAt < time);
}
