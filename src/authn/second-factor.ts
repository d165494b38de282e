import { recordRemainingStep } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { dropBrowserPendingLogin } from '../saml/sessions/pending-logins.js';
import { SignetError } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import { formFieldsFor, type LoginFormFields } from './forms.js';
import type { LoginState } from './login-state.js';
import { factorChangeDenial, type FactorSubmission } from './mfa/changes.js';
import { acceptCode } from './mfa/codes.js';
import { FactorStore } from './mfa/factor-store.js';
import {
  creationOptions,
  parseWebAuthnResponse,
  type PasskeyOptions,
  requestOptions,
  usedPasskeyFactor,
  verifyPasskeyAssertion,
} from './mfa/passkeys.js';
import { isEnrolled } from './mfa/records.js';
import { type TotpSetup, totpSetupFor } from './mfa/totp.js';
import type { UsedFactor } from './mfa/used-factor.js';
import { meetsRequest } from './requirements.js';
import { unqualifiedIdOf } from './sources/directory.js';
import type { User } from './sources/source.js';
import { needsPasskey } from './step-up.js';
import { type LoginTransaction, saveIfNew } from './transaction.js';

/** The form that asks for a code or a passkey. */
export interface FactorForm extends LoginFormFields {
  readonly kind: 'factor-form';
  readonly user: string;
  /** True if the user has an authenticator app, and its code would be enough. */
  readonly hasApp: boolean;
  readonly passkey?: PasskeyOptions;
  /** True if the user has no session yet, and so can abandon this login and go back to the password form. */
  readonly canCancel: boolean;
}

/** The form on which a user who has no second factor yet sets one up. */
export interface EnrolForm extends LoginFormFields {
  readonly kind: 'enrol-form';
  readonly user: string;
  readonly app: TotpSetup;
  readonly passkey?: PasskeyOptions;
  readonly canCancel: boolean;
}

/**
 * Returns the form for the user's second factor, or for enrolling one if they have none. It returns undefined if
 * enrolment requires the user to enter their password again.
 */
export async function askForFactor(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<FactorForm | EnrolForm | undefined> {
  const { user, session, loginSecret } = state;
  context.audit.user = user.id;
  recordRemainingStep(context, 'second factor');
  if (transaction.requirements.isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The login needs a second factor, and the request forbids asking.',
    );
  const factorStore = new FactorStore(idp, context);
  const { policy } = factorStore;
  const factors = await factorStore.load(user);
  // A user without a second factor has to enrol one. `denial` is set if enrolment is not allowed during this login.
  const denial = isEnrolled(factors) ? undefined : factorChangeDenial(idp, factors, state, context);
  if (denial?.code === 'FRESH_LOGIN_NEEDED') return undefined;
  if (denial) {
    // The login that waits for this second factor is dropped, so that the next page asks for a password again, perhaps
    // for another account.
    await dropBrowserPendingLogin(idp, context);
    // If the application's request cannot be met without a factor, the application is told that its AuthnContext is
    // unavailable. The log keeps the real cause.
    const requestNeedsFactor =
      denial.code === 'SECOND_FACTOR_MISSING' && !meetsRequest(idp, transaction.requirements, state.authentication);
    throw requestNeedsFactor ? denial.disguisedAs('AUTHN_CONTEXT_UNAVAILABLE') : denial;
  }
  const isPasskeyNeeded = needsPasskey(idp, transaction.requirements, state.authentication);
  if (isPasskeyNeeded && isEnrolled(factors) && factors.passkeys.length === 0) {
    await dropBrowserPendingLogin(idp, context);
    throw new SignetError('AUTHN_CONTEXT_UNAVAILABLE', 'The request needs a passkey, and the user has none.', {
      fix: 'Have the user add a passkey on the account page.',
    });
  }
  const form = {
    ...formFieldsFor(idp, await saveIfNew(transaction), context),
    user: unqualifiedIdOf(user),
    canCancel: !session,
  };
  const ceremony = { idp, policy, csrf: form.csrf, now: context.now };
  if (!isEnrolled(factors)) {
    const passkey = policy.allowsPasskeys ? creationOptions(ceremony, user, factors) : undefined;
    return { kind: 'enrol-form', ...form, app: await totpSetupFor(policy, factors, loginSecret), passkey };
  }
  const passkey = factors.passkeys.length > 0 ? requestOptions(ceremony, factors.passkeys) : undefined;
  return { kind: 'factor-form', ...form, hasApp: factors.app !== undefined && !isPasskeyNeeded, passkey };
}

/** Verifies a submitted code or passkey against the user's factors, and throws unless it matches one. */
export async function verifyFactor(
  idp: AuthnEndpoint,
  user: User,
  { csrf, code, passkey }: FactorSubmission,
  context: RequestContext,
): Promise<UsedFactor> {
  if (passkey === undefined) return acceptCode(idp, user, code, context);
  const factorStore = new FactorStore(idp, context);
  const response = parseWebAuthnResponse(passkey);
  const ceremony = { idp, policy: factorStore.policy, csrf, now: context.now };
  // The passkey's latest use is stored to prevent a replay. The `false` is `isPasswordless`: only a passwordless login
  // requires WebAuthn user verification, such as a PIN.
  const factors = await factorStore.update(user, async (storedFactors) =>
    factorStore.withFactorUseBy(user, await verifyPasskeyAssertion(ceremony, storedFactors, response, false)),
  );
  return usedPasskeyFactor(factors, response);
}
