import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { multiFactorContext, withPhishingResistance } from '../../saml/parts/authn-context.js';
import { SignetError } from '../../util/errors.js';
import type { AuthnEndpoint, SecondFactor } from '../endpoint.js';
import type { AuthnResult, LoginMethod } from '../login-method.js';
import { clearWrongPasswords } from '../password/throttle.js';
import { meetsRequirements } from '../requirements.js';
import { unqualifiedIdOf } from '../sources/directory.js';
import { FactorStore } from './factor-store.js';
import { parseWebAuthnResponse, requestOptions, usedPasskeyFactor, verifyPasskeyAssertion } from './passkeys.js';

const PASSKEY_CONTEXT = withPhishingResistance(multiFactorContext());

export function passkeyMethod(idp: AuthnEndpoint, policy: SecondFactor): LoginMethod {
  return {
    // The requirements are tested against a sample passkey login, whose `instant` is irrelevant. Such a login is
    // multi-factor, but does not satisfy the password classes that some SPs require.
    canSatisfy: (requirements) => meetsRequirements(idp, requirements, { instant: 0, ...PASSKEY_CONTEXT }),
    loginOption: ({ csrf }, now) => ({ kind: 'passkey', options: requestOptions({ idp, policy, csrf, now }) }),
  };
}

/** Verifies a passwordless login. A passkey with user verification counts as two factors. */
export async function verifyPasskeyLogin(
  idp: AuthnEndpoint,
  csrf: string,
  responseJson: string,
  context: RequestContext,
): Promise<AuthnResult> {
  const { now, audit } = context;
  const factorStore = new FactorStore(idp, context);
  const response = parseWebAuthnResponse(responseJson);
  const ceremony = { idp, policy: factorStore.policy, csrf, now };
  const record = await factorStore.byHandle(response.response.userHandle ?? '');
  if (!record) throw new SignetError('PASSKEY_INVALID', 'The passkey names no account that has second factors.');
  // The signature is verified before the user is looked up, so that an anonymous sender cannot cause directory lookups.
  await verifyPasskeyAssertion(ceremony, record, response, true);
  audit.user = record.owner.id;
  const user = await factorStore.passwordlessUserOf(record);
  if (!user) throw new SignetError('PASSKEY_INVALID', 'The passkey’s user no longer exists, or may not log in.');
  // The passkey is verified again within the atomic update that records its use, so that concurrent requests cannot
  // both use the same response.
  const factors = await factorStore.update(user, (storedFactors) =>
    verifyPasskeyAssertion(ceremony, storedFactors, response, true),
  );
  recordEvent(context, { event: 'authentication', user: user.id, method: 'passkey' });
  // Wrong passwords are counted by account, or by user name if the account is unknown, as when an embedding application
  // checks the password. Both counts are cleared, because the user has now authenticated.
  await Promise.all([user, unqualifiedIdOf(user)].map((account) => clearWrongPasswords(idp, account, context)));
  const factor = usedPasskeyFactor(factors, response);
  const { passwordVersion } = user;
  return { user, authentication: { instant: now, factorAt: now, factor, passwordVersion, ...PASSKEY_CONTEXT } };
}
