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
 * SAML core 2.7.2 lets an IdP give many users the same SessionIndex. Reading a few sessions is enough to see that an
 * index is ambiguous.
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
  /** Set if a session was ended although its NameID differs from the request's. */
  readonly warning?: SignetError;
  /** Set if the status must not be Success, because a session that the request may refer to is still active. */
  readonly refusal?: SignetError;
}

/** An active session, with the peer's participant records in it. */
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
const namesNoUser = ({ value, format }: NameId, endpoint: Endpoint, peer: string): boolean =>
  format === ENTITY_FORMAT || value === endpoint.entityId || value === peer;

/** The error quotes no NameID value, because the console shows it and must not name users. */
function mismatchError(
  outcome: string,
  { nameId, sessionIndexes }: LogoutRequestInfo,
  session: LiveSession | undefined,
): SignetError {
  const [issued] = session?.participations ?? [];
  const value = nameId.value === issued?.nameId?.value ? 'the same value' : 'another value';
  return new SignetError('LOGOUT_SUBJECT_MISMATCH', outcome, {
    expected:
      issued &&
      `the NameID of the login, in the format ${issued.nameId?.format ?? 'unspecified'}, and its SessionIndex`,
    received: `a NameID with ${value}, in the format ${nameId.format ?? 'unspecified'}, and ${sessionIndexes.length} SessionIndex`,
  });
}

/** Decides which sessions a LogoutRequest ends, and whether Success would be true afterwards. */
export async function matchSessions(
  endpoint: Endpoint,
  request: LogoutRequestInfo,
  store: Store,
): Promise<SessionMatch> {
  const { peer, nameId, sessionIndexes, isSigned, browserSessionId: ownId } = request;
  const participant = { endpointId: endpoint.id, peer, nameId };
  const hasIndex = ({ participations }: LiveSession): boolean =>
    participations.some((participation) =>
      sessionIndexesOf(participation).some((index) => index !== null && sessionIndexes.includes(index)),
    );
  const hasValue = ({ participations }: LiveSession): boolean =>
    participations.some((participation) => participation.nameId?.value === nameId.value);

  const byValue = await liveSessions(await sessionsByNameId(store, participant, sessionIndexes), peer, store);
  // An unsigned request, which anyone could have written, ends only the session of the browser that brings it.
  const exactMatches = byValue.filter(
    ({ id, participations }) =>
      (isSigned || id === ownId) &&
      participations.some((participation) => participation.nameId && sameNameId(participation.nameId, nameId)),
  );
  // If the NameID matched, any other session with the same SessionIndex belongs to another user.
  const byIndex =
    exactMatches.length > 0
      ? []
      : (await sessionsByIndex(store, participant, sessionIndexes)).slice(0, MAX_SESSIONS_BY_INDEX);
  // The response to an unsigned request must not reveal whether a user is logged in elsewhere.
  const nearMatches = byValue
    .filter((session) => hasIndex(session) || (isSigned && exactMatches.length === 0))
    .map(({ id }) => id);
  const otherIds = [...(ownId ? [ownId] : []), ...nearMatches, ...byIndex].filter(
    (id) => !exactMatches.some((session) => session.id === id),
  );
  const others = await liveSessions(otherIds, peer, store);

  const isAnonymous = namesNoUser(nameId, endpoint, peer);
  const isUnambiguous = (session: LiveSession): boolean => {
    if (sessionIndexes.length === 0) return session.id === ownId && (isAnonymous || hasValue(session));
    return hasIndex(session) && (hasValue(session) || (isAnonymous && (session.id === ownId || byIndex.length === 1)));
  };
  const unambiguous = isSigned ? others.filter(isUnambiguous) : [];
  const ids = [...exactMatches, ...unambiguous].map(({ id }) => id);
  const remaining = others.find(
    (session) => !unambiguous.includes(session) && (session.id === ownId || ids.length === 0),
  );
  // A browser in another site's frame sends no cookie, so a missing cookie does not prove that the user is logged out.
  const identifiesNothing = isAnonymous && !ownId && sessionIndexes.length === 0 && ids.length === 0;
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
      remaining || identifiesNothing
        ? mismatchError(
            'The LogoutRequest does not clearly name the session that it may mean, so that session goes on.',
            request,
            remaining,
          )
        : undefined,
  };
}
