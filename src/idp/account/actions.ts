import type { RecoveryCodes } from '../../authn/authenticate.js';
import { openSession } from '../../authn/login-state.js';
import { addFactor, type FactorSubmission, removeFactor, renewRecoveryCodes } from '../../authn/mfa/changes.js';
import { type TotpSetup, totpSetupFor } from '../../authn/mfa/totp.js';
import { areCredentialsCurrent, type IdpSession } from '../../authn/session.js';
import { unqualifiedIdOf } from '../../authn/sources/directory.js';
import { withFactor } from '../../authn/step-up.js';
import { MANAGE_ACCOUNT } from '../../authn/transaction.js';
import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { type BrowserMessage, redirectTo } from '../../saml/outbound/messages.js';
import { logOutWithoutBrowser } from '../../slo/start.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { withdrawConsent } from '../consent.js';
import type { IdpEndpoint } from '../endpoint.js';
import {
  type AccountUser,
  accountUserOf,
  type AccountView,
  accountViewOf,
  changePermissionOf,
  csrfPurpose,
  ownSessions,
  publicSessionId,
  redirectToLogin,
} from './account.js';

/** The form on which a user adds an authenticator app (TOTP). */
export interface AppForm {
  readonly kind: 'app-form';
  readonly user: string;
  readonly csrf: string;
  readonly app: TotpSetup;
  readonly error?: SignetError;
}

export type AccountStep = AccountView | AppForm | RecoveryCodes | BrowserMessage;

export interface AccountRequest extends FactorSubmission {
  readonly action: string;
  /** Identifies the second factor, session or SP that the action applies to. */
  readonly id: string;
}

async function totpFormOrRedirect(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  context: RequestContext,
): Promise<AppForm | BrowserMessage> {
  const { isFresh, factors, denial } = await changePermissionOf(idp, accountUser, context);
  // `isFresh` is true if the login is recent, and used a second factor if one is needed. MANAGE_ACCOUNT forces a new
  // login, which then returns to the account page.
  if (!isFresh) return redirectToLogin(idp, MANAGE_ACCOUNT);
  if (!factors || !idp.secondFactor || denial) return redirectTo(idp.urls.account);
  const app = await totpSetupFor(idp.secondFactor, factors, accountUser.loginSecret);
  return {
    kind: 'app-form',
    user: unqualifiedIdOf(accountUser.user),
    csrf: context.browser.browserToken(csrfPurpose(accountUser)),
    app,
  };
}

export async function showTotpForm(idp: IdpEndpoint, context: RequestContext): Promise<AccountStep> {
  const accountUser = await accountUserOf(idp, context);
  return accountUser ? totpFormOrRedirect(idp, accountUser, context) : redirectToLogin(idp, MANAGE_ACCOUNT);
}

const otherSessions = async (
  idp: IdpEndpoint,
  { user, session }: AccountUser,
  { store }: RequestContext,
): Promise<IdpSession[]> => (await ownSessions(idp, user, store)).filter(({ id }) => id !== session.id);

/**
 * Ends another of the user's sessions. That session's browser is not making this request, so only the SPs that support
 * SOAP logout can be notified.
 */
async function endSession(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  publicId: string,
  context: RequestContext,
): Promise<AccountStep> {
  const matching = (await otherSessions(idp, accountUser, context)).filter(
    (session) => publicSessionId(session) === publicId,
  );
  const { ended, verdicts: logoutResults } = await logOutWithoutBrowser(
    matching.map(({ id }) => id),
    context,
  );
  if (ended.length > 0) recordEvent(context, { event: 'account', user: accountUser.user.id, change: 'session ended' });
  const stillLoggedIn = logoutResults
    .filter(({ result }) => result !== 'confirmed')
    .map((logoutResult) => logoutResult.name);
  return stillLoggedIn.length > 0
    ? { ...(await accountViewOf(idp, accountUser, context)), stillLoggedIn }
    : redirectTo(idp.urls.account);
}

