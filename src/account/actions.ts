import type { IdpEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import { type AppOffer, offerApp } from '../factors/app.js';
import { addFactor, type FactorAnswer, removeFactor, renewRecoveryCodes } from '../factors/changes.js';
import { withdrawConsent } from '../idp/consent.js';
import { areCredentialsCurrent, type IdpSession } from '../idp/session.js';
import { CHANGE_ACCOUNT } from '../login/goal.js';
import { withFactor } from '../login/policy.js';
import { openSession } from '../login/progress.js';
import type { RecoveryCodes } from '../login/submissions.js';
import { logOutWithoutBrowser } from '../logout/service.js';
import { recordEvent } from '../saml/audit.js';
import type { Exchange } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound/messages.js';
import { ownIdOf } from '../users/directory.js';
import {
  type Account,
  accountOf,
  accountPurpose,
  logInFor,
  ownSessions,
  sessionName,
  standingOf,
  type Visitor,
  visitorOf,
} from './account.js';

export interface AppForm {
  readonly kind: 'app-form';
  readonly user: string;
  readonly csrf: string;
  readonly app: AppOffer;
  readonly error?: SignetError;
}

export type AccountStep = Account | AppForm | RecoveryCodes | Delivery;

export interface AccountRequest extends FactorAnswer {
  readonly action: string;
  /** The factor, session or SP that it is about. */
  readonly id: string;
}

async function appForm(idp: IdpEndpoint, visitor: Visitor, exchange: Exchange): Promise<AppForm | Delivery> {
  const { isFresh, factors, objection } = await standingOf(idp, visitor, exchange);
  if (!isFresh) return logInFor(idp, CHANGE_ACCOUNT);
  if (!factors || !idp.secondFactor || objection) return redirectTo(idp.urls.account);
  const app = await offerApp(idp.secondFactor, factors, visitor.loginSecret);
  return { kind: 'app-form', user: ownIdOf(visitor.user), csrf: exchange.browser.proof(accountPurpose(visitor)), app };
}

export async function showAppForm(idp: IdpEndpoint, exchange: Exchange): Promise<AccountStep> {
  const visitor = await visitorOf(idp, exchange);
  return visitor ? appForm(idp, visitor, exchange) : logInFor(idp, CHANGE_ACCOUNT);
}

const otherSessions = async (
  idp: IdpEndpoint,
  { user, session }: Visitor,
  { store }: Exchange,
): Promise<IdpSession[]> => (await ownSessions(idp, user, store)).filter(({ id }) => id !== session.id);

/** Its browser is not here, so only the SPs that offer SOAP can be told. */
async function endSession(idp: IdpEndpoint, visitor: Visitor, name: string, exchange: Exchange): Promise<AccountStep> {
  const named = (await otherSessions(idp, visitor, exchange)).filter((session) => sessionName(session) === name);
  const { ended, verdicts } = await logOutWithoutBrowser(
    named.map(({ id }) => id),
    exchange,
  );
  if (ended.length > 0) recordEvent(exchange, { event: 'account', user: visitor.user.id, change: 'session ended' });
  const stillLoggedIn = verdicts.filter(({ result }) => result !== 'confirmed').map((verdict) => verdict.name);
  return stillLoggedIn.length > 0
    ? { ...(await accountOf(idp, visitor, exchange)), stillLoggedIn }
    : redirectTo(idp.urls.account);
}

/** A session whose factor is gone already gets no assertion. Ending it also logs out its SPs. */
async function endInvalidSessions(idp: IdpEndpoint, visitor: Visitor, exchange: Exchange): Promise<void> {
  const ids: string[] = [];
  for (const session of await otherSessions(idp, visitor, exchange))
    if (!(await areCredentialsCurrent(idp, session, visitor.user, exchange))) ids.push(session.id);
  await logOutWithoutBrowser(ids, exchange);
}

async function editFactors(
  idp: IdpEndpoint,
  visitor: Visitor,
  request: AccountRequest,
  exchange: Exchange,
): Promise<readonly string[] | void> {
  if (request.action === 'remove') return removeFactor(idp, visitor, request.id, exchange);
  if (request.action === 'renew-codes') return renewRecoveryCodes(idp, visitor, exchange);
  if (request.action !== 'add') throw new SignetError('REQUEST_INVALID', 'The form names no known action.');
  const { factor, recoveryCodes } = await addFactor(idp, visitor, request, exchange);
  // They have just shown their first factor, and would otherwise be asked for it at once.
  if (recoveryCodes)
    await openSession(
      idp,
      { ...visitor, authentication: withFactor(idp, visitor.authentication, exchange.now, factor) },
      exchange,
    );
  return recoveryCodes;
}

/** Gives the recovery codes that the user must now see. */
async function changeFactors(
  idp: IdpEndpoint,
  visitor: Visitor,
  request: AccountRequest,
  exchange: Exchange,
): Promise<readonly string[] | void> {
  const codes = await editFactors(idp, visitor, request, exchange);
  await endInvalidSessions(idp, visitor, exchange);
  return codes;
}

export async function changeAccount(
  idp: IdpEndpoint,
  request: AccountRequest,
  exchange: Exchange,
): Promise<AccountStep> {
  const visitor = await visitorOf(idp, exchange);
  if (!visitor) return logInFor(idp, CHANGE_ACCOUNT);
  if (!exchange.browser.holds(accountPurpose(visitor), request.csrf)) throw new SignetError('CSRF_INVALID');
  // It can only make the account safer, so it needs no fresh login.
  if (request.action === 'withdraw') {
    if (await withdrawConsent(idp, visitor.user, request.id, exchange.store))
      recordEvent(exchange, { event: 'account', user: visitor.user.id, peer: request.id, change: 'consent withdrawn' });
    return redirectTo(idp.urls.account);
  }
  const { isFresh, factors } = await standingOf(idp, visitor, exchange);
  if (!isFresh) {
    exchange.audit.refusal = new SignetError('FRESH_LOGIN_NEEDED');
    return logInFor(idp, CHANGE_ACCOUNT);
  }
  if (request.action === 'end-session') return endSession(idp, visitor, request.id, exchange);
  if (!factors) throw new SignetError('REQUEST_INVALID', 'This IdP keeps no factors for this user.');
  const result = await changeFactors(idp, visitor, request, exchange).catch(refusal);
  if (!(result instanceof SignetError))
    return result ? { kind: 'recovery-codes', codes: result, next: idp.urls.account } : redirectTo(idp.urls.account);
  if (result.httpStatus >= 500) throw result;
  exchange.audit.refusal = result;
  const again = await (result.code === 'CODE_INVALID'
    ? appForm(idp, visitor, exchange)
    : accountOf(idp, visitor, exchange));
  return 'url' in again ? again : { ...again, error: result };
}
