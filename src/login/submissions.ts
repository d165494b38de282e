import type { IdpEndpoint } from '../config/model.js';
import type { ErrorCode } from '../error-codes.js';
import { clip, refusal, SignetError } from '../errors.js';
import { type AddedFactor, addFactor, type FactorAnswer } from '../factors/changes.js';
import { currentLogin } from '../idp/session.js';
import { waitingRequest } from '../idp/waiting.js';
import { recordEvent } from '../saml/audit.js';
import type { Exchange } from '../saml/exchange.js';
import { type Delivery, redirectTo } from '../saml/outbound/messages.js';
import { dropPendingLogin } from '../sessions/pending-logins.js';
import { conclude, type LoginStep, nextStep } from './flow.js';
import { type Form, type Goal, isRequestHandle, reach, requireOwnForm, urlOf, withGoal } from './goal.js';
import { type LoginForm, loginForm } from './methods.js';
import { provePasskey } from './passkey.js';
import { MAX_CREDENTIAL_LENGTH, type PasswordQueues, provePassword, type TypedPassword } from './password/method.js';
import { withFactor } from './policy.js';
import { openSession, type Progress, progressTowards, recordLoginWithoutSp } from './progress.js';
import { askForFactor, proveFactor } from './second-step.js';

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
  form: Form,
  name: string,
  exchange: Exchange,
  check: () => Promise<T>,
): Promise<T | SignetError> {
  try {
    requireOwnForm(idp, form, exchange);
    const result = await check();
    exchange.checks.pass(name);
    return result;
  } catch (thrown) {
    const error = exchange.checks.fail(name, refusal(thrown));
    if (!RETRYABLE.includes(error.publicCode)) throw error;
    return (exchange.audit.refusal = error);
  }
}

/** It comes back even for a request that has expired, since the password still gives a session. */
async function loginFormAgain(
  idp: IdpEndpoint,
  { handle }: Form,
  error: SignetError,
  exchange: Exchange,
  username?: string,
): Promise<LoginStep> {
  const isWaiting = isRequestHandle(handle) && (await waitingRequest(idp, handle, exchange));
  const again = (goal: Goal): Promise<LoginForm> =>
    Promise.resolve({ ...loginForm(idp, goal, exchange, username), error });
  return isWaiting ? withGoal(idp, handle, exchange, again) : again({ handle });
}

export async function submitPassword(
  idp: IdpEndpoint,
  form: Form & TypedPassword,
  queues: PasswordQueues,
  exchange: Exchange,
): Promise<LoginStep> {
  if (idp.users.withPasswords.length === 0)
    throw new SignetError('METHOD_NOT_ALLOWED', 'This IdP has no user source that takes passwords.');
  exchange.audit.user = clip(form.username.trim(), 100);
  const proof = await checked(idp, form, 'Password', exchange, () => provePassword(idp, form, queues, exchange));
  return proof instanceof SignetError
    ? loginFormAgain(idp, form, proof, exchange, clip(form.username, MAX_CREDENTIAL_LENGTH))
    : conclude(idp, form.handle, proof, exchange);
}

export async function submitPasskey(
  idp: IdpEndpoint,
  form: Form & FactorAnswer,
  exchange: Exchange,
): Promise<LoginStep> {
  const proof = await checked(idp, form, 'Passkey', exchange, () =>
    provePasskey(idp, form.csrf, form.passkey ?? '', exchange),
  );
  return proof instanceof SignetError
    ? loginFormAgain(idp, form, proof, exchange)
    : conclude(idp, form.handle, proof, exchange);
}

export interface RecoveryCodes {
  readonly kind: 'recovery-codes';
  readonly codes: readonly string[];
  readonly next: string;
}

/** `check` returns only for a factor of this user’s, which they have either shown or added. */
function submitSecondStep(
  idp: IdpEndpoint,
  form: Form,
  exchange: Exchange,
  check: (progress: Progress) => Promise<AddedFactor>,
): Promise<LoginStep | RecoveryCodes> {
  return withGoal(idp, form.handle, exchange, async (goal): Promise<LoginStep | RecoveryCodes> => {
    const progress = await progressTowards(idp, goal, exchange);
    if (!progress || progress.authentication.upstream) return redirectTo(urlOf(idp, goal));
    exchange.audit.user = progress.user.id;
    const result = await checked(idp, form, 'Second factor', exchange, () => check(progress));
    if (result instanceof SignetError)
      return {
        ...((await askForFactor(idp, goal, progress, exchange)) ?? loginForm(idp, goal, exchange)),
        error: result,
      };
    const { factor, recoveryCodes: codes } = result;
    recordEvent(exchange, { event: 'authentication', user: progress.user.id, method: factor.kind });
    const authentication = withFactor(idp, progress.authentication, exchange.now, factor);
    const login = await openSession(idp, { ...progress, authentication }, exchange);
    if (!progress.session) recordLoginWithoutSp(idp, goal, login, exchange);
    return codes ? { kind: 'recovery-codes', codes, next: urlOf(idp, goal) } : reach(idp, goal, login, exchange);
  });
}

export const submitFactor = (
  idp: IdpEndpoint,
  form: Form & FactorAnswer,
  exchange: Exchange,
): Promise<LoginStep | RecoveryCodes> =>
  submitSecondStep(idp, form, exchange, async ({ user }) => ({ factor: await proveFactor(idp, user, form, exchange) }));

export const submitEnrolment = (
  idp: IdpEndpoint,
  form: Form & FactorAnswer,
  exchange: Exchange,
): Promise<LoginStep | RecoveryCodes> =>
  submitSecondStep(idp, form, exchange, (progress) => addFactor(idp, progress, form, exchange));

export async function cancelHalfLogin(idp: IdpEndpoint, form: Form, exchange: Exchange): Promise<Delivery> {
  requireOwnForm(idp, form, exchange);
  await dropPendingLogin(idp, exchange);
  return redirectTo(urlOf(idp, form));
}

export interface ConsentAnswer {
  readonly mark: string;
  readonly isCancelled: boolean;
}

/** The login is checked afresh, so the answer stands in for nothing but itself. */
export function submitConsent(idp: IdpEndpoint, form: Form & ConsentAnswer, exchange: Exchange): Promise<LoginStep> {
  requireOwnForm(idp, form, exchange);
  return withGoal(idp, form.handle, exchange, async (goal) => {
    if (!form.isCancelled) return nextStep(idp, { ...goal, agreedTo: form.mark }, {}, exchange);
    exchange.audit.user = (await currentLogin(idp, exchange))?.user.id;
    throw exchange.checks.fail('Consent', new SignetError('CONSENT_DECLINED'));
  });
}
