import type { IdpEndpoint } from '../config/model.js';
import { storedRequest } from '../idp/sso/stored-requests.js';
import { recordEvent } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { type BrowserMessage, redirectTo } from '../saml/outbound/messages.js';
import { dropPendingLogin } from '../saml/sessions/pending-logins.js';
import type { ErrorCode } from '../util/error-codes.js';
import { SignetError, signetErrorOrRethrow, truncate } from '../util/errors.js';
import { conclude, type LoginStep, nextStep } from './authenticate.js';
import { type LoginForm, loginForm } from './login-page.js';
import { type LoginState, openSession, progressTowards, recordLoginWithoutSp } from './login-state.js';
import { type AddedFactor, addFactor, type FactorSubmission } from './mfa/changes.js';
import { verifyPasskeyLogin } from './mfa/passkey-method.js';
import {
  MAX_CREDENTIAL_LENGTH,
  type PasswordCredentials,
  type PasswordQueues,
  verifyPasswordLogin,
} from './password/method.js';
import { askForFactor, proveFactor } from './second-factor.js';
import { currentLogin } from './session.js';
import { withFactor } from './step-up.js';
import {
  isRequestHandle,
  type LoginFormFields,
  type LoginTransaction,
  reach,
  requireCsrfToken,
  resumeUrlOf,
  withGoal,
} from './transaction.js';

/** After these the user can simply try again, so the form comes back. */
const RETRYABLE: readonly ErrorCode[] = [
  'CSRF_INVALID',
  'CREDENTIALS_INVALID',
  'ACCOUNT_EXPIRED',
  'ACCOUNT_UNUSABLE',
  'PASSWORD_EXPIRED',
  'CODE_INVALID',
  'PASSKEY_INVALID',
  'FRESH_LOGIN_NEEDED',
  'LOGIN_THROTTLED',
  'USER_SOURCE_UNAVAILABLE',
  'SERVER_BUSY',
];

/** Checks that the form is this browser’s, and then what it says. Returns a refusal that allows another try. */
async function checked<T>(
  idp: IdpEndpoint,
  form: LoginFormFields,
  name: string,
  context: RequestContext,
  check: () => Promise<T>,
): Promise<T | SignetError> {
  try {
    requireCsrfToken(idp, form, context);
    const result = await check();
    context.checks.pass(name);
    return result;
  } catch (thrown) {
    const error = context.checks.fail(name, signetErrorOrRethrow(thrown));
    if (!RETRYABLE.includes(error.publicCode)) throw error;
    return (context.audit.refusal = error);
  }
}

/** It comes back even for a request that has expired, since the password still gives a session. */
async function loginFormAgain(
  idp: IdpEndpoint,
  { handle }: LoginFormFields,
  error: SignetError,
  context: RequestContext,
  username?: string,
): Promise<LoginStep> {
  const isWaiting = isRequestHandle(handle) && (await storedRequest(idp, handle, context));
  const again = (transaction: LoginTransaction): Promise<LoginForm> =>
    Promise.resolve({ ...loginForm(idp, transaction, context, username), error });
  return isWaiting ? withGoal(idp, handle, context, again) : again({ handle });
}

export async function submitPassword(
  idp: IdpEndpoint,
  form: LoginFormFields & PasswordCredentials,
  queues: PasswordQueues,
  context: RequestContext,
): Promise<LoginStep> {
  if (idp.users.passwordSources.length === 0)
    throw new SignetError('METHOD_NOT_ALLOWED', 'This IdP has no user source that takes passwords.');
  context.audit.user = truncate(form.username.trim(), 100);
  const result = await checked(idp, form, 'Password', context, () => verifyPasswordLogin(idp, form, queues, context));
  return result instanceof SignetError
    ? loginFormAgain(idp, form, result, context, truncate(form.username, MAX_CREDENTIAL_LENGTH))
    : conclude(idp, form.handle, result, context);
}

export async function submitPasskey(
  idp: IdpEndpoint,
  form: LoginFormFields & FactorSubmission,
  context: RequestContext,
): Promise<LoginStep> {
  const result = await checked(idp, form, 'Passkey', context, () =>
    verifyPasskeyLogin(idp, form.csrf, form.passkey ?? '', context),
  );
  return result instanceof SignetError
    ? loginFormAgain(idp, form, result, context)
    : conclude(idp, form.handle, result, context);
}

export interface RecoveryCodes {
  readonly kind: 'recovery-codes';
  readonly codes: readonly string[];
  readonly next: string;
}

/** `check` returns only for a factor of this user’s, which they have either shown or added. */
function submitSecondStep(
  idp: IdpEndpoint,
  form: LoginFormFields,
  context: RequestContext,
  check: (state: LoginState) => Promise<AddedFactor>,
): Promise<LoginStep | RecoveryCodes> {
  return withGoal(idp, form.handle, context, async (transaction): Promise<LoginStep | RecoveryCodes> => {
    const state = await progressTowards(idp, transaction, context);
    if (!state || state.authentication.upstream) return redirectTo(resumeUrlOf(idp, transaction));
    context.audit.user = state.user.id;
    const result = await checked(idp, form, 'Second factor', context, () => check(state));
    if (result instanceof SignetError)
      return {
        ...((await askForFactor(idp, transaction, state, context)) ?? loginForm(idp, transaction, context)),
        error: result,
      };
    const { factor, recoveryCodes: codes } = result;
    recordEvent(context, { event: 'authentication', user: state.user.id, method: factor.kind });
    const authentication = withFactor(idp, state.authentication, context.now, factor);
    const login = await openSession(idp, { ...state, authentication }, context);
    if (!state.session) recordLoginWithoutSp(idp, transaction, login, context);
    return codes
      ? { kind: 'recovery-codes', codes, next: resumeUrlOf(idp, transaction) }
      : reach(idp, transaction, login, context);
  });
}

export const submitFactor = (
  idp: IdpEndpoint,
  form: LoginFormFields & FactorSubmission,
  context: RequestContext,
): Promise<LoginStep | RecoveryCodes> =>
  submitSecondStep(idp, form, context, async ({ user }) => ({ factor: await proveFactor(idp, user, form, context) }));

export const submitEnrolment = (
  idp: IdpEndpoint,
  form: LoginFormFields & FactorSubmission,
  context: RequestContext,
): Promise<LoginStep | RecoveryCodes> =>
  submitSecondStep(idp, form, context, (state) => addFactor(idp, state, form, context));

export async function cancelHalfLogin(
  idp: IdpEndpoint,
  form: LoginFormFields,
  context: RequestContext,
): Promise<BrowserMessage> {
  requireCsrfToken(idp, form, context);
  await dropPendingLogin(idp, context);
  return redirectTo(resumeUrlOf(idp, form));
}

export interface ConsentAnswer {
  readonly mark: string;
  readonly isCancelled: boolean;
}

/** The login is checked afresh, so the answer stands in for nothing but itself. */
export function submitConsent(
  idp: IdpEndpoint,
  form: LoginFormFields & ConsentAnswer,
  context: RequestContext,
): Promise<LoginStep> {
  requireCsrfToken(idp, form, context);
  return withGoal(idp, form.handle, context, async (transaction) => {
    if (!form.isCancelled) return nextStep(idp, { ...transaction, agreedTo: form.mark }, {}, context);
    context.audit.user = (await currentLogin(idp, context))?.user.id;
    throw context.checks.fail('Consent', new SignetError('CONSENT_DECLINED'));
  });
}
