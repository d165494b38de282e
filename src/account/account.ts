import { digestOf } from '../base/tokens.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { isFresh, objectionToChange } from '../factors/changes.js';
import { creationOptions, type PasskeyOptions } from '../factors/passkeys.js';
import type { Factors } from '../factors/records.js';
import { Vault } from '../factors/vault.js';
import { type Consent, consentsOf } from '../idp/consent.js';
import { type Authentication, currentLogin, type IdpSession, type Login, shownName } from '../idp/session.js';
import { CHANGE_ACCOUNT, SEE_ACCOUNT, urlOf } from '../login/goal.js';
import { owesFactor } from '../login/policy.js';
import { type Progress, progressIn } from '../login/progress.js';
import { displayNameOf } from '../peers/peer.js';
import type { Exchange } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound/messages.js';
import { participantsOf } from '../sessions/participants.js';
import { sessionsOfUser } from '../sessions/sessions.js';
import type { Store } from '../store/store.js';
import { isAbout, type User } from '../users/source.js';

interface OwnSession {
  /** Not its id, from which the SPs’ session indexes derive. */
  readonly name: string;
  readonly isCurrent: boolean;
  readonly client?: string;
  readonly since: number;
  readonly applications: readonly string[];
}

export interface FactorsView {
  readonly factors: Factors;
  /** The user has none, and may add the first only with a link. */
  readonly needsLink: boolean;
  readonly passkey?: PasskeyOptions;
}

export interface Account {
  readonly kind: 'account';
  readonly user: string;
  readonly csrf: string;
  /** The login is fresh, and has shown a factor if there is one. */
  readonly mayChange: boolean;
  /** Absent where the IdP keeps no factors for this user. */
  readonly own?: FactorsView;
  readonly sessions: readonly OwnSession[];
  readonly consents: readonly Consent[];
  readonly error?: SignetError;
  /** The SPs that could not be logged out of a session that has just been ended. */
  readonly stillLoggedIn?: readonly string[];
}

export type Visitor = Progress & Login;

export const logInFor = (idp: IdpEndpoint, handle: string): Delivery => redirectTo(urlOf(idp, { handle }));

/** Undefined unless the browser has a session that the IdP’s policy counts. */
export async function visitorOf(idp: IdpEndpoint, exchange: Exchange): Promise<Visitor | undefined> {
  const login = await currentLogin(idp, exchange);
  exchange.audit.user = login?.user.id;
  const visitor = login && progressIn(login);
  return visitor && !(await owesFactor(idp, visitor, exchange)) ? visitor : undefined;
}

/** A form works only in the session that it was shown in. */
export const accountPurpose = ({ session }: Visitor): string => `account ${session.id}`;

export const sessionName = ({ id }: IdpSession): string => digestOf('account', id);

export async function ownSessions(idp: IdpEndpoint, user: User, store: Store): Promise<IdpSession[]> {
  const sessions = await sessionsOfUser<Authentication>(idp, user.id, store);
  return sessions.filter((session) => isAbout(session, user)).sort((a, b) => b.data.instant - a.data.instant);
}

async function describeSessions(idp: IdpEndpoint, visitor: Visitor, { store }: Exchange): Promise<OwnSession[]> {
  const view = async (session: IdpSession): Promise<OwnSession> => {
    const entityIds = (await participantsOf(store, session.id)).map(({ peer }) => peer);
    await Promise.all(entityIds.flatMap((entityId) => idp.peers.load(entityId) ?? []));
    const peers = entityIds.flatMap((entityId) => idp.peers.get(entityId) ?? []);
    const { client, instant: since } = session.data;
    return {
      name: sessionName(session),
      isCurrent: session.id === visitor.session.id,
      client,
      since,
      applications: [...new Set(peers.map(displayNameOf))],
    };
  };
  const views = await Promise.all((await ownSessions(idp, visitor.user, store)).map(view));
  return views.sort((a, b) => Number(b.isCurrent) - Number(a.isCurrent));
}

interface Standing {
  readonly isFresh: boolean;
  readonly factors?: Factors;
  /** Why they may not change their factors. */
  readonly objection?: SignetError;
}

export async function standingOf(idp: IdpEndpoint, visitor: Visitor, exchange: Exchange): Promise<Standing> {
  const { user, authentication } = visitor;
  if (!idp.secondFactor || authentication.upstream) return { isFresh: isFresh(authentication.instant, exchange.now) };
  const factors = await new Vault(idp, exchange).of(user);
  const objection = objectionToChange(idp, factors, visitor, exchange);
  return { isFresh: objection?.code !== 'FRESH_LOGIN_NEEDED', factors, objection };
}

export async function accountOf(idp: IdpEndpoint, visitor: Visitor, exchange: Exchange): Promise<Account> {
  const { isFresh: mayChange, factors, objection } = await standingOf(idp, visitor, exchange);
  const [{ user }, policy, csrf] = [visitor, idp.secondFactor, exchange.browser.proof(accountPurpose(visitor))];
  const passkey =
    factors && policy?.allowsPasskeys && !objection
      ? creationOptions({ idp, policy, csrf, now: exchange.now }, user, factors)
      : undefined;
  return {
    kind: 'account',
    user: shownName(visitor),
    csrf,
    mayChange,
    own: factors && { factors, needsLink: mayChange && objection !== undefined, passkey },
    sessions: await describeSessions(idp, visitor, exchange),
    consents: (await consentsOf(idp, user, exchange.store)).sort((a, b) => b.givenAt - a.givenAt),
    error: objection?.code === 'INVITATION_INVALID' ? objection : undefined,
  };
}

export async function showAccount(idp: IdpEndpoint, exchange: Exchange): Promise<Account | Delivery> {
  const visitor = await visitorOf(idp, exchange);
  return visitor ? accountOf(idp, visitor, exchange) : logInFor(idp, SEE_ACCOUNT);
}

/** The link only puts its token into the browser. Nothing is spent until a factor is added, so a mail scanner may open it. */
export function openInvitation(idp: IdpEndpoint, token: string, { browser }: Exchange): Delivery {
  if (!/^[\w-]{32}$/.test(token)) throw new SignetError('INVITATION_INVALID', 'The link is cut short, or was changed.');
  browser.setCookie(idp, 'invitation', token, 2 * idp.limits.pendingLoginSeconds);
  return logInFor(idp, CHANGE_ACCOUNT);
}
