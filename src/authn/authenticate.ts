import { recordEvent } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { type BrowserMessage, redirectTo } from '../saml/outbound/messages.js';
import { SignetError } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import { verifyForm } from './forms.js';
import type { LoginInput } from './input.js';
import type { UpstreamChoice, UserChoice } from './login-method.js';
import { askToLogIn, detectLogin, hasSeveralMethods, type LoginForm, loginForm } from './login-page.js';
import { type LoginState, loginStateFor, openSession, recordLoginIfNoApplication } from './login-state.js';
import { type AddedFactor, addFactor } from './mfa/changes.js';
import { askForFactor, type EnrolForm, type FactorForm, verifyFactor } from './second-factor.js';
import type { Login } from './session.js';
import { whatIsMissing, withFactor } from './step-up.js';
import { type LoginTransaction, resumeUrlOf } from './transaction.js';

/** The page that shows a user's new recovery codes, once. */
export interface RecoveryCodes {
  readonly kind: 'recovery-codes';
  readonly codes: readonly string[];
  /** The URL at which the user continues. */
  readonly next: string;
}

/** A page or a redirect that the user must go through before the login is complete. */
export type LoginPrompt = LoginForm | FactorForm | EnrolForm | RecoveryCodes | UpstreamChoice | BrowserMessage;

export const isPrompt = (outcome: Login | LoginPrompt): outcome is LoginPrompt => 'kind' in outcome;

/** Uses the browser's session if it is good enough. Otherwise it asks for a second factor, or for a new login. */
async function onVisit(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<Login | LoginPrompt> {
  // `state` is the browser's session, or else a pending login, which waits for its second factor and has no `session`.
  const state = await loginStateFor(idp, transaction, context);
  const missingStep = state && (await whatIsMissing(idp, transaction, state, context));
  if (state?.session && missingStep === 'nothing') return { user: state.user, session: state.session };
  // `askForFactor` returns no form if the user must enter their password again before enrolling a factor.
  const form =
    state && missingStep === 'second factor' ? await askForFactor(idp, transaction, state, context) : undefined;
  if (form) return form;
  const detected = await detectLogin(idp, transaction, choice, context);
  if (!detected) return askToLogIn(idp, transaction, choice, context);
  // The session of an application that embeds Signet has identified the user. No second factor is checked, because the
  // configuration forbids combining this login method with Signet's own second factors.
  const login = await openSession(idp, detected, context);
  recordLoginIfNoApplication(idp, transaction, login, context);
  return login;
}

/**
 * Asks for a second factor if the new login needs one. A login that fails the requirements in any other way is returned
 * as it is, because logging in again would give the same result.
 */
async function onFirstFactorAccepted(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<Login | LoginPrompt> {
  const { user, session } = state;
  if (session && (await whatIsMissing(idp, transaction, state, context)) !== 'second factor') return { user, session };
  return (await askForFactor(idp, transaction, state, context)) ?? loginForm(idp, transaction, context);
}

/**
 * Verifies or enrols a second factor. That turns a pending login (one that waits for its second factor) into a session,
 * or adds the factor to an existing session.
 */
async function onSecondFactor(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  { kind, form }: Extract<LoginInput, { form: unknown }>,
  context: RequestContext,
): Promise<Login | LoginPrompt> {
  const state = await loginStateFor(idp, transaction, context);
  // The form does not apply if the login has expired, or was made at an upstream provider, which holds the user's
  // factors itself. The browser then returns to the login URL, which decides the next step.
  if (!state || state.authentication.upstream) return redirectTo(resumeUrlOf(idp, transaction));
  context.audit.user = state.user.id;
  const result = await verifyForm<AddedFactor>(idp, form, 'Second factor', context, async () =>
    kind === 'enrolment'
      ? addFactor(idp, state, form, context)
      : { factor: await verifyFactor(idp, state.user, form, context) },
  );
  if (result instanceof SignetError) {
    const retryForm = (await askForFactor(idp, transaction, state, context)) ?? loginForm(idp, transaction, context);
    return { ...retryForm, error: result };
  }
  const { factor, recoveryCodes } = result;
  recordEvent(context, { event: 'authentication', user: state.user.id, method: factor.kind });
  const usedPasskey = kind === 'second-factor' && factor.kind === 'passkey';
  const authentication = withFactor(idp, state.authentication, context.now, factor, usedPasskey);
  const login = await openSession(idp, { ...state, authentication }, context);
  // Adding a factor to an existing session is not a new login, so it is not recorded as one.
  if (!state.session) recordLoginIfNoApplication(idp, transaction, login, context);
  return recoveryCodes ? { kind: 'recovery-codes', codes: recoveryCodes, next: resumeUrlOf(idp, transaction) } : login;
}

/**
 * Advances a login by one HTTP request. It returns the logged-in user, or else the prompt to show next. It knows
 * nothing of the protocol that asked for the login.
 *
 * The result is the best login that the user can give, so the caller must still refuse one that does not meet the
 * requirements.
 */
export async function authenticate(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  input: LoginInput,
  context: RequestContext,
): Promise<Login | LoginPrompt> {
  switch (input.kind) {
    case 'visit':
      return onVisit(idp, transaction, input.choice, context);
    case 'first-factor-accepted':
      return onFirstFactorAccepted(idp, transaction, input.state, context);
    case 'second-factor':
    case 'enrolment':
      return onSecondFactor(idp, transaction, input, context);
    case 'rejected':
      return { ...loginForm(idp, transaction, context, input.username), error: input.error };
    case 'upstream-failure':
      // If there is no other method for the user to try, the failure is passed on to the application.
      if (!hasSeveralMethods(idp)) throw input.error;
      return { ...loginForm(idp, transaction, context), error: input.error };
  }
}