/**
 * Ends the user's other sessions whose credentials are outdated, such as a session that used a removed second factor.
 * Such a session already gets no more assertions, but ending the session also logs the user out of its SPs.
 */
async function endInvalidSessions(idp: IdpEndpoint, accountUser: AccountUser, context: RequestContext): Promise<void> {
  const ids: string[] = [];
  for (const session of await otherSessions(idp, accountUser, context))
    if (!(await areCredentialsCurrent(idp, session, accountUser.user, context))) ids.push(session.id);
  await logOutWithoutBrowser(ids, context);
}

async function applyFactorAction(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  request: AccountRequest,
  context: RequestContext,
): Promise<readonly string[] | void> {
  if (request.action === 'remove') return removeFactor(idp, accountUser, request.id, context);
  if (request.action === 'renew-codes') return renewRecoveryCodes(idp, accountUser, context);
  if (request.action !== 'add') throw new SignetError('REQUEST_INVALID', 'The form names no known action.');
  const { factor, recoveryCodes } = await addFactor(idp, accountUser, request, context);
  // `recoveryCodes` is set when this is the first second factor that the user has added. The session is then reopened
  // as if the login had used that factor, because the user would otherwise be asked for it again at once.
  if (recoveryCodes)
    await openSession(
      idp,
      { ...accountUser, authentication: withFactor(idp, accountUser.authentication, context.now, factor) },
      context,
    );
  return recoveryCodes;
}

/**
 * Changes the user's factors, and ends the sessions that the change invalidates. Returns any recovery codes that must
 * now be shown to the user.
 */
async function changeFactors(
  idp: IdpEndpoint,
  accountUser: AccountUser,
  request: AccountRequest,
  context: RequestContext,
): Promise<readonly string[] | void> {
  const codes = await applyFactorAction(idp, accountUser, request, context);
  await endInvalidSessions(idp, accountUser, context);
  return codes;
}

/** Handles a form on the account page, which withdraws consent, ends a session or edits the second factors. */
export async function submitAccountForm(
  idp: IdpEndpoint,
  request: AccountRequest,
  context: RequestContext,
): Promise<AccountStep> {
  const accountUser = await accountUserOf(idp, context);
  if (!accountUser) return redirectToLogin(idp, MANAGE_ACCOUNT);
  if (!context.browser.isTokenOfThisBrowser(csrfPurpose(accountUser), request.csrf))
    throw new SignetError('CSRF_INVALID');
  // Withdrawing consent needs no recent login, because it can only make the account safer.
  if (request.action === 'withdraw') {
    if (await withdrawConsent(idp, accountUser.user, request.id, context.store))
      recordEvent(context, {
        event: 'account',
        user: accountUser.user.id,
        peer: request.id,
        change: 'consent withdrawn',
      });
    return redirectTo(idp.urls.account);
  }
  const { isFresh, factors } = await changePermissionOf(idp, accountUser, context);
  if (!isFresh) {
    context.audit.refusal = new SignetError('FRESH_LOGIN_NEEDED');
    return redirectToLogin(idp, MANAGE_ACCOUNT);
  }
  if (request.action === 'end-session') return endSession(idp, accountUser, request.id, context);
  if (!factors) throw new SignetError('REQUEST_INVALID', 'This IdP keeps no factors for this user.');
  const result = await changeFactors(idp, accountUser, request, context).catch(signetErrorOrRethrow);
  if (!(result instanceof SignetError))
    return result ? { kind: 'recovery-codes', codes: result, next: idp.urls.account } : redirectTo(idp.urls.account);
  if (result.httpStatus >= 500) throw result;
  context.audit.refusal = result;
  // After a wrong code from a new authenticator app, its setup form is shown again.
  const page = await (result.code === 'CODE_INVALID'
    ? totpFormOrRedirect(idp, accountUser, context)
    : accountViewOf(idp, accountUser, context));
  // A result with a `url` is a redirect, which cannot show the error.
  return 'url' in page ? page : { ...page, error: result };
}
