import type { Deployment } from '../../config/model.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { Browser } from '../../saml/context.js';
import { participantsOf } from '../../saml/sessions/participants.js';
import { dropPendingLoginsOfUser } from '../../saml/sessions/pending-logins.js';
import { allSessions, type Session } from '../../saml/sessions/sessions.js';
import { endSessionsAndReport, type SessionEndResult } from '../../slo/start.js';
import type { DurableStore, Store } from '../../store/store.js';
import { Checks } from '../../util/checks.js';
import { formatInstant, pluralize } from '../../util/text.js';
import { randomReference } from '../../util/tokens.js';
import { WorkBudget } from '../../util/work-budget.js';
import { loadEndpointsOnly, loadOrFail } from '../load.js';
import { print, printJson } from '../output.js';
import { withStore } from '../with-store.js';

export interface SessionOptions {
  readonly config: string;
  readonly user?: string;
  readonly json?: boolean;
}

/** A stand-in for the browser in a request context, because a command has none. */
const NO_BROWSER: Browser = {
  address: '',
  isNavigating: false,
  languages: [],
  description: '',
  cookie: () => undefined,
  setCookie: () => undefined,
  browserToken: () => '',
  isTokenOfThisBrowser: () => false,
};

/**
 * Returns the sessions with exactly this user ID, or all sessions if no ID is given. Similar user IDs that have
 * sessions are printed as notes, so that a typing error is not mistaken for "no sessions".
 */
async function sessionsOf(user: string | undefined, store: DurableStore): Promise<Session[]> {
  const found = [] as Session[];
  const similarIds = new Set<string>();
  const wantedId = user?.normalize();
  const lowerCaseId = user?.normalize().toLowerCase();
  for await (const session of allSessions(store)) {
    const id = session.userId.normalize();
    if (wantedId === undefined || id === wantedId) found.push(session);
    // A similar ID differs only in case, or by a prefix such as "ldap!" that names the user's source.
    else if (`!${id.toLowerCase()}`.endsWith(`!${lowerCaseId}`)) similarIds.add(session.userId);
  }
  for (const userId of similarIds)
    print(`Note: ${JSON.stringify(userId)} is another user ID, and has sessions too.`, process.stderr);
  return found.sort(
    (a, b) => a.userId.localeCompare(b.userId) || a.endpointId.localeCompare(b.endpointId) || a.expiresAt - b.expiresAt,
  );
}

export async function listSessions({ config, user, json }: SessionOptions): Promise<void> {
  const { deployment } = await loadEndpointsOnly(config);
  const sessions = await withStore(deployment, {}, async (store) => {
    const views = [];
    for (const { id, endpointId, userId, expiresAt } of await sessionsOf(user, store)) {
      const peers = [...new Set((await participantsOf(store, id)).map(({ peer }) => peer))];
      // An endpoint ID is the role, a colon, and the key of the endpoint in the configuration, as in "idp:main".
      const [, role = '', endpoint = ''] = /^(\w+):(.*)$/s.exec(endpointId) ?? [];
      views.push({ user: userId, endpoint, role, expiresAt: formatInstant(expiresAt), peers });
    }
    return views;
  });
  if (json) return printJson({ sessions });
  for (const { user: userId, endpoint, role, expiresAt, peers } of sessions)
    print([
      `${userId} at ${role === 'idp' ? 'IdP' : 'SP'} "${endpoint}", until ${expiresAt}`,
      ...peers.map((peer) => `  ${peer}`),
    ]);
  print(`${pluralize(sessions.length, 'session')}.`);
}

export const idpsOf = ({ endpoints }: Deployment): IdpEndpoint[] =>
  [...endpoints.values()].filter((endpoint) => endpoint.role === 'idp');

/** Ends the sessions, and sends a LogoutRequest to each of their participants that offers SOAP logout. */
export function endSessionsAndNotify(
  sessionIds: readonly string[],
  { endpoints, server }: Deployment,
  store: Store,
): Promise<SessionEndResult> {
  return endSessionsAndReport(sessionIds, {
    now: Date.now(),
    clock: Date.now,
    checks: new Checks(),
    audit: {},
    budget: new WorkBudget(server.limits),
    store,
    browser: NO_BROWSER,
    endpoints,
    reference: randomReference(),
  });
}

export function printEndedSessions(user: string | undefined, { ended: endedCount, peers }: SessionEndResult): void {
  print(`Ended ${pluralize(endedCount, 'session')} of ${user}.`);
  // The result "partial" means that the peer logged the user out, but that some of its own participants did not.
  for (const { entityId, result, cause } of peers)
    print(
      result === 'confirmed'
        ? `  Logged out of ${entityId}`
        : `  May still be logged in ${result === 'partial' ? 'behind' : 'to'} ${entityId}. ${cause}`,
    );
}

export async function endUserSessions({ config, user = '', json }: SessionOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const result = await withStore(deployment, {}, async (store) => {
    // Logins that are waiting for a second factor are dropped first, so that none of them becomes a session after the
    // sessions have been listed.
    for (const idp of idpsOf(deployment))
      if (idp.secondFactor) await dropPendingLoginsOfUser(idp, user, { store, now: Date.now() });
    return endSessionsAndNotify(
      (await sessionsOf(user, store)).map(({ id }) => id),
      deployment,
      store,
    );
  });
  if (json) printJson(result);
  else printEndedSessions(user, result);
}
