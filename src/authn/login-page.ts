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
  const local =
    users.passwordSources.length > 0
      ? [passwordMethod(idp), ...(secondFactor?.allowsPasskeys ? [passkeyMethod(idp, secondFactor)] : [])]
      : [];
  const external = users.sources.flatMap(
    (configured) => sourceTypeOf(configured.type).loginMethod?.(idp, configured) ?? [],
  );
  return [...local, ...external];
});

/**
 * Returns the methods that can meet the requirements. If there are none, it returns all methods, so that the later
 * refusal gives the real reason.
 */
function methodsFor(idp: AuthnEndpoint, { requirements }: LoginTransaction): LoginMethod[] {
  const suitable = methodsOf(idp).filter((method) => method.canSatisfy(requirements));
  return suitable.length > 0 ? suitable : methodsOf(idp);
}

export const hasSeveralMethods = (idp: AuthnEndpoint): boolean => methodsOf(idp).length > 1;

/** Returns the user that the HTTP request itself identifies, such as by the session of an embedding application. */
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

/** Shows the login page, or redirects straight to the provider that the user chose or that is the only one. */
export async function askToLogIn(
  idp: AuthnEndpoint,
  unsaved: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<BrowserMessage | UpstreamChoice | LoginForm> {
  const { isPassive, loginHint: hint = choice.hint } = unsaved.requirements;
  const methods = methodsFor(idp, unsaved);
  const chosen =
    methods.length === 1 ? methods[0] : methods.find(({ source }) => source !== undefined && source === choice.source);
  // A passive request is not passed to one provider among several, because the user may have meant another account.
  if (isPassive && (!chosen?.redirect || hasSeveralMethods(idp))) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  const transaction = await saveIfNew(unsaved);
  if (!chosen?.redirect) return loginForm(idp, transaction, context, hint);
  const redirect = await chosen.redirect(transaction, { ...choice, hint }, context).catch(signetErrorOrRethrow);
  if (!(redirect instanceof SignetError)) return redirect;
  if (methods.length === 1) throw redirect;
  context.audit.refusal = redirect;
  return { ...loginForm(idp, transaction, context), error: redirect };
}
