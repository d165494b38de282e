import type { IdpEndpoint } from '../config/model.js';
import { loginHintFromSubject } from '../idp/sso/requested-subject.js';
import { validLoginHint } from '../saml/bindings/decode.js';
import type { RequestContext } from '../saml/context.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import { memoize } from '../util/memoize.js';
import type { AuthnResult, LoginMethod, LoginOption, UpstreamChoice, UserChoice } from './login-method.js';
import { passkeyMethod } from './mfa/passkey-method.js';
import { passwordMethod } from './password/method.js';
import { appSessionMethod } from './sources/app/session-method.js';
import { oidcMethod } from './sources/oidc/method.js';
import { brokerMethod } from './sources/saml/method.js';
import { formFieldsFor, held, type LoginFormFields, type LoginTransaction, wishesFor } from './transaction.js';

/** In the order in which the login page shows them. */
const methodsOf = memoize((idp: IdpEndpoint): LoginMethod[] => {
  const { users, secondFactor } = idp;
  const own =
    users.passwordSources.length > 0
      ? [passwordMethod(idp), ...(secondFactor?.allowsPasskeys ? [passkeyMethod(idp, secondFactor)] : [])]
      : [];
  const upstream = users.sources.flatMap((configured) => {
    const { source } = configured;
    if (source.kind === 'app-session') return appSessionMethod(idp, configured, source);
    return source.kind === 'broker'
      ? brokerMethod(idp, configured, source)
      : source.kind === 'oidc'
        ? oidcMethod(idp, configured, source)
        : [];
  });
  return [...own, ...upstream];
});

export interface LoginForm extends LoginFormFields {
  readonly kind: 'login-form';
  readonly options: readonly LoginOption[];
  readonly username?: string;
}

/** If none can reach the goal, they are all left, so that the refusal gives the true reason. */
function methodsFor(idp: IdpEndpoint, transaction: LoginTransaction): LoginMethod[] {
  const able = methodsOf(idp).filter((method) => method.canSatisfy(transaction));
  return able.length > 0 ? able : methodsOf(idp);
}

export const recognise = async (
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<AuthnResult | undefined> =>
  methodsOf(idp)
    .find((method) => 'detectLogin' in method)
    ?.detectLogin?.(transaction, choice, context);

export const hasSeveralMethods = (idp: IdpEndpoint): boolean => methodsOf(idp).length > 1;

export function loginForm(
  idp: IdpEndpoint,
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

/** Shows the login page, or goes straight to the provider that was chosen or is the only one. */
export async function askToLogIn(
  idp: IdpEndpoint,
  asked: LoginTransaction,
  choice: UserChoice,
  context: RequestContext,
): Promise<BrowserMessage | UpstreamChoice | LoginForm> {
  const requirements = wishesFor(asked);
  const methods = methodsFor(idp, asked);
  const chosen =
    methods.length === 1 ? methods[0] : methods.find(({ source }) => source !== undefined && source === choice.source);
  // Among several sources, trying one unasked could log in someone whom the user did not mean.
  if (requirements.isPassive && (!chosen?.redirect || hasSeveralMethods(idp)))
    throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  const transaction = await held(idp, asked, context);
  const hint = validLoginHint(loginHintFromSubject(requirements)) ?? requirements.loginHint ?? choice.hint;
  if (!chosen?.redirect) return loginForm(idp, transaction, context, hint);
  const step = await chosen.redirect(transaction, { ...choice, hint }, context).catch(signetErrorOrRethrow);
  if (!(step instanceof SignetError)) return step;
  if (methods.length === 1) throw step;
  return { ...loginForm(idp, transaction, context), error: (context.audit.refusal = step) };
}
