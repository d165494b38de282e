import type { Endpoint } from '../saml/endpoint.js';
import { ENTITY_FORMAT, type NameId, sameNameId } from '../saml/parts/name-id.js';
import {
  type Participant,
  participantsOf,
  sessionIndexesOf,
  sessionsByIndex,
  sessionsByNameId,
} from '../saml/sessions/participants.js';
import { sessionById } from '../saml/sessions/sessions.js';
import type { Store } from '../store/store.js';
import { SignetError } from '../util/errors.js';
import type { LogoutSubject } from './messages.js';

/**
 * The maximum number of sessions that are read by SessionIndex alone. SAML core 2.7.2 lets an IdP give many users the
 * same SessionIndex, and a few sessions are enough to see that an index is ambiguous.
 */
const MAX_SESSIONS_BY_INDEX = 20;

/** A validated LogoutRequest, with how it arrived. */
export interface LogoutRequestInfo extends LogoutSubject {
  readonly peer: string;
  readonly isSigned: boolean;
  /** The session of the browser that brought the request, if there is one. */
  readonly browserSessionId?: string;
}

export interface SessionMatch {
  /** The sessions to end. */
  readonly ids: readonly string[];
  /** Set if `ids` includes a session whose NameID differs from the request's. */
  readonly warning?: SignetError;
  /**
   * The error to report instead of Success, because a session that the request may refer to stays active. The sessions
   * in `ids` are ended even if this is set.
   */
  readonly refusal?: SignetError;
}

/** An active session, with the records of the peer's logins in it. Each record has a NameID and SessionIndexes. */
interface LiveSession {
  readonly id: string;
  readonly participations: readonly Participant[];
}

async function liveSessions(ids: readonly string[], peer: string, store: Store): Promise<LiveSession[]> {
  const found = await Promise.all(
    [...new Set(ids)].map(async (id) => {
      const participations = (await participantsOf(store, id)).filter((participant) => participant.peer === peer);
      return participations.length > 0 && (await sessionById(store, id)) ? [{ id, participations }] : [];
    }),
  );
  return found.flat();
}

/**
 * True if the NameID names an entity rather than a user. python3-saml sends the IdP's entity ID when its application
 * gives it no NameID.
 */
const isEntityNameId = ({ value, format }: NameId, endpoint: Endpoint, peer: string): boolean =>
  format === ENTITY_FORMAT || value === endpoint.entityId || value === peer;

/** The error quotes no NameID value, because the admin console shows it and must not name users. */
function mismatchError(
  description: string,
  { nameId, sessionIndexes }: LogoutRequestInfo,
  session: LiveSession | undefined,
): SignetError {
  const [issued] = session?.participations ?? [];
  const value =
    nameId.value === issued?.nameId?.value ? 'the same value as the login’s' : 'a different value from the login’s';
  return new SignetError('LOGOUT_SUBJECT_MISMATCH', description, {
    expected:
      issued &&
      `the NameID of the login, in the format ${issued.nameId?.format ?? 'unspecified'}, and its SessionIndex`,
    received: `a NameID with ${value}, in the format ${nameId.format ?? 'unspecified'}, and ${sessionIndexes.length} SessionIndex element(s)`,
  });
}

/**
 * Decides which sessions a LogoutRequest ends, and whether it may be answered with Success. A session matches exactly
 * if its NameID and SessionIndex agree with the request. A signed request also ends, with a warning, a session that it
 * identifies unambiguously although the NameID differs.
 */
export async function matchSessions(
  endpoint: Endpoint,
  request: LogoutRequestInfo,
  store: Store,
): Promise<SessionMatch> {
  const { peer, nameId, sessionIndexes, isSigned, browserSessionId } = request;
  const participant = { endpointId: endpoint.id, peer, nameId };
  // A null index stands for a login whose assertion had no SessionIndex.
  const hasRequestedIndex = ({ participations }: LiveSession): boolean =>
    participations.some((participation) =>
      sessionIndexesOf(participation).some((index) => index !== null && sessionIndexes.includes(index)),
    );
  const hasNameIdValue = ({ participations }: LiveSession): boolean =>
    participations.some((participation) => participation.nameId?.value === nameId.value);

  const sessionsWithNameIdValue = await liveSessions(
    await sessionsByNameId(store, participant, sessionIndexes),
    peer,
    store,
  );
  // An unsigned request, which anyone could have written, ends only the session of the browser that brings it.
  const exactMatches = sessionsWithNameIdValue.filter(
    ({ id, participations }) =>
      (isSigned || id === browserSessionId) &&
      participations.some((participation) => participation.nameId && sameNameId(participation.nameId, nameId)),
  );
  // Sessions are looked up by SessionIndex alone only if no NameID matched. After a match, any other session with the
  // same SessionIndex belongs to another user.
  const idsWithIndex =
    exactMatches.length > 0
      ? []
      : (await sessionsByIndex(store, participant, sessionIndexes)).slice(0, MAX_SESSIONS_BY_INDEX);
  // A near match has the request's NameID value, but differs in another part. For an unsigned request, a session counts
  // as a near match only if the request names its SessionIndex. The error status that a near match causes would
  // otherwise tell a stranger that the user is logged in. Exact matches are removed in the next step.
  const nearMatchIds = sessionsWithNameIdValue
    .filter((session) => hasRequestedIndex(session) || (isSigned && exactMatches.length === 0))
    .map(({ id }) => id);
  const otherIds = [...(browserSessionId ? [browserSessionId] : []), ...nearMatchIds, ...idsWithIndex].filter(
    (id) => !exactMatches.some((session) => session.id === id),
  );
  const otherSessions = await liveSessions(otherIds, peer, store);

  const nameIdIsEntity = isEntityNameId(nameId, endpoint, peer);
  const isUnambiguous = (session: LiveSession): boolean => {
    if (sessionIndexes.length === 0)
      return session.id === browserSessionId && (nameIdIsEntity || hasNameIdValue(session));
    return (
      hasRequestedIndex(session) &&
      (hasNameIdValue(session) || (nameIdIsEntity && (session.id === browserSessionId || idsWithIndex.length === 1)))
    );
  };
  const unambiguous = isSigned ? otherSessions.filter(isUnambiguous) : [];
  const ids = [...exactMatches, ...unambiguous].map(({ id }) => id);
  // The request gets an error status if it leaves the browser's own session active, or if it ends no session although
  // it might refer to one of `otherSessions`.
  const sessionLeftActive = otherSessions.find(
    (session) => !unambiguous.includes(session) && (session.id === browserSessionId || ids.length === 0),
  );
  // A request that names neither a user nor a session, and comes without a session cookie, also gets an error status. A
  // page in another site's frame sends no cookie, so a missing cookie does not prove that the user is logged out.
  const identifiesNothing = nameIdIsEntity && !browserSessionId && sessionIndexes.length === 0 && ids.length === 0;
  return {
    ids,
    warning:
      unambiguous[0] &&
      mismatchError(
        'The LogoutRequest’s NameID is not that of the login. The session that it clearly means was ended.',
        request,
        unambiguous[0],
      ),
    refusal:
      sessionLeftActive || identifiesNothing
        ? mismatchError(
            'The LogoutRequest does not identify a session unambiguously. A session that it may refer to is still active.',
            request,
            sessionLeftActive,
          )
        : undefined,
  };
}
