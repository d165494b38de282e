import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { multiFactorContext } from '../../saml/parts/authn-context.js';
import { SignetError } from '../../util/errors.js';
import type { AuthnEndpoint, SecondFactor } from '../endpoint.js';
import type { AuthnResult, LoginMethod } from '../login-method.js';
import { clearWrongPasswords } from '../password/throttle.js';
import { meetsRequirements } from '../requirements.js';
import { unqualifiedIdOf } from '../sources/directory.js';
import { FactorStore } from './factor-store.js';
import { parseWebAuthnResponse, requestOptions, usedPasskey, verifyPasskeyAssertion } from './passkeys.js';

export function passkeyMethod(idp: AuthnEndpoint, policy: SecondFactor): LoginMethod {
  return {
    // A passkey login does not satisfy a password class, which some SPs require.
    canSatisfy: (requirements) => meetsRequirements(idp, requirements, { instant: 0, ...multiFactorContext() }),
    loginOption: ({ csrf }, now) => ({ kind: 'passkey', options: requestOptions({ idp, policy, csrf, now }) }),
  };
}

/** Verifies a passwordless login. A passkey with user verification counts as two factors. */
export async function verifyPasskeyLogin(
  idp: AuthnEndpoint,
  csrf: string,
  json: string,
  context: RequestContext,
): Promise<AuthnResult> {
  const { now, audit } = context;
  const factorStore = new FactorStore(idp, context);
  const response = parseWebAuthnResponse(json);
  const ceremony = { idp, policy: factorStore.policy, csrf, now };
  const record = await factorStore.byHandle(response.response.userHandle ?? '');
  if (!record) throw new SignetError('PASSKEY_INVALID', 'The passkey names no account that has second factors.');
  // The signature is verified before the directory is asked, so that an anonymous sender cannot cause directory
  // lookups.
  await verifyPasskeyAssertion(ceremony, record, response, true);
  audit.user = record.owner.id;
  const user = await factorStore.passwordlessUserOf(record);
  if (!user) throw new SignetError('PASSKEY_INVALID', 'The passkey’s user no longer exists, or may not log in.');
  const factors = await factorStore.update(user, (storedFactors) =>
    verifyPasskeyAssertion(ceremony, storedFactors, response, true),
  );
  recordEvent(context, { event: 'authentication', user: user.id, method: 'passkey' });
  // The counts of wrong passwords are cleared by name as well as by account, because the attempts of an embedding
  // application's users are counted by name.
  await Promise.all([user, unqualifiedIdOf(user)].map((account) => clearWrongPasswords(idp, account, context)));
  const factor = usedPasskey(factors, response);
  const { passwordVersion } = user;
  return { user, authentication: { instant: now, factorAt: now, factor, passwordVersion, ...multiFactorContext() } };
}
