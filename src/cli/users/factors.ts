import { createInvitation } from '../../authn/mfa/changes.js';
import { FactorStore } from '../../authn/mfa/factor-store.js';
import { isGloballyUnique } from '../../authn/mfa/ownership.js';
import type { User } from '../../authn/sources/source.js';
import type { Deployment } from '../../config/model.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { RequestContext } from '../../saml/context.js';
import { dropPendingLoginsOf } from '../../saml/sessions/pending-logins.js';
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

/** An immutable ID such as "1" identifies the same person only within the same file or directory. */
function areSamePerson(a: UserAtIdp, b: UserAtIdp): boolean {
  const [first, second] = [a, b].map(({ idp, user }) => idp.users.sourceOf(user.id).source);
  const [origin, otherOrigin] = [first, second].map((source) => source && 'origin' in source && source.origin);
  const hasSameUsers = first === second || (!!origin && origin === otherOrigin);
  return a.user.immutableId === b.user.immutableId && (hasSameUsers || isGloballyUnique(a.user.immutableId ?? ''));
}

/** Finds the one person with this user ID at each IdP that has second factors. */
async function findUserAtIdps(
  deployment: Deployment,
  name: string,
  endpoint: string | undefined,
): Promise<[UserAtIdp, ...UserAtIdp[]]> {
  const endpoints = endpoint ? [endpointNamed(deployment, endpoint)] : [...deployment.endpoints.values()];
  const idps = endpoints.filter((one) => one.role === 'idp').filter(({ secondFactor }) => secondFactor);
  if (idps.length === 0)
    throw new SignetError(
      'CONFIG_CONFLICT',
      `${endpoint ? `"${endpoint}" is no` : 'There is no'} IdP with secondFactor.`,
      { fix: 'Set secondFactor on the IdP.' },
    );
  const found = await Promise.all(idps.map(async (idp) => ({ idp, user: await idp.users.findEvenIfBlocked(name) })));
  const [first, ...more] = found.filter((one): one is UserAtIdp => one.user !== undefined);
  if (!first)
    throw new SignetError('PRINCIPAL_UNKNOWN', `There is no file or LDAP user "${name}". Nothing was changed.`, {
      fix: 'Give the user ID. For a source that is not the IdP’s main one, write KEY!NAME.',
    });
  if (more.some((other) => !areSamePerson(first, other)))
    throw new UsageError('That name means different people at different IdPs. Name one with --endpoint.');
  return [first, ...more];
}

async function printLink(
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
  await withStore(deployment, {}, (store) => printLink(account, { store, endpoints: deployment.endpoints }, hours));
}

/** Removes a user's factors and ends their sessions, because whoever has the lost phone may also have a session. */
export async function resetFactors(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const accounts = await findUserAtIdps(deployment, name, endpoint);
  const [account] = accounts;
  const { user } = account;
  const belongsToUser = ({ endpointId, userId: id, immutableId }: Session): boolean => {
    const idp = idpsOf(deployment).find((one) => one.id === endpointId);
    // A session from before immutable IDs existed is matched by name alone.
    if (immutableId === undefined) return accounts.some((one) => one.idp === idp && one.user.id === id);
    return idp !== undefined && areSamePerson(account, { idp, user: { id, immutableId, attributes: {} } });
  };
  await withStore(deployment, {}, async (store) => {
    const context = { store, endpoints: deployment.endpoints, now: Date.now() };
    for (const one of accounts) {
      await new FactorStore(one.idp, context).reset(one.user, context.now);
      await dropPendingLoginsOf(one.idp, one.user.id, context);
    }
    print(`Removed the second factors and recovery codes of ${user.id}.`);
    const ids: string[] = [];
    for await (const session of allSessions(store)) if (belongsToUser(session)) ids.push(session.id);
    printEnded(user.id, await endSessionsAndNotify(ids, deployment, store));
    const byLink = accounts.find(({ idp }) => idp.secondFactor?.enrolment === 'link');
    if (byLink) await printLink(byLink, context, hours);
  });
}
