import type { IdpEndpoint } from '../config/model.js';
import { recordRemainingStep } from '../saml/audit.js';
import type { RequestContext } from '../saml/context.js';
import { dropPendingLogin } from '../saml/sessions/pending-logins.js';
import { SignetError } from '../util/errors.js';
import type { LoginState } from './login-state.js';
import { factorChangeDenial, type FactorSubmission } from './mfa/changes.js';
import { acceptCode } from './mfa/codes.js';
import { FactorStore } from './mfa/factor-store.js';
import {
  creationOptions,
  parseWebAuthnResponse,
  type PasskeyOptions,
  requestOptions,
  usedPasskey,
  verifyPasskeyAssertion,
} from './mfa/passkeys.js';
import { isEnrolled } from './mfa/records.js';
import { type TotpSetup, totpSetupFor } from './mfa/totp.js';
import type { UsedFactor } from './mfa/used-factor.js';
import { suits } from './session.js';
import { unqualifiedIdOf } from './sources/directory.js';
import type { User } from './sources/source.js';
import { formFieldsFor, held, type LoginFormFields, type LoginTransaction, wishesFor } from './transaction.js';

export interface FactorForm extends LoginFormFields {
  readonly kind: 'factor-form';
  readonly user: string;
  readonly hasApp: boolean;
  readonly passkey?: PasskeyOptions;
  /** The login is half finished, so the user can go back to the password. */
  readonly canCancel: boolean;
}

export interface EnrolForm extends LoginFormFields {
  readonly kind: 'enrol-form';
  readonly user: string;
  readonly app: TotpSetup;
  readonly passkey?: PasskeyOptions;
  readonly canCancel: boolean;
}

/** The form for the user’s factor, or for setting up their first. Undefined if that takes a newer password. */
export async function askForFactor(
  idp: IdpEndpoint,
  asked: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<FactorForm | EnrolForm | undefined> {
  const { user, session, loginSecret } = state;
  context.audit.user = user.id;
  recordRemainingStep(context, 'second factor');
  if (wishesFor(asked).isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The login needs a second factor, and the request forbids asking.',
    );
  const factorStore = new FactorStore(idp, context);
  const { policy } = factorStore;
  const factors = await factorStore.load(user);
  const denial = isEnrolled(factors) ? undefined : factorChangeDenial(idp, factors, state, context);
  if (denial?.code === 'FRESH_LOGIN_NEEDED') return undefined;
  if (denial) {
    // So that the next page takes a password again, perhaps someone else’s.
    await dropPendingLogin(idp, context);
    const isSpsWish = denial.code === 'SECOND_FACTOR_MISSING' && !suits(idp, wishesFor(asked), state.authentication);
    throw isSpsWish ? denial.disguisedAs('AUTHN_CONTEXT_UNAVAILABLE') : denial;
  }
  const form = {
    ...formFieldsFor(idp, await held(idp, asked, context), context),
    user: unqualifiedIdOf(user),
    canCancel: !session,
  };
  const ceremony = { idp, policy, csrf: form.csrf, now: context.now };
  if (!isEnrolled(factors)) {
    const passkey = policy.allowsPasskeys ? creationOptions(ceremony, user, factors) : undefined;
    return { kind: 'enrol-form', ...form, app: await totpSetupFor(policy, factors, loginSecret), passkey };
  }
  const passkey = factors.passkeys.length > 0 ? requestOptions(ceremony, factors.passkeys) : undefined;
  return { kind: 'factor-form', ...form, hasApp: factors.app !== undefined, passkey };
}

/** Returns only if the user has shown one of their factors. */
export async function proveFactor(
  idp: IdpEndpoint,
  user: User,
  { csrf, code, passkey }: FactorSubmission,
  context: RequestContext,
): Promise<UsedFactor> {
  if (passkey === undefined) return acceptCode(idp, user, code, context);
  const factorStore = new FactorStore(idp, context);
  const answer = parseWebAuthnResponse(passkey);
  const ceremony = { idp, policy: factorStore.policy, csrf, now: context.now };
  const factors = await factorStore.update(user, async (before) =>
    factorStore.withProofBy(user, await verifyPasskeyAssertion(ceremony, before, answer, false)),
  );
  return usedPasskey(factors, answer);
}
