import { SignetError } from '../errors.js';
import type { Endpoint } from '../saml/endpoint.js';
import { ENTITY_FORMAT, type NameId, sameNameId } from '../saml/parts/name-id.js';
import {
  indexesOf,
  type Participant,
  participantsOf,
  sessionsByIndex,
  sessionsByNameId,
} from '../sessions/participants.js';
import { sessionById } from '../sessions/sessions.js';
import type { Store } from '../store/store.js';
import type { LogoutSubject } from './messages.js';

/** SAML core 2.7.2 lets an IdP give many users the same SessionIndex. A few of those sessions are enough to show that. */
const MAX_SESSIONS_BY_INDEX = 20;

/** A LogoutRequest that has been admitted, and the way that it came. */
export interface LogoutOrder extends LogoutSubject {
  readonly peer: string;
  readonly isSigned: boolean;
  /** The session of the browser that brought the request, if there is one. */
  readonly browserSessionId?: string;
}

export interface Match {
  /** The sessions to end. */
  readonly ids: readonly string[];
  /** Why one of them was ended although its NameID is not the request’s. */
  readonly warning?: SignetError;
  /** Why the answer must not be Success: a session that the request may mean goes on. */
  readonly refusal?: SignetError;
}

/** A live session, with the peer’s part in it. */
interface Candidate {
  readonly id: string;
  readonly parts: readonly Participant[];
}

async function liveCandidates(ids: readonly string[], peer: string, store: Store): Promise<Candidate[]> {
  const found = await Promise.all(
    [...new Set(ids)].map(async (id) => {
      const parts = (await participantsOf(store, id)).filter((participant) => participant.peer === peer);
      return parts.length > 0 && (await sessionById(store, id)) ? [{ id, parts }] : [];
    }),
  );
  return found.flat();
}

/** python3-saml sends the IdP’s entity ID when its application gives it no NameID. That names no user. */
const namesNoUser = ({ value, format }: NameId, endpoint: Endpoint, peer: string): boolean =>
  format === ENTITY_FORMAT || value === endpoint.entityId || value === peer;

/** It quotes no NameID value, because the console shows it and names no users. */
function mismatch(
  outcome: string,
  { nameId, sessionIndexes }: LogoutOrder,
  candidate: Candidate | undefined,
): SignetError {
  const [issued] = candidate?.parts ?? [];
  const value = nameId.value === issued?.nameId?.value ? 'the same value' : 'another value';
  return new SignetError('LOGOUT_SUBJECT_MISMATCH', outcome, {
    expected:
      issued &&
      `the NameID of the login, in the format ${issued.nameId?.format ?? 'unspecified'}, and its SessionIndex`,
    received: `a NameID with ${value}, in the format ${nameId.format ?? 'unspecified'}, and ${sessionIndexes.length} SessionIndex`,
  });
}

/** Decides which sessions a LogoutRequest ends, and whether Success would be true afterwards. */
export async function matchSessions(endpoint: Endpoint, order: LogoutOrder, store: Store): Promise<Match> {
  const { peer, nameId, sessionIndexes, isSigned, browserSessionId: ownId } = order;
  const who = { endpointId: endpoint.id, peer, nameId };
  const hasIndex = ({ parts }: Candidate): boolean =>
    parts.some((part) => indexesOf(part).some((index) => index !== null && sessionIndexes.includes(index)));
  const hasValue = ({ parts }: Candidate): boolean => parts.some((part) => part.nameId?.value === nameId.value);

  const byValue = await liveCandidates(await sessionsByNameId(store, who, sessionIndexes), peer, store);
  // A request that anyone could have written ends only the session of the browser that brings it.
  const named = byValue.filter(
    ({ id, parts }) =>
      (isSigned || id === ownId) && parts.some((part) => part.nameId && sameNameId(part.nameId, nameId)),
  );
  // Once the NameID has found its sessions, an equal SessionIndex elsewhere is another user’s.
  const indexed =
    named.length > 0 ? [] : (await sessionsByIndex(store, who, sessionIndexes)).slice(0, MAX_SESSIONS_BY_INDEX);
  // The answer to an unsigned request must not show whether a user is logged in elsewhere.
  const similar = byValue.filter((one) => hasIndex(one) || (isSigned && named.length === 0)).map(({ id }) => id);
  const otherIds = [...(ownId ? [ownId] : []), ...similar, ...indexed].filter(
    (id) => !named.some((one) => one.id === id),
  );
  const others = await liveCandidates(otherIds, peer, store);

  const isAnonymous = namesNoUser(nameId, endpoint, peer);
  const isClearlyMeant = (one: Candidate): boolean => {
    if (sessionIndexes.length === 0) return one.id === ownId && (isAnonymous || hasValue(one));
    return hasIndex(one) && (hasValue(one) || (isAnonymous && (one.id === ownId || indexed.length === 1)));
  };
  const meant = isSigned ? others.filter(isClearlyMeant) : [];
  const ids = [...named, ...meant].map(({ id }) => id);
  const left = others.find((one) => !meant.includes(one) && (one.id === ownId || ids.length === 0));
  // A browser in another site’s frame sends no cookie, so the lack of one does not show that it is logged out.
  const identifiesNothing = isAnonymous && !ownId && sessionIndexes.length === 0 && ids.length === 0;
  return {
    ids,
    warning:
      meant[0] &&
      mismatch(
        'The LogoutRequest’s NameID is not that of the login. The session that it clearly means was ended.',
        order,
        meant[0],
      ),
    refusal:
      left || identifiesNothing
        ? mismatch(
            'The LogoutRequest does not clearly name the session that it may mean, so that session goes on.',
            order,
            left,
          )
        : undefined,
  };
}
