import type { RequestContext } from '../saml/context.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import { memoize } from '../util/memoize.js';
import type { AuthnEndpoint } from './endpoint.js';
import { formFieldsFor, type LoginFormFields } from './forms.js';
import type { AuthnResult, LoginMethod, LoginOption, UpstreamChoice, UserChoice } from './login-method.js';
import { passkeyMethod } from './mfa/passkey-method.js';
import { passwordMethod } from './password/method.js';
import { sourceTypeOf } from './sources/table.js';
import { type LoginTransaction, saveIfNew } from './transaction.js';

export interface LoginForm extends LoginFormFields {
  readonly kind: 'login-form';
  readonly options: readonly LoginOption[];
  readonly username?: string;
}

/** Returns an IdP's login methods, in the order in which the login page shows them. */
const methodsOf = memoize((idp: AuthnEndpoint): LoginMethod[] => {
  const { users, secondFactor } = idp;
  const localMethods =
    users.passwordSources.length > 0
      ? [passwordMethod(idp), ...(secondFactor?.allowsPasskeys ? [passkeyMethod(idp, secondFactor)] : [])]
      : [];
  const externalMethods = users.sources.flatMap(
    (configured) => sourceTypeOf(configured.type).loginMethod?.(idp, configured) ?? [],
  );
  return [...localMethods, ...externalMethods];
});

/**
 * Returns the methods that can meet the transaction's requirements. If none can, it returns all methods, so that the
 * login fails at a later step, whose error says which requirement was not met.
 */
function methodsFor(idp: AuthnEndpoint, { requirements }: LoginTransaction): LoginMethod[] {
  const suitable = methodsOf(idp).filter((method) => method.canSatisfy(requirements));
  return suitable.length > 0 ? suitable : methodsOf(idp);
}

export const hasSeveralMethods = (idp: AuthnEndpoint): boolean => methodsOf(idp).length > 1;

/**
 * Returns the user that the HTTP request itself identifies, such as by the session of an application that embeds
 * Signet. At most one of an IdP's methods can do this, and only such a method has a `detectLogin` function.
 */
export const detectLogin = async (
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<AuthnResult | undefined> =>
  methodsOf(idp)
    .find((method) => method.detectLogin !== undefined)
    ?.detectLogin?.(transaction, choice, context);

export function loginForm(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  context: RequestContext,
  username?: string,
): LoginForm {
  const form = formFieldsFor(idp, transaction, context);
  return {
    kind: 'login-form',
    ...form,
    username,
    options: methodsFor(idp, transaction).map((method) => method.loginOption(form, context.now)),
  };
}

/**
 * Shows the login page. If the user has chosen an external provider, or that provider is the only suitable login
 * method, it redirects the browser there instead.
 */
export async function askToLogIn(
  idp: AuthnEndpoint,
  incomingTransaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<BrowserMessage | UpstreamChoice | LoginForm> {
  const { isPassive, loginHint: hint = choice.hint } = incomingTransaction.requirements;
  const methods = methodsFor(idp, incomingTransaction);
  // Only a method with an external login page has `redirect` and `source`, the configuration key of its user source.
  const chosenMethod =
    methods.length === 1 ? methods[0] : methods.find(({ source }) => source !== undefined && source === choice.source);
  // A passive request forbids Signet to show a page, even one for choosing a login method. The request can therefore
  // continue only if the IdP's sole login method is a redirect to an external provider.
  if (isPassive && (!chosenMethod?.redirect || hasSeveralMethods(idp)))
    throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  const transaction = await saveIfNew(incomingTransaction);
  if (!chosenMethod?.redirect) return loginForm(idp, transaction, context, hint);
  const redirectOrError = await chosenMethod
    .redirect(transaction, { ...choice, hint }, context)
    .catch(signetErrorOrRethrow);
  if (!(redirectOrError instanceof SignetError)) return redirectOrError;
  // The redirect has failed. If the user can try another method, the login page is shown with the error.
  if (methods.length === 1) throw redirectOrError;
  context.audit.refusal = redirectOrError;
  return { ...loginForm(idp, transaction, context), error: redirectOrError };
}
