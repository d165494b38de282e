import type { Store } from '../../store/store.js';
import { linkedSessionIds, type Participant, participantsOf, removeParticipant } from './participants.js';
import { type Session, takeSession } from './sessions.js';

interface EndedSessions {
  readonly sessions: readonly Session[];
  readonly participants: readonly Participant[];
}

/**
 * Ends sessions, and returns them with their participants, the peers that must be told of the logout. Linked sessions
 * end too: a proxied login links this server's IdP session to the SP session that it is based on.
 */
export async function endSessions(store: Store, ids: readonly string[]): Promise<EndedSessions> {
  const queue = new Set(ids);
  const participants: Participant[] = [];
  const sessions: Session[] = [];
  // Iterating over a Set also visits the IDs that are added during the loop.
  for (const id of queue) {
    // The session is removed first, so that a concurrent login either sees that the session is gone, or has already
    // added its SP to the participants that are read below.
    const session = await takeSession(store, id);
    if (!session) continue;
    sessions.push(session);
    const [sessionParticipants, linkedIds] = await Promise.all([
      participantsOf(store, id),
      linkedSessionIds(store, id),
    ]);
    await Promise.all(sessionParticipants.map((participant) => removeParticipant(store, id, participant)));
    participants.push(...sessionParticipants);
    for (const linkedId of linkedIds) queue.add(linkedId);
  }
  return { sessions, participants };
}
