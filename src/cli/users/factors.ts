import { createInvitation } from '../../authn/mfa/changes.js';
import { FactorStore } from '../../authn/mfa/factor-store.js';
import { isGloballyUnique } from '../../authn/mfa/ownership.js';
import type { User } from '../../authn/sources/source.js';
import type { Deployment } from '../../config/model.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { RequestContext } from '../../saml/context.js';
import { dropPendingLoginsOfUser } from '../../saml/sessions/pending-logins.js';
import { allSessions, type Session } from '../../saml/sessions/sessions.js';
import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { endpointNamed, loadOrFail } from '../load.js';
import { print, UsageError } from '../output.js';
import { withStore } from '../with-store.js';
import { endSessionsAndNotify, idpsOf, printEnded } from './sessions.js';

export interface FactorOptions {
  readonly config: string;
  readonly endpoint?: string;
  readonly hours: number;
}

interface UserAtIdp {
  readonly idp: IdpEndpoint;
  readonly user: User;
}

/**
 * True if both users have the same immutable ID, and either come from the same file or directory or have a globally
 * unique ID. An ID such as "1" may belong to different people in different sources.
 */
function areSamePerson(a: UserAtIdp, b: UserAtIdp): boolean {
  const [first, second] = [a, b].map(({ idp, user }) => idp.users.sourceOf(user.id).source);
  const [origin, otherOrigin] = [first, second].map((source) => source && 'origin' in source && source.origin);
  const shareUserSource = first === second || (!!origin && origin === otherOrigin);
  return a.user.immutableId === b.user.immutableId && (shareUserSource || isGloballyUnique(a.user.immutableId ?? ''));
}

/**
 * Looks up the user ID at each IdP that has second factors. Throws unless it finds a user, and every match is the same
 * person.
 */
async function findUserAtIdps(
  deployment: Deployment,
  name: string,
  endpoint: string | undefined,
): Promise<[UserAtIdp, ...UserAtIdp[]]> {
  const endpoints = endpoint ? [endpointNamed(deployment, endpoint)] : [...deployment.endpoints.values()];
  const idps = endpoints.filter((candidate) => candidate.role === 'idp').filter(({ secondFactor }) => secondFactor);
  if (idps.length === 0)
    throw new SignetError(
      'CONFIG_CONFLICT',
      `${endpoint ? `"${endpoint}" is no` : 'There is no'} IdP with secondFactor.`,
      { fix: 'Set secondFactor on the IdP.' },
    );
  const found = await Promise.all(idps.map(async (idp) => ({ idp, user: await idp.users.findEvenIfBlocked(name) })));
  const [first, ...otherMatches] = found.filter((match): match is UserAtIdp => match.user !== undefined);
  if (!first)
    throw new SignetError('PRINCIPAL_UNKNOWN', `There is no file or LDAP user "${name}". Nothing was changed.`, {
      fix: 'Give the user ID. For a source that is not the IdP’s main one, write KEY!NAME.',
    });
  if (otherMatches.some((other) => !areSamePerson(first, other)))
    throw new UsageError('That name means different people at different IdPs. Name one with --endpoint.');
  return [first, ...otherMatches];
}

async function createAndPrintInvitation(
  { idp, user }: UserAtIdp,
  context: Pick<RequestContext, 'store' | 'endpoints'>,
  hours: number,
): Promise<void> {
  const expiresAt = Date.now() + hours * 3_600_000;
  const link = await createInvitation(idp, user, context, expiresAt);
  print(
    `With this link and the password, ${user.id} can add a first factor, once, until ${formatInstant(expiresAt)}:`,
    process.stderr,
  );
  print(link);
}

export async function inviteUser(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const accounts = await findUserAtIdps(deployment, name, endpoint);
  const account = accounts.find(({ idp }) => idp.secondFactor?.enrolment === 'link') ?? accounts[0];
  await withStore(deployment, {}, (store) =>
    createAndPrintInvitation(account, { store, endpoints: deployment.endpoints }, hours),
  );
}

/** Removes a user's factors and ends their sessions, because whoever has the lost phone may also have a session. */
export async function resetFactors(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const accounts = await findUserAtIdps(deployment, name, endpoint);
  const [account] = accounts;
  const { user } = account;
  const belongsToUser = ({ endpointId, userId: id, immutableId }: Session): boolean => {
    const idp = idpsOf(deployment).find((candidate) => candidate.id === endpointId);
    // A session from before immutable IDs existed is matched by name alone.
    if (immutableId === undefined)
      return accounts.some((idpAccount) => idpAccount.idp === idp && idpAccount.user.id === id);
    return idp !== undefined && areSamePerson(account, { idp, user: { id, immutableId, attributes: {} } });
  };
  await withStore(deployment, {}, async (store) => {
    const context = { store, endpoints: deployment.endpoints, now: Date.now() };
    for (const idpAccount of accounts) {
      await new FactorStore(idpAccount.idp, context).reset(idpAccount.user, context.now);
      await dropPendingLoginsOfUser(idpAccount.idp, idpAccount.user.id, context);
    }
    print(`Removed the second factors and recovery codes of ${user.id}.`);
    const sessionIds: string[] = [];
    for await (const session of allSessions(store)) if (belongsToUser(session)) sessionIds.push(session.id);
    printEnded(user.id, await endSessionsAndNotify(sessionIds, deployment, store));
    const accountNeedingLink = accounts.find(({ idp }) => idp.secondFactor?.enrolment === 'link');
    if (accountNeedingLink) await createAndPrintInvitation(accountNeedingLink, context, hours);
  });
}
