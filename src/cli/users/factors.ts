import { formatInstant } from '../../base/text.js';
import type { Deployment, IdpEndpoint } from '../../config/model.js';
import { SignetError } from '../../errors.js';
import { invite } from '../../factors/changes.js';
import { isGloballyUnique } from '../../factors/ownership.js';
import { Vault } from '../../factors/vault.js';
import { dropPendingLoginsOf } from '../../sessions/pending-logins.js';
import { allSessions, type Session } from '../../sessions/sessions.js';
import type { Exchange } from '../../saml/exchange.js';
import type { User } from '../../users/source.js';
import { endpointNamed, loadOrFail } from '../load.js';
import { print, UsageError } from '../output.js';
import { endAndTell, idpsOf, printEnded } from './sessions.js';
import { withStore } from '../with-store.js';

export interface FactorOptions {
  readonly config: string;
  readonly endpoint?: string;
  readonly hours: number;
}

interface Holder {
  readonly idp: IdpEndpoint;
  readonly user: User;
}

/** An immutable ID such as "1" names the same person only within the same users. */
function isSamePerson(a: Holder, b: Holder): boolean {
  const [first, second] = [a, b].map(({ idp, user }) => idp.users.ownerOf(user.id).source);
  const [origin, otherOrigin] = [first, second].map((source) => source && 'origin' in source && source.origin);
  const hasSameUsers = first === second || (!!origin && origin === otherOrigin);
  return a.user.lastingId === b.user.lastingId && (hasSameUsers || isGloballyUnique(a.user.lastingId ?? ''));
}

/** The one person with this ID, at each IdP that keeps factors for them. */
async function holdersNamed(
  deployment: Deployment,
  name: string,
  endpoint: string | undefined,
): Promise<[Holder, ...Holder[]]> {
  const endpoints = endpoint ? [endpointNamed(deployment, endpoint)] : [...deployment.endpoints.values()];
  const idps = endpoints.filter((one) => one.role === 'idp').filter(({ secondFactor }) => secondFactor);
  if (idps.length === 0)
    throw new SignetError(
      'CONFIG_CONFLICT',
      `${endpoint ? `"${endpoint}" is no` : 'There is no'} IdP with secondFactor.`,
      { fix: 'Set secondFactor on the IdP.' },
    );
  const found = await Promise.all(idps.map(async (idp) => ({ idp, user: await idp.users.findEvenIfBlocked(name) })));
  const [first, ...more] = found.filter((one): one is Holder => one.user !== undefined);
  if (!first)
    throw new SignetError('PRINCIPAL_UNKNOWN', `There is no file or LDAP user "${name}". Nothing was changed.`, {
      fix: 'Give the user ID. For a source that is not the IdP’s main one, write KEY!NAME.',
    });
  if (more.some((other) => !isSamePerson(first, other)))
    throw new UsageError('That name means different people at different IdPs. Name one with --endpoint.');
  return [first, ...more];
}

async function printLink(
  { idp, user }: Holder,
  context: Pick<Exchange, 'store' | 'endpoints'>,
  hours: number,
): Promise<void> {
  const expiresAt = Date.now() + hours * 3_600_000;
  const link = await invite(idp, user, context, expiresAt);
  print(
    `With this link and the password, ${user.id} can add a first factor, once, until ${formatInstant(expiresAt)}:`,
    process.stderr,
  );
  print(link);
}

export async function inviteUser(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const holders = await holdersNamed(deployment, name, endpoint);
  const holder = holders.find(({ idp }) => idp.secondFactor?.enrolment === 'link') ?? holders[0];
  await withStore(deployment, {}, (store) => printLink(holder, { store, endpoints: deployment.endpoints }, hours));
}

/** Whoever has the lost phone may also have a session, so those end too. */
export async function resetFactors(name: string, { config, endpoint, hours }: FactorOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const holders = await holdersNamed(deployment, name, endpoint);
  const [holder] = holders;
  const { user } = holder;
  const belongsToUser = ({ endpointId, userId: id, lastingId }: Session): boolean => {
    const idp = idpsOf(deployment).find((one) => one.id === endpointId);
    // A session from before there were immutable IDs is tied to the name alone.
    if (lastingId === undefined) return holders.some((one) => one.idp === idp && one.user.id === id);
    return idp !== undefined && isSamePerson(holder, { idp, user: { id, lastingId, attributes: {} } });
  };
  await withStore(deployment, {}, async (store) => {
    const context = { store, endpoints: deployment.endpoints, now: Date.now() };
    for (const one of holders) {
      await new Vault(one.idp, context).reset(one.user, context.now);
      await dropPendingLoginsOf(one.idp, one.user.id, context);
    }
    print(`Removed the second factors and recovery codes of ${user.id}.`);
    const ids: string[] = [];
    for await (const session of allSessions(store)) if (belongsToUser(session)) ids.push(session.id);
    printEnded(user.id, await endAndTell(ids, deployment, store));
    const byLink = holders.find(({ idp }) => idp.secondFactor?.enrolment === 'link');
    if (byLink) await printLink(byLink, context, hours);
  });
}
