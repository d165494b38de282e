import type { Deployment } from '../../config/model.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { Browser } from '../../saml/context.js';
import { participantsOf } from '../../saml/sessions/participants.js';
import { dropPendingLoginsOf } from '../../saml/sessions/pending-logins.js';
import { allSessions, type Session } from '../../saml/sessions/sessions.js';
import type { ParticipantResult } from '../../slo/propagate.js';
import { logOutWithoutBrowser } from '../../slo/single-logout-service.js';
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

const NO_BROWSER: Browser = {
  address: '',
  isNavigating: false,
  languages: [],
  description: '',
  cookie: () => undefined,
  setCookie: () => undefined,
  bindingToken: () => '',
  isValidBinding: () => false,
};

/**
 * The user ID must match exactly. Similar IDs are pointed out, so that a typing error is not mistaken for "no
 * sessions".
 */
async function sessionsOf(user: string | undefined, store: DurableStore): Promise<Session[]> {
  const found = [] as Session[];
  const similar = new Set<string>();
  const wanted = user?.normalize();
  const folded = user?.normalize().toLowerCase();
  for await (const session of allSessions(store)) {
    const id = session.userId.normalize();
    if (wanted === undefined || id === wanted) found.push(session);
    else if (`!${id.toLowerCase()}`.endsWith(`!${folded}`)) similar.add(session.userId);
  }
  for (const userId of similar)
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

interface SessionEndResult {
  readonly ended: number;
  readonly peers: readonly { entityId: string; result: ParticipantResult['result']; cause?: string }[];
}

export const idpsOf = ({ endpoints }: Deployment): IdpEndpoint[] =>
  [...endpoints.values()].filter((endpoint) => endpoint.role === 'idp');

export async function endSessionsAndNotify(
  ids: readonly string[],
  { endpoints, server }: Deployment,
  store: Store,
): Promise<SessionEndResult> {
  const checks = new Checks();
  const context = {
    now: Date.now(),
    clock: Date.now,
    checks,
    audit: {},
    budget: new WorkBudget(server.limits),
    store,
    browser: NO_BROWSER,
    endpoints,
    reference: randomReference(),
  };
  const { ended, verdicts } = await logOutWithoutBrowser(ids, context);
  // There is one check for each participant's result, in the same order.
  const peers = verdicts.map(({ entityId, result, note }, at) => ({
    entityId,
    result,
    cause: checks.entries[at]?.message ?? note,
  }));
  return { ended: ended.filter(({ id }) => ids.includes(id)).length, peers };
}

export function printEnded(user: string | undefined, { ended, peers }: SessionEndResult): void {
  print(`Ended ${pluralize(ended, 'session')} of ${user}.`);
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
    // Pending logins are dropped first, so that none becomes a session after the sessions have been listed.
    for (const idp of idpsOf(deployment))
      if (idp.secondFactor) await dropPendingLoginsOf(idp, user, { store, now: Date.now() });
    return endSessionsAndNotify(
      (await sessionsOf(user, store)).map(({ id }) => id),
      deployment,
      store,
    );
  });
  if (json) printJson(result);
  else printEnded(user, result);
}
