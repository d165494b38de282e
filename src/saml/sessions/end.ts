import type { Store } from '../../store/store.js';
import { linkedSessionIds, type Participant, participantsOf, removeParticipant } from './participants.js';
import { type Session, takeSession } from './sessions.js';

interface EndedSessions {
  readonly sessions: readonly Session[];
  readonly participants: readonly Participant[];
}

/** Ends sessions and the sessions linked to them, and returns the participants that must be notified. */
export async function endSessions(store: Store, ids: readonly string[]): Promise<EndedSessions> {
  const queue = new Set(ids);
  const participants: Participant[] = [];
  const sessions: Session[] = [];
  for (const id of queue) {
    // The session is removed first, so that a concurrent login either sees that it is gone or is already among the
    // participants.
    const session = await takeSession(store, id);
    if (!session) continue;
    sessions.push(session);
    const [own, linked] = await Promise.all([participantsOf(store, id), linkedSessionIds(store, id)]);
    await Promise.all(own.map((participant) => removeParticipant(store, id, participant)));
    participants.push(...own);
    for (const other of linked) queue.add(other);
  }
  return { sessions, participants };
}
