import type { RequestContext } from '../saml/context.js';
import { type BrowserMessage, redirectTo } from '../saml/outbound/messages.js';
import { dropBrowserPendingLogin } from '../saml/sessions/pending-logins.js';
import { SignetError, truncate } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import { type LoginFormFields, requireCsrfToken, verifyForm } from './forms.js';
import type { AuthnResult, UpstreamCallback, UserChoice } from './login-method.js';
import {
  type LoginState,
  openSession,
  recordLoginIfNoApplication,
  startPendingLogin,
  stateOfLogin,
} from './login-state.js';
import type { FactorSubmission } from './mfa/changes.js';
import { verifyPasskeyLogin } from './mfa/passkey-method.js';
import { MAX_CREDENTIAL_LENGTH, type PasswordCredentials, verifyPasswordLogin } from './password/method.js';
import type { PasswordQueues } from './password/queues.js';
import { requiresSecondFactor } from './step-up.js';
import { resumeUrlOf } from './transaction.js';

/** What the browser's current HTTP request adds to a login transaction. */
export type LoginInput =
  /** The browser has arrived or come back, with no credentials. */
  | { readonly kind: 'visit'; readonly choice: UserChoice }
  /** A password, a passkey or an upstream provider has identified the user. */
  | { readonly kind: 'first-factor-accepted'; readonly state: LoginState }
  /** A password or a passkey was rejected, and the user may try again. */
  | { readonly kind: 'rejected'; readonly error: SignetError; readonly username?: string }
  | { readonly kind: 'upstream-failure'; readonly error: SignetError }
  /** The user has submitted a code or passkey, to use it or to enrol it as a new factor. It is not yet verified. */
  | { readonly kind: 'second-factor' | 'enrolment'; readonly form: LoginFormFields & FactorSubmission };

// In the functions below, a `handle` identifies the login transaction, which is usually an application's stored
// request. The functions run before that request is loaded. A user whose request has expired therefore still gets a
// session, and does not have to enter the password twice.

/**
 * Opens a session for an identified user. If the IdP's policy requires a second factor, it starts a pending login
 * instead, which waits for that factor and is not yet a session.
 */
async function acceptFirstFactor(
  idp: AuthnEndpoint,
  handle: string | undefined,
  verified: AuthnResult,
  context: RequestContext,
): Promise<LoginInput> {
  // `madeFor` names the transaction that prompted this login. The login satisfies ForceAuthn for no other transaction.
  const result = { ...verified, authentication: { ...verified.authentication, madeFor: handle } };
  if (await requiresSecondFactor(idp, result, context))
    return { kind: 'first-factor-accepted', state: await startPendingLogin(idp, handle, result, context) };
  const login = await openSession(idp, result, context);
  recordLoginIfNoApplication(idp, { handle }, login, context);
  return { kind: 'first-factor-accepted', state: stateOfLogin(login) };
}

export async function submitPassword(
  idp: AuthnEndpoint,
  form: LoginFormFields & PasswordCredentials,
  queues: PasswordQueues,
  context: RequestContext,
): Promise<LoginInput> {
  if (idp.users.passwordSources.length === 0)
    throw new SignetError('METHOD_NOT_ALLOWED', 'This IdP has no user source that takes passwords.');
  context.audit.user = truncate(form.username.trim(), 100);
  const result = await verifyForm(idp, form, 'Password', context, () =>
    verifyPasswordLogin(idp, form, queues, context),
  );
  return result instanceof SignetError
    ? { kind: 'rejected', error: result, username: truncate(form.username, MAX_CREDENTIAL_LENGTH) }
    : acceptFirstFactor(idp, form.handle, result, context);
}

export async function submitPasskey(
  idp: AuthnEndpoint,
  form: LoginFormFields & FactorSubmission,
  context: RequestContext,
): Promise<LoginInput> {
  const result = await verifyForm(idp, form, 'Passkey', context, () =>
    verifyPasskeyLogin(idp, form.csrf, form.passkey ?? '', context),
  );
  return result instanceof SignetError
    ? { kind: 'rejected', error: result }
    : acceptFirstFactor(idp, form.handle, result, context);
}

export async function submitUpstreamResult(
  idp: AuthnEndpoint,
  callback: UpstreamCallback,
  context: RequestContext,
): Promise<LoginInput> {
  if ('result' in callback) return acceptFirstFactor(idp, callback.handle, callback.result, context);
  // The failure is returned rather than thrown, so it is recorded for the audit log here.
  context.audit.refusal = callback.failure;
  return { kind: 'upstream-failure', error: callback.failure };
}

/** Abandons a login that waits for its second factor, and returns the browser to the login page. */
export async function cancelPendingLogin(
  idp: AuthnEndpoint,
  form: LoginFormFields,
  context: RequestContext,
): Promise<BrowserMessage> {
  requireCsrfToken(idp, form, context);
  await dropBrowserPendingLogin(idp, context);
  return redirectTo(resumeUrlOf(idp, form));
}
