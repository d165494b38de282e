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
import { endSessionsAndNotify, idpsOf, printEndedSessions } from './sessions.js';

export interface FactorOptions {
  readonly config: string;
  readonly endpoint?: string;
  /** How long an enrolment link stays valid. */
  readonly hours: number;
}

interface UserAtIdp {
  readonly idp: IdpEndpoint;
  readonly user: User;
}

/**
 * True if both users have the same immutable ID (an ID that survives a rename). If the users come from different files
 * or LDAP directories, the ID must also be globally unique, like a UUID, because an ID such as "1" could be in both.
 */
function areSamePerson(a: UserAtIdp, b: UserAtIdp): boolean {
  const [sourceA, sourceB] = [a, b].map(({ idp, user }) => idp.users.sourceOf(user.id).source);
  // A user source's `origin` identifies its file or directory, which several configured sources can share.
  const [originA, originB] = [sourceA, sourceB].map((source) => source && 'origin' in source && source.origin);
  const shareUserSource = sourceA === sourceB || (!!originA && originA === originB);
  return a.user.immutableId === b.user.immutableId && (shareUserSource || isGloballyUnique(a.user.immutableId ?? ''));
}

/**
 * Looks up the user ID `name` at each IdP that has second factors, or only at `endpoint` if one is given. Throws if no
 * IdP has the user, or if the ID means different people at different IdPs.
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

/** Prints a one-time link with which the user can enrol a second factor, provided that they have none yet. */
export async function inviteUser(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const accounts = await findUserAtIdps(deployment, name, endpoint);
  // An IdP with `enrolment: 'link'` is preferred, because there the password alone is not enough to enrol.
  const account = accounts.find(({ idp }) => idp.secondFactor?.enrolment === 'link') ?? accounts[0];
  await withStore(deployment, {}, (store) =>
    createAndPrintInvitation(account, { store, endpoints: deployment.endpoints }, hours),
  );
}

/**
 * Removes a user's second factors, for example after the loss of a phone. It also ends the user's sessions and the
 * logins that are waiting for a second factor, because whoever has the phone might have logged in with it.
 */
export async function resetFactors(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const accounts = await findUserAtIdps(deployment, name, endpoint);
  const [account] = accounts;
  const { user } = account;
  const belongsToUser = ({ endpointId, userId: id, immutableId }: Session): boolean => {
    const idp = idpsOf(deployment).find((candidate) => candidate.id === endpointId);
    // A session that records no immutable ID can only be matched by its IdP and user ID.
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
    printEndedSessions(user.id, await endSessionsAndNotify(sessionIds, deployment, store));
    // At an IdP with `enrolment: 'link'`, the user cannot enrol again without a new link.
    const accountNeedingLink = accounts.find(({ idp }) => idp.secondFactor?.enrolment === 'link');
    if (accountNeedingLink) await createAndPrintInvitation(accountNeedingLink, context, hours);
  });
}
